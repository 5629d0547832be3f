"""Small GRIB files. GDAL writes the packings of edition 2; the messages that it cannot write are put together here."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

PACKINGS: dict[str, dict[str, Any]] = {
    "simple": {"DATA_ENCODING": "SIMPLE_PACKING"},
    "ieee": {"DATA_ENCODING": "IEEE_FLOATING_POINT"},
    "complex": {"DATA_ENCODING": "COMPLEX_PACKING"},
    "missing": {"DATA_ENCODING": "COMPLEX_PACKING", "nodata": -9999},
    "differenced": {"DATA_ENCODING": "COMPLEX_PACKING", "SPATIAL_DIFFERENCING_ORDER": 1},
    "differenced-missing": {"DATA_ENCODING": "COMPLEX_PACKING", "SPATIAL_DIFFERENCING_ORDER": 2, "nodata": -9999},
    "png": {"DATA_ENCODING": "PNG"},
    "jpeg2000": {"DATA_ENCODING": "JPEG2000"},
}
TEMPERATURE = {"DISCIPLINE": 0, "PDS_PDTN": 0, "PDS_TEMPLATE_ASSEMBLED_VALUES": "0 0 2 0 96 0 0 1 0 103 0 2 255 0 0"}
REFERENCE = 25600  # hundredths of a kelvin, in the messages that are put together here
BITS = 13


def by_gdal(path: Path, kelvins: np.ndarray, packing: str = "simple", step: float = 0.25) -> Path:
    """Temperatures (bands, height, width) to 0.01 K. With nodata, the coldest fifth is missing."""
    options: dict[str, Any] = {**PACKINGS[packing], **TEMPERATURE, "INPUT_UNIT": "K", "DECIMAL_SCALE_FACTOR": 2}
    values = np.where(kelvins < np.quantile(kelvins, 0.2), options.get("nodata", kelvins), kelvins)
    count, height, width = kelvins.shape
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(step, 0, 10, 0, -step, 70)}
    with rasterio.open(path, "w", "GRIB", width, height, count, dtype="float32", **place, **options) as dataset:
        dataset.write(values.astype("f4"))
    return path


def _signed(number: float, size: int) -> bytes:
    return (round(abs(number)) | (number < 0) << 8 * size - 1).to_bytes(size, "big")


def _stored(kelvins: np.ndarray, mode: int) -> tuple[np.ndarray, bytes]:
    """The integers in the order of a scanning mode, and the bitmap that NaN make."""
    lines = kelvins[:: -1 if mode & 0x40 else 1, :: -1 if mode & 0x80 else 1]
    lines = (lines.T if mode & 0x20 else lines).copy()
    if mode & 0x10:
        lines[1::2] = lines[1::2, ::-1].copy()
    is_present = ~np.isnan(lines)
    integers = np.rint(lines[is_present] * 100 - REFERENCE).astype(np.int64)
    return integers, b"" if is_present.all() else np.packbits(is_present).tobytes()


def _bits(integers: np.ndarray) -> bytes:
    return np.packbits(integers[:, None] >> np.arange(BITS)[::-1] & 1).tobytes()


def _corners(shape: tuple[int, ...], mode: int, unit: float, size: int) -> tuple[bytes, bytes, int]:
    """The first and the last point of a grid round the globe from Greenwich, and its step."""
    step = 360 / shape[1] * unit
    latitudes = [step * (shape[0] // 2), step * (shape[0] // 2 + 1 - shape[0])][:: -1 if mode & 0x40 else 1]
    longitudes = [0, 360 * unit - step][:: -1 if mode & 0x80 else 1]
    first, last = (_signed(latitude, size) + _signed(own, size) for latitude, own in zip(latitudes, longitudes))
    return first, last, round(step)


def edition_1(kelvins: np.ndarray, mode: int = 0, local: bytes = b"", padding: bytes = b"") -> bytes:
    """A message of temperatures from 256 to 337 K. `padding` goes after the data, and after its section."""

    def section(content: bytes) -> bytes:
        content += bytes(1 - len(content) % 2)
        return (len(content) + 3).to_bytes(3, "big") + content

    integers, bitmap = _stored(kelvins, mode)
    first, last, step = _corners(kelvins.shape, mode, 1e3, 3)
    product = bytes(
        [2, 98, 96, 255, 0xC0 if bitmap else 0x80, 11, 105, 0, 2, 24, 1, 1, 0, 0, 1, *bytes(6), 21, 0, 0, 2]
    )
    grid = struct.pack(">3B2H6sB6s2HB4x", 0, 255, 0, *kelvins.shape[::-1], first, 0x80, last, step, step, mode)
    data = _bits(integers)
    unused = 8 * (len(data) + 1 - len(data) % 2) - BITS * len(integers)
    body = section(product + (bytes(12) + local if local else b"")) + section(grid)
    if bitmap:
        body += section(bytes([8 * (len(bitmap) + len(bitmap) % 2) - kelvins.size, 0, 0]) + bitmap)
    body += section(bytes([unused, 0, 0, 0x44, REFERENCE >> 8, 0, 0, BITS]) + data + padding) + padding
    return b"GRIB" + (len(body) + 12).to_bytes(3, "big") + b"\1" + body + b"7777"


def section_2(number: int, content: bytes) -> bytes:
    """Of edition 2."""
    return struct.pack(">IB", len(content) + 5, number) + content


def field_2(
    kelvins: np.ndarray, mode: int = 0, padding: bytes = b"", reuses: bool = False, ccsds: bool = False
) -> bytes:
    """Sections 3 to 7, like `edition_1`. It `reuses` the bitmap of the field before."""
    integers, bitmap = _stored(kelvins, mode)
    first, last, step = _corners(kelvins.shape, mode, 1e6, 4)
    grid = struct.pack(">BI4xB15x2I8x", 0, kelvins.size, 6, *kelvins.shape[::-1])
    grid += struct.pack(">8sB8s2IB", first, 0x30, last, step, step, mode)
    product = struct.pack(">4x5BHBBIBBIBBI", 0, 0, 2, 0, 96, 0, 0, 1, 0, 103, 0, 2, 255, 0, 0)
    packing = struct.pack(">IHfHHBB", len(integers), 42 * ccsds, REFERENCE, 0, 2, BITS, 0)
    data = _bits(integers)
    if ccsds:
        import imagecodecs

        packing += struct.pack(">BBH", 12, 32, 128)
        plain = integers.astype(">u2").tobytes()
        data = bytes(imagecodecs.aec_encode(plain, bitspersample=BITS, flags=12, blocksize=32, rsi=128))
    if reuses:
        mask = b"\xfe"
    elif bitmap:
        mask = b"\0" + bitmap
    else:
        mask = b"\xff"
    contents = (grid, product, packing + padding, mask + padding, data + padding)
    return b"".join(section_2(number, content) for number, content in enumerate(contents, 3))


def edition_2(*fields: bytes, local: bytes = b"") -> bytes:
    """A message of those fields."""
    body = section_2(1, struct.pack(">2H3BH7B", 7, 0, 2, 1, 1, 2024, 1, 1, 0, 0, 0, 0, 1))
    body += (section_2(2, local) if local else b"") + b"".join(fields)
    return b"GRIB\0\0\0\2" + (len(body) + 20).to_bytes(8, "big") + body + b"7777"


def seeds(folder: Path) -> list[Path]:
    """Every packing, both editions, bitmaps, several fields in a message, and two grids."""
    rows, columns = np.indices((30, 72))
    kelvins = 280 + 9 * np.sin(rows / 7) * np.cos(columns / 9) + np.random.default_rng(0).random(rows.shape) / 20
    holed = np.where(kelvins < 276, np.nan, kelvins)
    contents = {
        "first.grb": edition_1(kelvins, local=b"local") + b"between" + edition_1(holed + 1),
        "fields.grib2": edition_2(field_2(holed, 0x50), field_2(holed + 1, 0x50, reuses=True), local=b"local"),
        "ccsds.grib2": edition_2(field_2(holed, ccsds=True)),
        "grids.grib2": edition_2(field_2(kelvins, padding=b"pad")) + edition_2(field_2(kelvins[::2, ::2])),
    }
    for name, content in contents.items():
        (folder / name).write_bytes(content)
    packed = [by_gdal(folder / f"{packing}.grib2", kelvins[None], packing) for packing in PACKINGS]
    return [*packed, *(folder / name for name in contents)]

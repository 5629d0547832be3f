"""The codecs that a GIS user would otherwise pick. Each encodes a cube (bands, height, width) and decodes it again."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import imagecodecs
import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError

from common import psnr

RATES = (0.125, 0.25, 0.5, 1, 2)  # bits a sample
AVIF_QUALITIES = (15, 30, 50, 70, 85, 93)
RoundTrip = tuple[int, np.ndarray]  # the bytes of the file, and what it decodes to
REFUSALS = (CPLE_BaseError, rasterio.errors.RasterioError, RuntimeError, ValueError, TypeError)


def _with_gdal(cube: np.ndarray, driver: str, **options: Any) -> RoundTrip:
    with rasterio.MemoryFile(ext="j2k" if driver == "JP2OpenJPEG" else "tif") as file:
        with rasterio.open("", "w+", "MEM", *cube.shape[::-1], dtype=cube.dtype) as source:
            source.write(cube)
            rasterio.shutil.copy(source, file.name, driver=driver, **options)
        with rasterio.open(file.name) as decoded:
            return len(file), decoded.read()


def _is_rgb(cube: np.ndarray) -> bool:
    return len(cube) == 3 and cube.dtype == np.uint8


def _openjpeg(cube: np.ndarray, **options: Any) -> RoundTrip:
    """With six resolutions: GDAL's default gives a small raster too few, which would flatter Terrafold."""
    return _with_gdal(cube, "JP2OpenJPEG", codec="J2K", alpha="NO", resolutions=6, **options)


def jpeg2000(cube: np.ndarray, bits: float) -> RoundTrip:
    """OpenJPEG at about `bits` a sample. Only RGB bytes get a transform across bands."""
    return _openjpeg(cube, quality=100 * bits / (8 * cube.itemsize), ycc="YES" if _is_rgb(cube) else "NO")


def klt_jpeg2000(cube: np.ndarray, bits: float) -> RoundTrip:
    """Principal components across bands, as Int16. The means and each axis in use cost two bytes a band."""
    means = cube.mean((1, 2), np.float64, keepdims=True)
    centred = cube - means
    axes = np.flip(np.linalg.eigh(np.tensordot(centred, centred, ((1, 2), (1, 2))))[1], 1)
    components = np.tensordot(axes.T, centred, 1)
    unit = np.abs(components).max() / 32000
    size, decoded = jpeg2000(np.rint(components / unit).astype(np.int16), bits)
    size += 2 * len(cube) * (1 + int(np.count_nonzero(decoded.any((1, 2)))))
    restored = np.tensordot(axes, decoded * unit, 1) + means
    if cube.dtype.kind != "f":
        restored = np.rint(restored).clip(np.iinfo(cube.dtype).min, np.iinfo(cube.dtype).max)
    return size, restored


def avif(cube: np.ndarray, quality: int) -> RoundTrip:
    """Of RGB bytes, without chroma subsampling. `quality` runs from 0 to 100."""
    data = imagecodecs.avif_encode(np.moveaxis(cube, 0, 2).copy(), quality, speed=6, pixelformat="yuv444")
    return len(data), np.moveaxis(imagecodecs.avif_decode(data), 2, 0)


def lossy_curves(cube: np.ndarray) -> dict[str, list[tuple[float, float]]]:
    """Bits a sample and PSNR, for each peer that takes the cube."""
    peers: dict[str, tuple[Callable[..., RoundTrip], tuple[float, ...]]] = {"KLT + JPEG 2000": (klt_jpeg2000, RATES)}
    if cube.dtype.kind != "f":  # on many bands it needs higher rates to reach the others' PSNR at all
        peers["JPEG 2000"] = jpeg2000, (*RATES, 3, 4, 6) if len(cube) > 30 else RATES
    if _is_rgb(cube):
        peers["AVIF"] = avif, AVIF_QUALITIES
    curves = {}
    for name, (codec, settings) in peers.items():
        with suppress(*REFUSALS):
            trips = [codec(cube, setting) for setting in settings]
            curves[name] = [(8 * size / cube.size, psnr(cube, decoded)) for size, decoded in trips]
    return curves


def _as_pictures(cube: np.ndarray, codec: str, together: bool, **options: Any) -> RoundTrip:
    """For codecs of unsigned pictures: band by band, or three bands `together`."""
    offset = min(int(cube.min()), 0)
    unsigned = (cube.astype(np.int32) - offset).astype(f"u{cube.itemsize}")
    pictures = [np.moveaxis(unsigned, 0, 2).copy()] if together else unsigned
    files = [getattr(imagecodecs, f"{codec}_encode")(picture, **options) for picture in pictures]
    decoded = np.array([getattr(imagecodecs, f"{codec}_decode")(file) for file in files], np.int32) + offset
    return sum(map(len, files)), np.moveaxis(decoded[0], 2, 0) if together else decoded


def _as_floats(cube: np.ndarray, codec: str, bound: float) -> RoundTrip:
    """For the scientific codecs. Integers are rounded afterwards, which allows them almost half a unit more."""
    values = np.squeeze(cube).astype(np.float32)
    is_integer = cube.dtype.kind != "f"
    bound += 0.499 if is_integer else 0
    if codec == "SZ3":
        data = imagecodecs.sz3_encode(values, mode="abs", abs=bound)
        decoded = imagecodecs.sz3_decode(data, values.shape, values.dtype)
    else:
        data = imagecodecs.sperr_encode(values, level=bound, mode="pwe")
        decoded = imagecodecs.sperr_decode(data)
    return len(data), (np.rint(decoded) if is_integer else decoded).reshape(cube.shape)


def bounded_rates(cube: np.ndarray, bound: float) -> dict[str, float]:
    """Bits a sample, for each peer that takes the cube and really keeps every sample within `bound`."""
    is_integer = cube.dtype.kind != "f"
    tiff = partial(_with_gdal, cube, "GTiff", tiled="YES", interleave="BAND")
    peers: dict[str, Callable[[], RoundTrip]] = {"LERC": partial(tiff, compress="LERC_ZSTD", max_z_error=bound)}
    if is_integer and cube.itemsize <= 2:
        peers["JPEG-LS"] = partial(_as_pictures, cube, "jpegls", False, level=int(bound))
        if not bound:
            peers["JPEG XL"] = partial(_as_pictures, cube, "jpegxl", len(cube) == 3, lossless=True, effort=7)
            peers["JPEG 2000"] = partial(_openjpeg, cube, quality=100, reversible="YES")
    if bound:
        peers |= {name: partial(_as_floats, cube, name, bound) for name in ("SZ3", "SPERR")}
    else:
        peers["ZSTD"] = partial(tiff, compress="ZSTD", predictor=2 if is_integer else 3)
    rates = {}
    for name, codec in peers.items():
        with suppress(*REFUSALS):
            size, decoded = codec()
            if np.abs(decoded.astype(np.float64) - cube).max() <= bound * (1 + 1e-4):  # floats round a little
                rates[name] = 8 * size / cube.size
    return rates


def usual_bound(cube: np.ndarray) -> float:
    """2 for bytes, 16 for wider integers, and a thousandth of the range for floats."""
    if cube.dtype.kind == "f":
        return float(f"{np.ptp(cube) / 1000:.2g}")
    return 2 if cube.itemsize == 1 else 16

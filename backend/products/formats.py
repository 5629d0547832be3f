"""The formats of a product's band files, and how GDAL writes those of a version 2 archive back."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil

from ...definitions.errors import OutputError
from ..archive.header import Member
from ..raster.block import Block
from ..raster.datasets import GDAL_ERRORS, gdal_settings, open_dataset, root_cause
from ..raster.geotiff import Write, geotiff_writer
from ..raster.grid import Window
from ..raster.profile import Profile

TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
JP2_START = b"\0\0\0\x0cjP  "


def driver_for(path: Path) -> str:
    """From its first bytes, or an ENVI header beside it; empty for any other file. GDAL is shown no other."""
    with open(path, "rb") as file:
        start = file.read(8)
    if start.startswith((*TIFF_STARTS, JP2_START)):
        return "JP2OpenJPEG" if start == JP2_START else "GTiff"
    for header in (path.with_suffix(".hdr"), path.with_name(f"{path.name}.hdr")):
        is_data = path.suffix.lower() in ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".envi")
        if is_data and header.is_file() and not start.startswith((b"<", b"EHFA")):
            with open(header, "rb") as file:
                return "ENVI" if file.read(4) == b"ENVI" else ""
    return ""


@contextmanager
def without_sidecars(path: Path) -> Iterator[Any]:
    """The rasterio dataset as the file alone describes it, with GDAL shown nothing that lies beside it."""
    settings = rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR", GDAL_PAM_ENABLED=False)
    with gdal_settings(), settings, open_dataset(str(path)) as dataset:
        yield dataset


@contextmanager
def _envi_writer(target: Path, profile: Profile, options: dict[str, str]) -> Iterator[Write]:
    kind = np.dtype(profile.type).newbyteorder(">" if options.get("BYTE_ORDER") == "1" else "<")
    bands = len(profile.bands)
    height = profile.height
    width = profile.width
    interleave = options.get("INTERLEAVE")
    with open(target, "xb") as file:

        def write(window: Window, block: Block) -> None:
            planes = block.planes.astype(kind)
            for y, row in enumerate(planes.swapaxes(0, 1), window.y):
                for band, values in enumerate([row.T] if interleave == "BIP" else row):
                    line = band * height + y if interleave == "BSQ" else y * bands + band
                    file.seek(kind.itemsize * (line * width + window.x * (bands if interleave == "BIP" else 1)))
                    file.write(values.tobytes())

        yield write


@contextmanager
def member_writer(member: Member, profile: Profile, target: Path, scratch: Path) -> Iterator[Write]:
    """Writes a band file in its own format. `profile` is the archive's for its bands; `scratch` is an empty folder."""
    if member.driver == "ENVI":
        with _envi_writer(target, profile, member.options) as write:
            yield write
        return
    own = member.profile or profile
    plain = scratch / "plain.tif"
    top = (1 << int(member.options["NBITS"])) - 1 if "NBITS" in member.options and "uint" in own.type else None
    with geotiff_writer(plain, own) as write:
        # A lossy sample may pass the bits that its own file has.
        yield lambda window, block: write(
            window,
            block if top is None else block._replace(planes=block.planes.clip(0, min(top, np.iinfo(own.type).max))),
        )
    if member.profile is None:  # a subdataset, which had no file
        for made in scratch.iterdir():
            os.rename(made, target.with_name(target.name + made.name.removeprefix(plain.name)))
        return
    fixed = {
        "GTiff": {"BIGTIFF": "IF_SAFER"},
        "COG": {"BIGTIFF": "IF_SAFER", "RESAMPLING": "NEAREST"},
        "JP2OpenJPEG": {
            "REVERSIBLE": "YES",
            "QUALITY": "100",
            "CODEC": "JP2",
            "WRITE_METADATA": "YES" if own.tags else "NO",
        },
    }[member.driver]
    made = scratch / f"made{target.suffix}"  # any sidecar that GDAL adds stays behind
    try:
        with gdal_settings(), rasterio.Env(GDAL_NUM_THREADS="ALL_CPUS"):
            rasterio.shutil.copy(plain, made, driver=member.driver, **member.options, **fixed)
            with rasterio.open(made) as dataset:  # GDAL does not report every write that fails
                dataset.read(window=((own.height - 1, own.height), (own.width - 1, own.width)))
    except GDAL_ERRORS as error:
        raise OutputError(f"Cannot write {member.path}: {root_cause(error)}.") from error
    plain.unlink()
    os.rename(made, target)

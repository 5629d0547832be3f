"""Reads what the wheels' GDAL has no driver for, such as HDF4, with the programs of a GDAL that is installed."""

from __future__ import annotations

import json
import os
import shutil
import subprocess  # nosec B404
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from ...definitions.errors import FormatError, RasterError
from ...definitions.location import Location
from .datasets import subdatasets

# The usual suffixes of formats that the wheels lack.
SUFFIXES = {
    **dict.fromkeys((".hdf", ".hdf4", ".h4", ".he2", ".he4", ".hdfeos"), "HDF4"),
    **{".ecw": "ECW", ".sid": "MrSID", ".kea": "KEA", ".fits": "FITS", ".jxl": "JPEG XL", ".exr": "OpenEXR"},
    **{".heic": "HEIF", ".avif": "AVIF"},
}


class Copy(NamedTuple):
    """A raster as the installed GDAL has converted it, and what that says of the source."""

    path: str  # of a GeoTIFF; empty if the source has subdatasets and no bands
    driver: str  # this and the rest are of the source
    files: list[str]
    subdatasets: list[str]
    domains: list[str]  # of metadata


def _run(program: str, *arguments: str) -> bytes:
    if not (path := shutil.which(program)):
        raise FormatError(f"no {program} is on the PATH")
    try:
        done = subprocess.run(  # nosec B603
            [path, *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=False,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError as error:
        raise FormatError(f"{path} does not start: {error.strerror}") from error
    errors = [line for line in done.stderr.decode(errors="replace").splitlines() if line.startswith("ERROR")]
    if done.returncode:
        cause = errors[0].partition(": ")[2].rstrip(". ") if errors else f"exit status {done.returncode}"
        raise FormatError(f"the installed {program} fails too: {cause}")
    return done.stdout


def installed_info(name: str) -> dict[str, Any]:
    """What `gdalinfo -json` says. Raises FormatError with the cause, as part of a sentence."""
    text = _run("gdalinfo", "-json", "-mdd", "all", "-nogcp", "-noct", "-norat", Location(name).absolute().text)
    try:
        return json.loads(text.decode(errors="replace"), strict=False)
    except ValueError as error:
        raise FormatError("the installed gdalinfo gives no JSON") from error


@contextmanager
def installed_copy(name: str) -> Iterator[Copy]:
    """The raster as a temporary GeoTIFF, which is removed at the end. Raises FormatError as `installed_info` does."""
    info = installed_info(name)
    metadata = info.get("metadata", {})
    bands = info.get("bands", [])
    domains = [domain for domain, items in metadata.items() if items]
    copy = Copy(
        path="",
        driver=info["driverShortName"],
        files=info.get("files", []),
        subdatasets=subdatasets(metadata.get("SUBDATASETS", {})),
        domains=domains,
    )
    if not bands:
        yield copy
        return
    if len({(band["type"], str(band.get("noDataValue"))) for band in bands}) > 1:
        raise RasterError(
            f"The bands of {name} differ in type or nodata, so one GeoTIFF cannot pass them on from the installed "
            "GDAL. Convert them apart with gdal_translate -b."
        )
    with tempfile.TemporaryDirectory(prefix="terrafold-") as folder:
        path = os.path.join(folder, "copy.tif")
        options = ("-co", "INTERLEAVE=BAND", "-co", "BIGTIFF=IF_SAFER")
        _run("gdal_translate", "-q", "-strict", "-of", "GTiff", *options, Location(name).absolute().text, path)
        yield copy._replace(path=path)

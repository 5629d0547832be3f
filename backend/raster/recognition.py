"""Tells the rasters among the files of a folder or a pack: by their names if it can, and else by opening them."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import rasterio

from ...definitions.errors import FormatError
from ...definitions.location import Location
from . import installed_gdal
from .datasets import GDAL_ERRORS, gdal_settings
from .packs import PACK_ERRORS, members
from .truncation import HEADER_DRIVERS, fits_header

SUFFIXES = {
    *(".tfold", ".tif", ".tiff", ".jp2", ".jpg", ".jpeg", ".png", ".webp", ".img", ".vrt", ".ntf"),
    *(".bil", ".bip", ".bsq", ".asc", ".nc", ".hgt"),
}
_WITH_HEADER = {"", ".dat", ".envi", ".raw", ".bin", ".flt"}
_LABELS = (".lbl", ".xml", ".ers")  # these open, for the samples in another file
_OTHER_ENDINGS = (
    *(".aux.xml", ".ovr", ".msk", ".aux", ".rrd", ".prj", ".wld", ".tfw", ".jgw", ".pgw", ".j2w", ".rpb", ".imd"),
    *(".sta", ".stx", ".clr", ".qml", ".qmd", ".sld", ".qgs", ".qgz", ".md", ".html", ".py", ".pt", ".npy"),
    *(".shp", ".shx", ".dbf", ".cpg", ".geojson", ".json", ".jsonl", ".csv", ".tsv", ".kml", ".gml", ".fgb"),
)
# Folders hold thousands of annotations with these suffixes, so only those that start like a raster are opened.
_TEXT_STARTS = {
    ".txt": re.compile(rb"\A\s*(ncols|nrows|[xy]llc|cellsize|north:|south:|rows:|cols:|DSAA|<VRT)", re.IGNORECASE),
    ".xml": re.compile(rb"product|dimap|<VRT|<GDAL|<MRF", re.IGNORECASE),
}
# Drivers that would ask a server, or that take a table of points for a grid.
_NOT_PROBED = {"WMS", "WMTS", "WCS", "HTTP", "DAAS", "EEDAI", "PLMOSAIC", "STACIT", "STACTA", "OGCAPI", "NGW", "XYZ"}


def _suffix(name: str) -> str:
    return os.path.splitext(name)[1].lower()


def _may_be_raster(name: str) -> bool:
    if not Location(name).is_path:
        return True
    if not os.path.isfile(name):  # a pipe would block
        return os.path.isdir(name)
    if start := _TEXT_STARTS.get(_suffix(name)):
        with suppress(OSError), open(name, "rb") as file:
            return bool(start.search(file.read(1024)))
    return True


def _opened_files(name: str, drivers: list[str]) -> list[str]:
    """The files of the raster `name`; none if it is not a whole raster with bands."""
    allowed = ["XYZ"] if _suffix(name) == ".xyz" else drivers
    with suppress(*GDAL_ERRORS, UnicodeError), rasterio.DatasetReader(name, driver=allowed) as dataset:
        if dataset.driver not in HEADER_DRIVERS or fits_header(dataset):
            return [name, *(dataset.files if dataset.driver != "VRT" else ())] if dataset.count else []
    if _suffix(name) in installed_gdal.SUFFIXES:
        with suppress(FormatError):
            return [name] if installed_gdal.installed_info(name).get("bands") else []
    elif (location := Location(name)).pack and location.is_path:
        with suppress(*PACK_ERRORS):
            return [name] if len(rasters_in_pack(name)[0]) == 1 else []
    return []


def _probed(names: list[str]) -> Iterator[tuple[str, list[str]]]:
    """Those that open, with their files. A raster of several files that each open is given once."""
    claimed: set[str] = set()
    with gdal_settings() as environment:
        drivers = [driver for driver in environment.drivers() if driver not in _NOT_PROBED]
        for name in sorted(names, key=lambda name: not name.lower().endswith("hdr.adf")):
            if name not in claimed and _may_be_raster(name) and (files := _opened_files(name, drivers)):
                claimed.update(files)
                yield name, files


def sorted_by_name(names: Sequence[str]) -> tuple[list[str], list[str]]:
    """Those that are rasters by their names, and those that would have to be opened."""
    present = {name.lower() for name in names}
    found = []
    unknown = []
    stems = {os.path.splitext(name)[0] for name in present if not name.endswith(".hdr")}
    for name in names:
        stem, suffix = os.path.splitext(lower := name.lower())
        if suffix in SUFFIXES or (suffix in _WITH_HEADER and not present.isdisjoint([f"{stem}.hdr", f"{lower}.hdr"])):
            found.append(name)
        elif not lower.endswith(_OTHER_ENDINGS) and not (suffix == ".hdr" and (stem in stems or stem in present)):
            unknown.append(name)
    return found, unknown


def rasters_among(names: Sequence[str]) -> list[str]:
    """In their order. A file with a raster's suffix is not opened, so a damaged one is reported when it is used."""
    named, unknown = sorted_by_name(names)
    found = set(named)
    for name, files in _probed(unknown) if unknown else ():
        if _suffix(name) in _LABELS:
            found -= {file for file in files if _suffix(file) == ".img"}
        found.add(name)
    return [name for name in names if name in found]


def rasters_in_pack(path: str) -> tuple[list[str], list[str]]:
    """GDAL's names for the rasters in a pack, and for all of its members. Raises one of PACK_ERRORS."""
    names = members(path)
    visible = [name for name in names if not os.path.basename(name).startswith(".") and _suffix(name) != ".tfold"]
    return rasters_among(visible), names

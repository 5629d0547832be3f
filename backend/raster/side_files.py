"""The files beside a raster that GDAL does not read, and that an archive therefore stores byte for byte."""

from __future__ import annotations

import os
from pathlib import Path

# What follows the raster's name, with or without its suffix: tables and legends, styles, and vendors' metadata.
ENDINGS = (
    *(".vat.dbf", ".vat.cpg", ".dbf", ".cpg", ".clr"),
    *(".qml", ".qmd", ".sld", ".lyr", ".lyrx"),
    *(".xml", ".xmp", ".imd", ".met", ".txt", ".json", ".aux.json", ".points"),
)
VECTOR_PARTS = (".dbf", ".cpg")  # beside a shapefile of the same name, they are that file's


def ending_of(raster: Path, side_file: Path) -> str:
    """What is left of a side file's name after the raster's. "*" stands for the raster's suffix, if that is there."""
    if raster.suffix and side_file.name.lower().startswith(f"{raster.name.lower()}."):
        return "*" + side_file.name[len(raster.name) :]
    return side_file.name[len(raster.stem) :]


def named_after(raster: Path, ending: str) -> Path:
    """The inverse of `ending_of`, for any raster. "*/" leads into the raster, if it is a folder, and "/" beside it."""
    if ending.startswith(("/", "*/")):
        return (raster if ending.startswith("*") else raster.parent) / ending.partition("/")[2]
    return raster.with_name(raster.name + ending[1:] if ending.startswith("*") else raster.stem + ending)


def is_ending(text: str) -> bool:
    """Endings come from archives too, so only the known ones may become names."""
    return text.removeprefix("*").lower() in ENDINGS


def side_files(raster: Path) -> list[Path]:
    """Those that exist beside `raster` and are named after it, with one of ENDINGS in either case."""
    found: dict[str, Path] = {}
    has_shapefile = raster.with_suffix(".shp").exists()
    for start in (raster.name, raster.stem):
        for ending in ENDINGS:
            if has_shapefile and start == raster.stem and ending in VECTOR_PARTS:
                continue
            for name in (start + ending, start + ending.upper()):
                if name != raster.name and os.path.isfile(path := raster.with_name(name)):
                    found.setdefault(name.lower(), path)
    return list(found.values())

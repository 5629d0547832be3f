"""What a file holds besides the raster that it opens as."""

from __future__ import annotations

import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

_FIRST_IS_OPENED = {"GTiff", "NITF", "PDF", "HEIF", "AVIF"}  # these list the page that they open, too
_ANIMATION_MARKS = {"GIF": b"NETSCAPE2.0", "BIGGIF": b"NETSCAPE2.0", "PNG": b"\0\0\0\x08acTL"}


def other_pages(driver: str, subdatasets: list[str]) -> tuple[list[str], list[str]]:
    """GDAL's names for the pages and subdatasets that were not opened, and a note on them."""
    names = subdatasets[1:] if driver in _FIRST_IS_OPENED else subdatasets
    note = (
        f"Only one raster of the file is read. {len(names)} more page(s) or subdataset(s) are left out; "
        f"give each as an input of its own: {'  '.join(names)}"
    )
    return names, [note] if names else []


def other_content(driver: str, path: str) -> list[str]:
    """Notes on what has no name as a raster: frames of an animation, and a GeoPackage's tables of features."""
    if driver in _ANIMATION_MARKS and os.path.isfile(path):
        with open(path, "rb") as file:
            if _ANIMATION_MARKS[driver] in file.read(1024):
                return ["The file is an animation, and every frame but the first is left out."]
    if driver == "GPKG" and os.path.isfile(path):
        address = f"{Path(path).resolve().as_uri()}?immutable=1"  # so that no journal appears beside it
        with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as database:
            rows = database.execute(
                "SELECT table_name FROM gpkg_contents WHERE data_type IN ('features', 'attributes')"
            )
            if tables := [name for (name,) in rows if name != "ogr_empty_table"]:
                return [f"The GeoPackage's vector layers and tables are left out: {', '.join(tables)}."]
    return []

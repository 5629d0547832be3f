"""The CRS in a .prj beside a raster, which most of GDAL's drivers ignore."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import replace

from rasterio.crs import CRS

from .describe import decode_text, wkt_of
from .packs import PACK_ERRORS, open_bytes
from .profile import Profile


def _find(raster: str) -> tuple[str, str] | None:
    for start in (os.path.splitext(raster)[0], raster):
        for name in (f"{start}.prj", f"{start}.PRJ"):
            with suppress(*PACK_ERRORS), open_bytes(name) as file:
                return name, decode_text(file.read(1 << 16)).strip("\ufeff\0 \t\r\n")
    return None


def with_prj(profile: Profile, raster: str) -> tuple[Profile, list[str], list[str]]:
    """`profile`, with the .prj's CRS if it has none of its own; that file, if it was used; and a note."""
    if profile.crs or profile.gcp_crs or not (found := _find(raster)):
        return profile, [], []
    name, text = found
    try:
        crs = CRS.from_proj4(text) if text.startswith("+proj=") else CRS.from_wkt(text)
    except ValueError:
        return profile, [], [f"The raster has no CRS, and {name} is not kept: it holds neither WKT nor a PROJ string."]
    if code := crs.to_epsg(confidence_threshold=90):  # Esri's WKT has no codes
        crs = CRS.from_epsg(code)
    is_for_points = profile.gcps and not profile.transform
    placed = replace(profile, gcp_crs=wkt_of(crs)) if is_for_points else replace(profile, crs=wkt_of(crs))
    return placed, [name], [f"The raster has no CRS of its own, so that of {name} is used."]

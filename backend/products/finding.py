"""Finds the products in a tree of folders."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath

from ...definitions.location import Location
from ..raster.finding import is_raster_folder
from ..raster.recognition import rasters_among
from .opening import find_product
from .sensors import OTHER, sensor_of

BAND_NAME = re.compile(
    r"(?<![a-z0-9])(b(and)?_?\d{1,2}a?|red|green|blue|nir|swir\d*|vv|vh|hh|hv)(?![a-z0-9])", re.IGNORECASE
)
# Formats that usually hold several rasters, and then do not open as one.
CONTAINERS = (".h5", ".hdf5", ".he5", ".hdf", ".nc", ".nc4", ".gpkg")


def _is_product(names: list[str], rasters: set[str]) -> bool:
    """It has a sensor's metadata, or rasters whose names differ only in their band."""
    stems = [Path(raster).stem for raster in rasters]
    scenes = {BAND_NAME.sub("", stem) for stem in stems if BAND_NAME.search(stem)}
    are_bands = len(scenes) == 1 and sum(bool(BAND_NAME.search(stem)) for stem in stems) >= max(len(stems) / 2, 2)
    return are_bands or sensor_of(names) is not OTHER or "manifest.safe" in names


def products_among(files: list[str], rasters: list[str], left_aside: Collection[str]) -> list[str]:
    """The folders that are products, from a listing of paths alone. "." is the listed folder itself."""
    names = defaultdict[str, list[str]](list)
    own_rasters = defaultdict[str, set[str]](set)
    products = list[str]()
    for path in map(PurePosixPath, files):
        names[str(path.parent)].append(path.name)
    for path in map(PurePosixPath, rasters):
        own_rasters[str(path.parent)].add(path.name)
    for folder in sorted(map(PurePosixPath, names)):
        is_hidden = any(part.startswith(".") for part in folder.parts)
        is_inside = bool(products) and PurePosixPath(products[-1]) in folder.parents
        if is_hidden or is_inside or str(folder) in left_aside:
            continue
        if _is_product(names[str(folder)], own_rasters[str(folder)]):
            products.append(str(folder))
    return products


def sources_in(folder: Path, outputs: Path | None = None, links: list[Path] | None = None) -> Iterator[Path]:
    """Every product under `folder`, and every raster that is in none. Like `rasters_in` otherwise."""
    for parent, folders, names in os.walk(folder):
        paths = [os.path.join(parent, name) for name in sorted(names) if not name.startswith(".")]
        here = Path(parent)
        rasters = set(rasters_among(paths))
        holds_outputs = outputs is not None and here in (outputs, *outputs.parents)
        if is_raster_folder(here) or (not holds_outputs and _is_product(names, rasters)):
            folders.clear()
            yield here
            continue
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        if links is not None:
            links += [here / name for name in folders if (here / name).is_symlink()]
        for path in paths:
            may_hold_several = Location(path).pack or path.lower().endswith(CONTAINERS)
            if path in rasters or (may_hold_several and find_product(path)):
                yield Path(path)

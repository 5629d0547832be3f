"""Finds the rasters in folders."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from ...definitions.location import Location
from ...definitions.options import Path as PathLike
from .recognition import rasters_among


def as_locations(paths: PathLike | Sequence[PathLike]) -> list[Location]:
    """Of one name, or of several."""
    return [Location(path) for path in ([paths] if isinstance(paths, (str, os.PathLike)) else paths)]


def _is_store(folder: str) -> bool:
    """Whether the folder is a Zarr store, which is one dataset."""
    marks = (os.path.join(folder, name) for name in (".zarray", ".zgroup", "zarr.json"))
    return folder.lower().endswith(".zarr") and any(map(os.path.exists, marks))


def is_raster_folder(folder: Path) -> bool:
    """Whether the folder is itself one raster: a Zarr store, or an Esri grid."""
    return _is_store(str(folder)) or any((folder / name).is_file() for name in ("hdr.adf", "HDR.ADF"))


def rasters_in(folder: Path, links: list[Path] | None = None) -> Iterator[Path]:
    """Sorted, at any depth, leaving out what is hidden. Links to folders are not followed, but added to `links`."""
    if _is_store(str(folder)):
        yield folder
        return
    for parent, folders, names in os.walk(folder):
        visible = sorted(name for name in folders if not name.startswith("."))
        stores = [name for name in visible if _is_store(os.path.join(parent, name))]
        folders[:] = [name for name in visible if name not in stores]
        if links is not None:
            links += [Path(parent, name) for name in folders if os.path.islink(os.path.join(parent, name))]
        files = sorted(name for name in (*names, *stores) if not name.startswith("."))
        yield from map(Path, rasters_among([os.path.join(parent, name) for name in files]))


def rasters_at(location: Location, links: list[Path] | None = None) -> list[Location]:
    """Those of `rasters_in` for a folder. Anything else is taken for one raster."""
    return list(map(Location, rasters_in(Path(location), links))) if location.is_folder else [location]


def everything_in(folder: Path) -> list[Path]:
    """Every file under `folder`, hidden or not, every link to a folder, and every folder that cannot be read."""
    found: list[Path] = []
    unreadable: list[OSError] = []
    for parent, folders, names in os.walk(folder, onerror=unreadable.append):
        found += [Path(parent, name) for name in names]
        found += [Path(parent, name) for name in folders if os.path.islink(os.path.join(parent, name))]
    return sorted([*found, *(Path(error.filename) for error in unreadable)])

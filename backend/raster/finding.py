"""Finds the rasters in folders."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from ...definitions.options import Path as PathLike

SUFFIXES = {
    *(".tfold", ".tif", ".tiff", ".jp2", ".jpg", ".jpeg", ".png", ".webp", ".img", ".vrt", ".ntf"),
    *(".bil", ".bip", ".bsq", ".asc", ".nc", ".hgt"),
}
SIDECARS = {".aux.xml", ".ovr", ".msk", ".hdr", ".prj", ".wld", ".tfw", ".jgw", ".pgw", ".j2w", ".rpb"}


def as_paths(paths: PathLike | Sequence[PathLike]) -> list[Path]:
    return [Path(path) for path in ([paths] if isinstance(paths, (str, os.PathLike)) else paths)]


def _visible_files(folder: Path) -> Iterator[list[Path]]:
    """Those of each folder under `folder`, sorted."""
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield [Path(parent, name) for name in sorted(names) if not name.startswith(".")]


def rasters_in(folder: Path) -> Iterator[Path]:
    """By suffix, or by an ENVI header beside them. Sorted, at any depth, leaving out what is hidden."""
    for paths in _visible_files(folder):
        present = {path.name for path in paths}
        for path in paths:
            has_header = not present.isdisjoint([f"{path.stem}.hdr", f"{path.name}.hdr"])
            if path.suffix.lower() in SUFFIXES or (has_header and path.suffix.lower() in ("", ".dat", ".envi", ".raw")):
                yield path


def other_files(folder: Path, rasters: list[Path]) -> Iterator[Path]:
    """The files that are neither among `rasters` nor their sidecars."""
    stems = {str(name).lower() for path in rasters for name in (path, path.with_suffix(""))}
    known = set(rasters)
    for path in (path for paths in _visible_files(folder) for path in paths if path not in known):
        name = str(path).lower()
        if not any(name.endswith(suffix) and name.removesuffix(suffix) in stems for suffix in SIDECARS):
            yield path

"""Finds the rasters in folders."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..options import Path as PathLike

SUFFIXES = {".tfold", ".tif", ".tiff", ".jp2", ".jpg", ".jpeg", ".png", ".webp", ".img", ".vrt", ".ntf", ".bil", ".bip", ".bsq", ".asc", ".nc", ".hgt"}  # fmt: skip


def as_paths(paths: PathLike | Sequence[PathLike]) -> list[Path]:
    return [Path(path) for path in ([paths] if isinstance(paths, (str, os.PathLike)) else paths)]


def rasters_in(folder: Path) -> Iterator[Path]:
    """By suffix, or by an ENVI header beside them. Sorted, at any depth, leaving out what is hidden."""
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        present = set(names)
        for path in (Path(parent, name) for name in sorted(names) if not name.startswith(".")):
            envi = (
                path.suffix.lower() in ("", ".dat", ".envi", ".raw")
                and {f"{path.stem}.hdr", f"{path.name}.hdr"} & present
            )
            if envi or path.suffix.lower() in SUFFIXES:
                yield path

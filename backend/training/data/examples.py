"""Reads imagery as examples for the hashing network, through the same subbands that indexing reads."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...features.subbands import SubbandReader, padded
from ...raster.block import Raster
from ...raster.grid import Window

LEAST_VALID = 0.8


def cut(reader: SubbandReader, x: float, y: float, cells: int, level: int) -> np.ndarray | None:
    """(bands, 4, cells, cells) around the pixel (x, y), moved to lie in the raster; None if too much is invalid."""
    profile = reader.raster.profile
    cell = 2 << level
    side = cells * cell
    left = max(min(int(x) - side // 2, profile.width - side), 0) // cell * cell
    top = max(min(int(y) - side // 2, profile.height - side), 0) // cell * cell
    found = padded(reader.read(Window(left, top, side, side).overlap(profile.window)), cells)
    return found.subbands if found.valid.mean() >= LEAST_VALID else None


def scattered(raster: Raster, bands: list[int], cells: int, level: int, most: int) -> Iterator[np.ndarray]:
    """Up to `most` examples on an even grid over a scene, overlapping by no more than half."""
    profile = raster.profile
    reader = SubbandReader(raster, bands, level)
    side = cells * (2 << level)
    spacing = max(side / 2, (profile.width * profile.height / most) ** 0.5)
    columns = np.linspace(side / 2, profile.width - side / 2, max(int((profile.width - side) / spacing) + 1, 1))
    rows = np.linspace(side / 2, profile.height - side / 2, max(int((profile.height - side) / spacing) + 1, 1))
    for x, y in [(x, y) for y in rows for x in columns][:most]:
        example = cut(reader, x, y, cells=cells, level=level)
        if example is not None and np.ptp(example[:, 0], axis=(1, 2)).any():
            yield example


def class_folders(folder: Path, files: list[Path]) -> list[str]:
    """The class of each file: the folder directly under `folder` that holds it, or "" for none."""
    paths = (file.relative_to(folder).parts for file in files)
    return [parts[0] if len(parts) > 1 else "" for parts in paths]

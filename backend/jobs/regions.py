"""The region of interest of a compression: given or predicted, its usual gain, and its layer."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..addon import require_torch
from ..archive.header import Header
from ..options import AUTO, DEFAULT_GAIN, CompressOptions
from ..raster.block import Raster
from ..raster.grid import TileGrid
from ..raster.region import Priorities
from .draft import Pace

PREDICTED_GAIN = 4.0  # dB, at most


def find_region(raster: Raster, grid: TileGrid, options: CompressOptions, pace: Pace) -> Priorities | None:
    if options.roi != AUTO:
        return Priorities(options, raster.profile, grid, pace) if options.has_region else None
    require_torch("A predicted region")
    from .predict import Prediction

    prediction = Prediction(raster, Path(options.roi_model or ""), options)
    pace.begin(0.3)
    region = Priorities(options, raster.profile, grid, pace, prediction)
    raster.notes += [prediction.note] * bool(prediction.note)
    raster.notes += ["The model finds no region in this raster, so all of it is coded alike."] * region.is_empty
    return None if region.is_empty else region


def write_region(region: Priorities, bare: Header, path: str, target: Path) -> None:
    from ..raster.shapes import Outline

    outline = Outline(bare.profile)
    for tile in range(len(bare.grid)):
        outline.add(bare.grid.window(tile), region.tile(tile))
    outline.write(path, target)


def usual_gain(options: CompressOptions, share: float) -> float:
    """A prediction misses some of what matters. So its gain is lower, and falls as the region grows."""
    return float(np.clip(0.8 * (1 - share) / share, 0.5, PREDICTED_GAIN)) if options.roi == AUTO else DEFAULT_GAIN

"""The region of interest of a compression: given or predicted, its usual gain, and its layer."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...definitions.options import AUTO, DEFAULT_GAIN, CompressOptions
from ..addon import require_torch
from ..archive.header import Header
from ..parallel import ProgressTracker
from ..places.region import RegionMap
from ..raster.block import Raster
from ..raster.grid import TileGrid

PREDICTED_GAIN = 4.0  # dB, at most


def find_region(raster: Raster, grid: TileGrid, options: CompressOptions, tracker: ProgressTracker) -> RegionMap | None:
    """None if none is asked for, or if the model predicts none. Notes are added to the raster's."""
    if not options.has_region:
        return None
    if options.roi != AUTO:
        region = RegionMap(options, raster.profile, grid, tracker)
        raster.notes.extend(note for note in region.notes if note not in raster.notes)
        return region
    require_torch("A predicted region")
    from .predicted_region import Prediction

    prediction = Prediction(raster, Path(options.roi_model or ""), options)
    tracker.begin(0.3)
    region = RegionMap(options, raster.profile, grid, progress=tracker, predicted=prediction)
    if prediction.note:
        raster.notes.append(prediction.note)
    if region.is_empty:
        raster.notes.append("The model finds no region in this raster, so all of it is coded alike.")
    return None if region.is_empty else region


def write_region(region: RegionMap, header: Header, path: str, target: Path) -> None:
    """Write its outline as a layer to `path`, the staged place of `target`."""
    from ..places.shapes import Outline

    outline = Outline(header.profile)
    for tile in range(len(header.grid)):
        outline.add(header.grid.window(tile), region.tile(tile))
    outline.write(path, target)


def usual_gain(options: CompressOptions, share: float) -> float:
    """A prediction misses some of what matters. So its gain is lower, and falls as the region grows."""
    return float(np.clip(0.8 * (1 - share) / share, 0.5, PREDICTED_GAIN)) if options.roi == AUTO else DEFAULT_GAIN

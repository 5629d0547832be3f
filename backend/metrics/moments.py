"""The statistics of bands, added up tile by tile."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..raster.block import Block, hidden_samples, is_nodata
from ..raster.profile import Profile
from ..raster.statistics import BandStatistics


@np.errstate(all="ignore")  # infinities end as a band without statistics
def tile_moments(profile: Profile, block: Block) -> np.ndarray:
    """(5, planes): count, least, greatest, mean, and sum of squared deviations, of the samples that GDAL counts."""
    moments = np.zeros((5, profile.planes))
    hidden = hidden_samples(profile, block)
    for index, plane in enumerate(block.planes):
        left_out = hidden[index] if profile.mask else False
        if plane.dtype.kind == "f":
            left_out = left_out | np.isnan(plane)
        if (nodata := profile.bands[index // profile.planes_a_band].nodata_value) is not None:
            left_out = left_out | (plane == nodata) | is_nodata(plane, nodata)
        values = plane[~np.asarray(left_out)] if np.any(left_out) else plane.ravel()
        if not values.size:
            moments[:, index] = 0, np.inf, -np.inf, 0, 0
            continue
        deviations = values.astype(np.float64)
        mean = deviations.mean()
        deviations -= mean
        moments[:, index] = values.size, values.min(), values.max(), mean, deviations @ deviations
    return moments


@np.errstate(all="ignore")
def band_statistics(profile: Profile, tiles: Iterable[np.ndarray]) -> list[BandStatistics | None]:
    """From `tile_moments` of every tile. Complex bands have none."""
    if profile.planes_a_band == 2:
        return []
    counts, lows, highs, means, squares = np.stack(list(tiles), 1)
    count = counts.sum(0)
    mean = (counts * means).sum(0) / counts.sum(0)
    deviation = np.sqrt((squares + counts * (means - mean) ** 2).sum(0) / count)
    rows = np.stack([lows.min(0), highs.max(0), mean, deviation], 1)
    return [BandStatistics(int(n), *row.tolist()) if np.isfinite(row).all() else None for n, row in zip(count, rows)]

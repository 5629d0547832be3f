"""SSIM (Wang et al., 2004) and MS-SSIM (Wang et al., 2003), as sums that add up from block to block.

The window is an 11 × 11 Gaussian with σ = 1.5. Only windows that hold nothing but valid samples count.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

RADIUS = 5
SCALE_WEIGHTS = np.array([0.0448, 0.2856, 0.3001, 0.2363, 0.1333])
SCALES = len(SCALE_WEIGHTS)
HALO = 2 * RADIUS << (SCALES - 1)  # pixels that a block needs beyond its right and bottom edges


def _local_mean(image: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(image, 1.5, radius=RADIUS)[RADIUS:-RADIUS, RADIUS:-RADIUS]


def _quarters(image: np.ndarray) -> list[np.ndarray]:
    even = image[: image.shape[0] // 2 * 2, : image.shape[1] // 2 * 2]
    return [even[down::2, right::2] for down in (0, 1) for right in (0, 1)]


def structure_sums(x: np.ndarray, y: np.ndarray, valid: np.ndarray, inside: np.ndarray, side: int) -> np.ndarray:
    """(2, SCALES, 3): outside and inside a region, the windows' count, ΣSSIM, and Σ contrast × structure.

    `x` and `y` are in units of the peak. Only windows that start within the first `side` rows and columns count.
    """
    sums = np.zeros((2, SCALES, 3))
    if not valid.any():
        return sums
    level = x[valid].mean()  # taken off before squaring, for rasters far from zero
    x, y = np.where(valid, x - level, 0), np.where(valid, y - level, 0)
    for scale in range(SCALES):
        if min(x.shape) <= 2 * RADIUS:
            break
        own = (slice((side >> scale) + 2 * RADIUS),) * 2
        a = x[own]
        b = y[own]
        centre = (slice(RADIUS, -RADIUS),) * 2
        mean_a = _local_mean(a)
        mean_b = _local_mean(b)
        # 2σab / (σa² + σb²) = 1 − σ(a − b)² / (σa² + σb²), and likewise for the means.
        gap = (mean_a - mean_b) ** 2
        variances = _local_mean(a * a + b * b) - mean_a**2 - mean_b**2
        contrast = 1 - (_local_mean((a - b) ** 2) - gap) / (variances + 0.03**2)
        ssim = contrast * (1 - gap / ((mean_a + level) ** 2 + (mean_b + level) ** 2 + 0.01**2))
        whole = valid[own] if valid.all() else ndimage.minimum_filter(valid[own], 2 * RADIUS + 1)
        for area, where in enumerate((~inside[own], inside[own])):
            counted = (whole & where)[centre]
            sums[area, scale] = counted.sum(), ssim.sum(where=counted), contrast.sum(where=counted)
        x, y = np.mean(_quarters(x), 0), np.mean(_quarters(y), 0)
        valid = np.all(_quarters(valid), 0)
        inside = _quarters(inside)[0]
    return sums


def ssim(sums: np.ndarray) -> float | None:
    """The mean over planes, from their sums (planes, SCALES, 3)."""
    known = sums[sums[:, 0, 0] > 0, 0]
    return float((known[:, 1] / known[:, 0]).mean()) if len(known) else None


def ms_ssim(sums: np.ndarray) -> float | None:
    """The mean over those planes that have a window at every scale, from their sums (planes, SCALES, 3)."""
    known = sums[(sums[:, :, 0] > 0).all(1)]
    terms = np.column_stack([known[:, :-1, 2], known[:, -1, 1]]) / known[:, :, 0]
    return float((terms.clip(0) ** SCALE_WEIGHTS).prod(1).mean()) if len(known) else None

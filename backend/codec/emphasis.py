"""A region of interest in the wavelet domain: its mask scales the latents at every level (Chamain, chapter 6).

Weighting the error of pixels by gain² weights a coefficient by the mean of gain² under its basis function. So each
level takes a local mean of the one before, and a coefficient is scaled by the root of it.
"""

from __future__ import annotations

import numpy as np

NEUTRAL = 16  # gains are integers, in 1/16
EDGE_GAIN = 28
GAIN_LIMIT = NEUTRAL << 10


def _blur(values: np.ndarray) -> np.ndarray:
    padded = np.pad(values, 1, "edge")
    rows = padded[:-2] + 2 * padded[1:-1] + padded[2:]
    return (rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:] + 8) >> 4


def with_edges(gains: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """Raise the gain where 3 × 3 pixels are partly `filled`. A fill meets the data at a kink, which would show."""
    share = _blur(16 * filled.astype(np.int16))
    return np.where((share > 0) & (share < 16), gains * EDGE_GAIN // NEUTRAL, gains)


def level_gains(gains: np.ndarray, levels: int) -> list[np.ndarray]:
    """From a gain for each pixel, one for each sample of each level. A subband takes those at its own positions."""
    squares = gains.astype(np.uint16 if gains.max() < 64 else np.int64) ** 2  # `_blur` adds up 16
    result = []
    for _ in range(levels):
        squares = _blur(squares)
        result.append(np.floor(np.sqrt(squares)).astype(np.float64, copy=False))
        squares = squares[::2, ::2]
    return result


def shrunk(values: np.ndarray, gains: np.ndarray, top: int) -> np.ndarray:
    """Values are in the units of the finest step, that of gain `top`. Lower gains make them smaller."""
    return np.floor(values * gains / top + 0.5)


def restored(values: np.ndarray, gains: np.ndarray, top: int) -> np.ndarray:
    """The inverse of `shrunk`, but for rounding."""
    return np.floor(values * top / gains + 0.5)

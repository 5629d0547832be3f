"""Between a plane's samples and the values that the lossy codecs take, each way in one pass."""

from __future__ import annotations

import numpy as np

from ..jit import kernel


@kernel
def centre(samples: np.ndarray, middle: float, factor: float, whole: bool, out: np.ndarray) -> None:
    """out = (samples − middle) × factor in float64, rounded if it is to be `whole`."""
    for y in range(len(out)):
        for x in range(out.shape[1]):
            value = (np.float64(samples[y, x]) - middle) * factor
            out[y, x] = np.rint(value) if whole else value


@kernel
def uncentre(values: np.ndarray, factor: float, middle: float, low: float, high: float) -> None:
    """values × factor + middle, kept from `low` to `high`, in place."""
    for y in range(len(values)):
        for x in range(values.shape[1]):
            values[y, x] = min(max(values[y, x] * factor + middle, low), high)

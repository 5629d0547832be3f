"""Between samples and the values that the lossy codecs take, each way in one pass."""

from __future__ import annotations

import numpy as np

from ..jit import kernel, plain


@kernel
def _centre(samples: np.ndarray, middle: float, factor: float, whole: bool, out: np.ndarray) -> None:
    for i in range(len(out)):
        value = (np.float64(samples[i]) - middle) * factor
        out[i] = np.rint(value) if whole else value


def centred(samples: np.ndarray, middle: float, factor: float, whole: bool) -> np.ndarray:
    """(samples − middle) × factor in float64, rounded if it is to be `whole`."""
    out = np.empty(samples.shape)
    _centre(plain(samples).reshape(-1), float(middle), float(factor), whole, out.reshape(-1))
    return out


@kernel
def uncentre(values: np.ndarray, factor: float, middle: float, low: float, high: float) -> None:
    """values × factor + middle, kept from `low` to `high`, in place."""
    for y in range(len(values)):
        for x in range(values.shape[1]):
            values[y, x] = min(max(values[y, x] * factor + middle, low), high)

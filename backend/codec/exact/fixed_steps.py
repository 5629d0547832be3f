"""Keeps a bound however often samples are decoded and encoded again.

Samples are rounded to multiples of a step that depends only on the bound, so rounding them again changes nothing.
"""

from __future__ import annotations

import numpy as np

from ..predictive.regressors import SAMPLE_LIMIT
from .lattice import ScaledLattice

SHARE = 0.98  # of a float's bound; the rest is for rounding to its type
EXACT_INTEGERS = 1 << 52


class SteppedLattice(ScaledLattice):
    """For floats that `on_steps` has rounded. A reader needs only `ScaledLattice`."""

    @staticmethod
    def plan(values: np.ndarray, bound: float) -> tuple[float, int]:
        """One point for each step."""
        return 2 * SHARE * bound, 1


def on_steps(values: np.ndarray, bound: float) -> tuple[np.ndarray, float]:
    """Finite `values`, rounded, and the bound to code them with. Where steps do not fit them, they stay exact."""
    largest = max(-float(values.min(initial=0)), float(values.max(initial=0)))
    if values.dtype.kind != "f":
        if max(largest, bound) > EXACT_INTEGERS:
            return values, 0.0
        step = 2 * int(bound) + 1
        limits = np.iinfo(values.dtype)
        rounded = (values.astype(np.int64) + step // 2) // step * step
        return rounded.clip(limits.min, min(limits.max, 4 * EXACT_INTEGERS)).astype(values.dtype), 0.0
    precision = np.finfo(values.dtype)
    reach = largest + bound
    rounding = 4 * max(reach * float(precision.eps), float(precision.tiny))
    if reach > float(precision.max) / 2 or rounding > (1 - SHARE) * bound or largest > bound * SAMPLE_LIMIT / 2:
        return values, 0.0
    width = 2 * SHARE * bound
    return (np.rint(values.astype(np.float64) / width) * width).astype(values.dtype), bound

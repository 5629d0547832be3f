"""Corrects the few samples of a logarithmic band that a transform codec leaves far off."""

from __future__ import annotations

import math

import numpy as np

from ...definitions.errors import ArchiveError
from ..entropy.adaptive import AdaptiveIntCoder
from ..entropy.ans import Stream
from .samples import Masks, code_values

TOLERANCE = 0.95 * math.log(10) / 10  # just under 1 dB of power, in the natural logarithm
STEPS_TOLERATED = 1.1  # with a step too coarse for that, only the tail of the errors is corrected


def correct_outliers(
    stream: Stream, coded: np.ndarray, errors: np.ndarray | None, log_unit: float, step: float
) -> None:
    """Write the corrections for `errors`, or read them. `coded` is changed in place; its unit is `log_unit`."""
    unit = np.float32(max(TOLERANCE / log_unit, STEPS_TOLERATED * step))
    outliers = None if errors is None else np.abs(errors)[None] > unit
    (places,) = Masks(stream, coded.shape).code(outliers, 1)
    if places is not None:
        unit = code_values(stream, np.dtype(np.float32), 1, np.array([unit]))[0]
        if not 0 < unit < math.inf:
            raise ArchiveError("the unit of its corrections is out of range")
        wanted = None if errors is None else np.rint(errors[places] / unit)
        coded[places] += AdaptiveIntCoder().many(stream, int(places.sum()), wanted) * float(unit)

"""What turns predicted numbers into those of a text: its coordinates, and the digits that Float32 lost."""

from __future__ import annotations

import numpy as np

from ...archive.header import require
from ..coders.sequences import pack_integers, unpack_integers

DECIMAL_LIMIT = 15
BITS = 255  # in place of a number of decimals: corrections count steps between Float64 values


def _units(values: np.ndarray, decimals: int) -> np.ndarray:
    if decimals == BITS:
        return np.ascontiguousarray(values).view(np.int64)
    return np.nan_to_num(np.rint(values * float(10**decimals))).clip(-(2.0**53), 2.0**53).astype(np.int64)


def make_corrections(predicted: np.ndarray, numbers: np.ndarray) -> bytes:
    """Both are Float64. Numbers that are not finite do not matter."""
    matters = np.isfinite(numbers)
    wanted = numbers[matters]
    with np.errstate(all="ignore"):
        fitting = (own for own in range(DECIMAL_LIMIT + 1) if (_units(wanted, own) / float(10**own) == wanted).all())
        decimals = next(fitting, BITS)
        differences = np.where(matters, _units(numbers, decimals) - _units(predicted, decimals), 0)
    return bytes([decimals]) + pack_integers(differences)


def corrected(predicted: np.ndarray, corrections: bytes) -> np.ndarray:
    """Values that are not finite stay. Raises ValueError."""
    if not corrections:
        return predicted
    decimals = corrections[0]
    require(decimals <= DECIMAL_LIMIT or decimals == BITS, "its corrections have too many decimals")
    with np.errstate(all="ignore"):
        units = _units(predicted, decimals) + unpack_integers(corrections[1:], len(predicted))
    numbers = units.view(np.float64) if decimals == BITS else units / float(10**decimals)
    return np.where(np.isfinite(predicted), numbers, predicted)

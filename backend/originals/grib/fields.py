"""A field as integers and their scale, whatever its edition and packing."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...archive.header import require

POINT_LIMIT = 1 << 26  # of a field
PRESENT, MASKED, MISSING, MISSING_TOO = range(4)  # a point's kind: the bitmap masks it, or complex packing lacks it
SLACK = 2.0**-21  # relative: GDAL unpacks in Float32


@dataclass
class Field:
    """All that the sections of a field's packing, bitmap and data hold.

    Attributes:
        head: The packing's parameters, as the file has them.
        bitmap_head: What stands before the bitmap's bits.
        kinds: Of all points, in the stored order.
        integers: Of the points that are PRESENT.
        tail: What follows them, like `BitReader.tail`; and likewise `bitmap_tail`.
    """

    head: bytes
    bitmap_head: bytes
    bitmap_tail: bytes
    tail: bytes
    kinds: np.ndarray
    integers: np.ndarray


class Scale(NamedTuple):
    """A value is (reference + integer * 2**binary) / 10**decimals.

    Attributes:
        float_bytes: 4 or 8, if the integers are instead the bits of IEEE floats.
    """

    reference: float
    binary: int
    decimals: int
    float_bytes: int = 0

    @property
    def factor(self) -> float:
        """10**decimals, correctly rounded. Raises ValueError."""
        require(abs(self.decimals) <= 100 and abs(self.binary) <= 500, "its scale is out of range")
        return float(f"1e{self.decimals}")

    def values(self, integers: np.ndarray) -> np.ndarray:
        """As Float64."""
        if self.float_bytes:
            return integers.astype(f"i{self.float_bytes}").view(f"f{self.float_bytes}").astype(np.float64)
        return (self.reference + integers * math.ldexp(1, self.binary)) / self.factor

    def integers(self, values: np.ndarray) -> np.ndarray:
        """The nearest ones."""
        if self.float_bytes:
            floats = np.where(np.isnan(values), np.nan, values).astype(f"f{self.float_bytes}")
            return floats.view(f"i{self.float_bytes}").astype(np.int64)
        steps = np.rint((values * self.factor - self.reference) * math.ldexp(1, -self.binary))
        return np.nan_to_num(steps, copy=False).clip(-(2.0**40), 2.0**40).astype(np.int64)

    def explains(self, integers: np.ndarray, values: np.ndarray) -> bool:
        """Whether those are the integers' values, as nearly as GDAL computes them."""
        own = self.values(integers)
        reach = SLACK * (np.abs(own) + abs(self.reference) / self.factor) + 1e-12
        is_far = ~(np.abs(own - values) <= reach)
        return np.array_equal(own[is_far], values[is_far], equal_nan=True)

"""The statistics of a band."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class BandStatistics:
    """Of a band's decoded samples, in stored units, without nodata, NaN and what a mask hides.

    Attributes:
        deviation: The standard deviation.
    """

    samples: int
    minimum: float
    maximum: float
    mean: float
    deviation: float

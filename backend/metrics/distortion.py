"""Sums of errors that add up from tile to tile."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .sums import error_sums


def differences(source: np.ndarray, decoded: np.ndarray) -> np.ndarray:
    """decoded − source as float64, without losing the last digits of 64-bit integers."""
    if source.dtype.kind in "iu" and source.itemsize == 8 and decoded.dtype == source.dtype:
        gap = (np.maximum(source, decoded) - np.minimum(source, decoded)).view(np.uint64).astype(np.float64)
        return np.where(decoded < source, -gap, gap)
    with np.errstate(all="ignore"):
        return np.subtract(decoded, source, dtype=np.float64)


def relative_errors(source: np.ndarray, decoded: np.ndarray) -> np.ndarray:
    """|decoded − source| / |source|; 0 where they are equal. A quotient does not underflow as a product would."""
    with np.errstate(all="ignore"):
        return np.where(source == decoded, 0, np.abs(differences(source, decoded) / source.astype(np.float64)))


def psnr(peak: float, mean_square: float) -> float:
    """10 log10(peak² / mean square error): infinite without error."""
    if mean_square == 0:
        return math.inf
    return 20 * math.log10(peak) - 10 * math.log10(mean_square) if peak > 0 else -math.inf


@dataclass(frozen=True)
class Distortion:
    """The count of valid samples, and their errors' sum, sum of squares and largest magnitude, each by plane."""

    count: np.ndarray
    total: np.ndarray
    squares: np.ndarray
    largest: np.ndarray

    @staticmethod
    def none(planes: int) -> Distortion:
        """The sums over no samples, to add others to."""
        return Distortion(*np.zeros((4, planes)))

    @staticmethod
    def between(source: np.ndarray, decoded: np.ndarray, valid: np.ndarray) -> Distortion:
        """Of decoded − source where `valid`. All three are (planes, height, width)."""
        sums = np.zeros((4, len(source)))
        for plane, (original, other, where) in enumerate(zip(source, decoded, valid)):
            if original.dtype != other.dtype or (original.dtype.kind != "f" and original.itemsize == 8):
                original, other = np.zeros(original.shape), differences(original, other)
            sums[:, plane] = error_sums(original, other, where)
        return Distortion(*sums)

    def __add__(self, other: Distortion) -> Distortion:
        largest = np.maximum(self.largest, other.largest)
        return Distortion(self.count + other.count, self.total + other.total, self.squares + other.squares, largest)

    @property
    def mean_square(self) -> float:
        """The mean squared error over all planes; 0 without samples."""
        return float(self.squares.sum() / max(self.count.sum(), 1))

    @property
    def max_error(self) -> float:
        """The largest magnitude of an error in any plane."""
        return abs(float(self.largest.max()))

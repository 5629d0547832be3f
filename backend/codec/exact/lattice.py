"""Maps one band of a tile, of any type, onto the integers that the exact codecs take.

Each kind of lattice writes its parameters when it is made from samples, and reads them when it is made without.
"""

from __future__ import annotations

import math

import numpy as np

from ....definitions.errors import ArchiveError
from ...entropy.adaptive import AdaptiveIntCoder
from ...entropy.ans import Stream
from ..predictive.regressors import SAMPLE_LIMIT
from ..samples import bit_patterns, code_values

FINE_SPACING = 31  # a float's bound is cut into this many lattice units, so the prediction can use them
_SIGN = np.uint64(1 << 63)
_FLOAT = np.dtype(np.float64)


def to_keys(values: np.ndarray) -> np.ndarray:
    """uint64 in the order of the values. Neighbouring floats are one apart; the two zeros share a key."""
    if values.dtype.kind == "u":
        return values.astype(np.uint64)
    if values.dtype.kind == "f":
        magnitudes = bit_patterns(np.abs(values)).astype(np.int64)
        values = np.where(values < 0, -magnitudes, magnitudes)
    return values.astype(np.int64).view(np.uint64) ^ _SIGN


def from_keys(keys: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The inverse of `to_keys`. Zero comes back positive."""
    if dtype.kind == "u":
        return keys.astype(dtype)
    signed = (keys ^ _SIGN).view(np.int64)
    if dtype.kind == "i":
        return signed.astype(dtype)
    magnitudes = np.abs(signed).astype(f"u{dtype.itemsize}").view(dtype)
    return np.where(signed < 0, -magnitudes, magnitudes)


def all_integers(values: np.ndarray) -> bool:
    """Integers, or floats that are whole and small enough for their type to hold every integer between."""
    if values.dtype.kind != "f":
        return True
    return bool(
        (np.rint(values) == values).all() and np.abs(values).max(initial=0) <= 2 << np.finfo(values.dtype).nmant
    )


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted values and their counts. For short integers, counting is ten times as fast as sorting."""
    if values.dtype.kind == "f" or values.itemsize > 2:
        return np.unique(values, return_counts=True)
    lowest = int(values.min())
    counts = np.bincount(np.subtract(values.ravel(), lowest, dtype=np.intp))
    return (np.flatnonzero(counts) + lowest).astype(values.dtype), counts[counts > 0]


class Lattice:
    """A map between a band's values and points, which are integers from zero up."""

    spacing = 1  # of the predictive codec

    def __init__(
        self, stream: Stream, numbers: AdaptiveIntCoder, dtype: np.dtype, values: np.ndarray | None, bound: float
    ) -> None:
        self._stream = stream
        self._numbers = numbers
        self._dtype = dtype
        self._describe(values, bound)

    def _describe(self, values: np.ndarray | None, bound: float) -> None:
        raise NotImplementedError

    def _number(self, value: int, low: int, high: int) -> int:
        value = self._numbers.one(self._stream, value)
        if not low <= value <= high:
            raise ArchiveError("a band's lattice is out of range")
        return value

    def _ends(self, values: np.ndarray | None) -> np.ndarray:
        ends = None if values is None else np.array([values.min(), values.max()])
        return code_values(self._stream, self._dtype, 2, ends)

    def points(self, values: np.ndarray) -> np.ndarray:
        """The point of each value. Only the encoder needs this."""
        raise NotImplementedError

    def values(self, points: np.ndarray) -> np.ndarray:
        """What each point decodes to, in the band's type."""
        raise NotImplementedError

    def refine(self, stream: Stream, decoded: np.ndarray, source: np.ndarray | None) -> np.ndarray:
        """Code whatever the points leave open about some samples."""
        return decoded


class IntegerLattice(Lattice):
    """Integers: low + unit × point. The unit is their common divisor, or uses up part of the bound."""

    @staticmethod
    def _keys(values: np.ndarray) -> np.ndarray:
        return to_keys(values.astype(np.int64) if values.dtype.kind == "f" else values)

    @staticmethod
    def plan(values: np.ndarray, bound: float) -> tuple[int, int, int] | None:
        """Unit, the shift to the middle of a unit, and spacing; or None if the values span too much."""
        keys = IntegerLattice._keys(values)
        keys -= keys.min()
        span = int(keys.max())
        slack = min(int(bound), 1 << 36)
        if slack and span < SAMPLE_LIMIT:
            return 1, 0, 2 * min(slack, span) + 1
        if slack:
            unit = 2 * slack + 1
        else:
            unit = 1 if np.gcd.reduce(keys[:: len(keys) // 64 + 1]) == 1 else max(int(np.gcd.reduce(keys)), 1)
        return (unit, slack, 1) if span // unit < SAMPLE_LIMIT and unit < 1 << 38 else None

    def _describe(self, values: np.ndarray | None, bound: float) -> None:
        plan = None if values is None else self.plan(values, bound)
        unit, shift, spacing = plan or (0, 0, 0)
        self._low, self._high = self._keys(self._ends(values))
        self._unit = np.uint64(1 + self._number(unit - 1, 0, 1 << 38))
        self._shift = np.uint64(self._number(shift, 0, 1 << 38) if self._unit > 1 else 0)
        self.spacing = 1 + 2 * self._number(spacing // 2, 0, SAMPLE_LIMIT)

    def points(self, values: np.ndarray) -> np.ndarray:
        """The whole units above the lowest value."""
        keys = self._keys(values) - self._low
        return keys if self._unit == 1 else keys // self._unit

    def values(self, points: np.ndarray) -> np.ndarray:
        """The middle of each point's unit, but no more than the highest value."""
        keys = self._low + np.minimum(points.astype(np.uint64) * self._unit + self._shift, self._high - self._low)
        return from_keys(keys, np.dtype(np.int64) if self._dtype.kind == "f" else self._dtype).astype(self._dtype)


class ScaledLattice(Lattice):
    """Floats within a bound: low + unit × point, kept between their lowest and highest."""

    @staticmethod
    def plan(values: np.ndarray, bound: float) -> tuple[float, int] | None:
        """Unit and spacing; or None if the bound is too fine for the type, or for the span of the values."""
        low, high = float(values.min()), float(values.max())
        usable = min(bound, 1e30) - 2 * float(np.spacing(np.abs(values).max()))  # rounding to the type takes some
        for spacing in (FINE_SPACING, 1):
            if usable > max(bound / 2, 1e-300) and (high - low) * spacing / (2 * usable) < SAMPLE_LIMIT - 1:
                return 2 * usable / spacing, spacing
        return None

    def _describe(self, values: np.ndarray | None, bound: float) -> None:
        plan = None if values is None else self.plan(values, bound)
        unit, spacing = plan or (0.0, 0)
        self._low, self._high = self._ends(values).astype(np.float64)
        self._unit = code_values(self._stream, _FLOAT, 1, np.array([unit]))[0]
        self.spacing = 1 + 2 * self._number(spacing // 2, 0, SAMPLE_LIMIT)

    def points(self, values: np.ndarray) -> np.ndarray:
        """The nearest number of units above the lowest value."""
        return np.rint((values.astype(np.float64) - self._low) / self._unit)

    def values(self, points: np.ndarray) -> np.ndarray:
        """Computed in float64, and then rounded to the band's type."""
        return np.minimum(self._low + points * self._unit, self._high).astype(self._dtype)


class Table(Lattice):
    """Few distinct values, as classes, stretched imagery and scaled integers have. Points follow their ranks."""

    @staticmethod
    def plan(values: np.ndarray) -> tuple[np.ndarray, int, np.ndarray]:
        """The distinct values, the index of a gap that is typical of the larger ones, and each gap's samples."""
        table, counts = _distinct(values)
        gaps = Table.gaps(table)
        weights = np.minimum(counts[:-1], counts[1:])
        order = np.argsort(gaps, kind="stable")
        typical = order[np.searchsorted(weights[order].cumsum(), 0.85 * weights.sum())] if len(gaps) else 0
        if len(gaps) and weights @ np.log2(Table.strides(table, int(typical))) > weights.sum() / 4:
            typical = order[-1]  # no even series, but codes or a geometric one: the points are just the ranks
        return table, int(typical), weights

    @staticmethod
    def gaps(table: np.ndarray) -> np.ndarray:
        """Between successive values of a sorted table, as float64."""
        return np.diff(table.astype(np.float64) if table.dtype.kind == "f" else to_keys(table)).astype(np.float64)

    @staticmethod
    def strides(table: np.ndarray, typical: int) -> np.ndarray:
        """Values that are missing from an even series keep their points, so that bands stay linearly related."""
        gaps = Table.gaps(table)
        return np.nan_to_num(np.rint(gaps / gaps[typical : typical + 1])).clip(1, SAMPLE_LIMIT // len(table))

    def _describe(self, values: np.ndarray | None, bound: float) -> None:
        table, typical, _ = (np.zeros(1, self._dtype), 0, None) if values is None else self.plan(values)
        count = 1 + self._number(len(table) - 1, 0, (1 << 22) - 1)
        first = to_keys(code_values(self._stream, self._dtype, 1, table[:1]))
        # Gaps between keys repeat, so their differences are small. They are sent as two halves of 32 bits.
        steps = np.diff(np.diff(to_keys(table)), prepend=np.uint64(0)).view(np.int64)
        low = steps.astype(np.int32).astype(np.int64)
        halves = [
            AdaptiveIntCoder().many(self._stream, count - 1, h if values is not None else None)
            for h in (low, (steps - low) >> 32)
        ]
        gaps = (halves[0] + (halves[1] << 32)).view(np.uint64).cumsum()
        self.table = from_keys(np.concatenate([first, gaps]).cumsum(), self._dtype)
        typical = self._number(typical, 0, max(count - 2, 0))
        self._points = np.concatenate([[0], self.strides(self.table, typical).cumsum()])

    def points(self, values: np.ndarray) -> np.ndarray:
        """The sum of the `strides` below each value, which must be in the table."""
        return self._points[np.searchsorted(self.table, values)]

    def values(self, points: np.ndarray) -> np.ndarray:
        """The entry at each point, or the next above it; beyond the end, the last."""
        return self.table.take(np.searchsorted(self._points, points), mode="clip")


class CellLattice(Lattice):
    """Anything else, losslessly: a point names a cell 2**exponent wide, and raw bits name the value within it."""

    def _describe(self, values: np.ndarray | None, bound: float) -> None:
        exponent, zeros = (0, 0) if values is None else self._plan(values)
        floats = self._dtype.kind == "f"
        self._exponent = self._number(exponent, -1074 if floats else 0, 1023 if floats else 63)
        self._zeros = np.uint64(self._number(zeros, 0, 63))  # low bits that are zero in every key
        lowest = None if values is None else values.min()[None]
        self._first = self._cell(code_values(self._stream, self._dtype, 1, lowest))

    @staticmethod
    def _plan(values: np.ndarray) -> tuple[int, int]:
        common = int(np.bitwise_or.reduce(to_keys(values))) | 1 << 63
        zeros = (common & -common).bit_length() - 1
        wide = values.astype(np.float64)
        finest = 1.0
        if values.dtype.kind == "f":
            zeros = min(zeros, np.finfo(values.dtype).nmant)
            finest = float(np.spacing(np.abs(values).max()))
        # Bits far below the change of value or slope between samples are noise, which the model has no range for.
        changes = np.diff(wide, append=wide[-1])
        change = min(float(np.median(np.abs(each))) for each in (changes, np.diff(changes, prepend=0)))
        width = max(finest * 2.0**zeros, float(np.ptp(wide)) / (SAMPLE_LIMIT // 2), change / 256)
        return math.ceil(math.log2(width)), zeros

    def _cell(self, values: np.ndarray) -> np.ndarray:
        if self._dtype.kind != "f":
            return to_keys(values) >> np.uint64(self._exponent)
        return np.floor_divide(values.astype(np.float64), math.ldexp(1, self._exponent))

    def _floor(self, cells: np.ndarray) -> np.ndarray:
        if self._dtype.kind != "f":
            return from_keys(cells << np.uint64(self._exponent), self._dtype)
        return (cells * math.ldexp(1, self._exponent)).astype(self._dtype)

    def points(self, values: np.ndarray) -> np.ndarray:
        """The number of each value's cell, from that of the lowest value."""
        return self._cell(values) - self._first

    def values(self, points: np.ndarray) -> np.ndarray:
        """The lower end of each cell, which `refine` goes on from."""
        return self._floor(self._first + points.astype(self._first.dtype))

    def refine(self, stream: Stream, decoded: np.ndarray, source: np.ndarray | None) -> np.ndarray:
        """Write or read where each sample lies within its cell, as raw bits. Returns the exact samples."""
        start = to_keys(decoded)
        if self._dtype.kind == "f":
            choices = (to_keys(self._floor(self._cell(decoded) + 1)) - start) >> self._zeros
            widths = np.frexp((choices - np.uint64(1)).astype(np.float64))[1].clip(0, 64) * (choices > 0)
        else:
            widths = np.full(len(start), max(self._exponent - int(self._zeros), 0))
        rest = stream.raw(widths, None if source is None else (to_keys(source) - start) >> self._zeros)
        return from_keys(start + (rest << self._zeros), self._dtype)


KINDS: tuple[type[Lattice], ...] = (IntegerLattice, ScaledLattice, Table, CellLattice)


def choose(values: np.ndarray, bound: float) -> type[Lattice]:
    """The lattice that should code these finite values in the fewest bits."""
    whole = all_integers(values)
    plan = IntegerLattice.plan(values, bound) if whole else None
    if bound >= 1 and plan:
        return IntegerLattice
    if bound and not whole and ScaledLattice.plan(values, bound):
        return ScaledLattice
    if plan:  # a quick look settles the usual case, where most values have a neighbour one unit away
        seen, counts = np.unique(values[:: len(values) // 8192 + 1], return_counts=True)
        if counts[:-1][Table.gaps(seen) == plan[0]].sum() > 0.9 * counts.sum():
            return IntegerLattice
    table, typical, weights = Table.plan(values)
    if not plan:
        return Table if len(table) <= len(values) // 4 + 1 else CellLattice
    saved = weights @ np.log2(Table.gaps(table) / plan[0] / Table.strides(table, typical))
    return Table if saved > 8 * len(table) + 64 and len(table) <= len(values) // 4 else IntegerLattice

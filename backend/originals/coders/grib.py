"""One band as the packing, the bitmap and the data of a field of GRIB.

docs/specification/format-text-grib.md specifies it.

Its options:
    edition: 1 or 2.
    mode: The scanning mode.
    shift: By how many columns GDAL has turned the globe.
    decimals: The decimal scale factor, in edition 1.
    nodata: As text.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ...archive.header import require
from ...archive.varints import pack_fields, unpack_fields
from ..chunks import Chunk, Span
from ..file_map import Array, Fidelity
from ..grib.edition1 import Edition1
from ..grib.edition2 import Edition2
from ..grib.fields import MASKED, MISSING_TOO, POINT_LIMIT, PRESENT, Field, Scale
from ..grib.grids import BY_COLUMNS, in_stored_order
from . import Explained
from .sequences import pack_integers, pack_runs, unpack_integers, unpack_runs

IS_CELSIUS, IS_LOSSY = 1, 2  # a record's flags
ZERO_CELSIUS = 273.15  # kelvins
FINER_BITS = 6  # that a field gets under loss, within LOSSY_BITS
LOSSY_BITS = (16, 24)
TRIAL_POINTS = 256


class Edition(Protocol):
    """The sections of a field in one edition of GRIB. Every method may raise one of `MALFORMED`."""

    def read(self, data: bytes, is_masked: np.ndarray) -> Field:
        """`is_masked` has an element for each point, and stands for a bitmap that lies elsewhere."""

    def is_plain(self, head: bytes) -> bool:
        """Whether `write` undoes `read` byte for byte."""

    def write(self, field: Field) -> bytes:
        """With more bits than its head says, if the integers need them."""

    def scale(self, head: bytes) -> Scale:
        """Of the field's integers."""

    def with_reference(self, head: bytes, most: float) -> bytes:
        """With the largest reference value that is at most that."""

    def with_step(self, head: bytes, binary: int) -> bytes:
        """With that binary scale factor, no bits, and no claim that the values are whole."""

    def room(self, field: Field) -> int:
        """The most bits that each integer may take."""


class Record(NamedTuple):
    """The fields of a record. The first four are those of a `Field`.

    Attributes:
        fills: Each kind of point that its sample gives away, as a byte, with that sample.
        kinds: Runs of the bits in which kinds differ from those that `fills` give.
        corrections: What the integers that follow from the samples lack.
    """

    head: bytes
    bitmap_head: bytes
    bitmap_tail: bytes
    tail: bytes
    flags: bytes
    fills: bytes
    kinds: bytes
    corrections: bytes

    @staticmethod
    def from_bytes(data: bytes) -> Record:
        """Raises ValueError."""
        return Record(*unpack_fields(data, len(Record._fields)))


_FILL = np.dtype([("kind", "u1"), ("sample", "<f8")])


def _are(samples: np.ndarray, value: float) -> np.ndarray:
    return np.isnan(samples) if math.isnan(value) else samples == value


def _kinds_by(fills: bytes, samples: np.ndarray) -> np.ndarray:
    require(len(fills) <= MISSING_TOO * _FILL.itemsize, "it has too many fills")
    kinds = np.zeros(len(samples), np.uint8)
    for kind, sample in np.frombuffer(fills, _FILL).tolist():
        kinds[_are(samples, sample)] = kind
    return kinds


def _in_file_units(samples: np.ndarray, flags: int) -> np.ndarray:
    return samples + ZERO_CELSIUS if flags & IS_CELSIUS else samples


class GribCoder:
    """See `Coder`, and `Record`."""

    def __init__(self, array: Array) -> None:
        options = array.options
        require(array.axes == "byx" and array.chunk[0] == 1 and options["edition"] in (1, 2), "it is no GRIB field")
        self._mode = int(options["mode"])
        line = array.chunk[1 if self._mode & BY_COLUMNS else 2]
        decimals = int(options.get("decimals", 0))
        self._edition: Edition = Edition1(decimals) if options["edition"] == 1 else Edition2(line)
        self._shift = int(options.get("shift", 0))
        self._nodata = float(options.get("nodata", "nan"))

    def _samples(self, chunk: Chunk) -> np.ndarray:
        require(math.prod(chunk.shape) <= POINT_LIMIT, "a field is too large")
        require(chunk.planes.dtype.kind in "uif", "its samples are no real numbers")
        return in_stored_order(chunk.read()[0], self._mode, self._shift % chunk.shape[2])

    def _fills(self, field: Field, samples: np.ndarray, is_lossy: bool) -> bytes:
        """Under loss, only nodata is sure to stay as it is. Raises ValueError if a kind has several samples."""
        fills = []
        for kind in range(MASKED, MISSING_TOO + 1):
            own = samples[field.kinds == kind]
            if len(own):
                require(bool(_are(own, own[0]).all()), "its missing points have values")
                if not is_lossy or own[0] == self._nodata:
                    fills.append((kind, own[0]))
        return np.array(fills, _FILL).tobytes()

    @np.errstate(all="ignore")
    def explain(self, chunk: Chunk, stored: Span, fidelity: Fidelity) -> Explained | None:
        """See `Coder`."""
        samples = self._samples(chunk)
        data = stored.read()
        field = self._edition.read(data, samples == self._nodata)
        scale = self._edition.scale(field.head)
        present = samples[field.kinds == PRESENT]
        trial = slice(None, None, len(present) // TRIAL_POINTS + 1)
        errors = [np.abs(scale.values(field.integers[trial]) - _in_file_units(present[trial], own)) for own in (0, 1)]
        flags = IS_CELSIUS if np.nansum(errors[IS_CELSIUS]) < np.nansum(errors[0]) else 0
        values = _in_file_units(present, flags)
        if not scale.explains(field.integers, values):
            return None
        is_lossy = fidelity == Fidelity.LOSSY
        is_plain = self._edition.is_plain(field.head)
        if is_plain and not is_lossy and self._edition.write(field) != data:
            return None
        fills = self._fills(field, samples, is_lossy)
        record = Record(
            head=field.head,
            bitmap_head=field.bitmap_head,
            bitmap_tail=field.bitmap_tail,
            tail=field.tail,
            flags=bytes([flags | IS_LOSSY * is_lossy]),
            fills=fills,
            kinds=pack_runs(field.kinds ^ _kinds_by(fills, samples)),
            corrections=b"" if is_lossy else pack_integers(field.integers - scale.integers(values)),
        )
        return Explained(pack_fields(record), is_plain and not is_lossy)

    def _finer(self, field: Field, values: np.ndarray) -> Field:
        """For values that lie between the steps of the field's scale."""
        require(bool(np.isfinite(values).all()), "a value is not finite")
        scale = self._edition.scale(field.head)
        head = field.head
        if (least := float(values.min()) * scale.factor) < scale.reference:
            head = self._edition.with_reference(head, least)
        span = float(values.max()) * scale.factor - self._edition.scale(head).reference
        magnitude = math.frexp(span * (1 + 2.0 ** -LOSSY_BITS[0]))[1]
        bits = min(max(magnitude - scale.binary + FINER_BITS, LOSSY_BITS[0]), LOSSY_BITS[1], self._edition.room(field))
        head = self._edition.with_step(head, magnitude - bits)
        return replace(field, head=head, integers=self._edition.scale(head).integers(values).clip(0, (1 << bits) - 1))

    @np.errstate(all="ignore")
    def encode(self, chunk: Chunk, record: bytes) -> Iterable[bytes]:
        """See `Coder`."""
        own = Record.from_bytes(record)
        samples = self._samples(chunk)
        kinds = _kinds_by(own.fills, samples) ^ unpack_runs(own.kinds, len(samples))
        values = _in_file_units(samples[kinds == PRESENT], own.flags[0])
        scale = self._edition.scale(own.head)
        integers = scale.integers(values) + unpack_integers(own.corrections, len(values))
        field = Field(own.head, own.bitmap_head, own.bitmap_tail, own.tail, kinds, integers)
        if own.flags[0] & IS_LOSSY and len(values) and not scale.float_bytes:
            fits = integers.min() >= 0 and integers.max() < 1 << min(self._edition.room(field), LOSSY_BITS[1])
            if not (fits and scale.explains(integers, values)):
                field = self._finer(field, values)
        return [self._edition.write(field)]

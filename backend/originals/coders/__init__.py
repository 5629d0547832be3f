"""Coders turn the samples of a chunk into the bytes that a file has for them. A new one is a module and a line here."""

from __future__ import annotations

from collections.abc import Iterable
from importlib import import_module
from typing import NamedTuple, Protocol

from ...archive.header import require
from ..chunks import Chunk, Span
from ..file_map import Array, Fidelity

CODERS = {  # by the name that archives have: the module and its class
    "packed": "packed.PackedCoder",
    "opaque": "opaque.OpaqueCoder",
    "picture": "picture.PictureCoder",
    "text": "text.TextCoder",
    "grib": "grib.GribCoder",
    "jpeg2000": "jpeg2000.Jpeg2000Coder",
}


class Explained(NamedTuple):
    """How a chunk's bytes follow from its samples.

    Attributes:
        record: All else that those bytes hold. It is compressed later, together with the file's other records.
        is_identical: `encode` makes the very same bytes of the same samples and this record.
    """

    record: bytes
    is_identical: bool


class Coder(Protocol):
    """One is made from an array for each batch of its chunks, and only one thread uses it.

    Sources and archives are not trusted. Both methods and the constructor may raise any of `MALFORMED`.
    """

    def explain(self, chunk: Chunk, stored: Span, fidelity: Fidelity) -> Explained | None:
        """None unless the samples and the record account for all of `stored`, which then stays in the remainder."""

    def encode(self, chunk: Chunk, record: bytes) -> Iterable[bytes]:
        """The chunk's bytes. After `Fidelity.LOSSY`, the samples are other ones than `explain` saw."""


def coder_for(array: Array) -> Coder:
    """Raises ValueError for an unknown name."""
    require(array.coder in CODERS, f"it needs the coder {array.coder[:40]!r} of a later release")
    module, _, name = CODERS[array.coder].rpartition(".")
    coder: Coder = getattr(import_module(f"{__name__}.{module}"), name)(array)
    return coder

"""Patches: runs of bytes that replace those of a prediction."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from ...archive.header import require
from ...archive.varints import pack_fields, unpack_fields
from .filters import Reader


class PatchWriter:
    """Takes a stream piece by piece."""

    def __init__(self) -> None:
        self._position = 0
        self._edges: list[np.ndarray] = []
        self._values: list[bytes] = []

    def skip(self, count: int) -> None:
        """For bytes that are as predicted."""
        self._position += count

    def add(self, actual: np.ndarray, differs: np.ndarray) -> None:
        """Whole elements of `actual` are patched."""
        edges = np.flatnonzero(np.diff(differs, prepend=False, append=False))
        self._edges.append(self._position + edges * actual.itemsize)
        self._values.append(actual[differs].tobytes())
        self._position += actual.nbytes

    def result(self) -> bytes:
        """The lengths of what is skipped and what is replaced in turn, and the new bytes."""
        if not self._edges:
            return b""
        lengths = np.diff(np.concatenate(self._edges), prepend=0).astype("<u8")
        return pack_fields([lengths.view(np.uint8).reshape(-1, 8).T.tobytes(), b"".join(self._values)])


def patched(predicted: Iterable[bytes], patches: bytes) -> Iterator[bytes]:
    """Raises ValueError if the patches do not fit."""
    if not patches:
        yield from predicted
        return
    digits, values = unpack_fields(patches, 2)
    lengths = np.frombuffer(digits, np.uint8).reshape(8, -1).T.copy().view("<u8")
    require(int(lengths.max(initial=0)) < 1 << 40, "a patch is out of range")
    edges = lengths.ravel().astype(np.int64).cumsum()
    replacements = Reader([values])
    start = 0
    for piece in predicted:
        first, last = np.searchsorted(edges, [start, start + len(piece)], "right").tolist()
        runs = np.diff(edges[first:last], prepend=start, append=start + len(piece))
        is_replaced = np.repeat(np.arange(first, last + 1) % 2 == 1, runs)
        result = np.frombuffer(piece, np.uint8).copy()
        result[is_replaced] = np.frombuffer(replacements.read(int(np.count_nonzero(is_replaced))), np.uint8)
        yield result.tobytes()
        start += len(piece)

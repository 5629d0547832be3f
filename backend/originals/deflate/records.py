"""The state of the kernels, as NumPy records. A record reaches a kernel as one pointer, without reference counts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import numpy as np

Record = Any
Item = TypeVar("Item")


def record_type(numbers: str, **arrays: tuple[type, int | tuple[int, ...]]) -> np.dtype:
    """A record of the int64 fields that `numbers` names, and of arrays that are given as (type, shape)."""
    fields: list[Any] = [(name, np.int64) for name in numbers.split()]
    fields += [(name, kind, shape) for name, (kind, shape) in arrays.items()]
    return np.dtype((np.record, np.dtype(fields, align=True)))


def new_record(kind: np.dtype) -> Record:
    """A record of zeros. The system commits its pages only as they are used."""
    return np.zeros(1, kind)[0]


class Pool(Generic[Item]):
    """Lends working memory from stream to stream, since fresh pages would cost more than a small stream does."""

    def __init__(self, make: Callable[[], Item]) -> None:
        self._make = make
        self._free: list[Item] = []

    @contextmanager
    def lend(self) -> Iterator[Item]:
        """An item that nobody else holds, as its last user left it."""
        try:
            item = self._free.pop()
        except IndexError:
            item = self._make()
        try:
            yield item
        finally:
            self._free.append(item)

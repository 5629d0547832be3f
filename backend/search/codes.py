"""The codes of all patches of one size, in memory. Patch numbers are kept as runs, so ten million take only 80 MB."""

from __future__ import annotations

import os
from functools import lru_cache
from pathlib import Path

import numpy as np

from .catalog import Catalog


class CodeTable:
    """`codes` is uint8 (patches, bits / 8), with a row for each patch of `size`, in the order of their numbers."""

    def __init__(self, catalog: Catalog, size: int) -> None:
        self.size = size
        width = catalog.settings.bits // 8
        with catalog.snapshot():
            self.runs = catalog.runs(size)
            self._firsts = np.array([run.first for run in self.runs], np.int64)
            self._starts = np.cumsum([0, *(run.patches for run in self.runs)])  # rows
            self.codes = np.empty((self._starts[-1], width), np.uint8)
            for run, start in zip(self.runs, self._starts):
                self.codes[start : start + run.patches] = catalog.codes(run)

    def __len__(self) -> int:
        return len(self.codes)

    def numbers(self, rows: np.ndarray) -> np.ndarray:
        """Of the patches in these rows. The inverse of `rows`."""
        runs = np.searchsorted(self._starts, rows, "right") - 1
        return self._firsts[runs] + rows - self._starts[runs]

    def holds(self, numbers: np.ndarray) -> np.ndarray:
        """For each patch number, whether it is of this size."""
        if not self.runs:
            return np.zeros(len(numbers), bool)
        runs = np.searchsorted(self._firsts, numbers, "right") - 1
        return (runs >= 0) & (numbers - self._firsts[runs] < np.diff(self._starts)[runs])

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        """Of patches that it holds."""
        runs = np.searchsorted(self._firsts, numbers, "right") - 1
        return self._starts[runs] + numbers - self._firsts[runs]


@lru_cache(2)
def _tables_of(path: Path) -> dict[tuple[object, ...], CodeTable]:
    return {}


def code_table(catalog: Catalog, size: int) -> CodeTable:
    """It is kept for as long as the file stays as it is."""
    stats = [os.stat(name) for name in (catalog.path, f"{catalog.path}-wal") if os.path.exists(name)]
    state = tuple((stat.st_ino, stat.st_size, stat.st_mtime_ns) for stat in stats)
    tables = _tables_of(catalog.path)
    for stale in [key for key in tables if key[0] != state]:
        tables.pop(stale, None)
    if (table := tables.get((state, size))) is None:
        table = tables[state, size] = CodeTable(catalog, size)
    return table

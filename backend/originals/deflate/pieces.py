"""Moves bytes from pieces of any size into a buffer."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np


class PieceReader:
    """Reads an iterable of bytes as one sequence."""

    def __init__(self, pieces: Iterable[bytes]) -> None:
        self._pieces = iter(pieces)
        self._rest = memoryview(b"")

    def read_into(self, buffer: np.ndarray, at_least: int) -> int:
        """Fill the start of a uint8 array, and return how far. Fewer bytes than `at_least` mean the end."""
        target = buffer.data
        filled = 0
        while filled < at_least:
            if not self._rest:
                piece = next(self._pieces, None)
                if piece is None:
                    break
                self._rest = memoryview(piece).cast("B") if len(piece) else self._rest
            size = min(len(self._rest), len(target) - filled)
            target[filled : filled + size] = self._rest[:size]
            self._rest = self._rest[size:]
            filled += size
        return filled

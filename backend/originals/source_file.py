"""A file of a source, as the module of its format sees it."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..archive.blocks import MALFORMED
from .chunks import ChunkGrid, Span
from .coders import Explained, coder_for
from .file_map import MASKS, Array, Fidelity, Layer
from .planes import Planes, View

TRIAL_CHUNKS = 6


class Found(NamedTuple):
    """An array that a file seems to hold. Each chunk is tested, and stays in the remainder if it fails.

    Attributes:
        chunks: (chunks, 3) in int64: the number, the offset and the bytes of each.
        is_indivisible: If one chunk fails, all stay in the remainder.
    """

    array: Array
    chunks: np.ndarray
    is_indivisible: bool = False


class SourceFile:
    """An open file. Reading is safe across threads.

    Attributes:
        source: The file or folder that the user named. This file is that, lies in it, or belongs to it.
        views: The rasters that may lie in this file: one named "", or the datasets of a file of several.
        layers: With the samples that the file has for each; see `layers.add_layer`.
        facts: Whatever the format's `find` puts here, its `join` gets in the file map.
        resources: Closed with the file.
        cache: Shared by all files of the source, for a format to keep what it has parsed.
    """

    def __init__(
        self, path: Path, source: Path, views: Mapping[str, View], cache: dict[Any, Any] | None = None
    ) -> None:
        self.path = path
        self.source = source
        self.views = views
        self.cache = {} if cache is None else cache
        self.layers: list[tuple[Layer, Planes]] = []
        self.facts: dict[str, Any] = {}
        self.resources = ExitStack()
        self._file = self.resources.enter_context(open(path, "rb"))  # noqa: SIM115
        self._lock = threading.Lock()
        state = os.fstat(self._file.fileno())
        self.size = state.st_size
        self.time = state.st_mtime_ns

    def read(self, offset: int, length: int) -> bytes:
        """Less where the file ends."""
        if not 0 <= offset < self.size or length <= 0:
            return b""
        with self._lock:
            self._file.seek(offset)
            return self._file.read(min(length, self.size - offset))

    def span(self, offset: int, length: int) -> Span:
        """Those bytes, to be read later."""
        return Span(self.read, offset, length)

    def planes(self, raster: str, layer: int) -> Planes:
        """What an array with these two holds."""
        if layer > 0:
            return self.layers[layer - 1][1]
        return self.views[raster].masks if layer == MASKS else self.views[raster].samples

    def grid(self, array: Array) -> ChunkGrid:
        """Raises ValueError if the array does not fit its raster."""
        return ChunkGrid(array, self.planes(array.raster, array.layer))

    def _trial(self, array: Array, number: int, offset: int, length: int) -> Explained | None:
        with suppress(*MALFORMED):
            (chunk,) = self.grid(array).chunks([number])
            return coder_for(array).explain(chunk, self.span(offset, length), Fidelity.EQUIVALENT)
        return None

    def best(self, candidates: Iterable[Found]) -> Found | None:
        """The one whose longest chunks are explained with the fewest bytes; None if none explains any."""
        winner = None
        fewest = 1.0
        for found in candidates:
            longest = found.chunks[np.argsort(-found.chunks[:, 2], kind="stable")[: max(len(found.chunks) // 2, 1)]]
            trials = longest[:: -(-len(longest) // TRIAL_CHUNKS) or 1].tolist()
            outcomes = [self._trial(found.array, *chunk) for chunk in trials]
            left = [0.5 * len(own.record) / (len(own.record) + 1000) if own else 1.0 for own in outcomes]
            if left and (share := sum(left) / len(left)) < fewest:
                winner = found
                fewest = share
        return winner

    def __enter__(self) -> SourceFile:
        return self

    def __exit__(self, *failure: object) -> None:
        self.resources.close()

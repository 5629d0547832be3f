"""Tests every chunk that a format proposes against the samples that the codec gets."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO, NamedTuple

import numpy as np

from ...definitions.errors import RasterError
from ..archive.blocks import MALFORMED
from ..parallel import Progress, ordered_map
from ..raster.datasets import GDAL_ERRORS
from .chunks import ChunkGrid, batches, chunks_of
from .coders import Coder, Explained, coder_for
from .file_map import ARRAY_LIMIT, CHUNK_LIMIT, WHOLE, Array, Fidelity, FileMap, Layer, extents_of, order_of
from .formats import format_named, formats_of
from .layers import root_of
from .source_file import Found, SourceFile

ARRAY, NUMBER, OFFSET, LENGTH = range(4)  # the columns of a table of chunks


class Explanation(NamedTuple):
    """Which bytes of a file follow from samples.

    Attributes:
        chunks: (chunks, 4), in the file's order.
        records: (chunks, 2): the offset and the bytes of each one's record, in the file that they were written to.
        is_exact: The samples of all those chunks come back as they are.
    """

    file_map: FileMap
    chunks: np.ndarray
    records: np.ndarray
    is_exact: bool

    def remainder(self, size: int) -> list[tuple[int, int]]:
        """The offsets and lengths of all else, in a file of `size` bytes."""
        ranges = []
        offset = 0
        for gap, length, _ in self.file_map.extents:
            ranges.append((offset, gap))
            offset += gap + length
        return [(start, length) for start, length in (*ranges, (offset, size - offset)) if length]


NOTHING = Explanation(WHOLE, np.empty((0, 4), np.int64), np.empty((0, 2), np.int64), True)


def _proposed(file: SourceFile, name: str) -> list[Found]:
    """The arrays that fit their rasters, with those chunks that lie within the array and the file."""
    found: list[Found] = []
    count = 0
    with suppress(*MALFORMED, *GDAL_ERRORS, RasterError):
        for own in format_named(name).find(file):
            if (count := count + len(own.chunks)) > CHUNK_LIMIT or len(found) == ARRAY_LIMIT:
                break
            with suppress(*MALFORMED):
                total = np.prod(file.grid(own.array).counts, dtype=float)
                number, offset, length = own.chunks.T
                is_sound = (number >= 0) & (number < total) & (offset >= 0) & (length > 0)
                is_sound &= (offset <= file.size) & (length <= file.size - offset)
                if is_sound.all() or not own.is_indivisible:
                    found.append(own._replace(chunks=own.chunks[is_sound]))
    return found


def _table(found: list[Found]) -> np.ndarray:
    """In the file's order, without chunks that share bytes: those have to stay where they are."""
    rows = [np.column_stack([np.full(len(own.chunks), array), own.chunks]) for array, own in enumerate(found)]
    table = np.concatenate([NOTHING.chunks, *rows]).astype(np.int64)
    table = table[np.argsort(table[:, OFFSET], kind="stable")]
    starts, ends = table[:, OFFSET], table[:, OFFSET] + table[:, LENGTH]
    overlaps = np.zeros(len(table), bool)
    overlaps[1:] = starts[1:] < np.maximum.accumulate(ends)[:-1]
    overlaps[:-1] |= ends[:-1] > starts[1:]
    return table[~overlaps]


def _is_exact(file: SourceFile, array: Array) -> bool:
    if array.layer > 0:
        return file.layers[array.layer - 1][0].is_corrected
    return array.layer < 0 or file.views[array.raster].is_exact


def _explain_batch(
    file: SourceFile, rows: np.ndarray, grids: list[ChunkGrid], fidelities: list[Fidelity]
) -> list[Explained | None]:
    coders: dict[int, Coder] = {}
    outcomes: list[Explained | None] = []
    for (array, _, offset, length), chunk in zip(rows.tolist(), chunks_of(rows, grids)):
        try:
            coder = coders.get(array) or coders.setdefault(array, coder_for(grids[array].array))
            outcomes.append(coder.explain(chunk, file.span(offset, length), fidelities[array]))
        except MALFORMED:
            outcomes.append(None)
    return outcomes


def _needed_layers(file: SourceFile, arrays: list[Array]) -> list[Layer]:
    """Those that no array leads to keep their numbers, and get no corrections."""
    layers = [layer for layer, _ in file.layers]
    needed = {array.layer for array in arrays}
    for number in range(len(layers), 0, -1):
        if number in needed:
            needed.add(layers[number - 1].parent)
        else:
            layers[number - 1] = Layer(1, 1, "none", root_of(layers, number), layers[number - 1].raster)
    return layers[: max(max(needed), 0)]


def _explain_as(
    file: SourceFile, name: str, fidelity: Fidelity, records: BinaryIO, threads: int, progress: Progress
) -> Explanation:
    file.layers.clear()
    file.facts.clear()
    found = _proposed(file, name)
    table = _table(found)
    grids = [file.grid(own.array) for own in found]
    exact = [_is_exact(file, own.array) for own in found]
    fidelity = fidelity if all(exact) else min(fidelity, Fidelity.EQUIVALENT)
    fidelities = [fidelity if is_exact else Fidelity.LOSSY for is_exact in exact]

    def outcomes() -> Iterator[Explained | None]:
        parts = list(batches(table, grids))
        explained = ordered_map(lambda part: _explain_batch(file, table[part], grids, fidelities), parts, threads)
        for part, own in zip(parts, explained):
            progress(part.stop / len(table), "Reading the file's structure")
            yield from own

    places = np.zeros((len(table), 2), np.int64)
    is_explained, is_identical = np.zeros((2, len(table)), bool)
    for row, outcome in enumerate(outcomes()):
        if outcome:
            places[row] = records.tell(), records.write(outcome.record)
            is_explained[row] = True
            is_identical[row] = outcome.is_identical
    counts = np.bincount(table[is_explained, ARRAY], minlength=len(found))
    is_used = np.array([n == len(own.chunks) if own.is_indivisible else n > 0 for n, own in zip(counts, found)], bool)
    is_used &= counts > 0
    is_explained &= is_used[table[:, ARRAY]]
    if not is_explained.any():
        return NOTHING
    table = table[is_explained]
    table[:, ARRAY] = (is_used.cumsum() - 1)[table[:, ARRAY]]
    arrays = [grid.array for grid, used in zip(grids, is_used) if used]
    is_exact = all(_is_exact(file, array) for array in arrays)
    file_map = FileMap(
        format=name,
        arrays=arrays,
        extents=extents_of(table[:, OFFSET], table[:, LENGTH]),
        order=order_of(table[:, :OFFSET]),
        layers=_needed_layers(file, arrays),
        identical=fidelity == Fidelity.IDENTICAL and bool(is_identical[is_explained].all()),
        facts=dict(file.facts),
    )
    return Explanation(file_map, table, places[is_explained], is_exact)


def explain(file: SourceFile, fidelity: Fidelity, records: BinaryIO, threads: int, progress: Progress) -> Explanation:
    """By the first format that finds samples. `fidelity` is the most that is wanted; a lossy raster has less."""
    for name in formats_of(file) if file.views else ():
        if (explanation := _explain_as(file, name, fidelity, records, threads, progress)) is not NOTHING:
            return explanation
    return NOTHING

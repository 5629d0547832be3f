"""The exact layer of a tile: bands of any type, each within its own bound."""

from __future__ import annotations

import numpy as np

from ....definitions.errors import ArchiveError
from ...entropy.adaptive import AdaptiveIntCoder, LabelMapCoder
from ...entropy.ans import Stream
from ...entropy.engine import Engine
from ..parts import PARTS
from .lattice import KINDS, Lattice, Table, choose
from .tile import PredictiveTile

_LABELS = len(KINDS)  # a kind beyond the lattices: ranks in a table, coded as a label map


def _ranks(table: np.ndarray, plane: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Samples that are not coded repeat the one before, which costs next to nothing."""
    latest = np.maximum.accumulate(np.where(live.ravel(), np.arange(live.size), np.argmax(live)))
    return np.searchsorted(table, plane.ravel()[latest]).reshape(plane.shape)


def _suits_labels(engine: Engine, plane: np.ndarray, live: np.ndarray, bound: float) -> bool:
    """Whether a band is patches of a few values. Smooth terrain also repeats itself, so both ways are tried."""
    values = plane[live]
    if np.count_nonzero(values[1:] == values[:-1]) < 0.5 * (len(values) - 1) or len(table := np.unique(values)) > 256:
        return False
    if len(table) == 1:
        return True
    labelled, predicted = Stream(), Stream()
    LabelMapCoder(plane.shape).code(labelled, (len(table) - 1).bit_length(), _ranks(table, plane, live))
    lattice = choose(values, bound)(Stream(), AdaptiveIntCoder(), plane.dtype, values, bound)
    _predict(engine, [predicted] * PARTS, [lattice], live[None], plane[None], 0)
    return len(labelled.finish()) < len(predicted.finish())


def _predict(
    engine: Engine,
    streams: list[Stream],
    lattices: list[Lattice],
    live: np.ndarray,
    source: np.ndarray | None,
    level: int,
    parallax: bool = False,
) -> np.ndarray:
    tile = PredictiveTile(engine, streams, live, [lattice.spacing for lattice in lattices], parallax)
    if source is None:
        return tile.decode(level)
    image = np.empty(source.shape)
    for lattice, points, plane, where in zip(lattices, image, source, live):
        found = lattice.points(plane[where])
        points[:] = found[0]
        points[where] = found
    return tile.encode(image)


def code_exact(
    engine: Engine,
    streams: list[Stream],
    live: np.ndarray,
    out: np.ndarray,
    source: np.ndarray | None,
    bounds: list[float],
    parallax: bool,
) -> None:
    """Write `source`, or read if it is None. Either way the live samples of `out` become the decoded ones.

    `live` is at full resolution, and `out` at the level that `streams` reach.
    """
    level, numbers, shape = PARTS - len(streams), AdaptiveIntCoder(), (live.shape[1], live.shape[2])
    kinds, labels = AdaptiveIntCoder(), LabelMapCoder(shape)
    kept = live[:, :: 1 << level, :: 1 << level]
    lattices: dict[int, Lattice] = {}
    for band in np.flatnonzero(live.any((1, 2))).tolist():
        values, kind = None if source is None else source[band][live[band]], 0
        if source is not None and values is not None:
            labelled = _suits_labels(engine, source[band], live[band], bounds[band])
            kind = _LABELS if labelled else KINDS.index(choose(values, bounds[band]))
        kind = kinds.one(streams[0], kind)
        if not 0 <= kind <= _LABELS:
            raise ArchiveError("a band's lattice is of no known kind")
        if kind < _LABELS:
            lattices[band] = KINDS[kind](streams[0], numbers, out.dtype, values, bounds[band])
            continue
        table = Table(streams[0], numbers, out.dtype, values, 0).table
        if len(table) > 256:
            raise ArchiveError("a label map has too many labels")
        ranks = np.zeros(shape, np.uint8) if source is None else _ranks(table, source[band], live[band])
        if len(table) > 1:
            ranks = labels.code(streams[0], (len(table) - 1).bit_length(), ranks)
        np.copyto(out[band], table.take(ranks[:: 1 << level, :: 1 << level], mode="clip"), where=kept[band])
    if not lattices:
        return
    bands = list(lattices)
    image = _predict(
        engine,
        streams,
        list(lattices.values()),
        live[bands],
        None if source is None else source[bands],
        level,
        parallax,
    )
    for (band, lattice), points in zip(lattices.items(), image):
        np.copyto(out[band], lattice.values(points), where=kept[band])
        if type(lattice).refine is Lattice.refine:
            continue
        for part, stream in enumerate(streams):  # each part refines the samples that it adds
            every = 1 << (len(streams) - 1 - part)
            added = kept[band, ::every, ::every].copy()
            added[::2, ::2] &= part == 0
            view = out[band, ::every, ::every]
            view[added] = lattice.refine(
                stream, view[added], None if source is None else source[band, ::every, ::every][added]
            )

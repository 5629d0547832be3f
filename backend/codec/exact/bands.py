"""Codes each band as a map of labels, or as the points of a lattice."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....definitions.errors import ArchiveError
from ...entropy.adaptive import AdaptiveIntCoder, LabelMapCoder
from ...entropy.ans import Stream
from ..parts import PARTS
from ..purpose import Purpose
from .choice import code_points
from .fixed_steps import SteppedLattice, on_steps
from .lattice import KINDS, CellLattice, Lattice, ScaledLattice, Table, choose
from .points import Points, Settings
from .trials import SMALL_SAMPLES, size_of, write_smallest

LABELS = len(KINDS)  # a kind beyond the lattices: ranks in a table, coded as a label map


class Bands(NamedTuple):
    """What the exact layer is to code, each band within its bound. Arrays are (bands, height, width)."""

    dtype: np.dtype
    live: np.ndarray
    bounds: list[float]
    source: np.ndarray | None  # None for a reader

    def only(self, bands: list[int]) -> Bands:
        """Those with these indices, which ascend."""
        if len(bands) == len(self.live):
            return self
        source = None if self.source is None else self.source[bands]
        return Bands(self.dtype, self.live[bands], [self.bounds[band] for band in bands], source)


def with_fixed_steps(bands: Bands) -> Bands:
    """A writer's bands, rounded by `on_steps`."""
    if bands.source is None or not any(bands.bounds):
        return bands
    source = bands.source.copy()
    bounds = list(bands.bounds)
    for band in np.flatnonzero(bounds).tolist():
        live = bands.live[band]
        source[band][live], bounds[band] = on_steps(source[band][live], bounds[band])
    return bands._replace(source=source, bounds=bounds)


def _ranks(table: np.ndarray, plane: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Samples that are not coded repeat the one before, which costs next to nothing."""
    latest = np.maximum.accumulate(np.where(live.ravel(), np.arange(live.size), np.argmax(live)))
    return np.searchsorted(table, plane.ravel()[latest]).reshape(plane.shape)


def _likely_kinds(values: np.ndarray, bound: float, has_fixed_steps: bool) -> list[int]:
    """Patches of a few values may be labels. Smooth terrain also repeats itself, so both ways are tried."""
    is_patchy = np.count_nonzero(values[1:] == values[:-1]) >= 0.5 * (len(values) - 1)
    distinct = len(np.unique(values)) if is_patchy else len(values)
    if distinct == 1:
        return [LABELS]
    lattice = ScaledLattice if has_fixed_steps and bound else choose(values, bound)
    kinds = [KINDS.index(lattice)]
    if lattice is CellLattice and len(values) <= SMALL_SAMPLES and len(np.unique(values)) <= 0.75 * len(values):
        kinds.append(KINDS.index(Table))
    return [*kinds, LABELS] if is_patchy and distinct <= 256 else kinds


def _points(lattices: dict[int, Lattice], source: np.ndarray, live: np.ndarray) -> np.ndarray:
    image = np.empty((len(lattices), *source.shape[1:]))
    for (band, lattice), points in zip(lattices.items(), image):
        if live[band].all():
            points[:] = lattice.points(source[band])
            continue
        found = lattice.points(source[band][live[band]])
        points[:] = found[0]
        points[live[band]] = found
    return image


def _refine(
    streams: list[Stream], lattice: Lattice, out: np.ndarray, live: np.ndarray, source: np.ndarray | None
) -> None:
    for part, stream in enumerate(streams):  # each part refines the samples that it adds
        every = 1 << (len(streams) - 1 - part)
        added = live[::every, ::every].copy()
        added[::2, ::2] &= part == 0
        view = out[::every, ::every]
        view[added] = lattice.refine(stream, view[added], None if source is None else source[::every, ::every][added])


def _code(settings: Settings, streams: list[Stream], bands: Bands, chosen: dict[int, int]) -> np.ndarray:
    dtype, live, bounds, source = bands
    every = slice(None, None, 1 << (PARTS - len(streams)))
    numbers = AdaptiveIntCoder()
    kinds = AdaptiveIntCoder()
    labels = LabelMapCoder((live.shape[1], live.shape[2]))
    out = np.zeros(live[:, every, every].shape, dtype)
    lattices = {}
    for band in np.flatnonzero(live.any((1, 2))).tolist():
        values = None if source is None else _live_values(source[band], live[band])
        kind = kinds.one(streams[0], chosen.get(band, 0))
        if not 0 <= kind <= LABELS:
            raise ArchiveError("a band's lattice is of no known kind")
        if kind < LABELS:
            is_stepped = settings.purpose == Purpose.ZARR_CHUNK and KINDS[kind] is ScaledLattice
            lattice_class = SteppedLattice if is_stepped else KINDS[kind]
            lattices[band] = lattice_class(streams[0], numbers, dtype, values=values, bound=bounds[band])
            continue
        table = Table(streams[0], numbers, dtype, values=values, bound=0).table
        if len(table) > 256:
            raise ArchiveError("a label map has too many labels")
        ranks = np.zeros(live.shape[1:], np.uint8) if source is None else _ranks(table, source[band], live[band])
        if len(table) > 1:
            ranks = labels.code(streams[0], (len(table) - 1).bit_length(), ranks)
        out[band] = table.take(ranks[every, every], mode="clip")
    if not lattices:
        return out
    spacings = [lattice.spacing for lattice in lattices.values()]
    points = Points(live[list(lattices)], spacings, None if source is None else _points(lattices, source, live))
    for (band, lattice), plane in zip(lattices.items(), code_points(settings, streams, points)):
        out[band] = lattice.values(plane)
        if type(lattice).refine is not Lattice.refine:
            wanted = None if source is None else source[band]
            _refine(streams, lattice, out[band], live=live[band, every, every], source=wanted)
    return out


def _live_values(plane: np.ndarray, live: np.ndarray) -> np.ndarray:
    return plane.ravel() if live.all() else plane[live]


def code_bands(settings: Settings, streams: list[Stream], bands: Bands) -> np.ndarray:
    """Returns the decoded bands at the level that `streams` reach. Samples that are not live hold anything."""

    def cost(band: int, kind: int) -> int:
        return size_of(streams, lambda own, tried: _code(settings, own, bands.only([band]), tried), {0: kind})

    def cheapest(band: int, kinds: list[int]) -> int:
        return min(kinds, key=lambda kind: cost(band, kind)) if len(kinds) > 1 else kinds[0]

    if bands.source is None:
        return _code(settings, streams, bands, {})
    has_fixed_steps = settings.purpose == Purpose.ZARR_CHUNK
    likely = {
        band: _likely_kinds(_live_values(bands.source[band], bands.live[band]), bands.bounds[band], has_fixed_steps)
        for band in np.flatnonzero(bands.live.any((1, 2))).tolist()
    }
    if len(bands.live) == 1 and likely:  # the trial is the real thing
        choices = [{0: kind} for kind in likely[0]]
    else:
        choices = [{band: cheapest(band, kinds) for band, kinds in likely.items()}]
    return write_smallest(streams, lambda own, chosen: _code(settings, own, bands, chosen), choices)

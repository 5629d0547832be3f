"""Samples that copy the one on their left or above, as reprojection by nearest neighbour leaves them.

A band's copies are bool (2, height, width): of the left sample, and of the upper one.
"""

from __future__ import annotations

import numpy as np

from ...entropy.ans import Stream
from ..samples import Masks

RUN = 3  # real copies lie in lines, and those of chance seldom do


def _in_lines(copies: np.ndarray) -> np.ndarray:
    """Those that belong to a run of at least RUN down a column."""
    starts = copies[2:] & copies[1:-1] & copies[:-2]
    kept = np.zeros_like(copies)
    for offset in range(RUN):
        kept[offset : offset + len(starts)] |= starts
    return kept


def _equal_to_left(points: np.ndarray, live: np.ndarray, gap: int = 0) -> np.ndarray:
    equal = np.zeros(points.shape, bool)
    equal[:, 1:] = (points[:, 1:] == points[:, :-1] + gap) & live[:, 1:] & live[:, :-1]
    return equal


def _shared(points: np.ndarray, live: np.ndarray) -> list[np.ndarray]:
    """Copies from the left. Successive bands whose equal samples mostly coincide get only what all of them have."""
    groups: list[list[int]] = []
    shared: list[np.ndarray] = []
    for band, (plane, where) in enumerate(zip(points, live)):
        equal = _equal_to_left(plane, where)
        if groups and 2 * np.count_nonzero(_in_lines(shared[-1] & equal)) >= max(
            np.count_nonzero(_in_lines(equal)), np.count_nonzero(_in_lines(shared[-1]))
        ):
            groups[-1].append(band)
            shared[-1] &= equal
        else:
            groups.append([band])
            shared.append(equal)
    result = []
    for bands, equal in zip(groups, shared):
        # A sample is about as likely to be one above its neighbour as to equal it by chance.
        chance = np.prod([_equal_to_left(points[band], live[band], 1).mean() for band in bands[:4]])
        result += [_in_lines(equal) if chance > 0.05 * equal.mean() else equal] * len(bands)
    return result


def find_copies(points: np.ndarray, live: np.ndarray) -> list[np.ndarray]:
    """The copies of each band of `points` (bands, height, width), among the samples that are `live`."""
    upwards = _shared(points.swapaxes(1, 2), live.swapaxes(1, 2))
    return [np.stack([left, up.T]) for left, up in zip(_shared(points, live), upwards)]


def copied_share(copies: list[np.ndarray], live: np.ndarray) -> float:
    """Flat areas, where a sample equals both of its neighbours, are cheap without copies, and do not count."""
    return sum(int(np.count_nonzero(left ^ up)) for left, up in copies) / max(int(np.count_nonzero(live)), 1)


def code_copies(stream: Stream, shape: tuple[int, ...], copies: list[np.ndarray] | None) -> list[np.ndarray]:
    """`shape` is (bands, height, width)."""
    coded = np.zeros((shape[0], 2, *shape[1:]), bool)
    for side in range(2):
        maps = None if copies is None else np.array([band[side] for band in copies])
        for band, places in enumerate(Masks(stream, (shape[1], shape[2])).code(maps, shape[0])):
            coded[band, side] = False if places is None else places
    coded[:, 0, :, 0] = coded[:, 1, 0] = False  # there is nothing to copy beyond the edge
    return list(coded)

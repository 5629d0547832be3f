"""Chooses what the context network looks at. The result is stored in the model file."""

from __future__ import annotations

from itertools import product

import numpy as np

from terrafold.backend.entropy import constants as at

Tap = tuple[int, int, int]  # plane, cells down, cells right
Sums = tuple[list[list[Tap]], list[list[Tap]]]  # features, and predictors
Offsets = list[tuple[int, int]]

CENTRE: Offsets = [(0, 0)]
ACROSS: Offsets = [(0, -1), (0, 1)]
ALONG: Offsets = [(-1, 0), (1, 0)]
CORNERS: Offsets = [(-1, -1), (-1, 1), (1, -1), (1, 1)]
RING = ACROSS + ALONG + CORNERS
FAR_RING = [(2 * y, 2 * x) for y, x in RING]


class _Pass:
    """Taps around a position of network `index`. `corners` gives each subband's place in a 2 × 2 block of pixels."""

    def __init__(self, index: int, corners: tuple[tuple[int, int], ...]) -> None:
        self.index = index
        self.orientation = index % at.PASSES // 4
        self.corners = corners

    def near(self, first_plane: int, offsets: Offsets) -> list[Tap]:
        """Offsets are in samples of the subband whose four phases start at `first_plane`."""
        down, right = at.PHASES[self.index % 4]
        places = [(down + y, right + x) for y, x in offsets]
        return [(first_plane + at.PHASES.index((y % 2, x % 2)), y // 2, x // 2) for y, x in places]

    def own(self, group: int, offsets: Offsets) -> list[Tap]:
        return self.near(group + 4 * self.orientation, offsets)

    def guide(self, number: int, offsets: Offsets) -> list[Tap]:
        return self.near(at.GUIDE + 4 * number, offsets)

    def rings(self, group: int, orientations: list[int], known: int) -> list[list[Tap]]:
        """Samples of passes before `known`, nearest first, in pairs that face each other across this position."""
        found: dict[tuple[float, int, int, int], list[Tap]] = {}
        here = self.corners[self.orientation]
        for orientation, y, x in product(orientations, range(-3, 4), range(-3, 4)):
            (tap,) = self.near(group + 4 * orientation, [(y, x)])
            if tap[0] - group < known and (orientation, y, x) != (self.orientation, 0, 0):
                dy, dx = (2 * n + c - h for n, c, h in zip((y, x), self.corners[orientation], here))
                distance = (dy * dy + dx * dx) * (1.0 if orientation == self.orientation else 1.7)
                found.setdefault((distance, orientation, *max((dy, dx), (-dy, -dx))), []).append(tap)
        return [found[key] for key in sorted(found)]

    def known(self, group: int, count: int) -> list[list[Tap]]:
        rings = self.rings(group, [0, 1, 2], min(self.index, at.PASSES))[:count]
        return rings + [[]] * (count - len(rings))


def _cells(plane: int, offsets: Offsets = CENTRE) -> list[Tap]:
    return [(plane, y, x) for y, x in offsets]


def _joined(rings: list[list[Tap]]) -> list[Tap]:
    return [tap for ring in rings for tap in ring]


def _full(view: _Pass) -> Sums:
    residuals = view.known(at.RESIDUAL, 18)
    values = view.known(at.VALUE, 4)
    others = [orientation for orientation in range(3) if orientation != view.orientation]
    features = [
        *residuals[:10],
        _joined(residuals[10:14]),
        _joined(residuals[14:]),
        values[0],
        values[1],
        _joined(values[2:]),
        *(_cells(at.ENERGY, offsets) for offsets in (RING, FAR_RING)),
        *(view.own(at.RESIDUAL_1, offsets) for offsets in (CENTRE, ACROSS, ALONG, CORNERS)),
        _joined(view.rings(at.RESIDUAL_1, others, at.PASSES)[:3]),
        _cells(at.ENERGY_1, CENTRE + RING),
        *(view.own(at.RESIDUAL_2, offsets) for offsets in (CENTRE, RING)),
        *(_cells(at.ENERGY_PAST, offsets) for offsets in (CENTRE, RING)),
        *(view.guide(number, CENTRE) for number in range(at.GUIDES)),
        *(view.guide(number, RING) for number in (0, 1)),
        *(view.guide(number, ACROSS + ALONG) for number in (2, 3, 4, 5)),
        *(_cells(at.REGRESSION + number) for number in (0, 2, 3, 5)),
        view.own(at.VALUE_1, CENTRE),
        _cells(at.INSIDE, ACROSS + ALONG),
        *map(_cells, (at.LEVEL, at.COMPONENT, at.HINT)),
    ]
    predictors = [
        *view.known(at.VALUE, 18),
        *(view.guide(number, offsets) for number in (0, 1) for offsets in (CENTRE, ACROSS, ALONG)),
        *(_cells(at.REGRESSION + number) for number in (0, 1, 3, 4)),
        *(view.own(group, CENTRE) for group in (at.VALUE_1, at.VALUE_2)),
    ]
    if view.index >= at.PASSES:  # the filter also sees the decoded value itself
        features[12:14] = predictors[-2:] = [view.own(group, CENTRE) for group in (at.VALUE, at.RESIDUAL)]
    return features, predictors


def _medium(view: _Pass) -> Sums:
    residuals = view.known(at.RESIDUAL, 14)
    features = [
        *residuals[:7],
        _joined(residuals[7:10]),
        _joined(residuals[10:]),
        _joined(view.known(at.VALUE, 2)),
        *(_cells(at.ENERGY, offsets) for offsets in (RING, FAR_RING)),
        *(view.own(at.RESIDUAL_1, offsets) for offsets in (CENTRE, ACROSS + ALONG)),
        _cells(at.ENERGY_1, CENTRE + ACROSS + ALONG),
        view.own(at.RESIDUAL_2, CENTRE),
        _cells(at.ENERGY_PAST, CENTRE + ACROSS + ALONG),
        *(view.guide(number, CENTRE) for number in range(at.GUIDES)),
        *(view.guide(number, ACROSS + ALONG) for number in (0, 1)),
        *(_cells(at.REGRESSION + number) for number in (0, 2, 3)),
        _cells(at.INSIDE, ACROSS + ALONG),
        *map(_cells, (at.LEVEL, at.COMPONENT, at.HINT)),
    ]
    predictors = [
        *view.known(at.VALUE, 13),
        *(view.guide(number, offsets) for number in (0, 1) for offsets in (CENTRE, ACROSS, ALONG)),
        *(_cells(at.REGRESSION + number) for number in (0, 1, 3)),
    ]
    return features, predictors


def _small(view: _Pass) -> Sums:
    """Without guides and regression, so that the kernels skip them."""
    residuals = view.known(at.RESIDUAL, 8)
    features = [
        *residuals[:3],
        _joined(residuals[3:5]),
        _joined(residuals[5:]),
        _cells(at.ENERGY, RING),
        *(view.own(at.RESIDUAL_1, offsets) for offsets in (CENTRE, ACROSS + ALONG)),
        _cells(at.ENERGY_1, CENTRE + ACROSS + ALONG),
        *map(_cells, (at.LEVEL, at.COMPONENT, at.HINT)),
    ]
    return features, view.known(at.VALUE, 6)


SIZES = {"small": _small, "medium": _medium, "full": _full}


def build_taps(size: str, corners: tuple[tuple[int, int], ...], networks: range) -> tuple[np.ndarray, int, int]:
    """The taps, and the numbers of features and predictors.

    Taps are (n, 5), sorted: network, sum (features first), plane, cells down, cells right.
    """
    rows = []
    for index in networks:
        features, predictors = SIZES[size](_Pass(index, corners))
        rows += [(index, number, *tap) for number, taps in enumerate(features + predictors) for tap in taps]
    return np.array(rows, np.int16), len(features), len(predictors)

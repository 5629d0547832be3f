"""Chooses what the context network looks at. The result is stored in the model file."""

from __future__ import annotations

from itertools import product

import numpy as np

from ..entropy import layout as at

FEATURES, PREDICTORS = 48, 30
Tap = tuple[int, int, int]  # plane, cells down, cells right
Offsets = list[tuple[int, int]]

CENTRE: Offsets = [(0, 0)]
ACROSS: Offsets = [(0, -1), (0, 1)]
ALONG: Offsets = [(-1, 0), (1, 0)]
CORNERS: Offsets = [(-1, -1), (-1, 1), (1, -1), (1, 1)]
RING = ACROSS + ALONG + CORNERS
FAR_RING = [(2 * y, 2 * x) for y, x in RING]


class _Pass:
    """Taps around a position of pass `index`. `corners` gives each subband's place in a 2 × 2 block of pixels."""

    def __init__(self, index: int, corners: tuple[tuple[int, int], ...]) -> None:
        self.index, self.orientation, self.corners = index, index // 4, corners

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
            if tap[0] - group < known:
                dy, dx = (2 * n + c - h for n, c, h in zip((y, x), self.corners[orientation], here))
                distance = (dy * dy + dx * dx) * (1.0 if orientation == self.orientation else 1.7)
                found.setdefault((distance, orientation, *max((dy, dx), (-dy, -dx))), []).append(tap)
        return [found[key] for key in sorted(found)]

    def known(self, group: int, count: int) -> list[list[Tap]]:
        rings = self.rings(group, [0, 1, 2], self.index)[:count]
        return rings + [[]] * (count - len(rings))

    def features(self) -> list[list[Tap]]:
        def cells(plane: int, offsets: Offsets) -> list[Tap]:
            return [(plane, y, x) for y, x in offsets]

        residuals, values = self.known(at.RESIDUAL, 18), self.known(at.VALUE, 4)
        others = [o for o in range(3) if o != self.orientation]
        return [
            *residuals[:10],
            [tap for ring in residuals[10:14] for tap in ring],
            [tap for ring in residuals[14:] for tap in ring],
            values[0],
            values[1],
            values[2] + values[3],
            *(cells(at.ENERGY, offsets) for offsets in (RING, FAR_RING)),
            *(self.own(at.RESIDUAL_1, offsets) for offsets in (CENTRE, ACROSS, ALONG, CORNERS)),
            [tap for ring in self.rings(at.RESIDUAL_1, others, at.PASSES)[:3] for tap in ring],
            cells(at.ENERGY_1, CENTRE + RING),
            *(self.own(at.RESIDUAL_2, offsets) for offsets in (CENTRE, RING)),
            *(cells(at.ENERGY_PAST, offsets) for offsets in (CENTRE, RING)),
            *(self.guide(number, CENTRE) for number in range(at.GUIDES)),
            *(self.guide(number, RING) for number in (0, 1)),
            *(self.guide(number, ACROSS + ALONG) for number in (2, 3, 4, 5)),
            *(cells(at.REGRESSION + number, CENTRE) for number in (0, 2, 3, 5)),
            self.own(at.VALUE_1, CENTRE),
            cells(at.INSIDE, ACROSS + ALONG),
            *(cells(plane, CENTRE) for plane in (at.LEVEL, at.COMPONENT, at.HINT)),
        ]

    def predictors(self) -> list[list[Tap]]:
        return [
            *self.known(at.VALUE, 18),
            *(self.guide(number, offsets) for number in (0, 1) for offsets in (CENTRE, ACROSS, ALONG)),
            *([(at.REGRESSION + number, 0, 0)] for number in (0, 1, 3, 4)),
            *(self.own(group, CENTRE) for group in (at.VALUE_1, at.VALUE_2)),
        ]


def build_taps(corners: tuple[tuple[int, int], ...]) -> np.ndarray:
    """(taps, 5), sorted: pass, sum (features first), plane, cells down, cells right."""
    rows = []
    for index in range(at.PASSES):
        view = _Pass(index, corners)
        sums = view.features() + view.predictors()
        if len(sums) != FEATURES + PREDICTORS:
            raise ValueError(f"pass {index} has {len(sums)} sums")
        rows += [(index, number, *tap) for number, taps in enumerate(sums) for tap in taps]
    return np.array(rows, np.int16)

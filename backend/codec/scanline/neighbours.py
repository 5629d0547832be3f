"""A sample's neighbours. Each is one hop from another, and a hop passes over copies, so they lie on the true grid."""

from __future__ import annotations

import numpy as np

from ...jit import inline, unsigned

LEFT, UP, RIGHT, DOWN = range(4)
# For each neighbour: the one that it is reached from, and the direction. Number 0 is the sample itself.
ROUTES = np.array(
    [
        *((0, LEFT), (0, LEFT), (0, UP), (2, LEFT), (2, RIGHT), (1, LEFT), (2, UP), (3, LEFT), (6, LEFT), (6, RIGHT)),
        *((4, RIGHT), (8, LEFT), (9, RIGHT), (5, LEFT), (6, UP), (7, LEFT), (10, RIGHT), (14, LEFT), (14, RIGHT)),
        *((0, RIGHT), (0, DOWN), (20, LEFT), (20, RIGHT)),
    ]
)
WEST, NORTH, NORTH_WEST, NORTH_EAST, WEST_2, NORTH_2 = range(1, 7)
EAST, SOUTH, SOUTH_WEST, SOUTH_EAST = range(19, 23)  # these are known only in earlier bands


def hops(copies: np.ndarray) -> np.ndarray:
    """uint32 (4, samples): where each direction leads, as a flat index. `copies` is bool (2, height, width)."""
    index = np.arange(copies[0].size).reshape(copies.shape[1:])
    result = np.empty((4, *index.shape), np.uint32)
    for back, forth, lines, is_copy in ((LEFT, RIGHT, index, copies[0]), (UP, DOWN, index.T, copies[1].T)):
        starts = np.maximum.accumulate(np.where(is_copy, lines[:, :1], lines), 1)
        later = np.minimum.accumulate(np.where(is_copy, lines[:, -1:], lines)[:, ::-1], 1)[:, ::-1]
        pair = np.maximum(starts - (1 if back == LEFT else len(lines)), lines[:, :1]), np.c_[later[:, 1:], lines[:, -1]]
        result[back], result[forth] = pair if back == LEFT else (pair[0].T, pair[1].T)
    result[LEFT, 1:, 0] = index[:-1, 0]
    result[UP, 0, 1:] = index[0, :-1]
    return result.reshape(4, -1)


@inline
def find_places(hop: np.ndarray, at: int, places: np.ndarray) -> None:
    """Fill `places` with the flat indices of sample `at` and of its neighbours, in the order of ROUTES."""
    places[0] = at
    for number in range(1, len(ROUTES)):
        place = hop[ROUTES[number, 1], places[ROUTES[number, 0]]]
        places[number] = place if number >= EAST or place < unsigned(at) else hop[LEFT, at]

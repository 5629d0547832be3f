"""Evens out the error at a tile's borders. Only the encoder knows of it.

Mirroring turns a slope at a border into a kink. At low rates the details that would draw the kink are quantised to
zero, and their error falls on the outermost pixels. So the encoder predicts that error, and asks the coefficients that
will survive to make up for it: one step of a least-squares fit in which those pixels count for more.
"""

from __future__ import annotations

import numpy as np

from ...entropy.constants import UNIT
from ...jit import kernel
from ...transforms import lifting
from .tile import WaveletTile

STRIP = 10  # the lines that the prediction sees
BOOST = 1.3  # times the predicted error


@kernel
def _lost_share(details: np.ndarray) -> np.ndarray:
    """Roughly what quantising takes of each detail (components, lines, length): all, where its neighbours are small."""
    shares = np.empty_like(details)
    length = details.shape[2]
    squares = np.empty(length + 4)  # mirrored at both ends
    for component in range(len(details)):
        for y in range(details.shape[1]):
            for x in range(length):
                squares[x + 2] = (details[component, y, x] / UNIT) ** 2
            squares[0], squares[1], squares[-2], squares[-1] = squares[3], squares[2], squares[-3], squares[-4]
            for x in range(length):
                mean = (squares[x] + squares[x + 1] + squares[x + 2] + squares[x + 3] + squares[x + 4]) / 5
                shares[component, y, x] = 1 / (1 + mean * mean)
    return shares


def _correction(strip: np.ndarray, line: int, fineness: np.ndarray) -> np.ndarray:
    """What to add to `strip` (bands, lines, length) for its outermost `line`. `fineness` is 1 at the finest step."""
    shape = (strip.shape[1], strip.shape[2])
    changes = np.diff(strip[:, line], axis=1)
    axes = np.linalg.eigh(changes @ changes.T)[1]
    components = np.tensordot(axes.T, strip, 1)
    low, details = lifting.analyse(components)
    sizes = [detail.copy() for detail in details]
    lifting.weigh_edges(sizes, shape, forward=True)
    shares = [_lost_share(size * fineness[y::2, x::2]) for size, (y, x) in zip(sizes, lifting.ORIENTATIONS)]

    def lost(details: list[np.ndarray]) -> np.ndarray:
        return lifting.synthesise(0 * low, [detail * share for detail, share in zip(details, shares)], shape)

    error = np.zeros(strip.shape)
    error[:, line] = BOOST * lost(details)[:, line]
    return np.rint(np.tensordot(axes, error - lost(lifting.analyse(error)[1]), 1))


def border_corrections(image: np.ndarray, gains: np.ndarray | None) -> list[tuple[np.ndarray, np.ndarray]]:
    """Views of the strips of `image` along its borders, each with what to add to it."""
    if min(image.shape[1:]) < 2 * STRIP:
        return []
    top = 1 if gains is None else gains.max()
    found = []
    gains = np.broadcast_to(1, image.shape[1:]) if gains is None else gains
    for planes, local in ((image, gains), (image.transpose(0, 2, 1), gains.T)):
        last = (len(local) - STRIP) & ~1  # a strip keeps the tile's grid of subbands
        for lines, line in ((slice(STRIP), 0), (slice(last, None), -1)):
            found.append((planes[:, lines], _correction(planes[:, lines], line, local[lines] / top)))
    return found


class SeamlessTile(WaveletTile):
    """With `Tuning.has_neighbours`, encoding spends a few bits on the borders. A raster's own edge shows no seam."""

    def _corrections(self, image: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Views of `image`, each with what is added to it before it is coded."""
        if not self._tuning.has_neighbours:
            return []
        return border_corrections(image, self._gains[0] if self._gains else None)

    def encode(self, image: np.ndarray) -> np.ndarray:
        """Write `image` with its corrections. They are added in place, and taken out again."""
        corrections = self._corrections(image)
        for view, correction in corrections:
            view += correction
        decoded = super().encode(image)
        for view, correction in corrections:  # a copy of the image would cost more
            view -= correction
        return decoded

"""Corrects a decoded tile, one principal component at a time, by a mixture of a network's proposals.

The encoder fits each mixture to the true error and sends it, or sends nothing where it would not repay its bits.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ....definitions.errors import ArchiveError
from ...entropy.adaptive import AdaptiveIntCoder
from ...entropy.ans import Stream
from ...entropy.constants import UNIT
from ...entropy.trellis import RATE_WEIGHT
from ...jit import kernel
from ...models.post_filter import HEADS
from ...transforms.klt import Basis
from .filter_inputs import GUIDES, detail_of, filter_inputs, guides_of, to_cells

COMPONENTS = 16  # weaker ones hold mostly noise
STRIP_PIXELS = 1 << 19  # strips are filtered on their own, which bounds memory
BATCH_PIXELS = 1 << 20  # of the components that a GPU evaluates together
WEIGHT_ONE = 16
WEIGHT_LIMIT = 255
USUAL_MIXTURE = np.array([WEIGHT_ONE] + [0] * (HEADS - 1))
_SUM_UNIT = 1024 * WEIGHT_ONE // UNIT  # a mixture of heads is in 1 / this of the codec's unit


class Evaluate(Protocol):
    """Runs the post-filter's network on some device."""

    @property
    def takes_batches(self) -> bool:
        """Whether several components at once are faster. They take more memory."""

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """From `filter_inputs` of some components to int16 (components, rows, columns, HEADS, 4), in 1/1024 steps."""


def _strips(shape: tuple[int, int]) -> list[slice]:
    count = -(-shape[0] * shape[1] // STRIP_PIXELS)
    rows = 2 * -(-shape[0] // (2 * count))
    return [slice(top, top + rows) for top in range(0, shape[0], rows)]


def fit_mixture(heads: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The weights with the least error² + RATE_WEIGHT × bits; zeros if none repay their bits.

    `heads` is (rows, columns, HEADS, 4), and `errors` (4, rows, columns) in 1/UNIT steps.
    """
    columns = heads.transpose(2, 3, 0, 1).reshape(HEADS, -1).astype(np.float32)
    scale = 1 / (_SUM_UNIT * UNIT)
    gram = (columns @ columns.T).astype(np.float64) * scale**2
    target = (columns @ errors.astype(np.float32).ravel()).astype(np.float64) * scale / UNIT

    def costs(mixtures: np.ndarray) -> np.ndarray:
        bits = (1 + 2 * np.log2(1 + np.abs(mixtures - USUAL_MIXTURE))).sum(1)
        return ((mixtures @ gram - 2 * target) * mixtures).sum(1) + RATE_WEIGHT * bits

    offset = np.linalg.solve(gram + 0.005 * np.eye(HEADS), target - gram @ USUAL_MIXTURE)
    best = USUAL_MIXTURE + np.rint(offset).astype(np.int64)
    moves = np.eye(HEADS + 1, HEADS, -1, np.int64)
    for _ in range(4 * HEADS):  # the first move is none
        tried = np.concatenate([best + moves, best - moves, [USUAL_MIXTURE]]).clip(-WEIGHT_LIMIT, WEIGHT_LIMIT)
        choice = costs(tried).argmin()
        best = tried[choice]
        if choice == 0:
            break
    return best if costs(best[None])[0] < 0 else np.zeros(HEADS, np.int64)


def _mixed(heads: np.ndarray, mixture: np.ndarray) -> np.ndarray:
    """(rows, columns, 4) in 1/UNIT steps. The sums are below 2**24, and so exact."""
    matrix = np.kron(mixture[:, None], np.eye(4)).astype(np.float32)
    sums = heads.reshape(-1, 4 * HEADS).astype(np.float32) @ matrix
    return (sums.astype(np.int64).reshape(*heads.shape[:2], 4) + _SUM_UNIT // 2) // _SUM_UNIT


@kernel
def _from_cells(cells: np.ndarray, plane: np.ndarray) -> None:
    """`cells` is (rows, columns, 4)."""
    for y in range(plane.shape[0]):
        for x in range(plane.shape[1]):
            plane[y, x] = cells[y >> 1, x >> 1, 2 * (y & 1) + (x & 1)]


class TileFilter:
    """Of one image of a tile. Its mixtures follow the wavelet codec's symbols in `stream`."""

    def __init__(
        self,
        evaluate: Evaluate,
        stream: Stream,
        basis: Basis,
        shape: tuple[int, int],
        gains: np.ndarray | None,
        top: int,
    ) -> None:
        """A pixel's own step is `top` / `gains` times the finest."""
        self._evaluate = evaluate
        self._stream = stream
        self._basis = basis
        self._gains = gains
        self._top = top
        self._count = len(basis.reflections)
        self._strips = _strips(shape) if self._count else []

    def code_mixtures(self, mixtures: np.ndarray | None = None) -> np.ndarray:
        """(strips, components, HEADS): written, or read."""
        shape = (len(self._strips), self._count, HEADS)
        flags = AdaptiveIntCoder()
        weights = AdaptiveIntCoder()
        coded = np.zeros(shape, np.int64) if mixtures is None else mixtures.copy()
        for mixture in coded.reshape(-1, HEADS):
            if flags.one(self._stream, bool(mixture.any())):
                mixture[:] = USUAL_MIXTURE + weights.many(self._stream, HEADS, mixture - USUAL_MIXTURE)
        if coded.size and not -WEIGHT_LIMIT <= coded.min() <= coded.max() <= WEIGHT_LIMIT:
            raise ArchiveError("a weight of the post-filter is out of range")
        return coded

    def apply(self, image: np.ndarray, original: np.ndarray | None = None) -> None:
        """Correct `image` in place. The encoder gives the `original`, and the decoder reads what that chose."""
        mixtures = self.code_mixtures() if original is None else np.ones((len(self._strips), self._count, HEADS), int)
        for rows, own in zip(self._strips, mixtures):
            if own.any():
                errors = None
                if original is not None:
                    errors = self._basis.project(original[:, rows] - image[:, rows]).astype(np.float32)
                components = self._basis.project(np.ascontiguousarray(image[:, rows]))
                gains = None if self._gains is None else self._gains[rows][::2, ::2].astype(np.int64)
                image[:, rows] += self._basis.synthesise(self._corrections(components, gains, own, errors))
        if original is not None:
            self.code_mixtures(mixtures)

    def _corrections(
        self, components: np.ndarray, gains: np.ndarray | None, mixtures: np.ndarray, errors: np.ndarray | None
    ) -> np.ndarray:
        """Of one strip, in place of its `components`. `gains` are by cell. With `errors`, `mixtures` are fitted."""
        wanted = np.flatnonzero(mixtures.any(1)).tolist()
        height, width = components.shape[1:]
        top = self._top
        details = {n: detail_of(components[n], gains, top) for n in {*wanted, *range(min(GUIDES + 1, self._count))}}
        components[:] = 0
        together = max(BATCH_PIXELS // (height * width), 1) if self._evaluate.takes_batches else 1
        for batch in (wanted[first : first + together] for first in range(0, len(wanted), together)):
            inputs = [filter_inputs(details[n], [details[g] for g in guides_of(n, self._count)], n == 0) for n in batch]
            for number, heads in zip(batch, self._evaluate(np.stack(inputs))):
                if errors is not None:
                    mixtures[number] = fit_mixture(
                        heads, to_cells(errors[number]) * (1 if gains is None else gains / top)
                    )
                cells = _mixed(heads, mixtures[number])
                if gains is not None:
                    cells = (2 * top * cells + gains[..., None]) // (2 * gains[..., None])
                _from_cells(cells, components[number])
        return components

"""The lossy codec: CDF 9/7 in space, a KLT across bands, trellis quantisation under a learned context model.

Images here are float64 (bands, height, width) of integers, in 1/UNIT of the quantiser's step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....definitions.errors import ArchiveError
from ...entropy.adaptive import AdaptiveIntCoder
from ...entropy.ans import Stream
from ...entropy.constants import UNIT
from ...entropy.engine import Engine, hint_for
from ...entropy.simd import address, copy_spaced
from ...jit import kernel
from ...models.subband_steps import FINEST, SubbandSteps
from ...transforms import lifting
from ...transforms.klt import SAMPLE_SIZE, Basis, BasisCoder, fit_bases, row_bits_saved
from ...transforms.lifting import ORIENTATIONS
from ..emphasis import level_gains, restored, shrunk
from ..parts import HINTED_SIZE, part_of
from ..protocol import TileCoder
from .components import Level, code_components, spread_gains

Pyramid = list[list[np.ndarray]]  # the three details of each level, finest first
_EMPTY = np.empty((0, 0, 0))


class Tuning(NamedTuple):
    """Choices of the encoder that a decoder need not know."""

    subband_skip_scale: float = 1.0  # the lower it is, the more subbands are left out as empty
    has_neighbours: bool = False  # the tile meets others at seams


USUAL_TUNING = Tuning()


@kernel
def _apply_gains(detail: np.ndarray, gains: np.ndarray, corner: tuple[int, int], top: int, forward: bool) -> None:
    """`shrunk` or `restored` in place, by those `gains` of a level that lie at a subband's positions."""
    own = np.empty(detail.shape[2])
    for y in range(detail.shape[1]):
        copy_spaced(address(own, 0), 1, address(gains, (2 * y + corner[0]) * gains.shape[1] + corner[1]), 2, len(own))
        for band in range(len(detail)):
            for x in range(len(own)):
                value = detail[band, y, x]
                detail[band, y, x] = np.floor((value * own[x] / top if forward else value * top / own[x]) + 0.5)


@kernel
def _typical_sizes(components: np.ndarray, skip_scale: float) -> np.ndarray:
    """The mean magnitude of a sample of each row of (components, n); −1 for those that are not worth coding."""
    sizes = np.full(len(components), -1.0)
    every = components.shape[1] // 4096 | 1
    for k in range(len(components)):
        row = components[k]
        if row_bits_saved(row[:SAMPLE_SIZE], skip_scale) > 48 or row_bits_saved(row, skip_scale) > 12:
            total = 0.0
            for value in row[::every]:
                total += abs(value)
            sizes[k] = total / len(row[::every])
    return sizes


class WaveletTile(TileCoder):
    """One tile, coded coarse to fine. `streams` has one stream for each part that is to be coded."""

    def __init__(
        self,
        engine: Engine,
        streams: list[Stream],
        bands: int,
        shape: tuple[int, int],
        gains: np.ndarray | None = None,
        subbands: SubbandSteps | None = None,
        tuning: Tuning = USUAL_TUNING,
    ) -> None:
        """`gains` is (height, width), in 1/16: how much more finely each pixel is to be quantised.

        With `subbands`, the bands of images are its components.
        """
        self._subband_gains = None if subbands is None else np.reshape(subbands.gains, (-1, 3, bands, 1, 1))
        self._engine = engine
        self._streams = streams
        self._bands = bands
        self._tuning = tuning
        self._shapes = lifting.level_shapes(shape)
        self._top = 0 if gains is None else int(gains.max())
        self._gains = [] if gains is None else level_gains(gains, len(self._shapes))
        self._basis_coder = BasisCoder(bands)
        self._flags = AdaptiveIntCoder()
        self._hints = AdaptiveIntCoder()

    def encode(self, image: np.ndarray) -> np.ndarray:
        """Write `image`, and return what a decoder will make of it."""
        pyramid = []
        for level in range(len(self._shapes) - 1):
            image, details = lifting.analyse(image)
            lifting.weigh_edges(details, self._shapes[level], forward=True)
            pyramid.append(self._scaled(level, details, forward=True))
        parts: dict[int, list[np.ndarray]] = {}
        for level, details in enumerate(pyramid):
            parts.setdefault(part_of(level), []).extend(details)
        bases = dict(zip(parts, fit_bases(list(parts.values()))))
        del parts
        return self._image(0, image[:, 0, 0], pyramid, bases)

    def decode(self, level: int) -> np.ndarray:
        """The image at 1 / 2**level of its size."""
        level = min(level, len(self._shapes) - 1)
        image = self._image(level, np.zeros(self._bands), [], {})
        return image / lifting.low_pass_gain(self._shapes, level) if level else image

    def subbands(self, level: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """The four subbands that the image at `level` would be synthesised from. The tile must be that deep."""
        return self._walk(level, np.zeros(self._bands), [], {})

    def _image(self, level: int, means: np.ndarray, pyramid: Pyramid, bases: dict[int, Basis]) -> np.ndarray:
        low, details = self._walk(level, means, pyramid, bases)
        return lifting.synthesise(low, details, self._shapes[level]) if details else low

    def _walk(
        self, stop: int, means: np.ndarray, pyramid: Pyramid, bases: dict[int, Basis]
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        steps = AdaptiveIntCoder().many(self._streams[0], self._bands, np.diff(np.rint(means / UNIT), prepend=0))
        low = (steps.cumsum() * float(UNIT)).reshape(-1, 1, 1)
        basis = None
        part = -1
        details: list[np.ndarray] = []
        for level in range(len(self._shapes) - 2, stop - 1, -1):
            if details:
                low = lifting.synthesise(low, details, self._shapes[level + 1])
            stream = self._streams[part_of(level)]
            if basis is None or part != part_of(level):
                part = part_of(level)
                if basis is None or self._flags.one(stream, bases.get(part) is not basis):
                    basis = self._basis_coder.code(stream, bases.get(part))
            wanted = pyramid.pop() if pyramid else None
            details = self._level(stream, level, basis, low=low, details=wanted)
            details = self._scaled(level, details, forward=False)
            lifting.weigh_edges(details, self._shapes[level], forward=False)
        return low, details

    def _scaled(self, level: int, details: list[np.ndarray], forward: bool) -> list[np.ndarray]:
        """Into the units of the finest step, or back. It may overwrite `details`."""
        if self._subband_gains is not None:
            scale = shrunk if forward else restored
            subband_gains = self._subband_gains.take(level, 0, mode="clip")
            details = [scale(detail, gains, FINEST) for detail, gains in zip(details, subband_gains)]
        if self._gains:
            for detail, corner in zip(details, ORIENTATIONS):
                _apply_gains(detail, self._gains[level], corner, self._top, forward)
        return details

    def _level(
        self, stream: Stream, level: int, basis: Basis, low: np.ndarray, details: list[np.ndarray] | None
    ) -> list[np.ndarray]:
        count = len(basis.reflections)
        if details is None:
            subbands = [np.empty((count, *lifting.subband_shape(self._shapes[level], o))) for o in ORIENTATIONS]
        else:
            subbands = [basis.analyse(detail) for detail in details]
        hints = self._code_hints(stream, subbands, low[0].size >= HINTED_SIZE)
        if self._subband_gains is not None:  # guides are in the units of what they guide
            low = shrunk(low, self._subband_gains.take(level, 0, mode="clip")[:2].max(0), FINEST)
        is_guided = self._engine.model.weights.guided
        across, down, both = subbands
        coarse = basis.project(low) if is_guided else _EMPTY
        gains = spread_gains(self._gains[level]) if is_guided and self._gains else _EMPTY
        work = Level((across, down, both), hints=hints, low=coarse, gains=gains, top=self._top)
        code_components(self._engine, stream, self._shapes[level + 1], number=level, level=work, bands=self._bands)
        return [basis.synthesise(subband) for subband in subbands]

    def _code_hints(self, stream: Stream, subbands: list[np.ndarray], hinted: bool) -> np.ndarray:
        """(components, 3): each subband's hint; 0 in small levels, and −1 where a subband is left out as empty."""
        hints = np.zeros((len(subbands[0]), 3), np.int64)
        if not hinted:
            return hints
        if stream.writing:
            for orientation, subband in enumerate(subbands):
                flat = subband.reshape(len(subband), subband.shape[1] * subband.shape[2])
                sizes = _typical_sizes(flat, float(self._tuning.subband_skip_scale)).tolist()
                hints[:, orientation] = [hint_for(size) if size >= 0 else 0 for size in sizes]
        steps = self._hints.many(stream, hints.size, np.diff(hints, axis=0, prepend=0).ravel())
        hints = steps.reshape(-1, 3).cumsum(0)
        if hints.size and not 0 <= hints.min() <= hints.max() <= 40:
            raise ArchiveError("a subband's hint is out of range")
        return np.where(hints == 0, -1, hints)

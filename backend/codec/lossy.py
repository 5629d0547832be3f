"""The lossy layer of a tile: between samples and the integers that a `LossyCodec` takes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...definitions.errors import ArchiveError
from ..entropy.adaptive import AdaptiveIntCoder
from ..entropy.ans import Stream
from ..entropy.constants import UNIT
from ..raster.block import PRIORITIES, markers_of
from ..raster.profile import Profile
from ..transforms.fill import fill_for_coding
from ..transforms.lifting import level_shapes, low_pass_gain, stacked
from ..transforms.scaling import centred, uncentre
from .emphasis import GAIN_LIMIT, NEUTRAL, with_edges
from .grids import TrueGrid, code_groups
from .layout import BandGroup, LossyLayout, Scale
from .outliers import correct_outliers
from .parts import PARTS
from .protocol import LossyCodec
from .samples import avoid_markers

BANDS_TOGETHER = 512
STEPS_IN_RANGE = 1 << 18  # finer steps would overflow the integers; the exact codec takes over
Source = tuple[np.ndarray, np.ndarray] | None  # samples, and which of them matter; None for a reader


class Steps(NamedTuple):
    """The quantiser's step in sample units: in the background, and at the highest priority of the region."""

    background: float
    region: float


def _code_gains(stream: Stream, numbers: AdaptiveIntCoder, ratio: float, priorities: np.ndarray) -> np.ndarray:
    used = np.flatnonzero(np.bincount(priorities.ravel())[1:]) + 1
    gains = np.full(PRIORITIES + 1, NEUTRAL)
    wanted = np.rint(NEUTRAL * ratio ** (used / PRIORITIES)).clip(0, GAIN_LIMIT)
    gains[used] = numbers.many(stream, len(used), wanted)
    if not NEUTRAL <= gains.min() <= gains.max() <= GAIN_LIMIT:
        raise ArchiveError("a region's gain is out of range")
    return gains[priorities]


def code_scale(stream: Stream, steps: Steps | None, priorities: np.ndarray | None, filled: np.ndarray) -> Scale:
    """Write a tile's `steps`, or read them if None. `filled` is True for the pixels that lack a sample."""
    numbers = AdaptiveIntCoder()
    mantissa, exponent = math.frexp(steps.background if steps else 1.0)
    exponent = numbers.one(stream, exponent)
    stored = 1024 + int(stream.raw(np.array([10]), np.array([int(mantissa * 2048) - 1024]))[0])
    if abs(exponent) > 900:
        raise ArchiveError("a tile's step is out of range")
    step = math.ldexp(stored, exponent - 11)
    gains = np.array(NEUTRAL)
    if priorities is not None and priorities.any():
        ratio = max(step / steps.region, 1) if steps else 1
        gains = _code_gains(stream, numbers, ratio, priorities)
    if filled.any():
        gains = with_edges(gains, filled)
    top = int(gains.max())
    return Scale(step * NEUTRAL / top, gains if top > NEUTRAL else None)


class LossyLayer:
    """Scales a tile's lossy bands to integers, fills their holes and has a codec code them; and the way back."""

    def __init__(
        self, layout: LossyLayout, codec: LossyCodec, profile: Profile, bands: list[int], tile: int, device: str
    ) -> None:
        """`bands` are the lossy ones, in the order that the codec takes them."""
        if codec.capabilities.bands not in (0, len(bands)) or tile > codec.capabilities.max_tile:
            raise ArchiveError("its model does not fit its bands and tiles")
        self.layout = layout
        self.features = "" if layout.groups or layout.grids else codec.capabilities.features
        self._markers = [markers_of(profile, band) for band in bands]
        group_of = {band: group for group in layout.groups for band in group.bands}
        self._groups = [group_of.get(band) for band in bands]
        self._new_tile = codec.open(layout, device)

    def code(
        self,
        streams: list[Stream],
        scale: Scale,
        shape: tuple[int, int],
        out: list[np.ndarray],
        source: Source,
    ) -> None:
        """Write `source`, or read. The planes `out` become the decoded ones."""
        if not self.layout.grids:
            return self._code_bands(streams, scale, shape, planes=dict(enumerate(out)), source=source)
        for bands, grid in code_groups(streams[0], len(out), shape, source[0] if source else None):
            own = source and (source[0][bands], source[1][bands])
            planes = {band: out[band] for band in bands}
            if grid:
                self._code_on_grid(streams, scale, grid, out=planes, source=own)
            else:
                self._code_bands(streams, scale, shape, planes=planes, source=own)

    def _code_on_grid(
        self, streams: list[Stream], scale: Scale, grid: TrueGrid, out: dict[int, np.ndarray], source: Source
    ) -> None:
        """Cells keep the step, and so the error, of pixels. Their levels lie in the parts of the same resolution."""
        level = PARTS - len(streams)
        own_level = max(level - grid.octaves, 0)
        own_streams = [streams[max(part - grid.octaves, 0)] for part in range(PARTS - own_level)]
        shape = [-(-side >> own_level) for side in grid.shape]
        cells = {band: np.zeros(shape, plane.dtype) for band, plane in out.items()}
        scale = scale._replace(gains=None if scale.gains is None else grid.highest(scale.gains))
        cell_source = source and (grid.reduce(source[0]), grid.highest(source[1]))
        self._code_bands(own_streams, scale, grid.shape, planes=cells, source=cell_source)
        for band, plane in out.items():
            plane[:] = grid.enlarge(cells[band], level, own_level)

    def _code_bands(
        self, streams: list[Stream], scale: Scale, shape: tuple[int, int], planes: dict[int, np.ndarray], source: Source
    ) -> None:
        """`planes` are by their number in the layer."""
        out = list(planes.values())
        numbers = list(planes)
        for first in range(0, len(out), BANDS_TOGETHER):
            batch = slice(first, first + BANDS_TOGETHER)
            tile = self._new_tile(streams, len(out[batch]), shape, scale)
            groups = [self._groups[n] for n in numbers[batch]]
            if source is None:
                image = tile.decode(PARTS - len(streams))
            else:
                image = tile.encode(self._integers(source[0][batch], source[1][batch], groups, scale.step))
            for band, (values, group) in enumerate(zip(self._as_bands(image), groups), first):
                uncentre(values, scale.step / UNIT, self.layout.middle, float(self.layout.low), float(self.layout.high))
                if group and group.log and len(streams) == PARTS:
                    errors = source and np.where(source[1][band], group.to_coded(source[0][band]) - values, 0)
                    correct_outliers(streams[-1], values, errors, log_unit=group.step, step=float(np.max(scale.steps)))
                values = group.to_samples(values) if group else values
                if out[band].dtype.kind == "f":
                    out[band][:] = values
                else:
                    np.rint(values, out=out[band], casting="unsafe")
                avoid_markers(out[band], self._markers[numbers[band]], values)

    def subbands(self, streams: list[Stream], scale: Scale, shape: tuple[int, int], bands: list[int]) -> np.ndarray:
        """Read up to the last synthesis. Returns `stacked` subbands of `bands`, in sample units."""
        level = PARTS - len(streams)
        shapes = level_shapes(shape)
        low, details = self._new_tile(streams, len(self._markers), shape, scale).subbands(level)
        gain = low_pass_gain(shapes, level + 1) * UNIT / scale.step
        result = stacked(self._as_bands(low)[bands], [self._as_bands(detail)[bands] for detail in details], gain)
        result[:, 0] += self.layout.middle
        return result

    def is_black(self, low: np.ndarray, scale: Scale) -> np.ndarray:
        """Where a low-pass image was probably 0 in all bands. That is empty, tagged or not; but dark land is not."""
        lowest = self.layout.low
        highest = self.layout.high
        reach = min(scale.step, (highest - lowest) / 100) if lowest <= 0 <= highest else -1
        return np.asarray((np.abs(low) <= reach).all(0))

    def latents(self, stream: Stream, scale: Scale, shape: tuple[int, int]) -> np.ndarray:
        """Read the codec's latents (channels, rows, columns), if `features` says that it has them."""
        return self._new_tile([stream], len(self._markers), shape, scale).latents()

    def _as_bands(self, image: np.ndarray) -> np.ndarray:
        return np.tensordot(self.layout.subbands.axes, image, (0, 0)) if self.layout.subbands else image

    def _integers(
        self, samples: np.ndarray, valid: np.ndarray, groups: list[BandGroup | None], step: float
    ) -> np.ndarray:
        if self.layout.groups:
            samples = np.stack([group.to_coded(plane) for group, plane in zip(groups, samples) if group])
        elif not valid.all():
            # Where only some bands are clipped to a marker such as 0, it follows the others better than any fill.
            reach = (self.layout.high - self.layout.low) / 100
            doubtful = ~valid & valid.any(0)
            doubtful[~valid.any((1, 2))] = False
            valid = valid.copy()
            values = samples[doubtful]
            valid[doubtful] = (values >= self.layout.low - reach) & (values <= self.layout.high + reach)
        is_final = bool(valid.all()) and not self.layout.subbands
        image = centred(samples, self.layout.middle, UNIT / step, whole=is_final)
        if is_final:
            return image
        for plane, where in zip(image, valid):
            fill_for_coding(plane, where)
        if self.layout.subbands:
            image = np.tensordot(np.linalg.pinv(self.layout.subbands.axes), image, (0, 0))
        return np.rint(image, out=image)

"""One tile, from samples to its parts and back. Both directions take the same walk (docs/specification/format.md)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..entropy.adaptive import AdaptiveIntCoder, LabelMapCoder
from ..entropy.ans import Stream
from ..metrics.distortion import differences
from ..raster.block import PRIORITIES, Block, hidden_samples, markers_of, special_samples
from .engines import make_engine
from .exact.bands import Bands
from .exact.lattice import all_integers
from .exact.layer import code_exact
from .exact.points import Settings
from .exact.trials import code_choice
from .layout import Layout, Scale
from .lossy import BANDS_TOGETHER, LossyLayer, Steps, code_scale
from .parts import PARTS
from .protocol import LossyCodec
from .purpose import Purpose
from .samples import EscapeSamples, Masks, avoid_markers, bit_patterns


class TileData(NamedTuple):
    """The samples and masks of an area, and its region of interest."""

    block: Block
    priorities: np.ndarray  # uint8 (height, width): 0 outside the region of interest

    def crop(self, rows: slice, columns: slice) -> TileData:
        """A view of part of the area."""
        return TileData(self.block.crop(rows, columns), self.priorities[rows, columns])

    @property
    def nbytes(self) -> int:
        """The memory that its arrays take."""
        return sum(array.nbytes for array in (*self.block, self.priorities))


class _Maps(NamedTuple):
    """What a tile says about its pixels before it codes their values. All are at full resolution."""

    masks: np.ndarray
    special: EscapeSamples
    live: np.ndarray  # bool (planes, height, width): the samples that are not special
    priorities: np.ndarray


def _beyond(source: np.ndarray, decoded: np.ndarray, bound: float) -> np.ndarray:
    """Where `decoded` breaks the bound, in arithmetic that cannot round the error away."""
    if bound == 0:
        return bit_patterns(source) != bit_patterns(decoded)
    return ~(np.abs(differences(source, decoded)) <= bound)


class TileCodec:
    """Codes the tiles of one raster: masks and special samples, then the lossy layer, then the exact one."""

    def __init__(
        self, layout: Layout, codec: LossyCodec | None, device: str = "auto", purpose: Purpose = Purpose.FILE
    ) -> None:
        """`codec` is needed if any band is lossy."""
        self._layout = layout
        self._profile = layout.profile
        bounds = layout.plane_bounds
        self._markers = [markers_of(self._profile, plane) for plane in range(len(bounds))]
        self._lossy_planes = layout.lossy_planes
        if layout.lossy and layout.lossy.order:
            self._lossy_planes = layout.lossy.order
        inside = layout.region.bounds if layout.region else []
        # The planes that the exact layer codes, with their bounds: first all over, then more tightly in the region.
        self._bounds = {plane: bound for plane, bound in enumerate(bounds) if bound is not None}
        self._region_bounds = {
            plane: tight for plane, (tight, bound) in enumerate(zip(inside, bounds)) if bound is None or tight < bound
        }
        self._exact_region = bool(inside)
        if self._bounds or self._region_bounds:
            engine = make_engine(layout.exact_model, device)
            methods = layout.methods
            effort = methods.effort if methods and methods.effort else "default"
            self._exact = Settings(
                engine=engine,
                parallax=layout.parallax,
                has_methods=methods is not None,
                effort=effort,
                is_tiled=len(layout.grid) > 1,
                purpose=purpose,
            )
        if layout.lossy and codec:
            self._lossy = LossyLayer(
                layout.lossy, codec, self._profile, bands=self._lossy_planes, tile=layout.tile, device=device
            )

    def encode(self, source: TileData, steps: Steps | None) -> tuple[list[bytes], TileData]:
        """The tile's parts, and what they decode to."""
        streams = [Stream() for _ in range(PARTS)]
        decoded = self._walk(streams, source.block.planes.shape[1:], source, steps)
        return [stream.finish() for stream in streams], decoded

    def decode(self, parts: list[bytes], shape: tuple[int, int], level: int) -> TileData:
        """`parts` are the first PARTS − `level` of a tile whose full size is `shape`."""
        streams = [Stream(part) for part in parts[: PARTS - level]]
        decoded = self._walk(streams, shape, None, None)
        for stream in streams:
            stream.finish()
        return decoded

    def _special(self, planes: np.ndarray) -> np.ndarray:
        special = special_samples(self._profile, planes)
        for plane, bound in self._bounds.items():
            if bound == 0 and planes.dtype.kind == "f":
                # A lattice has no place for −0. Among fractions, zero would cost more than any other value.
                zero = planes[plane] == 0
                if all_integers(planes[plane][~special[plane]]):
                    zero &= np.signbit(planes[plane])
                special[plane] |= zero
        for group in self._layout.lossy.groups if self._layout.lossy else ():
            if group.log:  # these have no logarithm
                special[group.bands] |= planes[group.bands] <= 0
        if self._profile.mask == "alpha":  # which pixels it hides is needed in full, even for an overview
            special[-1] = planes[-1] == 0
        return special

    def has_subbands(self, planes: list[int]) -> bool:
        """Whether these planes are all in the wavelet domain, everywhere."""
        return (
            set(planes) <= set(self._lossy_planes)
            and len(self._lossy_planes) <= BANDS_TOGETHER
            and not self._exact_region
            and self._lossy.features == "subbands"
        )

    def has_latents(self, planes: list[int], model_hash: str) -> bool:
        """Whether these planes are exactly what that network has coded, everywhere."""
        return planes == self._lossy_planes and self._lossy.layout.model == model_hash and not self._exact_region

    def latents(self, part: bytes, shape: tuple[int, int]) -> tuple[np.ndarray | None, np.ndarray]:
        """A trained network's latents, if the tile has any, and the valid pixels, without making those."""
        stream = Stream(part)
        shown, scale = self._code_scale(stream, self._code_maps(stream, shape, None), None)
        latents = scale and self._lossy.latents(stream, scale, shape)
        if not self._bounds:  # exact planes would follow in the same stream
            stream.finish()
        return latents, np.asarray(shown.all(0))

    def steps(self, part: bytes, shape: tuple[int, int], planes: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The quantiser's step at each pixel, and which samples of the lossy `planes` it decides."""
        stream = Stream(part)
        shown, scale = self._code_scale(stream, self._code_maps(stream, shape, None), None)
        bands = [self._lossy_planes.index(n) for n in planes]
        return np.full(shape, scale.steps if scale else np.nan), shown[bands]

    def subbands(
        self, parts: list[bytes], shape: tuple[int, int], level: int, planes: list[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The four subbands of `planes` at `level`, and where they are valid, without making pixels."""
        streams = [Stream(part) for part in parts[: PARTS - level]]
        every = slice(None, None, 2 << level)
        maps = self._code_maps(streams[0], shape, None)
        bands = [self._lossy_planes.index(n) for n in planes]
        shown, scale = self._code_scale(streams[0], maps, None)
        own = shown[bands, every, every]
        # Water is often clipped to zero in some bands. Only a zero in all of them is empty.
        may_be_zero = [(self._profile.bands[n].fill, self._profile.bands[n].nodata) == (["0"], None) for n in planes]
        valid = np.asarray(own[np.logical_not(may_be_zero)].all(0) & own.any(0))
        if scale is None:
            return np.zeros((len(planes), 4, *valid.shape), np.float32), valid
        subbands = self._lossy.subbands(streams, scale, shape, bands)
        if not self._bounds:  # exact planes would follow in the same streams
            for stream in streams:
                stream.finish()
        return subbands, valid & ~self._lossy.is_black(subbands[:, 0], scale)

    def masks(self, part: bytes, shape: tuple[int, int]) -> np.ndarray:
        """The tile's masks (masks, height, width), True where a pixel is shown. They come first in part 0."""
        return self._code_masks(Stream(part), shape, None)

    def _code_masks(self, stream: Stream, shape: tuple[int, int], source: TileData | None) -> np.ndarray:
        masks = np.ones((self._profile.mask_planes, *shape), bool)
        wanted = ~source.block.masks if source else None
        for mask, hidden in zip(masks, Masks(stream, shape).code(wanted, len(masks))):
            mask[:] = True if hidden is None else ~hidden
        return masks

    def _code_maps(self, stream: Stream, shape: tuple[int, int], source: TileData | None) -> _Maps:
        profile = self._profile
        samples = source.block.planes if source else None
        like = np.broadcast_to(np.zeros((), profile.plane_type), (profile.planes, *shape))
        masks = self._code_masks(stream, shape, source)
        special = EscapeSamples(stream, like, samples, None if samples is None else self._special(samples))
        priorities = np.zeros(shape, np.uint8)
        if self._layout.region and AdaptiveIntCoder().one(stream, bool(source and source.priorities.any())):
            priorities = LabelMapCoder(shape).code(
                stream, PRIORITIES.bit_length(), source.priorities if source else None
            )
        live = np.ones(like.shape, bool)
        for plane, places in zip(live, special.places):
            if places is not None:
                plane &= ~places
        return _Maps(masks, special, live, priorities)

    def _code_scale(self, stream: Stream, maps: _Maps, steps: Steps | None) -> tuple[np.ndarray, Scale | None]:
        """The samples that the lossy layer has to keep, and its scale; None if there are none."""
        shown = maps.live
        if self._profile.mask:  # where an alpha band is special, it is zero; so `live` stands in for it
            shown = shown & ~hidden_samples(self._profile, Block(maps.live, maps.masks))
        if shown.all() and not self._exact_region:  # as in most tiles; copies would slow overviews
            everywhere = shown[: len(self._lossy_planes)]
            return everywhere, code_scale(stream, steps, maps.priorities, ~everywhere[0])
        shown = shown[self._lossy_planes]
        filled = np.asarray(~shown[shown.any((1, 2))].all(0))
        if self._exact_region:
            shown &= maps.priorities == 0
        priorities = None if self._exact_region else maps.priorities
        scale = code_scale(stream, steps, priorities, filled) if shown.any() else None
        return shown, scale

    @np.errstate(all="ignore")  # invalid samples take part in sums whose results are then discarded
    def _walk(
        self, streams: list[Stream], shape: tuple[int, int], source: TileData | None, steps: Steps | None
    ) -> TileData:
        profile = self._profile
        level = PARTS - len(streams)
        every = slice(None, None, 1 << level)
        samples = source.block.planes if source else None
        maps = self._code_maps(streams[0], shape, source)
        masks, special, live, priorities = maps
        block = Block(np.zeros(live[:, every, every].shape, profile.plane_type), masks[:, every, every].copy())
        if self._lossy_planes:
            shown, scale = self._code_scale(streams[0], maps, steps)
            if scale:
                wanted = None if samples is None else (samples[self._lossy_planes], shown)
                out = [block.planes[plane] for plane in self._lossy_planes]
                self._lossy.code(streams, scale, shape, out=out, source=wanted)
        if self._bounds:
            where = live[list(self._bounds)]
            where[np.isin(list(self._bounds), list(self._region_bounds))] &= priorities == 0
            self._code_exact(streams, block.planes, live=where, by_plane=self._bounds, samples=samples)
        if self._region_bounds and priorities.any():
            where = live[list(self._region_bounds)] & (priorities > 0)
            self._code_exact(streams, block.planes, live=where, by_plane=self._region_bounds, samples=samples)
        special.apply(block.planes, level)
        if profile.mask and self._lossy_planes:
            self._blank_hidden(block, live[:, every, every], priorities[every, every])
        return TileData(block, priorities[every, every].copy())

    def _code_exact(
        self,
        streams: list[Stream],
        out: np.ndarray,
        live: np.ndarray,
        by_plane: dict[int, float],
        samples: np.ndarray | None,
    ) -> None:
        planes = list(by_plane)
        bounds = list(by_plane.values())
        decoded = out[planes]
        wanted = None if samples is None else samples[planes]
        every = slice(None, None, 1 << (PARTS - len(streams)))
        coded = code_exact(self._exact, streams, Bands(out.dtype, live, bounds, wanted))
        np.copyto(decoded, coded, where=live[:, every, every])
        for plane, values in zip(planes, decoded):
            avoid_markers(values, self._markers[plane])
        # Every sample is checked against its bound. The few that fail, beside nodata, are stored as they are.
        wrong = None
        if wanted is not None:
            wrong = live & np.array([_beyond(*each) for each in zip(wanted, decoded, bounds)])
        is_any_wrong = wrong is not None and bool(wrong.any())
        has_exceptions = not self._layout.methods or code_choice(streams[0], 1, is_any_wrong)
        if has_exceptions and len(streams) == PARTS:
            EscapeSamples(streams[-1], decoded, wanted, wrong).apply(decoded, 0)
        out[planes] = decoded

    def _blank_hidden(self, block: Block, live: np.ndarray, priorities: np.ndarray) -> None:
        """Lossy samples under a mask hold only fill, so they decode as zero."""
        hidden = hidden_samples(self._profile, block)
        for plane in self._lossy_planes:
            blank = hidden[plane] & live[plane]
            if self._exact_region:
                blank &= priorities == 0
            block.planes[plane][blank] = 0

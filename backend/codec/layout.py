"""How the tiles of a raster are coded: the part of an archive's header that the codecs read."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...definitions.registry import DEFAULT_CODEC
from ..models.subband_steps import SubbandSteps
from ..raster.grid import TileGrid
from ..raster.profile import Profile


@dataclass(frozen=True)
class BandGroup:
    """Lossy bands of one kind, which share a step. The codec gets their values, or logarithms, centred and scaled."""

    bands: list[int]
    low: float  # the range of the decoded samples
    high: float
    step: float = 1.0  # relative to that of the tile
    log: bool = False

    def transformed(self, samples: ArrayLike) -> np.ndarray:
        """As float64. With `log`, the natural logarithms of the samples, raised to `low` first."""
        return np.log(np.maximum(samples, self.low, dtype=np.float64)) if self.log else np.asarray(samples, np.float64)

    @property
    def _middle(self) -> float:
        return float(self.transformed([self.low, self.high]).mean())

    @property
    def span(self) -> float:
        """The range of what the codec gets."""
        return float(np.ptp(self.transformed([self.low, self.high]))) / self.step

    def to_coded(self, samples: np.ndarray) -> np.ndarray:
        """From samples to what the codec gets."""
        return (self.transformed(samples) - self._middle) / self.step

    def to_samples(self, coded: np.ndarray) -> np.ndarray:
        """The inverse of `to_coded`, clipped to the group's range."""
        values = coded * self.step + self._middle
        return (np.exp(values) if self.log else values).clip(self.low, self.high)


@dataclass(frozen=True)
class LossyLayout:
    """The codec of the bands that have no bound. It decodes to values from `low` to `high`."""

    model: str
    low: float
    high: float
    codec: str = DEFAULT_CODEC
    embedded: int = 0  # the bytes of a user's model that the archive holds
    link: str = ""  # or the name that its file had; only for messages
    order: list[int] = field(default_factory=list)  # the lossy bands as the codec takes them, if not in their own order
    subbands: SubbandSteps | None = None
    no_picture: bool = False  # a task codec has kept only what it classifies by
    groups: list[BandGroup] = field(default_factory=list)  # of all lossy bands; without any, the codec gets the samples
    grids: bool = False  # each tile groups the bands by their true grids

    def group_of(self, band: int) -> BandGroup | None:
        """The group of a band, by its index in the raster; None if it is in none."""
        return next((group for group in self.groups if band in group.bands), None)

    @property
    def middle(self) -> float:
        """The value that the codec gets as zero."""
        return (self.low + self.high) / 2


@dataclass(frozen=True)
class RegionLayout:
    """Present when tiles carry a region of interest. With `bounds`, lossy bands are held to them inside it."""

    bounds: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Methods:
    """Present when each exact layer says how it is coded. Only the encoder uses `effort`, to decide what it tries."""

    effort: str = "default"


@dataclass(frozen=True)
class Layout:
    """How a raster's tiles are coded: their size, and for each band a lossy codec or a bound."""

    profile: Profile
    tile: int
    lossy: LossyLayout | None = None
    bounds: list[float | None] = field(default_factory=list)  # by band; None, or no list, where it is lossy
    exact_model: str = ""
    region: RegionLayout | None = None
    parallax: bool = False  # the exact codec also predicts from the slopes of earlier bands
    methods: Methods | None = None

    @property
    def grid(self) -> TileGrid:
        """The tiles that cover the raster."""
        return TileGrid(self.profile.width, self.profile.height, self.tile)

    @property
    def tile_samples(self) -> int:
        """Of the largest tile, in all planes."""
        return min(self.tile, self.profile.width) * min(self.tile, self.profile.height) * self.profile.planes

    @property
    def lossy_planes(self) -> list[int]:
        """Those without a bound, in the raster's order."""
        return [plane for plane, bound in enumerate(self.plane_bounds) if bound is None]

    @property
    def plane_bounds(self) -> list[float | None]:
        """The bound of each plane, or None where it is lossy. A complex band has two planes."""
        bounds = self.bounds or [None] * len(self.profile.bands)
        return [bound for bound in bounds for _ in range(self.profile.planes_a_band)]


class Scale(NamedTuple):
    """Of one tile: the finest step in sample units, and each pixel's gain in 1/16 if they differ."""

    step: float
    gains: np.ndarray | None

    @property
    def steps(self) -> np.ndarray | float:
        """Of each pixel."""
        return self.step if self.gains is None else self.step * self.gains.max() / self.gains

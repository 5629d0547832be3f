"""What an archive says about a raster, and the limits that a reader holds it to."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field

from ..codec.layout import Layout, LossyLayout
from ..raster.profile import BAND_KINDS, FILL_LIMIT, MASK_KINDS, TYPES

SIDE_LIMIT = 1 << 24
BAND_LIMIT = 16384
TILE_LIMIT = 1 << 22
TILE_SAMPLE_LIMIT = 1 << 25
NO_PICTURE = "holds no picture, only what its task codec classifies by"


@dataclass(frozen=True)
class Quality:
    """As measured by the encoder against the source. A PSNR of None means that there is no error."""

    psnr: float | None = None
    max_error: float = 0.0
    lossless: bool = False  # every sample is exact, those under a mask too


@dataclass(frozen=True)
class Header(Layout):
    quality: Quality = Quality()
    region_quality: Quality | None = None
    style: str = ""  # how the source was drawn in QGIS: the XML of its renderer
    relative: list[float] = field(default_factory=list)  # by band: the relative error that the encoder allowed itself

    @property
    def model_bytes(self) -> int:
        return self.lossy.embedded if self.lossy else 0

    def check(self) -> None:
        """Raises ValueError with the reason if this is beyond the limits or contradicts itself."""
        profile = self.profile
        require(0 < profile.width <= SIDE_LIMIT >= profile.height > 0, f"a side is not 1 to {SIDE_LIMIT:,} pixels")
        require(0 < len(profile.bands) <= BAND_LIMIT, f"it does not have 1 to {BAND_LIMIT:,} bands")
        require(profile.type in TYPES and profile.mask in MASK_KINDS, "its data type or kind of mask is unknown")
        require(self.tile in [1 << n for n in range(4, 12)], "its tile size is not a power of two from 16 to 2,048")
        require(self.tile_samples <= TILE_SAMPLE_LIMIT, f"a tile has more than {TILE_SAMPLE_LIMIT:,} samples")
        require(len(self.grid) <= TILE_LIMIT, f"it has more than {TILE_LIMIT:,} tiles")
        for bounds in (self.bounds, self.region.bounds if self.region else [], self.relative):
            require(len(bounds) in (0, len(profile.bands)), "it does not have one bound for each band")
            require(all(bound is None or 0 <= bound < math.inf for bound in bounds), "a bound is out of range")
        if self.lossy:
            require(-1e30 <= self.lossy.low <= self.lossy.high <= 1e30, "its range of values is out of order")
            own = [band for band, bound in enumerate(self.plane_bounds) if bound is None]
            require(sorted(self.lossy.order) in ([], own), "its order of bands is wrong")
            require(not self.lossy.subbands or self.lossy.subbands.fits(len(own)), "its steps do not fit its bands")
            if self.lossy.groups:
                self._check_groups(self.lossy, own)
            require(self.lossy.embedded >= 0, "its model has a negative size")
            require(profile.planes_a_band == 1 and not profile.type.endswith("int64"), "its type cannot be lossy")
        require(bool(self.lossy) == (None in self.plane_bounds), "its bands and codecs do not match")
        exact = any(bound is not None for bound in self.bounds) or (self.region and self.region.bounds)
        models = ([self.lossy.model] if self.lossy else []) + ([self.exact_model] if exact else [])
        require(all(re.fullmatch("[0-9a-f]{16}", model) for model in models), "a model's hash is malformed")
        require(profile.mask != "alpha" or self.plane_bounds[-1] == 0, "its alpha band is not exact")
        for band in profile.bands:
            require(band.nodata is None or band.nodata_value is not None, "a nodata value is not a number")
            require(band.kind in BAND_KINDS, "a band is of no known kind")
            require(len(band.fill) <= FILL_LIMIT and None not in band.fill_values, "a band has too many fill values")
            require(all(0 <= part < 32768 for colour in band.colours for part in colour), "a colour is out of range")

    def _check_groups(self, lossy: LossyLayout, bands: list[int]) -> None:
        require(sorted(band for group in lossy.groups for band in group.bands) == bands, "its groups are wrong")
        require(not lossy.subbands, "it has both groups and steps for subbands")
        for group in lossy.groups:
            require(-1e30 <= group.low <= group.high <= 1e30, "a group's range of values is out of order")
            require(0 < group.step < 1e60 and (group.low > 0 or not group.log), "a group's scale is out of range")


def require(condition: bool, reason: str) -> None:
    if not condition:
        raise ValueError(reason)

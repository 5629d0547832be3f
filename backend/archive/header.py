"""What an archive says about a raster, and the limits that a reader holds it to."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field

from ...definitions.registry import codec_named
from ..codec.layout import Layout, LossyLayout
from ..raster.profile import BAND_KINDS, FILL_LIMIT, MASK_KINDS, TYPES, Profile
from ..raster.statistics import BandStatistics

SIDE_LIMIT = 1 << 24
BAND_LIMIT = 16384
TILE_LIMIT = 1 << 22
TILE_SAMPLE_LIMIT = 1 << 25
RANK_LIMIT = 32
MEMBER_LIMIT = 64  # they are all open at once
# For each driver, the creation options that an archive may give it. A value that is not below is a number.
CREATION_OPTIONS = {
    "GTiff": {"COMPRESS", "PREDICTOR", "INTERLEAVE", "TILED", "BLOCKXSIZE", "BLOCKYSIZE"},
    "COG": {"COMPRESS", "PREDICTOR", "BLOCKSIZE"},
    "JP2OpenJPEG": {"BLOCKXSIZE", "BLOCKYSIZE", "NBITS"},
    "ENVI": {"INTERLEAVE", "BYTE_ORDER"},
}
OPTION_VALUES = {
    "COMPRESS": "NONE|DEFLATE|LZW|ZSTD|PACKBITS",
    "PREDICTOR": "[123]|YES|NO",
    "INTERLEAVE": "BAND|PIXEL|BSQ|BIL|BIP",
    "TILED": "YES",
    "BYTE_ORDER": "[01]",
    "NBITS": "[1-9]|[12][0-9]|3[012]",
}
# The drivers that may read a stored file, with its suffix. None of them follows a path that the file gives.
STORED_DRIVERS = {
    "GTiff": ".tif",
    "JPEG": ".jpg",
    "JP2OpenJPEG": ".jp2",
    "PNG": ".png",
    "WEBP": ".webp",
    "GIF": ".gif",
    "BMP": ".bmp",
    "GRIB": ".grib",
    "GPKG": ".gpkg",
    "MBTiles": ".mbtiles",
    "ENVI": ".img",
    "EHdr": ".bil",
    "AAIGrid": ".asc",
    "GRASSASCIIGrid": ".asc",
    "XYZ": ".xyz",
}
NO_PICTURE = "holds no picture, only what its task codec classifies by"


@dataclass(frozen=True)
class Quality:
    """As measured by the encoder against the source. A PSNR of None means that there is no error."""

    psnr: float | None = None
    max_error: float = 0.0
    lossless: bool = False  # every sample is exact, those under a mask too


@dataclass(frozen=True)
class Member:
    """A file of a product that is written again from the bands of a raster.

    Unless it is among the stored files too, GDAL writes it, by `driver`, `options` and `profile`.
    """

    path: str
    band: int = 0  # its first, from 0; it ends where the next member starts
    driver: str = "GTiff"
    options: dict[str, str] = field(default_factory=dict)  # of its creation
    profile: Profile | None = None  # its own, if it has more than the raster's to say


@dataclass(frozen=True)
class ArrayForm:
    """How `decode` gives a raster back as the array that it was, where that is not (bands, height, width)."""

    shape: list[int] = field(default_factory=list)
    axes: list[int] = field(default_factory=list)  # the array's, in the order of bands, rows and columns
    type: str = ""  # NumPy's name, with the byte order

    def fits(self, profile: Profile) -> bool:
        """Whether the raster's samples make such an array."""
        shape = self.shape or [len(profile.bands), profile.height, profile.width]
        is_whole = len(shape) <= RANK_LIMIT and min(shape) > 0 and math.prod(shape) == profile.samples
        is_number = bool(re.fullmatch(r"([<>|](b1|[ui][1248]|f[248]|c8|c16))?", self.type))
        return is_whole and is_number and sorted(self.axes) in ([], list(range(len(shape))))


@dataclass(frozen=True)
class Overview(Layout):
    """The raster at 1 / 2**`level` of its size, coded on its own so that it is quick to draw."""

    level: int = 0


@dataclass(frozen=True)
class Header(Layout):
    """All that an archive says about one raster: how its tiles are coded, their quality, and what goes with them."""

    quality: Quality = Quality()
    region_quality: Quality | None = None
    style: str = ""  # how the source was drawn in QGIS: the XML of its renderer
    relative: list[float] = field(default_factory=list)  # by band: the relative error that the encoder allowed itself
    name: str = ""  # this and the next are for a raster of a product
    members: list[Member] = field(default_factory=list)
    overviews: list[Overview] = field(default_factory=list)  # finest first
    checksum: int = 0  # of several tiles; through the header's own, it ties each part to this version of the file
    statistics: list[BandStatistics | None] = field(default_factory=list)  # by band, if they are stored
    array: ArrayForm | None = None
    stored_as: str = ""  # a key of STORED_DRIVERS, if there are no tiles and GDAL reads the source's stored file

    def member_bands(self) -> list[slice]:
        """The raster's bands that belong to each of `members`."""
        starts = [member.band for member in self.members]
        return [slice(*ends) for ends in zip(starts, [*starts[1:], len(self.profile.bands)])]

    @property
    def model_bytes(self) -> int:
        """The size of the user's model within the archive; 0 if it holds none."""
        return self.lossy.embedded if self.lossy else 0

    def check(self) -> None:
        """Raises ValueError with the reason if this is beyond the limits or contradicts itself."""
        _check_layout(self, self.relative)
        self._check_members()
        self._check_overviews()
        require(not self.array or self.array.fits(self.profile), "its array does not fit its raster")
        is_plain = self.stored_as in STORED_DRIVERS and not (self.lossy or self.region or self.overviews or self.name)
        require(not self.stored_as or is_plain, "its stored raster is out of range")
        require(len(self.statistics) in (0, len(self.profile.bands)), "it does not have statistics for each band")

    def _check_overviews(self) -> None:
        levels = [overview.level for overview in self.overviews]
        profile = self.profile
        require(levels == sorted(set(levels)) and all(0 < n <= 24 for n in levels), "its overviews are out of order")
        for overview in self.overviews:
            _check_layout(overview, [])
            own = overview.profile
            lossy = overview.lossy
            expected = profile.window.at_level(overview.level), profile.type, len(profile.bands), profile.mask_planes
            require((own.window, own.type, len(own.bands), own.mask_planes) == expected, "an overview does not fit")
            if lossy:
                needs_model = codec_named(lossy.codec).needs_model or lossy.embedded or lossy.link
                require(not needs_model, "an overview needs a user's model")

    def _check_members(self) -> None:
        profile = self.profile
        starts = [member.band for member in self.members]
        require(len(starts) <= MEMBER_LIMIT and starts[:1] in ([], [0]), "its members are out of range")
        require(len(starts) < 2 or not profile.mask, "its members share a mask")
        for member, bands in zip(self.members, self.member_bands()):
            require(bands.start < bands.stop and member.driver in CREATION_OPTIONS, "a member is out of range")
            for key, value in member.options.items():
                is_known = key in CREATION_OPTIONS[member.driver]
                pattern = OPTION_VALUES.get(key, r"[0-9]{1,8}")
                require(is_known and bool(re.fullmatch(pattern, value)), f"{key[:20]} is wrong")
            require(member.driver != "ENVI" or profile.planes_a_band == 1, "a member's type does not suit its format")
            if own := member.profile:
                _check_profile(own)
                expected = profile.window, profile.type, bands.stop - bands.start
                require((own.window, own.type, len(own.bands)) == expected, "a member does not fit its raster")
                require(own.mask_planes in (0, profile.mask_planes), "a member's mask does not fit its raster")


def _check_layout(layout: Layout, relative: list[float]) -> None:
    profile = layout.profile
    _check_profile(profile)
    require(layout.tile in [1 << n for n in range(4, 12)], "its tile size is not a power of two from 16 to 2,048")
    require(layout.tile_samples <= TILE_SAMPLE_LIMIT, f"a tile has more than {TILE_SAMPLE_LIMIT:,} samples")
    require(len(layout.grid) <= TILE_LIMIT, f"it has more than {TILE_LIMIT:,} tiles")
    for bounds in (layout.bounds, layout.region.bounds if layout.region else [], relative):
        require(len(bounds) in (0, len(profile.bands)), "it does not have one bound for each band")
        require(all(bound is None or 0 <= bound < math.inf for bound in bounds), "a bound is out of range")
    if layout.lossy:
        require(-1e30 <= layout.lossy.low <= layout.lossy.high <= 1e30, "its range of values is out of order")
        own = layout.lossy_planes
        require(sorted(layout.lossy.order) in ([], own), "its order of bands is wrong")
        require(not layout.lossy.subbands or layout.lossy.subbands.fits(len(own)), "its steps do not fit its bands")
        if layout.lossy.groups:
            _check_groups(layout.lossy, own)
        takes_grids = codec_named(layout.lossy.codec).true_grids and not layout.lossy.subbands
        require(takes_grids or not layout.lossy.grids, "its codec takes no true grids")
        require(layout.lossy.embedded >= 0, "its model has a negative size")
        require(profile.planes_a_band == 1 and not profile.type.endswith("int64"), "its type cannot be lossy")
    require(bool(layout.lossy) == (None in layout.plane_bounds), "its bands and codecs do not match")
    models = [layout.lossy.model] if layout.lossy else []
    if any(bound is not None for bound in layout.bounds) or (layout.region and layout.region.bounds):
        models.append(layout.exact_model)
    require(all(re.fullmatch("[0-9a-f]{16}", model) for model in models), "a model's hash is malformed")
    require(profile.mask != "alpha" or layout.plane_bounds[-1] == 0, "its alpha band is not exact")


def _check_groups(lossy: LossyLayout, bands: list[int]) -> None:
    require(sorted(band for group in lossy.groups for band in group.bands) == bands, "its groups are wrong")
    require(not lossy.subbands, "it has both groups and steps for subbands")
    for group in lossy.groups:
        require(-1e30 <= group.low <= group.high <= 1e30, "a group's range of values is out of order")
        require(0 < group.step < 1e60 and (group.low > 0 or not group.log), "a group's scale is out of range")


def _check_profile(profile: Profile) -> None:
    sides = profile.width, profile.height
    require(all(0 < side <= SIDE_LIMIT for side in sides), f"a side is not 1 to {SIDE_LIMIT:,} pixels")
    require(0 < len(profile.bands) <= BAND_LIMIT, f"it does not have 1 to {BAND_LIMIT:,} bands")
    require(profile.type in TYPES and profile.mask in MASK_KINDS, "its data type or kind of mask is unknown")
    for band in profile.bands:
        require(band.nodata is None or band.nodata_value is not None, "a nodata value is not a number")
        require(band.kind in BAND_KINDS, "a band is of no known kind")
        require(len(band.fill) <= FILL_LIMIT and None not in band.fill_values, "a band has too many fill values")
        require(all(0 <= part < 32768 for colour in band.colours for part in colour), "a colour is out of range")


def require(condition: bool, reason: str) -> None:
    """Raise ValueError with `reason` unless `condition` holds."""
    if not condition:
        raise ValueError(reason)

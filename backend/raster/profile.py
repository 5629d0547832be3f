"""Everything about a raster but its samples."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from .grid import Window

Tags = dict[str, dict[str, str]]  # by domain; the default domain is ""

# For each data type: the type of its planes, how many planes a band has, and the bytes of a sample.
TYPES = {
    **{f"{sign}int{bits}": (f"{sign}int{bits}", 1, bits // 8) for sign in ("", "u") for bits in (8, 16, 32, 64)},
    "float32": ("float32", 1, 4),
    "float64": ("float64", 1, 8),
    "complex_int16": ("float32", 2, 4),
    "complex64": ("float32", 2, 8),
    "complex128": ("float64", 2, 16),
}
MASK_KINDS = ("", "alpha", "dataset", "band")
BAND_KINDS = ("", "classes", "measurement")
FILL_LIMIT = 16  # values in one band


@dataclass(frozen=True)
class AttributeTable:
    """GDAL's raster attribute table, with every cell as text."""

    columns: list[tuple[str, int, int]]  # name, and GDAL's codes for type and usage
    rows: list[list[str]]
    thematic: bool = True
    binning: tuple[float, float] | None = None  # the first row's lower limit, and the width of a row


@dataclass(frozen=True)
class Band:
    """What is known of one band. Its physical values are its samples times `scale`, plus `offset`."""

    name: str = ""
    role: str = "undefined"  # rasterio's name of the colour interpretation
    nodata: str | None = None  # as text, which holds NaN and every 64-bit integer
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""
    tags: Tags = field(default_factory=dict)
    colours: list[tuple[int, int, int, int]] = field(default_factory=list)
    categories: list[str] = field(default_factory=list)
    table: AttributeTable | None = None
    # These two are not in the source's metadata. `encoder.bands` finds them out.
    kind: str = ""  # one of BAND_KINDS. Without one, a band is a measurement unless its role is alpha.
    fill: list[str] = field(default_factory=list)  # values that are no measurements either, as text like nodata

    @property
    def is_alpha(self) -> bool:
        """Whether it has that role, and was not found to be a measurement."""
        return self.role == "alpha" and self.kind != "measurement"

    @property
    def holds_classes(self) -> bool:
        """Whether its metadata says so: by a palette, categories, or a thematic table or tag."""
        thematic = self.tags.get("", {}).get("LAYER_TYPE") == "thematic" or (self.table and self.table.thematic)
        return bool(self.colours or self.categories or thematic)

    @property
    def physical_unit(self) -> str:
        """Of its values after scale and offset. GRIB has it in a tag."""
        unit = self.unit or self.tags.get("", {}).get("GRIB_UNIT", "").strip("[]")
        return "" if unit in ("-", "1") else unit

    @property
    def nodata_value(self) -> float | None:
        """As a number; an int if it is written as one."""
        return None if self.nodata is None else _number(self.nodata)

    @property
    def fill_values(self) -> list[float]:
        """As numbers, like `nodata_value`."""
        return [_number(text) for text in self.fill]


@dataclass(frozen=True)
class Profile:
    """A raster's size, sample type (one of TYPES), bands, georeferencing and metadata."""

    width: int
    height: int
    type: str
    bands: list[Band]
    mask: str = ""  # what hides pixels besides nodata: one of MASK_KINDS
    crs: str = ""  # WKT
    transform: tuple[float, float, float, float, float, float] | None = None  # in GDAL's order
    gcps: list[tuple[float, float, float, float, float, str, str]] = field(default_factory=list)
    gcp_crs: str = ""
    tags: Tags = field(default_factory=dict)
    epoch: float | None = None  # of the coordinates, as a decimal year
    min_is_white: bool = False  # TIFF's photometric interpretation: viewers draw the lowest value white

    @property
    def window(self) -> Window:
        """The whole raster."""
        return Window(0, 0, self.width, self.height)

    @property
    def plane_type(self) -> str:
        """NumPy's name for the type of its planes, which is never complex."""
        return TYPES[self.type][0]

    @property
    def planes_a_band(self) -> int:
        """2 for complex samples, and else 1."""
        return TYPES[self.type][1]

    @property
    def planes(self) -> int:
        """How many a `Block` of it has."""
        return len(self.bands) * self.planes_a_band

    @property
    def mask_planes(self) -> int:
        """How many masks a `Block` of it has. An alpha band is not one."""
        return {"dataset": 1, "band": len(self.bands)}.get(self.mask, 0)

    @property
    def samples(self) -> int:
        """Of all bands. A complex number counts once."""
        return self.width * self.height * len(self.bands)

    @property
    def raw_bytes(self) -> int:
        """Of its samples, uncompressed."""
        return self.samples * TYPES[self.type][2]

    def in_order(self, bands: list[int], names: list[str]) -> list[int]:
        """`bands` in the order of `names`, if those are just their own names; else as they are."""
        by_name = {self.bands[band].name: band for band in bands}
        has_those_names = sorted(by_name) == sorted(names) and len(names) == len(bands)
        return [by_name[name] for name in names] if has_those_names else bands

    def without_fill(self) -> Profile:
        """For what has to agree with GDAL, which knows only the nodata that is tagged."""
        return replace(self, bands=[replace(band, fill=[]) for band in self.bands])

    def understood_like(self, other: Profile) -> Profile:
        """With the kinds and the fill of `other`, a raster of the same values, and its nodata where this has none."""
        bands = [
            replace(own, kind=like.kind, fill=like.fill, nodata=like.nodata if own.nodata is None else own.nodata)
            for own, like in zip(self.bands, other.bands)
        ]
        return replace(self, bands=bands, mask="" if self.mask == "alpha" and not bands[-1].is_alpha else self.mask)

    def placed_alike(self, kind: str, bands: list[Band]) -> Profile:
        """For other values on the same grid."""
        tags = {domain: items for domain, items in self.tags.items() if domain == "RPC"}
        return replace(self, type=kind, bands=bands, mask="", tags=tags, min_is_white=False)

    def cropped(self, window: Window, level: int) -> Profile:
        """The profile of `window`, which is in pixels of overview `level`."""
        return self if window == self.window and level == 0 else self.zoomed(window, 1 << level)

    def zoomed(self, window: Window, zoom: int) -> Profile:
        """The profile of `window`, whose pixels are `zoom` times as large."""
        x, y = window.x * zoom, window.y * zoom
        transform = None
        if self.transform:
            left, a, b, top, d, e = self.transform
            transform = (left + a * x + b * y, a * zoom, b * zoom, top + d * x + e * y, d * zoom, e * zoom)
        gcps = [((point[0] - x) / zoom, (point[1] - y) / zoom, *point[2:]) for point in self.gcps]
        tags = dict(self.tags)
        if "RPC" in tags:
            rpc = tags["RPC"] = dict(tags["RPC"])
            for axis, start in (("SAMP", x), ("LINE", y)):
                offset, scale = (_leading_number(rpc.get(f"{axis}_{key}", "")) for key in ("OFF", "SCALE"))
                # RPCs count from the centre of the first pixel.
                rpc[f"{axis}_OFF"] = repr((offset + 0.5 - start) / zoom - 0.5)
                rpc[f"{axis}_SCALE"] = repr(scale / zoom)
        return replace(self, width=window.width, height=window.height, transform=transform, gcps=gcps, tags=tags)


def _number(text: str) -> float:
    return int(text) if text.lstrip("-").isdigit() and len(text) < 22 else float(text)


def _leading_number(text: str) -> float:
    try:
        return float(text.split()[0])
    except (ValueError, IndexError):
        return math.nan

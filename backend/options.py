"""Every option, defined and checked once. The command line, the worker and Processing only translate to these."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, TypeVar

from .errors import OptionError

DEFAULT_RATIO = 10.0
DEFAULT_GAIN = 6.0
EFFORTS = ("fast", "default", "best")
CODE_LENGTHS = (16, 32, 64, 128)
ACTIVATIONS = ("greedy", "sigmoid", "tanh", "softsign", "bihalf")
COMBINERS = ("pcgrad", "dwa", "mgda")
CODEC_RECIPES = ("adapt", "spectral-spatial", "combined", "hyperprior", "recurrent", "joint-hashing", "roi")
RECIPES = ("hashing", *CODEC_RECIPES)
SIZES = ("small", "paper")
LOSSES = ("mse", "ssim")
CONTEXTS = ("masked", "checkerboard")
SPECTRAL_STAGES = ("klt", "pixel", "pointwise", "pointwise-norm", "variational")
SPATIAL_STAGES = ("wavelet", "jpeg2000", "cnn", "hyperprior", "attention")
Path = str | os.PathLike[str]
Bounds = float | Sequence[float]
Options = TypeVar("Options")


def _number(
    name: str, value: Any, low: float, high: float = math.inf, above: bool = False, whole: bool = False
) -> None:
    if value is None:
        return
    number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool) and math.isfinite(value)
    if not number or not low <= value <= high or (above and value == low):
        limits = f"{'above' if above else 'at least'} {low:g}" + (f" and at most {high:g}" if high < math.inf else "")
        raise OptionError(f"{name} must be a {'whole ' * whole}number {limits}, not {value!r}.")


def _listed(bounds: Bounds | None) -> list[Any]:
    return list(bounds) if isinstance(bounds, Iterable) and not isinstance(bounds, str) else [bounds]


def _at_most_one(options: object, *names: str) -> list[str]:
    given = [name for name in names if getattr(options, name) is not None and getattr(options, name) is not False]
    if len(given) > 1:
        raise OptionError(f"{' and '.join(given)} contradict each other. Give only one of them.")
    return given


def _choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if value is not None and value not in choices:
        raise OptionError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}.")


def _check_window(window: Sequence[int] | None) -> None:
    if window is not None:
        if len(_listed(window)) != 4:
            raise OptionError("window needs four numbers: column, row, width and height.")
        for name, value, low in zip(("column", "row", "width", "height"), window, (0, 0, 1, 1)):
            _number(f"The window's {name}", math.nan if value is None else value, low, whole=True)


def _check_coordinates(name: str, values: Sequence[float] | None, count: int) -> None:
    """A point (2) or an extent (4)."""
    if values is not None:
        box = _listed(values)
        if len(box) != count or not all(isinstance(value, Real) and math.isfinite(value) for value in box):
            raise OptionError(f"{name} needs {count} numbers, not {values!r}.")
        if count == 4 and not (box[0] < box[2] and box[1] < box[3]):
            raise OptionError(f"{name} {box} is empty. Give xmin, ymin, xmax and ymax.")


def band_bounds(name: str, bounds: Bounds, bands: int) -> list[float]:
    """One bound for each band."""
    values = [float(bound) for bound in _listed(bounds)]
    if len(values) not in (1, bands):
        raise OptionError(f"{name} has {len(values)} values and the raster has {bands} bands. Give 1 or {bands}.")
    return values * (bands // len(values))


def build(kind: type[Options], options: Options | None, keywords: dict[str, Any]) -> Options:
    """`options` with `keywords` laid over it."""
    known = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    if unknown := sorted(set(keywords) - set(known)):
        raise OptionError(f"There is no option {unknown[0]!r}. The options are {', '.join(known)}.")
    return kind(**{**(vars(options) if options else {}), **keywords})


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    threads: int | None = None  # by default every core, or fewer if tiles are very deep
    device: str = "auto"
    model: Path | None = None  # a file from `train`, instead of a bundled model; or one that an archive links to
    model_folder: Path | None = None  # linked models are looked for here, and beside their archive

    def __post_init__(self) -> None:
        _number("threads", self.threads, 1, 1024, whole=True)


@dataclass(frozen=True, kw_only=True)
class RegionOptions(RunOptions):
    roi: Path | None = None  # a vector layer, or a mask or weight raster
    roi_extent: Sequence[float] | None = None  # or xmin, ymin, xmax, ymax in the raster's CRS
    roi_layer: str | None = None  # which layer, if the file has several
    roi_field: str | None = None  # a numeric priority
    roi_buffer: float | None = None  # metres; map units if the raster has no CRS

    def __post_init__(self) -> None:
        super().__post_init__()
        _at_most_one(self, "roi", "roi_extent")
        _number("roi_buffer", self.roi_buffer, 0)
        _check_coordinates("roi_extent", self.roi_extent, 4)
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name.startswith("roi_") and value is not None and value is not False and not self.has_region:
                raise OptionError(f"{field.name} needs a region. Give roi or roi_extent.")

    @property
    def has_region(self) -> bool:
        return self.roi is not None or self.roi_extent is not None


@dataclass(frozen=True, kw_only=True)
class CompressOptions(RegionOptions):
    """At most one target; with none, the ratio is 10. With a region, at most one `roi_` target; by default 6 dB."""

    ratio: float | None = None  # raw bytes of the samples / bytes of the file
    bits: float | None = None  # of the whole file, per sample
    psnr: float | None = None  # dB, over valid samples, with their range as the peak
    max_error: Bounds | None = None  # in stored units; one value, or one for each band
    lossless: bool = False
    roi_gain: float | None = None  # dB more than the region would get without emphasis
    roi_psnr: float | None = None
    roi_max_error: Bounds | None = None
    roi_lossless: bool = False
    effort: str = "default"  # of lossy coding: fast, default or best
    link_model: bool = False  # leave `model` out of the archive, which then cannot be decoded without that file
    style: str = ""  # stored for QGIS: the XML of the source layer's renderer
    catalog: Path | None = None  # also add the archive to this catalog

    def __post_init__(self) -> None:
        super().__post_init__()
        _at_most_one(self, "ratio", "bits", "psnr", "max_error", "lossless")
        _at_most_one(self, "roi_gain", "roi_psnr", "roi_max_error", "roi_lossless")
        _choice("effort", self.effort, EFFORTS)
        _number("ratio", self.ratio, 1)
        _number("bits", self.bits, 0, 128, above=True)
        _number("roi_gain", self.roi_gain, 0, 60, above=True)
        for name in ("psnr", "roi_psnr"):
            _number(name, getattr(self, name), 0, 400, above=True)
        for name in ("max_error", "roi_max_error"):
            for bound in _listed(getattr(self, name)) if getattr(self, name) is not None else ():
                _number(name, math.nan if bound is None else bound, 0)
        if self.model is not None and (self.lossless or self.max_error is not None):
            raise OptionError("A trained model is for lossy coding. Leave it out for lossless or max_error.")
        if self.link_model and self.model is None:
            raise OptionError("link_model needs a model. Give one, or leave that out.")
        if self.roi_psnr is not None and self.max_error is not None:
            raise OptionError("roi_psnr does not go with max_error. Give the region a bound, a gain, or lossless.")


@dataclass(frozen=True, kw_only=True)
class BatchOptions(CompressOptions):
    scheduler: str | None = None  # the address of a Dask scheduler; by default, processes on this machine
    overwrite: bool = False  # replace archives that were made from other files or with other options


@dataclass(frozen=True, kw_only=True)
class DecompressOptions(RunOptions):
    window: Sequence[int] | None = None  # x, y, width, height in pixels at full resolution
    level: int = 0  # each level halves the width and the height
    salvage: bool = False  # mask damaged tiles instead of failing
    region_output: Path | None = None  # a GeoPackage for the archive's region of interest

    def __post_init__(self) -> None:
        super().__post_init__()
        _number("level", self.level, 0, 24, whole=True)
        _check_window(self.window)


@dataclass(frozen=True, kw_only=True)
class CompareOptions(RegionOptions):
    """Without a region of its own, the comparison takes the one stored in the archive, if any."""

    error_map: Path | None = None  # a GeoTIFF of each pixel's largest error
    report: Path | None = None  # an HTML page
    red: int | None = None  # band numbers for NDVI, if the raster does not name them
    nir: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _number("red", self.red, 1, whole=True)
        _number("nir", self.nir, 1, whole=True)


@dataclass(frozen=True, kw_only=True)
class ModelOptions(RunOptions):
    bands: Sequence[int] | None = None  # numbers from 1; for the bundled model, red, green and blue

    def __post_init__(self) -> None:
        super().__post_init__()
        for band in _listed(self.bands) if self.bands is not None else ():
            _number("A band", math.nan if band is None else band, 1, whole=True)


@dataclass(frozen=True, kw_only=True)
class PatchOptions(ModelOptions):
    patch: int | None = None  # pixels; by default the model's, which for the bundled one is 64
    bits: int | None = None  # by default 64, or all that the model has if one is named

    def __post_init__(self) -> None:
        super().__post_init__()
        _choice("bits", self.bits, CODE_LENGTHS)
        _number("patch", self.patch, 32, 512, whole=True)
        if self.patch is not None and self.patch % 8:
            raise OptionError(f"patch must be a multiple of 8, not {self.patch}.")


@dataclass(frozen=True, kw_only=True)
class IndexOptions(PatchOptions):
    """An existing catalog keeps its model, patch size and code length."""

    scheduler: str | None = None  # the address of a Dask scheduler; by default, this machine


@dataclass(frozen=True, kw_only=True)
class SearchOptions(ModelOptions):
    """The query is `query` or a part of it. A point, extent or features without it are looked up in the catalog."""

    query: Path | None = None  # a raster or an archive
    window: Sequence[int] | None = None  # pixels of `query`
    point: Sequence[float] | None = None
    extent: Sequence[float] | None = None
    features: Path | None = None  # a vector layer
    crs: str | None = None  # of point and extents; by default that of `query`, else longitude and latitude
    like: Sequence[Path | int] = ()  # further examples: images, vector layers, or the patch numbers of hits
    unlike: Sequence[Path | int] = ()
    within: Path | None = None  # polygons to search in
    within_extent: Sequence[float] | None = None
    k: int = 10
    codes_only: bool = False  # rank by Hamming distance alone
    output: Path | None = None  # a GeoPackage of the hits
    chips: Path | None = None  # a folder for the hits as GeoTIFFs

    def __post_init__(self) -> None:
        super().__post_init__()
        _at_most_one(self, "within", "within_extent")
        if not _at_most_one(self, "window", "point", "extent", "features") and not self.query and not self.like:
            raise OptionError("There is no query. Give an image, a point, an extent or features.")
        if self.window is not None and not self.query:
            raise OptionError("A window is in pixels of the query raster. Give query too.")
        if isinstance(self.like, (str, os.PathLike)) or isinstance(self.unlike, (str, os.PathLike)):
            raise OptionError("like and unlike are lists. Put a single example in one.")
        _check_window(self.window)
        _number("k", self.k, 1, 100_000, whole=True)
        for name, count in (("point", 2), ("extent", 4), ("within_extent", 4)):
            _check_coordinates(name, getattr(self, name), count)


@dataclass(frozen=True, kw_only=True)
class TrainOptions(PatchOptions):
    """Training starts from `model`, or from the bundled one as far as it fits."""

    minutes: float = 10.0
    steps: int | None = None  # stop after this many, if that comes first
    validation: float = 0.1  # the share of the examples that is held back
    labels: Path | None = None  # a table, or polygons
    field: str | None = None  # the polygons' class
    no_labels: bool = False  # ignore class folders
    from_scratch: bool = False
    activation: str = "greedy"
    combiner: str = "pcgrad"  # for hyperprior, "mgda" trains by MGDA instead of by λ
    size: str = "small"  # this and the rest are for codecs
    rate: float | None = None  # the bits a sample to train for; by default 0.5, or less for many bands
    trade_off: float | None = None  # or λ in bits a sample + λ × squared error, in units of the imagery's variance
    loss: str = "mse"
    context: str = "masked"
    spectral: str = "klt"  # this and the rest are for "combined"
    spatial: str = "wavelet"
    components: int | None = None  # the bands of the latent image
    frozen: bool = False  # keep the spectral stage as it is after its pre-training

    def __post_init__(self) -> None:
        super().__post_init__()
        _at_most_one(self, "labels", "no_labels")
        _at_most_one(self, "model", "from_scratch")
        _number("minutes", self.minutes, 0, above=True)
        _number("steps", self.steps, 1, whole=True)
        _number("validation", self.validation, 0, 0.5, above=True)
        _choice("activation", self.activation, ACTIVATIONS)
        _at_most_one(self, "rate", "trade_off")
        _number("rate", self.rate, 1e-3, 8)
        _number("trade_off", self.trade_off, 1e-2, 1e9)
        _number("components", self.components, 1, whole=True)
        names = "combiner", "size", "loss", "context", "spectral", "spatial"
        for name, choices in zip(names, (COMBINERS, SIZES, LOSSES, CONTEXTS, SPECTRAL_STAGES, SPATIAL_STAGES)):
            _choice(name, getattr(self, name), choices)

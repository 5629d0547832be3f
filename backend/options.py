"""Every option, defined and checked once. The command line, the worker and Processing only translate to these."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

from .checks import at_most_one, check_choice, check_coordinates, check_number, check_window, listed
from .errors import OptionError

DEFAULT_RATIO = 10.0
DEFAULT_GAIN = 6.0
EFFORTS = ("fast", "default", "best")
CODE_LENGTHS = (16, 32, 64, 128)
PATCHES = range(32, 513, 8)  # that a network takes
ACTIVATIONS = ("greedy", "sigmoid", "tanh", "softsign", "bihalf")
COMBINERS = ("pcgrad", "dwa", "mgda")
CODEC_RECIPES = (
    "adapt", "spectral-spatial", "combined", "hyperprior", "recurrent", "joint-hashing", "roi", "task-codec",
)  # fmt: skip
CLASSIFIER_RECIPES = ("classifier", "few-shot", "zero-shot", "task-steps")
RECIPES = ("hashing", *CODEC_RECIPES, *CLASSIFIER_RECIPES, "saliency", "enhancer")
AUTO = "auto"  # as `roi`: the region is predicted. A file of that name is "./auto".
GROUP_LIMIT = 64
SIZES = ("small", "paper")
LOSSES = ("mse", "ssim")
CONTEXTS = ("masked", "checkerboard")
SPECTRAL_STAGES = ("klt", "pixel", "pointwise", "pointwise-norm", "variational")
SPATIAL_STAGES = ("wavelet", "jpeg2000", "cnn", "hyperprior", "attention")
Path = str | os.PathLike[str]
Bounds = float | Sequence[float]
Options = TypeVar("Options")


def band_bounds(name: str, bounds: Bounds, bands: int) -> list[float]:
    """One bound for each band."""
    values = [float(bound) for bound in listed(bounds)]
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
        check_number("threads", self.threads, 1, 1024, whole=True)


@dataclass(frozen=True, kw_only=True)
class RegionOptions(RunOptions):
    roi: Path | None = None  # a vector layer, or a mask or weight raster; in `compress` also AUTO
    roi_extent: Sequence[float] | None = None  # or xmin, ymin, xmax, ymax in the raster's CRS
    roi_layer: str | None = None  # which layer, if the file has several
    roi_field: str | None = None  # a numeric priority
    roi_buffer: float | None = None  # metres; map units if the raster has no CRS

    def __post_init__(self) -> None:
        super().__post_init__()
        at_most_one(self, "roi", "roi_extent")
        check_number("roi_buffer", self.roi_buffer, 0)
        check_coordinates("roi_extent", self.roi_extent, 4)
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
    roi_model: Path | None = None  # from `train saliency`, for roi="auto"; it may be given as `model` instead
    region_output: Path | None = None  # a GeoPackage for the region, as the archive holds it
    effort: str = "default"  # of lossy coding: fast, default or best
    link_model: bool = False  # leave `model` out of the archive, which then cannot be decoded without that file
    style: str = ""  # stored for QGIS: the XML of the source layer's renderer
    catalog: Path | None = None  # also add the archive to this catalog

    def __post_init__(self) -> None:
        super().__post_init__()
        at_most_one(self, "ratio", "bits", "psnr", "max_error", "lossless")
        at_most_one(self, "roi_gain", "roi_psnr", "roi_max_error", "roi_lossless")
        check_choice("effort", self.effort, EFFORTS)
        check_number("ratio", self.ratio, 1)
        check_number("bits", self.bits, 0, 128, above=True)
        check_number("roi_gain", self.roi_gain, 0, 60, above=True)
        for name in ("psnr", "roi_psnr"):
            check_number(name, getattr(self, name), 0, 400, above=True)
        for name in ("max_error", "roi_max_error"):
            for bound in listed(getattr(self, name)) if getattr(self, name) is not None else ():
                check_number(name, math.nan if bound is None else bound, 0)
        if self.model is not None and (self.lossless or self.max_error is not None):
            raise OptionError("A trained model is for lossy coding. Leave it out for lossless or max_error.")
        if self.link_model and self.model is None:
            raise OptionError("link_model needs a model. Give one, or leave that out.")
        if self.roi == AUTO and not (self.roi_model or self.model):
            raise OptionError(
                "roi auto needs a model of what to look for. Train one with saliency, and give roi_model."
            )
        if self.roi == AUTO and (self.roi_layer or self.roi_field or self.roi_buffer):
            raise OptionError("A layer, a field and a buffer apply to vector regions. Leave them out for roi auto.")
        if self.roi_model is not None and self.roi != AUTO:
            raise OptionError("roi_model predicts the region. Set roi to auto, or leave the model out.")
        if self.region_output is not None and not self.has_region:
            raise OptionError("region_output needs a region. Give roi or roi_extent.")
        if self.roi_psnr is not None and self.max_error is not None:
            raise OptionError("roi_psnr does not go with max_error. Give the region a bound, a gain, or lossless.")

    def without_region(self) -> CompressOptions:
        return replace(self, **{f.name: f.default for f in fields(self) if f.name.startswith(("roi", "region"))})  # type: ignore[arg-type]


@dataclass(frozen=True, kw_only=True)
class BatchOptions(CompressOptions):
    scheduler: str | None = None  # the address of a Dask scheduler; by default, processes on this machine
    overwrite: bool = False  # replace archives that were made from other files or with other options

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.region_output is not None:
            raise OptionError("A batch has a region for each archive. Take region_output from decompress instead.")


@dataclass(frozen=True, kw_only=True)
class DecompressOptions(RunOptions):
    window: Sequence[int] | None = None  # x, y, width, height in pixels at full resolution
    level: int = 0  # each level halves the width and the height
    salvage: bool = False  # mask damaged tiles instead of failing
    region_output: Path | None = None  # a GeoPackage for the archive's region of interest
    enhance: bool = False  # invent plausible texture in lossy samples
    enhancer: Path | None = None  # from `train enhancer`, instead of the bundled one; or give it as `model`

    def __post_init__(self) -> None:
        super().__post_init__()
        at_most_one(self, "enhance", "salvage")
        if self.enhancer is not None and not self.enhance:
            raise OptionError("An enhancer is only used with enhance. Turn that on, or leave the enhancer out.")
        if self.enhance and self.level:
            raise OptionError("Enhancement works at full resolution only. Leave the level out.")
        check_number("level", self.level, 0, 24, whole=True)
        check_window(self.window)


@dataclass(frozen=True, kw_only=True)
class CompareOptions(RegionOptions):
    """Without a region of its own, the comparison takes the one stored in the archive, if any."""

    error_map: Path | None = None  # a GeoTIFF of each pixel's largest error
    report: Path | None = None  # an HTML page
    red: int | None = None  # band numbers for NDVI, if the raster does not name them
    nir: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.roi == AUTO:
            raise OptionError("compare predicts no region. Leave roi out to use the one in the archive.")
        check_number("red", self.red, 1, whole=True)
        check_number("nir", self.nir, 1, whole=True)


@dataclass(frozen=True, kw_only=True)
class ModelOptions(RunOptions):
    bands: Sequence[int] | None = None  # numbers from 1; for the bundled model, red, green and blue

    def __post_init__(self) -> None:
        super().__post_init__()
        for band in listed(self.bands) if self.bands is not None else ():
            check_number("A band", math.nan if band is None else band, 1, whole=True)


@dataclass(frozen=True, kw_only=True)
class PatchOptions(ModelOptions):
    patch: int | None = None  # pixels; by default the model's, which for the bundled one is 64
    bits: int | None = None  # by default 64, or all that the model has if one is named

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("bits", self.bits, CODE_LENGTHS)
        check_number("patch", self.patch, 32, 512, whole=True)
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
        at_most_one(self, "within", "within_extent")
        if not at_most_one(self, "window", "point", "extent", "features") and not self.query and not self.like:
            raise OptionError("There is no query. Give an image, a point, an extent or features.")
        if self.window is not None and not self.query:
            raise OptionError("A window is in pixels of the query raster. Give query too.")
        if isinstance(self.like, (str, os.PathLike)) or isinstance(self.unlike, (str, os.PathLike)):
            raise OptionError("like and unlike are lists. Put a single example in one.")
        check_window(self.window)
        check_number("k", self.k, 1, 100_000, whole=True)
        for name, count in (("point", 2), ("extent", 4), ("within_extent", 4)):
            check_coordinates(name, getattr(self, name), count)


@dataclass(frozen=True, kw_only=True)
class ClassifyOptions(ModelOptions):
    """The classes are those of `examples`, else of `attributes`, else of `model`, else of an archive's task codec."""

    examples: Path | None = None  # points or polygons, in any CRS
    layer: str | None = None  # which layer of them, if the file has several
    field: str | None = None  # their class; needless if it is the only field, or is called class or label
    attributes: Path | None = None  # a table of classes by attributes, for a zero-shot `model`
    patch: int | None = None  # pixels; by default the model's, or less if the examples are small or close
    raster_output: Path | None = None  # a GeoTIFF of the same result, with a pixel for each patch

    def __post_init__(self) -> None:
        super().__post_init__()
        at_most_one(self, "examples", "attributes")
        check_number("patch", self.patch, 4, 512, whole=True)
        if self.patch not in (None, 4, *range(8, 513, 8)):
            raise OptionError(f"patch must be 4 or a multiple of 8, not {self.patch}.")
        if (self.layer or self.field) and self.examples is None:
            raise OptionError("A layer and a field are those of the examples. Give examples too.")
        if self.attributes is not None and self.model is None:
            raise OptionError("A table of attributes needs a model that knows them. Train one with zero-shot.")


@dataclass(frozen=True, kw_only=True)
class TrainOptions(PatchOptions):
    """Training starts from `model`, or from the bundled one as far as it fits."""

    minutes: float = 10.0
    steps: int | None = None  # stop after this many, if that comes first
    validation: float = 0.1  # the share of the examples that is held back
    labels: Path | None = None  # a table, or polygons; for saliency, the region
    field: str | None = None  # the polygons' class
    no_labels: bool = False  # ignore class folders
    from_scratch: bool = False
    activation: str = "greedy"
    combiner: str = "pcgrad"  # for hyperprior, "mgda" trains by MGDA instead of by λ
    size: str = "small"
    rate: float | None = None  # the bits a sample to train for; each recipe has its default
    trade_off: float | None = None  # or λ in bits a sample + λ × squared error, in units of the imagery's variance
    loss: str = "mse"
    context: str = "masked"
    spectral: str = "klt"  # this and the next three are for "combined"
    spatial: str = "wavelet"
    components: int | None = None  # the bands of the latent image
    frozen: bool = False  # keep the spectral stage as it is after its pre-training
    attributes: Path | None = None  # zero-shot: a table of classes by attributes
    mcr: float | None = None  # few-shot and zero-shot: the weight of the MCR² loss; 0 turns it off
    groups: int = 1  # task-codec: its coding profiles
    decoder: bool = False  # task-codec: its archives also give a rough picture
    vgg: Path | None = None  # enhancer: a VGG's weights as safetensors, for the perceptual loss
    no_codebook: bool = False  # enhancer: stage III alone, without priors

    def __post_init__(self) -> None:
        super().__post_init__()
        at_most_one(self, "labels", "no_labels")
        at_most_one(self, "model", "from_scratch")
        check_number("minutes", self.minutes, 0, above=True)
        check_number("steps", self.steps, 1, whole=True)
        check_number("validation", self.validation, 0, 0.5, above=True)
        check_choice("activation", self.activation, ACTIVATIONS)
        at_most_one(self, "rate", "trade_off")
        check_number("rate", self.rate, 1e-3, 8)
        check_number("trade_off", self.trade_off, 1e-2, 1e9)
        check_number("components", self.components, 1, whole=True)
        check_number("mcr", self.mcr, 0, 100)
        check_number("groups", self.groups, 1, GROUP_LIMIT, whole=True)
        names = "combiner", "size", "loss", "context", "spectral", "spatial"
        for name, choices in zip(names, (COMBINERS, SIZES, LOSSES, CONTEXTS, SPECTRAL_STAGES, SPATIAL_STAGES)):
            check_choice(name, getattr(self, name), choices)

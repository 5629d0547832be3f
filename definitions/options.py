"""Every option, with its label, help, default and limits. The command, the API and Processing are derived from it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar, Union

from . import fields as f
from .errors import OptionError
from .fields import listed, option_set, options_of
from .registry import CODECS

DEFAULT_RATIO = 10.0
DEFAULT_GAIN = 6.0  # dB
AUTO = "auto"  # as `roi`: the region is predicted. A file of that name is "./auto".
DINOV2 = "dinov2"  # as `model`: the pretrained transformer. A folder of that name is "./dinov2".
OVERLAPS = {0.0: "None", 0.5: "Half", 0.75: "Three quarters"}
TARGETS = ("ratio", "bits", "psnr", "max_error", "max_relative_error", "lossless")
PATCHES = range(32, 513, 8)  # that a network takes
GROUP_LIMIT = 64
EFFORTS = {"fast": "Fast", "default": "Default", "best": "Best"}
BAND_STEPS = {"auto": "Shared by bands of one kind", "same": "The same for all bands", "own": "One for each band"}
TRANSFORMS = {"auto": "Logarithm for data that spans decades", "linear": "None", "log": "Logarithm"}
CODE_LENGTHS = {bits: str(bits) for bits in (16, 32, 64, 128)}
ACTIVATIONS = {"greedy": "Greedy", "sigmoid": "Sigmoid", "tanh": "Tanh", "softsign": "SoftSign", "bihalf": "Bi-half"}
COMBINERS = {"pcgrad": "PCGrad", "dwa": "DWA", "mgda": "MGDA (hyperprior)"}
SIZES = {"small": "Small", "paper": "As in the paper"}
CONTEXTS = {"masked": "Masked 5 × 5", "checkerboard": "Checkerboard (ELIC)"}
SPECTRAL_STAGES = {
    "klt": "KLT", "pixel": "1-D CNN on each pixel", "pointwise": "1 × 1 CNN",
    "pointwise-norm": "1 × 1 CNN with LayerNorm", "variational": "Variational",
}  # fmt: skip
SPATIAL_STAGES = {
    "wavelet": "Terrafold's wavelet codec", "jpeg2000": "JPEG 2000", "cnn": "Plain CNN", "hyperprior": "Hyperprior",
    "attention": "Attention hyperprior",
}  # fmt: skip
_SCHEDULER = "Dask scheduler", "Runs on that cluster, which must see the same paths or buckets.", "ADDRESS"
_DATASET = "Dataset", "Which raster of a product's archive; by default its first. Info lists them."
_SEARCH_MODELS = "Or dinov2, which is slower and downloads once; a folder with its weights; or one that you trained."
_REGION_OUTPUT = "Region of interest", "A GeoPackage to write the region to, as the archive holds it.", "GPKG"
Path = Union[str, os.PathLike[str]]
Bounds = Union[float, Sequence[float]]
Options = TypeVar("Options")


def band_bounds(name: str, bounds: Bounds, bands: int) -> list[float]:
    """One bound for each band."""
    values = [float(bound) for bound in listed(bounds)]
    if len(values) not in (1, bands):
        raise OptionError(f"{name} has {len(values)} values and the raster has {bands} bands. Give 1 or {bands}.")
    return values * (bands // len(values))


def build(kind: type[Options], options: Options | None, keywords: dict[str, Any]) -> Options:
    """`options` with `keywords` laid over it."""
    if unknown := sorted(set(keywords) - set(options_of(kind))):
        raise OptionError(f"There is no option {unknown[0]!r}. The options are {', '.join(options_of(kind))}.")
    return kind(**{**(vars(options) if options else {}), **keywords})


@option_set
class InfoOptions:
    """Nothing is decoded, so no other option applies."""

    dataset: str | None = f.text(*_DATASET)


@option_set
class RunOptions:
    """What every job takes."""

    threads: int | None = f.integer("Threads", "By default every core, or fewer if tiles are very deep.", 1, 1024)
    device: str = f.text("Device", "Where networks run: auto, cpu, or a torch device.", "DEVICE", "auto")
    model: Path | None = f.model_file("Linked model", "The model that an archive links to, if it lies elsewhere.")
    model_folder: Path | None = f.path("Folder of models", "Linked models are looked for here too.", "FOLDER")
    dataset: str | None = f.text(*_DATASET)

    def __post_init__(self) -> None:
        for name, option in options_of(self).items():
            if (value := getattr(self, name)) is not None:
                option.check(name, value)

    def _at_most_one(self, *names: str) -> list[str]:
        given = [name for name in names if getattr(self, name) is not None and getattr(self, name) is not False]
        if len(given) > 1:
            raise OptionError(f"{' and '.join(given)} contradict each other. Give only one of them.")
        return given


@option_set
class RegionOptions(RunOptions):
    """Where a region of interest lies."""

    roi: Path | None = f.path(
        "Region", "A vector layer, a CSV of points, or a mask or weight raster; auto predicts it."
    )
    roi_extent: Sequence[float] | None = f.coordinates("Region: extent", "A rectangle, in the raster's CRS.")
    roi_layer: str | None = f.text("Region: layer", "Which one, if the file has several.")
    roi_field: str | None = f.text("Priority field", "Larger values get more of the gain; zero is left out.")
    roi_buffer: float | None = f.number("Buffer around the features, in metres", "In map units if there is no CRS.", 0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._at_most_one("roi", "roi_extent")
        for name in options_of(self):
            if name.startswith(("roi_", "region_")) and self._at_most_one(name) and not self.has_region:
                raise OptionError(f"{name} needs a region. Give roi or roi_extent.")

    @property
    def has_region(self) -> bool:
        """Whether `roi` or `roi_extent` is given."""
        return self.roi is not None or self.roi_extent is not None


@option_set
class CompressOptions(RegionOptions):
    """At most one target; with none, the ratio is 10. With a region, at most one `roi_` target; by default 6 dB."""

    model: Path | None = f.model_file("Trained codec", "A codec or steps that you trained. The archive then holds it.")
    ratio: float | None = f.number("Compression ratio", "Uncompressed size over archive size; 10 without a target.", 1)
    bits: float | None = f.number(
        "Bits per sample", "Of the whole archive, for each pixel of each band.", 0, 128, above=True
    )
    psnr: float | None = f.number(
        "PSNR in dB", "Average quality; 45 is hard to tell from the original.", 0, 400, above=True
    )
    max_error: Bounds | None = f.per_band("Largest error", "In stored units. One value, or one for each band: 2,2,16.")
    max_relative_error: Bounds | None = f.per_band("Largest relative error", "Of every value: 0.01 is one per cent.")
    lossless: bool = f.flag("Lossless", "Every sample comes back exactly.")
    roi_gain: float | None = f.number(
        "In the region: gain in dB", "Over plain coding; by default 6.", 0, 60, above=True
    )
    roi_psnr: float | None = f.number(
        "In the region: PSNR in dB", "The least PSNR over the region.", 0, 400, above=True
    )
    roi_max_error: Bounds | None = f.per_band("In the region: largest error", "One value, or one for each band.")
    roi_lossless: bool = f.flag("In the region: lossless", "Every pixel that the region touches is kept exactly.")
    roi_model: Path | None = f.model_file("Region: predicted by a model", "A saliency model that you trained.")
    region_output: Path | None = f.path(*_REGION_OUTPUT)
    effort: str = f.choice("Effort", "More gives a smaller file or a better picture, slowly.", EFFORTS, "default")
    link_model: bool = f.flag("Leave the trained codec out of the archive", "Smaller, but decoding needs that file.")
    style: str = f.text("Style", "Stored for QGIS: the XML of the source layer's renderer.", "XML", "")
    catalog: Path | None = f.path("Also add to this catalog", "For search. It is made if it does not exist.", "GPKG")
    codec: str | None = f.choice("Lossy codec", "By default the model's, or else wavelet.", {n: n for n in CODECS})
    nodata: float | str | None = f.sample_value(
        "Nodata", "A value to keep exactly and tag as nodata. By default untagged fill is found; none finds none."
    )
    exact_bands: Sequence[int] | None = f.band_numbers(
        "Exact bands", "Numbers from 1, kept losslessly beside those that look like classes; with none, only they are."
    )
    band_steps: str = f.choice("Band steps", "Which lossy bands share a quantisation step.", BAND_STEPS, "auto")
    transform: str = f.choice("Transform", "In the logarithm, lossy errors follow the values.", TRANSFORMS, "auto")
    raster_only: bool = f.flag("Raster only", "Leave out the rest of the file. The source then has to be kept.")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._at_most_one(*TARGETS)
        self._at_most_one("roi_gain", "roi_psnr", "roi_max_error", "roi_lossless")
        if self.max_relative_error is not None and max(listed(self.max_relative_error), default=0) >= 1:
            raise OptionError("max_relative_error is a fraction below 1: 0.01 is one per cent.")
        if (self.model is not None or self.codec) and not self.is_lossy:
            raise OptionError("A trained model or a codec is for lossy coding. Leave it out for lossless or max_error.")
        if self.link_model and self.model is None:
            raise OptionError("link_model needs a model. Give one, or leave that out.")
        if self.roi == AUTO and not (self.roi_model or self.model):
            raise OptionError("roi auto needs a model of what to find. Train one with saliency, and give roi_model.")
        if self.roi == AUTO and (self.roi_layer or self.roi_field or self.roi_buffer):
            raise OptionError("A layer, a field and a buffer apply to vector regions. Leave them out for roi auto.")
        if self.roi_model is not None and self.roi != AUTO:
            raise OptionError("roi_model predicts the region. Set roi to auto, or leave the model out.")
        if self.roi_psnr is not None and (self.max_error is not None or self.max_relative_error is not None):
            raise OptionError("roi_psnr does not go with max_error. Give the region a bound, a gain, or lossless.")

    @property
    def is_lossy(self) -> bool:
        """Whether the target is a size or an average quality."""
        return not self.lossless and self.max_error is None and self.max_relative_error is None

    def without_region(self) -> CompressOptions:
        """The same, with every option of the region at its default."""
        options = options_of(self)
        of_region = [name for name in options if name.startswith(("roi", "region"))]
        return replace(self, **{name: options[name].default for name in of_region})


@option_set
class BatchOptions(CompressOptions):
    """Those of `compress`, for every file."""

    scheduler: str | None = f.text(*_SCHEDULER)
    overwrite: bool = f.flag("Overwrite", "Replace archives that were made from other files or with other options.")
    products: bool = f.flag("Products", "One archive for each download in the tree, with all of its files.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.region_output is not None:
            raise OptionError("A batch has a region for each archive. Take region_output from decompress instead.")


@option_set
class DecompressOptions(RunOptions):
    """By default, the whole raster at full resolution."""

    window: Sequence[int] | None = f.pixel_window("Window", "Column, row, width and height, at full resolution.")
    level: int = f.integer(
        "Overview level", "0 is full resolution. Each level halves the width and height.", 0, 24, default=0
    )
    salvage: bool = f.flag("Salvage a damaged archive", "Mask damaged tiles instead of failing.")
    region_output: Path | None = f.path(*_REGION_OUTPUT)
    enhance: bool = f.flag("Enhance (invents texture)", "For viewing, never for measurement. The output is marked.")
    enhancer: Path | None = f.model_file("Enhancer", "One that you trained, instead of the bundled RGB one.")
    original: bool = f.flag("Original", "The source in its own format, with its side files. No file is replaced.")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._at_most_one("enhance", "salvage")
        for name in ("window", "region_output", "enhance", "dataset") if self.original else ():
            self._at_most_one("original", name)
        if self.original and self.level:
            raise OptionError("The original comes back at full resolution only. Leave the level out.")
        if self.enhancer is not None and not self.enhance:
            raise OptionError("An enhancer is only used with enhance. Turn that on, or leave the enhancer out.")
        if self.enhance and self.level:
            raise OptionError("Enhancement works at full resolution only. Leave the level out.")


@option_set
class ServeOptions(RunOptions):
    """Without a dataset, every raster of a product is served."""

    port: int | None = f.integer("Port", "On this machine's loopback address. By default a free one.", 0, 65535)


@option_set
class VerifyOptions(RunOptions):
    """Without a source, only the archive's own checksums are tested."""

    against: Path | None = f.path("Source", "The original raster, or their folder. It is only read.", "SOURCE")


@option_set
class CompareOptions(RegionOptions):
    """Without a region of its own, the comparison takes the one stored in the archive, if any."""

    error_map: Path | None = f.path("Error map", "A GeoTIFF of each pixel's largest error over its bands.", "TIF")
    report: Path | None = f.path("Report", "One page with tables, plots and crops side by side.", "HTML")
    red: int | None = f.integer("Red band", "For NDVI, if the source does not name its bands.", 1)
    nir: int | None = f.integer("Near-infrared band", "For NDVI, if the source does not name its bands.", 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.roi == AUTO:
            raise OptionError("compare predicts no region. Leave roi out to use the one in the archive.")


@option_set
class ModelOptions(RunOptions):
    """Of the jobs that show rasters to a network."""

    model: Path | None = f.model_file("Model", "One that you trained. An existing catalog accepts only its own.")
    bands: Sequence[int] | None = f.per_band("Bands", "Numbers from 1: red, green, blue, and for search infrared.", int)


@option_set
class PatchOptions(ModelOptions):
    """Of the jobs that cut rasters into patches."""

    patch: int | None = f.integer("Patch size in pixels", "A multiple of 8. By default the model's, often 64.", 32, 512)
    bits: int | None = f.choice("Code length in bits", "By default 64, or all that a named model has.", CODE_LENGTHS)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.patch is not None and self.patch % 8:
            raise OptionError(f"patch must be a multiple of 8, not {self.patch}.")


@option_set
class IndexOptions(PatchOptions):
    """An existing catalog keeps its model, patch sizes, overlap and code length. Only `reindex` changes them."""

    model: Path | None = f.model_file("Model", f"By default the bundled one. {_SEARCH_MODELS}")
    patch_sizes: Sequence[int] | None = f.per_band("Several patch sizes", "Such as 32,64,128. Queries pick one.", int)
    overlap: float | None = f.choice("Overlap of patches", "Half finds small objects anywhere; 4 × the work.", OVERLAPS)
    scheduler: str | None = f.text(*_SCHEDULER)

    def __post_init__(self) -> None:
        super().__post_init__()
        for size in listed(() if self.patch_sizes is None else self.patch_sizes):
            if size not in PATCHES:
                raise OptionError(f"patch_sizes must be multiples of 8 from 32 to 512, not {size}.")


@option_set
class SearchOptions(ModelOptions):
    """The query is `query` or a part of it. A point, extent or features without it are looked up in the catalog."""

    query: Path | None = f.path("Query raster", "A raster or an archive. It need not be in the catalog.", "RASTER")
    window: Sequence[int] | None = f.pixel_window("Query window", "Column, row, width and height in the query raster.")
    point: Sequence[float] | None = f.coordinates("Query point", "The patch around it.", ("X", "Y"))
    extent: Sequence[float] | None = f.coordinates("Query extent", "The average of the patches in it.")
    features: Path | None = f.path("Query features", "The average of the places under a vector layer.")
    crs: str | None = f.text("CRS of coordinates", "By default the query's, or else longitude and latitude.", "CRS")
    like: Sequence[Path | int] = f.example_list("Further examples", "More of what you want: images, layers or hits.")
    unlike: Sequence[Path | int] = f.example_list("Counter-examples", "Places of a kind that you do not want.")
    within: Path | None = f.path("Area to search in", "Only patches whose centres lie in these polygons.")
    within_extent: Sequence[float] | None = f.coordinates("Extent to search in", "Only patches centred in it.")
    k: int = f.integer("Number of hits", "Hits that overlap count as one.", 1, 100_000, default=10)
    codes_only: bool = f.flag("Codes only", "Rank by Hamming distance alone, without the descriptors.")
    output: Path | None = f.path("Similar places", "A styled GeoPackage of the hits' footprints.", "GPKG")
    chips: Path | None = f.path("Chips", "A folder for each hit's pixels as a GeoTIFF.", "FOLDER")
    patch: int | None = f.integer(
        "Patch size in pixels", "One of the catalog's; by default as suits the query.", 32, 512
    )
    map: Path | None = f.path("Similarity map", "Of the whole catalog, styled: a GeoTIFF or a GeoPackage.", "FILE")
    threshold: float | None = f.number("Threshold", "The least similarity, 1 − distance, of the matching areas.", 0, 1)
    polygons: Path | None = f.path("Matching areas", "Polygons of all that reaches the threshold.", "GPKG")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.threshold is not None and not (self.map or self.polygons):
            raise OptionError("A threshold turns the similarity map into polygons. Give map or polygons too.")
        if self.codes_only and (self.map or self.polygons):
            raise OptionError("The similarity map is made from the descriptors. Leave codes_only out.")
        self._at_most_one("within", "within_extent")
        if not self._at_most_one("window", "point", "extent", "features") and not self.query and not self.like:
            raise OptionError("There is no query. Give an image, a point, an extent or features.")
        if self.window is not None and not self.query:
            raise OptionError("A window is in pixels of the query raster. Give query too.")


@option_set
class ClassifyOptions(ModelOptions):
    """The classes are those of `examples`, else of `attributes`, else of `model`, else of an archive's task codec."""

    model: Path | None = f.model_file("Model", "One with classes. With examples, any model's features, or dinov2.")
    examples: Path | None = f.path("Examples", "Points or polygons in any CRS. Five or more a class work best.")
    layer: str | None = f.text("Layer of the examples", "Which one, if the file has several.")
    field: str | None = f.text("Class field", "The field that names each example's class.")
    attributes: Path | None = f.path("Table of class attributes", "For a zero-shot model: a row a class.", "TABLE")
    patch: int | None = f.integer("Patch size in pixels", "4, or a multiple of 8. By default to suit the data.", 4, 512)
    raster_output: Path | None = f.path("Land cover raster", "A pixel a patch: its class and its confidence.", "TIF")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._at_most_one("examples", "attributes")
        if self.patch not in (None, 4, *range(8, 513, 8)):
            raise OptionError(f"patch must be 4 or a multiple of 8, not {self.patch}.")
        if (self.layer or self.field) and self.examples is None:
            raise OptionError("A layer and a field are those of the examples. Give examples too.")
        if self.attributes is not None and self.model is None:
            raise OptionError("A table of attributes needs a model that knows them. Train one with zero-shot.")


@option_set
class TrainOptions(PatchOptions):
    """Training starts from `model`, or from the bundled one as far as it fits. Each recipe takes only some options."""

    model: Path | None = f.model_file("Model to start from", "For joint hashing, the codec. For saliency, the guide.")
    minutes: float = f.number("Minutes", "How long to train for.", 0, above=True, default=10.0)
    steps: int | None = f.integer("Steps", "Stop after this many, if that comes first.", 1)
    validation: float = f.number(
        "Validation share", "Of the examples: they score, and never train.", 0, 0.5, above=True, default=0.1
    )
    labels: Path | None = f.path(
        "Labels", "A table of image names and labels, or polygons; for saliency, masks.", "TABLE"
    )
    field: str | None = f.text("Class field", "The field that names each polygon's class.")
    no_labels: bool = f.flag("Do not take folders for classes", "For imagery that is sorted for another reason.")
    from_scratch: bool = f.flag("Start from scratch", "Not from the bundled search model.")
    activation: str = f.choice("Activation", "Of the hash layer.", ACTIVATIONS, "greedy")
    combiner: str = f.choice("Combine losses by", "How conflicts between their gradients end.", COMBINERS, "pcgrad")
    size: str = f.choice("Size of the network", "The papers' sizes need a graphics card.", SIZES, "small")
    rate: float | None = f.number("Bits per sample to train for", "Each recipe has its default.", 1e-3, 8)
    trade_off: float | None = f.number("Or the weight λ of the distortion", "Larger means more bits.", 1e-2, 1e9)
    loss: str = f.choice("Distortion", "What a codec learns to keep low.", {"mse": "MSE", "ssim": "SSIM"}, "mse")
    context: str = f.choice("Context model", "Of the hyperprior.", CONTEXTS, "masked")
    spectral: str = f.choice("Spectral stage", "It reduces the bands.", SPECTRAL_STAGES, "klt")
    spatial: str = f.choice("Spatial stage", "It codes what the spectral stage leaves.", SPATIAL_STAGES, "wavelet")
    components: int | None = f.integer("Latent bands", "How many the spectral stage leaves.", 1)
    frozen: bool = f.flag("Freeze the spectral stage", "Keep it as its pre-training left it.")
    attributes: Path | None = f.path("Table of class attributes", "A row a class, a column an attribute.", "TABLE")
    mcr: float | None = f.number("Weight of the MCR² loss", "By default 0.03; 0 for none.", 0, 100)
    groups: int = f.integer("Coding profiles", "Each patch is coded with the cheapest.", 1, GROUP_LIMIT, default=1)
    decoder: bool = f.flag("Keep a rough picture", "Without it, archives can only be classified.")
    vgg: Path | None = f.model_file("VGG weights", "As safetensors, for the perceptual loss.")
    no_codebook: bool = f.flag("Leave out the codebook", "Train the last stage alone.")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._at_most_one("labels", "no_labels")
        self._at_most_one("model", "from_scratch")
        self._at_most_one("rate", "trade_off")

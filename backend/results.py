"""What jobs return. A PSNR is infinite where there is no error; in JSON that is null."""

from __future__ import annotations

import base64
import math
from dataclasses import asdict, dataclass, field, is_dataclass
from typing import Any


def as_json(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True)
class AreaQuality:
    """The quality inside or outside a region of interest."""

    psnr: float
    max_error: float
    samples: int


@dataclass(frozen=True)
class BandCoding:
    """What a band was taken for, and how it is coded.

    Attributes:
        band: Its number, from 1.
        kind: "measurement", "classes" or "alpha".
        fill: Untagged values that are kept exactly, and left out of the range and the errors.
        mode: "lossless", "bounded", "relative" or "lossy".
        bound: The largest error that is promised; a fraction if the mode is "relative"; None if it is lossy.
        transform: "linear" or "log".
        step_group: Lossy bands with the same number share a quantisation step.
    """

    band: int
    name: str
    kind: str
    fill: list[str]
    mode: str
    bound: float | None
    transform: str
    step_group: int | None

    @property
    def is_proportional(self) -> bool:
        """Whether its errors are in proportion to its values."""
        return self.mode == "relative" or self.transform == "log"


@dataclass(frozen=True)
class BandQuality(BandCoding):
    """A band's coding, and its errors in stored units.

    Attributes:
        spread: A standard deviation of the band that outliers do not move. An RMS error near it leaves no detail.
        max_relative_error: Under a relative bound.
        max_decibels: For a band in the logarithm: the largest error, as a ratio of powers.
        scale: Times this, an error is in physical units.
        unit: The name of those, if the band has one.
    """

    rmse: float
    max_error: float
    spread: float
    max_relative_error: float | None
    max_decibels: float | None
    scale: float = 1.0
    unit: str = ""


@dataclass(frozen=True)
class BandError:
    """How far a band's values are from the source's, in physical units: with the band's scale applied.

    Attributes:
        dataset: In a product, the name of its raster.
        band: Its number, from 1.
        unit: Empty if the band names none.
    """

    dataset: str
    band: int
    name: str
    unit: str
    max_error: float
    rmse: float


@dataclass(frozen=True)
class BandStatistics:
    """Of a band's decoded samples, in stored units, without nodata, NaN and what a mask hides.

    Attributes:
        deviation: The standard deviation.
    """

    samples: int
    minimum: float
    maximum: float
    mean: float
    deviation: float


@dataclass(frozen=True)
class DatasetInfo:
    """One raster of a product's archive.

    Attributes:
        name: What the `dataset` option takes.
        files: The product's files that it stands for.
    """

    name: str
    width: int
    height: int
    type: str
    band_names: list[str]
    files: list[str]
    bytes: int
    psnr: float
    max_error: float
    lossless: bool


@dataclass(frozen=True)
class DatasetQuality(DatasetInfo):
    """One raster of a product, with the errors of each band."""

    bands: list[BandQuality]


@dataclass(frozen=True)
class CompressResult:
    """What `compress` wrote, and the quality that it measured.

    For a product, `psnr` and `max_error` are the worst of its rasters, and `bands` and regions are of the first.

    Attributes:
        ratio: The raw size of the samples over the size of the file.
        bits: Of the whole file, for each sample.
        psnr: In dB, over valid samples, with their range as the peak.
        max_error: In stored units.
        target_met: False if a note says that the size or the quality of the region was missed.
        inside: The quality in the region of interest, if there is one.
        notes: What the user should know before deleting the original.
        source_bytes: What the source takes on disk; 0 if it is no file.
        kind: How the source comes back, as in `Verdict`.
        not_held: If the kind is "keep": what the source has and the archive lacks.
        files: Those of the source that the archive holds.
    """

    output: str
    bytes: int
    ratio: float
    bits: float
    psnr: float
    max_error: float
    lossless: bool
    target_met: bool
    inside: AreaQuality | None
    outside: AreaQuality | None
    notes: list[str]
    region_output: str | None = None
    bands: list[BandQuality] = field(default_factory=list)
    source_bytes: int = 0
    datasets: list[DatasetQuality] = field(default_factory=list)
    stored_files: list[str] = field(default_factory=list)
    kind: str = "keep"
    not_held: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Damage:
    """A tile that cannot be decoded.

    Attributes:
        window: Column, row, width and height.
    """

    tile: int
    window: tuple[int, int, int, int]
    cause: str
    dataset: str = ""


@dataclass(frozen=True)
class DecompressResult:
    """What `decompress` wrote.

    Attributes:
        enhanced: It holds invented texture.
        files: Those of a product, from its folder; or those of an original, from the folder that it is in.
        kind: How an original has come back: "identical", "equivalent" or "lossy", as in `Verdict`. Otherwise empty.
    """

    output: str
    bytes: int
    width: int
    height: int
    bands: int
    region_output: str | None
    damaged: list[Damage]
    notes: list[str]
    enhanced: bool = False
    files: list[str] = field(default_factory=list)
    kind: str = ""


@dataclass(frozen=True)
class Verdict:
    """An archive, held against its source.

    Attributes:
        ok: It keeps its promise, and lacks nothing of the source.
        promise: How its bands are coded, in words.
        max_error: As the archive states it.
        broken: How it fails that promise.
        not_held: What the source has and the archive lacks.
        files: Those of the source that the verdict covers.
        only_rasters: Always False: a verdict is on every byte of the source.
        kind: "identical": the source's own bytes come back. "equivalent": every value and all the rest, encoded anew.
            "lossy": the same but for the values. "keep": something is not held, or not shown to be.
        errors: Of each band that has any.
    """

    archive: str
    source: str
    ok: bool
    promise: list[str]
    lossless: bool
    max_error: float
    broken: list[str]
    not_held: list[str]
    files: list[str]
    notes: list[str]
    only_rasters: bool = False
    kind: str = "keep"
    errors: list[BandError] = field(default_factory=list)


@dataclass(frozen=True)
class VerifyResult:
    """Whether every tile of an archive decodes, and how it compares with its source.

    Attributes:
        problem: One line; empty if all is well.
        verdicts: One for each archive that was held against a source.
        failed: In a folder, the archives that are damaged or fail their verdict.
        left_out: In a folder of sources, the files that no archive holds.
    """

    ok: bool
    tiles: int
    damaged: list[Damage]
    problem: str
    verdicts: list[Verdict] = field(default_factory=list)
    failed: list[Failure] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class ArchiveInfo:
    """What an archive's header says. For a product, the raster is `dataset`, and sizes are those of the whole.

    Attributes:
        crs: WKT.
        transform: In GDAL's order.
        bounds: By band: 0 if lossless, None if lossy or within a relative bound.
        side_files: The endings of those that it stores; * stands for the raster's suffix.
        model_bytes: Of a trained model within the archive.
        linked_model: The name of a model file that it cannot be decoded without.
        has_picture: False for a task codec without a decoder.
        overviews: The levels that are stored for drawing.
        statistics: By band, for a raster of more than a few tiles. None for a band that has none.
        source: The name of the file or folder that it was made from. This and the next two are empty before format 3.
        source_bytes: What that took on disk.
        kind: How that comes back, as in `Verdict`.
        is_stored: The source's file is stored as it is, or transcoded, and not coded in tiles.
    """

    path: str
    format_version: int
    width: int
    height: int
    bands: int
    type: str
    crs: str
    transform: tuple[float, ...] | None
    nodata: list[str | None]
    band_names: list[str]
    band_roles: list[str]
    mask: str
    tile: int
    tiles: int
    bytes: int
    ratio: float
    bits: float
    psnr: float
    max_error: float
    lossless: bool
    bounds: list[float | None]
    has_region: bool
    region_psnr: float | None
    region_max_error: float | None
    models: list[str]
    model_bytes: int
    linked_model: str
    style: str
    has_picture: bool = True
    codings: list[BandCoding] = field(default_factory=list)
    side_files: list[str] = field(default_factory=list)
    product: str = ""
    sensor: str = ""
    dataset: str = ""
    datasets: list[DatasetInfo] = field(default_factory=list)
    stored_files: list[str] = field(default_factory=list)
    overviews: list[int] = field(default_factory=list)
    statistics: list[BandStatistics | None] = field(default_factory=list)
    source: str = ""
    source_bytes: int = 0
    kind: str = ""
    is_stored: bool = False


@dataclass(frozen=True)
class Metrics:
    """The errors of one band, or of all. A metric is None without valid samples, or if the area is too small for it.

    Attributes:
        bias: The mean of decoded − source.
        ssim: Structural similarity, at most 1.
        ms_ssim: The same over five scales.
    """

    samples: int
    psnr: float | None
    rmse: float | None
    max_error: float | None
    bias: float | None
    ssim: float | None
    ms_ssim: float | None


@dataclass(frozen=True)
class AreaMetrics(Metrics):
    """Metrics over all bands of an area, and for each band.

    Attributes:
        spectral_angle: Mean, in degrees.
    """

    spectral_angle: float | None = None
    ndvi_rmse: float | None = None
    ndvi_max_error: float | None = None
    bands: list[Metrics] = field(default_factory=list)


@dataclass(frozen=True)
class CompareResult(AreaMetrics):
    """How far a raster is from its source.

    Attributes:
        mask_mismatches: Samples that are valid in one raster only.
        spreads: By band, a standard deviation of the source that outliers do not move.
        datasets: For a product, the comparison of each raster by its name. The other fields are those of the first.
        differing_files: For a product, the files that differ or that only one side has.
    """

    mask_mismatches: int = 0
    inside: AreaMetrics | None = None
    outside: AreaMetrics | None = None
    error_map: str | None = None
    report: str | None = None
    notes: list[str] = field(default_factory=list)
    spreads: list[float] = field(default_factory=list)
    datasets: dict[str, CompareResult] = field(default_factory=dict)
    identical_files: int = 0
    differing_files: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Failure:
    """A file that was left out, and why."""

    source: str
    cause: str


@dataclass(frozen=True)
class BatchResult:
    """What `batch` wrote, skipped and failed on.

    Attributes:
        skipped: Files that an earlier run finished.
        problem: One line; empty if every file has its archive.
        left_out: The files and links of the folder that are in no archive.
        source_bytes: Of the files that the archives hold, those of earlier runs too.
        bytes: Of those archives.
    """

    output: str
    written: list[CompressResult]
    skipped: int
    failed: list[Failure]
    notes: list[str]
    problem: str
    left_out: list[str] = field(default_factory=list)
    source_bytes: int = 0
    bytes: int = 0


@dataclass(frozen=True)
class IndexResult:
    """What `index` changed in a catalog.

    Attributes:
        added: Files that are new or changed.
        patches: In the whole catalog.
    """

    catalog: str
    added: int
    unchanged: int
    removed: int
    new_patches: int
    patches: int
    failed: list[Failure]
    notes: list[str]


@dataclass(frozen=True)
class Hit:
    """A place that a search found.

    Attributes:
        window: Column, row, width and height in the source.
        distance: 0 to 2, between descriptors; or the Hamming distance, if only codes were asked for.
        patch: Its number in the catalog.
        footprint: WKT, in longitude and latitude.
        chip: Its GeoTIFF, if chips were asked for.
    """

    source: str
    window: tuple[int, int, int, int]
    distance: float
    rank: int
    hamming: int
    patch: int
    footprint: str | None
    chip: str | None = None


@dataclass(frozen=True)
class SearchResult:
    """The hits of a search, best first.

    Attributes:
        patch_size: That of the patches that were searched, in pixels.
        threshold: With a map or polygons: the one that was given, or else one that suits the map.
        areas: The number of polygons.
    """

    hits: list[Hit]
    output: str | None
    notes: list[str]
    patch_size: int = 0
    map: str | None = None
    polygons: str | None = None
    threshold: float | None = None
    areas: int | None = None


@dataclass(frozen=True)
class ClassifyResult:
    """The land-cover map that `classify` wrote.

    Attributes:
        classes: In a raster, the first has the value 1.
        counts: Of patches, by class.
        accuracy: On the examples, each predicted without itself; the mean over the classes.
    """

    output: str
    raster_output: str | None
    patch: int
    classes: list[str]
    counts: list[int]
    accuracy: float | None
    notes: list[str]


@dataclass(frozen=True)
class Trial:
    """A codec's rate and quality on the validation blocks."""

    codec: str
    bits: float
    psnr: float
    spectral_angle: float | None


@dataclass(frozen=True)
class TrainResult:
    """The model that `train` wrote, and its score.

    Attributes:
        score: Of `measure` on validation examples; for a codec, its loss, negated.
        measure: In words; empty for a codec.
        trials: Of a codec: it, the default and JPEG 2000, at each rate.
        points: MGDA's other models, from the highest rate down.
    """

    output: str
    examples: int
    classes: list[str]
    steps: int
    resumed: bool
    score: float
    starting_score: float
    notes: list[str]
    measure: str = ""
    trials: list[Trial] = field(default_factory=list)
    verdict: str = ""
    report: str | None = None
    points: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Fault:
    """Something wrong with an installation, and what to do."""

    problem: str
    remedy: str


@dataclass(frozen=True)
class DoctorResult:
    """The report on an installation.

    Attributes:
        facts: By section, then by name.
        problem: One line; empty if there is no fault.
    """

    facts: dict[str, dict[str, str]]
    faults: list[Fault]
    problem: str


@dataclass(frozen=True)
class Picture:
    """Bytes of red, green and blue, row by row."""

    width: int
    height: int
    rgb: bytes


@dataclass(frozen=True)
class Preview:
    """A crop before and after compression.

    Attributes:
        estimated_bytes: Of the whole raster.
        psnr: Of the area shown.
        decisions: What the bands were taken for, a line for each kind.
    """

    original: Picture
    decoded: Picture
    estimated_bytes: int
    ratio: float
    psnr: float
    max_error: float
    decisions: list[str] = field(default_factory=list)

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
    psnr: float
    max_error: float
    samples: int


@dataclass(frozen=True)
class CompressResult:
    output: str
    bytes: int
    ratio: float
    bits: float
    psnr: float
    max_error: float
    lossless: bool
    target_met: bool
    inside: AreaQuality | None  # of the region of interest
    outside: AreaQuality | None
    notes: list[str]
    region_output: str | None = None


@dataclass(frozen=True)
class Damage:
    tile: int
    window: tuple[int, int, int, int]
    cause: str


@dataclass(frozen=True)
class DecompressResult:
    output: str
    bytes: int
    width: int
    height: int
    bands: int
    region_output: str | None
    damaged: list[Damage]
    notes: list[str]
    enhanced: bool = False  # it holds invented texture


@dataclass(frozen=True)
class VerifyResult:
    ok: bool
    tiles: int
    damaged: list[Damage]
    problem: str  # one line; empty if all is well


@dataclass(frozen=True)
class ArchiveInfo:
    path: str
    format_version: int
    width: int
    height: int
    bands: int
    type: str
    crs: str  # WKT
    transform: tuple[float, ...] | None  # in GDAL's order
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
    bounds: list[float | None]  # by band: 0 if lossless, None if lossy
    has_region: bool
    region_psnr: float | None
    region_max_error: float | None
    models: list[str]
    model_bytes: int  # of a trained model within the archive
    linked_model: str  # or the name of the file that it cannot be decoded without
    style: str
    has_picture: bool = True  # False for a task codec without a decoder


@dataclass(frozen=True)
class Metrics:
    """None where a metric is not defined: no valid samples, or too small an area for its window."""

    samples: int
    psnr: float | None
    rmse: float | None
    max_error: float | None
    bias: float | None
    ssim: float | None
    ms_ssim: float | None


@dataclass(frozen=True)
class AreaMetrics(Metrics):
    spectral_angle: float | None = None  # mean, in degrees
    ndvi_rmse: float | None = None
    ndvi_max_error: float | None = None
    bands: list[Metrics] = field(default_factory=list)


@dataclass(frozen=True)
class CompareResult(AreaMetrics):
    mask_mismatches: int = 0  # samples that are valid in one raster only
    inside: AreaMetrics | None = None
    outside: AreaMetrics | None = None
    error_map: str | None = None
    report: str | None = None
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Failure:
    source: str
    cause: str


@dataclass(frozen=True)
class BatchResult:
    output: str
    written: list[CompressResult]
    skipped: int  # files that an earlier run finished
    failed: list[Failure]
    notes: list[str]
    problem: str  # one line; empty if every file has its archive


@dataclass(frozen=True)
class IndexResult:
    catalog: str
    added: int  # files that are new or changed
    unchanged: int
    removed: int
    new_patches: int
    patches: int  # in the whole catalog
    failed: list[Failure]
    notes: list[str]


@dataclass(frozen=True)
class Hit:
    source: str
    window: tuple[int, int, int, int]
    distance: float  # 0 to 2, between descriptors; or the Hamming distance, if only codes were asked for
    rank: int
    hamming: int
    patch: int  # its number in the catalog
    footprint: str | None  # WKT, in longitude and latitude
    chip: str | None = None


@dataclass(frozen=True)
class SearchResult:
    hits: list[Hit]
    output: str | None
    notes: list[str]


@dataclass(frozen=True)
class ClassifyResult:
    output: str
    raster_output: str | None
    patch: int
    classes: list[str]  # in a raster, the first has the value 1
    counts: list[int]  # of patches, by class
    accuracy: float | None  # on the examples, each predicted without itself; the mean over the classes
    notes: list[str]


@dataclass(frozen=True)
class Trial:
    codec: str
    bits: float
    psnr: float
    spectral_angle: float | None


@dataclass(frozen=True)
class TrainResult:
    output: str
    examples: int
    classes: list[str]
    steps: int
    resumed: bool
    score: float  # of `measure` on held-back examples; for a codec, its loss, negated
    starting_score: float
    notes: list[str]
    measure: str = ""  # in words; empty for a codec
    trials: list[Trial] = field(default_factory=list)  # this and the rest are of codecs
    verdict: str = ""
    report: str | None = None
    points: list[str] = field(default_factory=list)  # MGDA's other models, from the highest rate down


@dataclass(frozen=True)
class Fault:
    problem: str
    remedy: str


@dataclass(frozen=True)
class DoctorResult:
    facts: dict[str, dict[str, str]]  # by section, then by name
    faults: list[Fault]
    problem: str  # one line; empty if there is no fault


@dataclass(frozen=True)
class Picture:
    width: int
    height: int
    rgb: bytes


@dataclass(frozen=True)
class Preview:
    original: Picture
    decoded: Picture
    estimated_bytes: int  # of the whole raster
    ratio: float
    psnr: float  # of the area shown
    max_error: float

"""The one door to the backend. Options are keywords, or an options object; see `options` for their meaning.

`progress(share, stage)` is called between tiles, and may raise `Cancelled` to stop the job. Each job is imported
when it is first used, so that quick ones do not wait for the libraries of the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .addon import require_torch
from .errors import (  # noqa: F401  (the package passes them on)
    AddOnError,
    ArchiveError,
    Cancelled,
    CatalogError,
    ClusterError,
    DataError,
    ModelError,
    OptionError,
    OutputError,
    RasterError,
    TerrafoldError,
)
from .fallback import with_cpu_fallback
from .options import (
    BatchOptions,
    ClassifyOptions,
    CompareOptions,
    CompressOptions,
    DecompressOptions,
    IndexOptions,
    Path,
    RunOptions,
    SearchOptions,
    TrainOptions,
    build,
)
from .parallel import Progress, no_progress
from .results import (
    ArchiveInfo,
    BatchResult,
    ClassifyResult,
    CompareResult,
    CompressResult,
    DecompressResult,
    DoctorResult,
    IndexResult,
    Picture,
    Preview,
    SearchResult,
    TrainResult,
    VerifyResult,
)

if TYPE_CHECKING:
    from .archive.reader import Archive


def compress(
    source: Path,
    output: Path,
    options: CompressOptions | None = None,
    *,
    progress: Progress | None = None,
    **keywords: Any,
) -> CompressResult:
    """Write the raster `source` as the archive `output`, and report the size and quality achieved."""
    checked = build(CompressOptions, options, keywords)
    from .jobs import compress as job

    return with_cpu_fallback(lambda run: job.compress(source, output, run, progress or no_progress), checked)


def batch(
    folder: Path,
    output: Path,
    options: BatchOptions | None = None,
    *,
    progress: Progress | None = None,
    **keywords: Any,
) -> BatchResult:
    """Compress every raster under `folder` into the folder `output`. Finished files are skipped, bad ones listed."""
    checked = build(BatchOptions, options, keywords)
    from .jobs import batch as job

    return with_cpu_fallback(lambda run: job.batch(folder, output, run, progress or no_progress), checked)


def decompress(
    source: Path,
    output: Path,
    options: DecompressOptions | None = None,
    *,
    progress: Progress | None = None,
    **keywords: Any,
) -> DecompressResult:
    """Write the archive `source`, or a window or an overview of it, as the GeoTIFF `output`."""
    checked = build(DecompressOptions, options, keywords)
    from .jobs import decompress as job

    return with_cpu_fallback(lambda run: job.decompress(source, output, run, progress or no_progress), checked)


def verify(source: Path, *, progress: Progress | None = None, **keywords: Any) -> VerifyResult:
    """Decode every tile and check it. Damaged tiles are listed; a file that cannot be opened raises."""
    checked = build(RunOptions, None, keywords)
    from .jobs import decompress as job

    return with_cpu_fallback(lambda run: job.verify(source, run, progress or no_progress), checked)


def compare(
    source: Path,
    other: Path,
    options: CompareOptions | None = None,
    *,
    progress: Progress | None = None,
    **keywords: Any,
) -> CompareResult:
    """Measure `other`, an archive or any raster on the same grid, against `source`."""
    checked = build(CompareOptions, options, keywords)
    from .jobs import compare as job

    return with_cpu_fallback(lambda run: job.compare(source, other, run, progress or no_progress), checked)


def index(
    catalog: Path,
    paths: Path | Sequence[Path],
    options: IndexOptions | None = None,
    *,
    progress: Progress | None = None,
    **keywords: Any,
) -> IndexResult:
    """Add rasters, archives or folders of them to a catalog, which is made if it does not exist."""
    checked = build(IndexOptions, options, keywords)
    require_torch("Search")
    from .jobs import index as job

    return with_cpu_fallback(lambda run: job.index(catalog, paths, run, progress or no_progress), checked)


def search(
    catalog: Path, options: SearchOptions | None = None, *, progress: Progress | None = None, **keywords: Any
) -> SearchResult:
    """Find the patches of a catalog that are most like a query, best first."""
    checked = build(SearchOptions, options, keywords)
    require_torch("Search")
    from .jobs import search as job

    return with_cpu_fallback(lambda run: job.search(catalog, run, progress or no_progress), checked)


def classify(
    source: Path,
    output: Path,
    options: ClassifyOptions | None = None,
    *,
    progress: Progress | None = None,
    **keywords: Any,
) -> ClassifyResult:
    """Write the class and confidence of each patch of an archive or a raster, as a GeoPackage or a GeoTIFF."""
    checked = build(ClassifyOptions, options, keywords)
    require_torch("Classification")
    from .jobs import classify as job

    return with_cpu_fallback(lambda run: job.classify(source, output, run, progress or no_progress), checked)


def train(
    recipe: str,
    data: Path | Sequence[Path],
    output: Path,
    options: TrainOptions | None = None,
    *,
    progress: Progress | None = None,
    **keywords: Any,
) -> TrainResult:
    """Train a model on your own imagery. A run that was interrupted goes on from its checkpoint."""
    checked = build(TrainOptions, options, keywords)
    require_torch("Training")
    from .jobs import train as job

    return with_cpu_fallback(lambda run: job.train(recipe, data, output, run, progress or no_progress), checked)


def info(source: Path) -> ArchiveInfo:
    """Describe an archive from its header."""
    from .jobs import info as job

    return job.info(source)


def doctor() -> DoctorResult:
    """Report this installation's versions, devices, drivers and paths, with a remedy for each fault."""
    from .jobs import doctor as job

    return job.doctor()


def open_archive(source: Path, **keywords: Any) -> Archive:
    """An archive to read arrays from: `with open_archive(path) as archive: archive.read(window, level)`."""
    checked = build(RunOptions, None, keywords)
    from .archive.reader import Archive

    return Archive(source, checked)


# What follows serves the plugin's dialogs and layers, and is not for scripts.


def preview(source: Path, window: Sequence[int], *, progress: Progress, **keywords: Any) -> Preview:
    from .jobs import viewing

    return viewing.preview(source, window, build(CompressOptions, None, keywords), progress)


def thumbnails(
    places: Sequence[tuple[str, Sequence[int]]], *, progress: Progress, **keywords: Any
) -> list[Picture | None]:
    from .jobs import viewing

    return with_cpu_fallback(lambda run: viewing.thumbnails(places, run, progress), build(RunOptions, None, keywords))


def view(
    source: str, window: Sequence[int], level: int, band: int, kind: str, *, progress: Progress, **keywords: Any
) -> bytes:
    from .jobs import viewing

    checked = build(RunOptions, None, keywords)
    return with_cpu_fallback(lambda run: viewing.view(source, window, level, band, kind, run, progress), checked)

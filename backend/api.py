"""The one door to the backend. Options are keywords, or an options object; see `options` for their meaning.

`progress(share, stage)` is called between tiles, and may raise `Cancelled` to stop the job. Each job is imported
when it is first used, so that quick ones do not wait for the libraries of the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .errors import (  # noqa: F401  (the package passes them on)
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

    return job.compress(source, output, checked, progress or no_progress)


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

    return job.batch(folder, output, checked, progress or no_progress)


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

    return job.decompress(source, output, checked, progress or no_progress)


def verify(source: Path, *, progress: Progress | None = None, **keywords: Any) -> VerifyResult:
    """Decode every tile and check it. Damaged tiles are listed; a file that cannot be opened raises."""
    checked = build(RunOptions, None, keywords)
    from .jobs import decompress as job

    return job.verify(source, checked, progress or no_progress)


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

    return job.compare(source, other, checked, progress or no_progress)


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
    from .jobs import index as job

    return job.index(catalog, paths, checked, progress or no_progress)


def search(
    catalog: Path, options: SearchOptions | None = None, *, progress: Progress | None = None, **keywords: Any
) -> SearchResult:
    """Find the patches of a catalog that are most like a query, best first."""
    checked = build(SearchOptions, options, keywords)
    from .jobs import search as job

    return job.search(catalog, checked, progress or no_progress)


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
    from .jobs import classify as job

    return job.classify(source, output, checked, progress or no_progress)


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
    from .jobs import train as job

    return job.train(recipe, data, output, checked, progress or no_progress)


def info(source: Path) -> ArchiveInfo:
    """Describe an archive from its header."""
    from .jobs import info as job

    return job.info(source)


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

    return viewing.thumbnails(places, build(RunOptions, None, keywords), progress)


def view(
    source: str, window: Sequence[int], level: int, band: int, kind: str, *, progress: Progress, **keywords: Any
) -> bytes:
    from .jobs import viewing

    return viewing.view(source, window, level, band, kind, build(RunOptions, None, keywords), progress)


def selftest(*, progress: Progress) -> str:
    from . import selftest as job

    return job.selftest(progress)

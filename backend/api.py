"""The one door to the backend. Options are keywords, or an options object; see `options` for their meaning.

`progress(share, stage)` is called between tiles, and may raise `Cancelled` to stop the job. Each job is imported
when it is first used, so that quick ones do not wait for the libraries of the others.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .errors import ArchiveError, Cancelled, OptionError, OutputError, RasterError, TerrafoldError
from .options import CompareOptions, CompressOptions, DecompressOptions, Path, RunOptions, build
from .parallel import Progress, no_progress
from .results import ArchiveInfo, CompareResult, CompressResult, DecompressResult, VerifyResult

if TYPE_CHECKING:
    from .archive.reader import Archive

__all__ = [
    "ArchiveError",
    "Cancelled",
    "CompareOptions",
    "CompressOptions",
    "DecompressOptions",
    "OptionError",
    "OutputError",
    "RasterError",
    "TerrafoldError",
    "compare",
    "compress",
    "decompress",
    "info",
    "open_archive",
    "verify",
]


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


def info(source: Path) -> ArchiveInfo:
    """Describe an archive from its header."""
    from .jobs import info as job

    return job.info(source)


def open_archive(source: Path, **keywords: Any) -> Archive:
    """An archive to read arrays from: `with open_archive(path) as archive: archive.read(window, level)`."""
    checked = build(RunOptions, None, keywords)
    from .archive.reader import Archive

    return Archive(source, threads=checked.threads, device=checked.device)

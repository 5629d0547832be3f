"""One source of a batch, from fetching it to storing its archive. It can run on a machine that shares no disk."""

from __future__ import annotations

import glob
import posixpath
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ...definitions.errors import Cancelled, OptionError, TerrafoldError
from ...definitions.location import Location, without_credentials
from ...definitions.options import CompressOptions
from ..archive.journal import JournalEntry
from ..batching.failure import Failure
from ..batching.outputs import write_receipt
from ..batching.plan import FILES
from ..batching.sources import Download, States
from ..fallback import with_cpu_fallback
from ..output import writing
from ..parallel import Progress, no_progress
from ..products.coverage import file_states, source_files
from ..products.opening import find_product
from ..raster.recognition import rasters_among
from ..remote.transfer import download_all, renamed, scratch_folder, upload
from .compress_result import CompressResult

SENT_BYTES = 64 << 20  # of a region or a model that goes along with each task
OptionFiles = dict[str, dict[str, bytes]]  # by option, then by name


class Task(NamedTuple):
    """All that a worker needs to compress one source. It is pickled, so it holds no open file."""

    source: str
    outputs: str  # the folder, or its URL
    entry: JournalEntry
    options: CompressOptions
    is_whole: bool  # if it is a product, all of it is taken
    download: Download | None
    option_files: OptionFiles
    urls: list[str]  # with any credentials


class Written(NamedTuple):
    """A finished archive, and the state of each source file that it holds in full."""

    result: CompressResult
    holds: States


def option_files(options: CompressOptions) -> OptionFiles:
    """The region and the models, with the other files of their names, as a shapefile has."""
    found: OptionFiles = {}
    for option in FILES:
        path = getattr(options, option)
        if isinstance(path, Path) and path.is_file():
            files = [file for file in path.parent.glob(f"{glob.escape(path.stem)}.*") if file.is_file()]
            try:
                if sum(file.stat().st_size for file in files) <= SENT_BYTES:  # or else workers need the same path
                    found[option] = {file.name: file.read_bytes() for file in {path, *files}}
            except OSError as error:
                raise OptionError(f"Cannot read {error.filename}: {error.strerror}.") from error
    return found


def _with_own_files(task: Task, stack: ExitStack) -> CompressOptions:
    paths: dict[str, Any] = {}
    for option, files in task.option_files.items():
        named = Path(getattr(task.options, option))
        folder = stack.enter_context(scratch_folder(str(named.parent)))
        with writing(folder):
            for name, content in files.items():
                (folder / name).write_bytes(content)
        paths[option] = folder / named.name
    return replace(task.options, **paths)


def _compress(source: Path, output: Path, options: CompressOptions, is_whole: bool, progress: Progress) -> Written:
    from .compress import compress
    from .compress_raster import compress_raster

    with writing(output):
        output.parent.mkdir(parents=True, exist_ok=True)
    job = compress if is_whole else compress_raster
    states = file_states(source, source_files(source, is_whole))  # before they are read, in case they change meanwhile
    result = with_cpu_fallback(lambda own: job(source, output, own, progress), options)
    held = file_states(source, list(map(Path, result.files)))
    holds = {name: state for name, state in states.items() if name in held}
    return Written(result, holds)


def _run(task: Task, stack: ExitStack, progress: Progress) -> Written | None:
    source = Path(task.source)
    output = Path(task.outputs, task.entry.output)
    stand_ins = []
    if download := task.download:
        folder = stack.enter_context(scratch_folder(download.parent))
        download_all(download.parent, download.files, folder)
        source = folder / posixpath.basename(task.source)
        stand_ins = [(folder, download.parent)]
        if download.is_doubtful and not (rasters_among([str(source)]) or (task.is_whole and find_product(source))):
            return None
    if url := Location(task.outputs).child(task.entry.output).url:
        parent = posixpath.dirname(url)
        output_folder = stack.enter_context(scratch_folder(parent))
        stand_ins.append((output_folder, parent))
        output = output_folder / posixpath.basename(url)
    options = _with_own_files(task, stack)
    result, holds = _compress(source, output, options, is_whole=task.is_whole, progress=progress)
    if download:
        holds = {name: state for name, state in download.files.items() if name in holds}
    if url:
        write_receipt(task.outputs, replace(task.entry, holds=holds))
        upload(output, url)
    for stand_in in stand_ins:
        result = renamed(result, *stand_in)
    return Written(result, holds)


def run_task(task: Task, progress: Progress = no_progress) -> Written | Failure | None:
    """None if the source turns out to be no raster."""
    for url in task.urls:
        without_credentials(url)  # so that this process knows them
    try:
        with ExitStack() as stack:
            return _run(task, stack, progress)
    except Cancelled:
        raise
    except TerrafoldError as error:
        return Failure(task.source, str(error))
    except Exception as error:  # one file must not cost the others their night's run
        return Failure(task.source, f"Cannot compress {task.source}: {error!r}.")

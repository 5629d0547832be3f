"""Compress every raster of a folder into another, file by file on many processes or machines."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator
from contextlib import closing
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from ...definitions.errors import ArchiveError, Cancelled, OptionError, TerrafoldError
from ...definitions.options import AUTO, BatchOptions, CompressOptions
from ...definitions.options import Path as PathLike
from ..addon import require_torch
from ..archive.container import Container
from ..archive.journal import NAME, Journal, JournalEntry, state_of
from ..executors import WorkerLostError, process_count, spread
from ..fallback import with_cpu_fallback
from ..output import checked_catalog, writing
from ..parallel import Progress, no_progress, thread_count
from ..products.coverage import file_states, files_left_out, held_files, left_out_note
from ..products.finding import sources_in
from ..products.opening import find_product
from ..raster.finding import rasters_in
from ..raster.side_files import named_after, side_files
from ..results import BatchResult, CompressResult, Failure

SINGLE_SUFFIXES = (".tif", ".tiff", ".jp2", ".jpg", ".png", ".tfold")  # not worth opening again for a hint
FILES = ("roi", "model", "roi_model")  # the options that name one


class _Task(NamedTuple):
    source: Path
    output: Path
    options: CompressOptions
    is_whole: bool  # if it is a product, all of it is taken


class _Written(NamedTuple):
    result: CompressResult
    holds: dict[str, list[int]]


def _compress(task: _Task, progress: Progress = no_progress) -> _Written | Failure:
    from .compress import compress, compress_raster

    try:
        with writing(task.output):
            task.output.parent.mkdir(parents=True, exist_ok=True)
        beside = {file: file_states(task.source, [file]) for file in side_files(task.source)}
        job = compress if task.is_whole else compress_raster
        # Before they are read, in case they change meanwhile.
        holds = file_states(task.source, held_files(task.source, task.is_whole))
        result = with_cpu_fallback(lambda options: job(task.source, task.output, options, progress), task.options)
        with closing(Container(str(task.output))) as container:
            for entry in container.contents.files if container.contents.product else ():
                holds |= beside.get(task.source.with_name(Path(entry.name).name), {})
            for stored in container.files():
                holds |= beside.get(named_after(task.source, stored.entry.name), {})
        return _Written(result, holds)
    except Cancelled:
        raise
    except TerrafoldError as error:
        return Failure(str(task.source), str(error))
    except Exception as error:  # one file must not cost the others their night's run
        return Failure(str(task.source), f"Cannot compress {task.source}: {error!r}.")


def _settings(options: CompressOptions) -> str:
    """A digest of what shapes an archive. Defaults are left out, so that a later release's new options change none."""
    chosen = {
        field.name: repr(state_of(Path(value)) if field.name in FILES and value != AUTO else _plain(value))
        for field in fields(options)
        if field.name not in ("threads", "device", "model_folder", "dataset")
        and _plain(value := getattr(options, field.name)) != field.default
    }
    return hashlib.sha256(repr(sorted(chosen.items())).encode()).hexdigest()[:16]


def _plain(value: object) -> object:
    """The same for 10, 10.0 and [10]."""
    if isinstance(value, (bool, str, os.PathLike)) or value is None:
        return value
    numbers = [float(part) for part in value] if hasattr(value, "__iter__") else [float(value)]  # type: ignore[arg-type]
    return numbers[0] if len(numbers) == 1 else numbers


def _is_whole(path: Path) -> bool:
    try:
        Container(str(path)).close()
    except ArchiveError:
        return False
    return True


class _Plan:
    """Sorts sources into those that are finished, those to do, and those whose archive must not be replaced."""

    def __init__(self, folder: Path, target: Path, sources: list[Path], settings: str, overwrite: bool) -> None:
        self.journal = Journal(target)
        self.to_do: dict[Path, JournalEntry] = {}
        self.finished: dict[Path, JournalEntry] = {}
        self.refused: list[Failure] = []
        taken = {entry.output.casefold() for entry in self.journal.entries.values()}
        for source in sources:
            name = source.relative_to(folder)
            before, named = self.journal.entries.get(name.as_posix()), name if name.name else Path(folder.name)
            short, long = (
                named.with_suffix(".tfold").as_posix(),
                f"{named.as_posix()}.tfold",
            )  # the second for a.jp2 beside a.tif
            output = before.output if before and before.output in (short, long) else None
            output = output or (long if short.casefold() in taken else short)
            taken.add(output.casefold())
            now = JournalEntry(name.as_posix(), output, state_of(source), settings, state_of(target / output))
            same = before is not None and replace(before, replaces=now.replaces) == now
            if before and same and now.replaces != before.replaces and _is_whole(target / output):
                self.finished[source] = before
            elif now.replaces and not (same or overwrite):
                cause = (
                    f"{target / output} exists, and is not known to hold {source} as it is now, with these options. "
                    "Give another folder, or the overwrite option."
                )
                self.refused.append(Failure(str(source), cause))
            else:
                self.to_do[source] = now


def _run(
    tasks: Iterator[_Task], count: int, options: BatchOptions, progress: Progress
) -> Iterator[tuple[_Task, _Written | Failure | WorkerLostError]]:
    processes, done = process_count(options.threads, count), 0
    if processes == 1 and not options.scheduler:
        for done, task in enumerate(tasks):
            yield task, _compress(task, lambda share, _, done=done: progress((done + share) / count, "Compressing"))  # type: ignore[misc]
        return
    # A cluster's workers run as many tasks as they have threads.
    threads = (options.threads or 1) if options.scheduler else thread_count(options.threads, 1) // processes
    shared = (task._replace(options=replace(task.options, threads=threads)) for task in tasks)
    outcomes = spread(_compress, shared, options.scheduler or processes, lambda: progress(done / count, "Compressing"))
    with closing(outcomes):  # type: ignore[type-var]
        for outcome in outcomes:
            done += 1
            yield outcome


def _products_in(folder: Path) -> list[Path]:
    return [path for path in sources_in(folder) if path.suffix.lower() not in SINGLE_SUFFIXES and find_product(path)]


def batch(folder_path: PathLike, output_path: PathLike, options: BatchOptions, progress: Progress) -> BatchResult:
    folder, target = Path(folder_path).resolve(), Path(output_path).resolve()
    if not folder.is_dir():
        raise OptionError(f"{folder_path} is not a folder. Give a folder of rasters, or use compress for one file.")
    if options.catalog is not None:
        require_torch("A catalog")
    each = CompressOptions(**{field.name: getattr(options, field.name) for field in fields(CompressOptions)})
    files: dict[str, Any] = {
        name: Path(v).resolve() for name in FILES if (v := getattr(each, name)) not in (None, AUTO)
    }
    each = replace(each, catalog=None, **files)
    links: list[Path] = []
    found = (
        sources_in(folder, target, links) if options.products else (p for p in rasters_in(folder, links) if p != folder)
    )
    sources = [path for path in found if path.suffix.lower() != ".tfold" and path != each.roi]
    if not sources:
        linked = f" Links to folders are not followed: {', '.join(map(str, links))}." if links else ""
        raise OptionError(f"{folder_path} holds no raster to compress. Check the path.{linked}")
    with writing(target):
        target.mkdir(parents=True, exist_ok=True)
    if options.catalog is not None:
        checked_catalog(options.catalog, [os.fspath(each.roi or "")])
    plan = _Plan(folder, target, sources, _settings(each) + ("p" if options.products else ""), options.overwrite)
    written, failed, archived = [], plan.refused, dict(plan.finished)

    def tasks() -> Iterator[_Task]:
        for source, entry in plan.to_do.items():
            plan.journal.add(entry)
            yield _Task(source, target / entry.output, each, options.products)

    try:
        for task, outcome in _run(tasks(), len(plan.to_do), options, progress) if plan.to_do else ():
            if isinstance(outcome, _Written):
                written.append(outcome.result)
                archived[task.source] = replace(plan.to_do[task.source], holds=outcome.holds)
                plan.journal.add(archived[task.source])
            elif isinstance(outcome, Failure):
                failed.append(outcome)
            else:
                failed.append(Failure(str(task.source), f"Cannot compress {task.source}: {outcome}."))
    except (Cancelled, KeyboardInterrupt):
        raise Cancelled("Cancelled. The finished archives are kept, and the same command goes on from them.") from None
    written.sort(key=lambda result: result.output)
    failed.sort(key=lambda failure: failure.source)
    notes = [f"{result.output}: {note}" for result in written for note in result.notes]
    archives = sorted(target / entry.output for entry in archived.values())
    own = {*archives, target / NAME, *([Path(options.catalog).resolve()] if options.catalog else [])}
    left_out, before = files_left_out(folder, target, archived, own, options.products)
    if left_out:
        notes.append(left_out_note(folder, left_out, archived))
    if not options.products and (left_out or failed) and (products := _products_in(folder)):
        notes.append(
            f"{len(products)} download(s), such as {products[0]}, were not archived whole. "
            "The products option makes one archive of each, with all of its files."
        )
    if options.catalog is not None and archives:
        from .index import add_archives

        notes += add_archives(options.catalog, archives, options, progress)
    problem = f"{len(failed)} of {len(sources)} file(s) were not compressed. Keep their originals." if failed else ""
    return BatchResult(
        os.fspath(output_path),
        written,
        len(plan.finished),
        failed,
        notes,
        problem,
        list(map(str, left_out)),
        before,
        sum(path.stat().st_size for path in archives),
    )

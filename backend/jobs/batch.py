"""Compress every raster of a folder into another, file by file on many processes or machines."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from ...definitions.errors import Cancelled, OptionError, TerrafoldError
from ...definitions.location import Location
from ...definitions.options import AUTO, BatchOptions, CompressOptions
from ...definitions.options import Path as PathLike
from ..addon import require_torch
from ..archive.journal import NAME, JournalEntry
from ..batching.failure import Failure
from ..batching.outputs import Outputs, open_outputs
from ..batching.plan import FILES, Plan, settings_of
from ..batching.sources import Sources, left_out, left_out_note, open_sources
from ..executors import WorkerLostError, process_count, spread
from ..output import checked_catalog
from ..parallel import Progress, thread_count
from .batch_result import BatchResult
from .batch_task import Task, Written, option_files, run_task


def _run(
    tasks: Iterator[Task], count: int, options: BatchOptions, progress: Progress
) -> Iterator[tuple[Task, Written | Failure | WorkerLostError | None]]:
    processes = process_count(options.threads, count)
    done = 0
    if processes == 1 and not options.scheduler:
        for done, task in enumerate(tasks):
            yield task, run_task(task, lambda share, _, done=done: progress((done + share) / count, "Compressing"))  # type: ignore[misc]
        return
    # A cluster's workers run as many tasks as they have threads.
    threads = (options.threads or 1) if options.scheduler else thread_count(options.threads, 1) // processes
    shared = (task._replace(options=replace(task.options, threads=threads)) for task in tasks)
    outcomes = spread(run_task, shared, options.scheduler or processes, lambda: progress(done / count, "Compressing"))
    with closing(outcomes):  # type: ignore[type-var]
        for outcome in outcomes:
            done += 1
            yield outcome


def _options_for_each(options: BatchOptions) -> CompressOptions:
    each = CompressOptions(**{field.name: getattr(options, field.name) for field in fields(CompressOptions)})
    paths = {name: getattr(each, name) for name in FILES}
    files: dict[str, Any] = {name: Path(path).resolve() for name, path in paths.items() if path not in (None, AUTO)}
    return replace(each, catalog=None, **files)


def _with_holds(entry: JournalEntry, sources: Sources, outputs: Outputs) -> JournalEntry:
    with suppress(TerrafoldError, OSError):
        if entry.holds is None:
            return replace(entry, holds=sources.holds_unrecorded(entry.source, outputs.path(entry.output)))
    return entry


def batch(folder_path: PathLike, output_path: PathLike, options: BatchOptions, progress: Progress) -> BatchResult:
    """Plan against the journal, compress what is left to do, and account for the files that no archive holds."""
    output = Location(output_path)
    target = output.url.rstrip("/") or str(Path(output_path).resolve())
    sources = open_sources(folder_path, target, options.products)
    each = _options_for_each(options)
    if options.catalog is not None:
        require_torch("A catalog")
    names = [n for n in sources.names if not n.lower().endswith(".tfold") and sources.path(n) != str(each.roi)]
    if not names:
        linked = f" Links to folders are not followed: {', '.join(map(str, sources.links))}." if sources.links else ""
        raise OptionError(f"{folder_path} holds no raster to compress. Check the path.{linked}")
    outputs = open_outputs(target)
    if options.catalog is not None:
        checked_catalog(options.catalog, [os.fspath(each.roi or "")])
    settings = settings_of(each) + ("p" if options.products else "")
    plan = Plan(sources, outputs, names, settings=settings, overwrite=options.overwrite)
    written = []
    failed = plan.refused
    archived = [_with_holds(entry, sources, outputs) for entry in plan.finished]
    urls = [location.with_credentials().url for location in (Location(folder_path), output) if location.url]
    sent = option_files(each) if options.scheduler and urls else {}

    def tasks() -> Iterator[Task]:
        for entry in plan.to_do:
            outputs.begin(entry)
            yield Task(
                source=sources.path(entry.source),
                outputs=target,
                entry=entry,
                options=each,
                is_whole=options.products,
                download=sources.download(entry.source),
                option_files=sent,
                urls=urls,
            )

    try:
        for task, outcome in _run(tasks(), len(plan.to_do), options, progress) if plan.to_do else ():
            if isinstance(outcome, Written):
                written.append(outcome.result)
                archived.append(replace(task.entry, holds=outcome.holds))
                outputs.finish(archived[-1])
            elif isinstance(outcome, Failure):
                failed.append(outcome)
            elif outcome:
                failed.append(Failure(task.source, f"Cannot compress {task.source}: {outcome}."))
    except (Cancelled, KeyboardInterrupt):
        raise Cancelled("Cancelled. The finished archives are kept, and the same command goes on from them.") from None
    outputs.close()
    written.sort(key=lambda result: result.output)
    failed.sort(key=lambda failure: failure.source)
    notes = [f"{result.output}: {note}" for result in written for note in result.notes]
    archives = sorted(outputs.path(entry.output) for entry in archived)
    own = {*archives, outputs.path(NAME)}
    if options.catalog:
        own.add(str(Path(options.catalog).resolve()))
    not_held, before = left_out(sources, archived, own)
    if not_held:
        notes.append(left_out_note(sources, not_held, archived))
    if not options.products and (not_held or failed) and (products := sources.products()):
        notes.append(
            f"{len(products)} download(s), such as {products[0]}, were not archived whole. "
            "The products option makes one archive of each, with all of its files."
        )
    if options.catalog is not None and archives:
        from .index import add_archives

        notes += add_archives(options.catalog, archives, options, progress)
    count = len(archived) + len(failed)
    return BatchResult(
        output=os.fspath(output_path),
        written=written,
        skipped=len(plan.finished),
        failed=failed,
        notes=notes,
        problem=f"{len(failed)} of {count} file(s) were not compressed. Keep their originals." if failed else "",
        left_out=list(map(sources.path, not_held)),
        source_bytes=before,
        bytes=sum(sum(outputs.state(entry.output)[:1]) for entry in archived),
    )

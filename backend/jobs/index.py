"""Build or update a catalog."""

from __future__ import annotations

import os
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from ...definitions.errors import Cancelled, OptionError, RasterError, StorageError, TerrafoldError
from ...definitions.location import Location
from ...definitions.options import IndexOptions, RunOptions
from ...definitions.options import Path as PathLike
from ..archive.container import is_archive
from ..batching.failure import Failure
from ..executors import WorkerLostError, process_count, spread
from ..fallback import with_cpu_fallback
from ..features.encoder import Encoder
from ..features.loading import encoder_for, named_model, names_codec_with_head
from ..output import checked_catalog
from ..parallel import Progress, thread_count
from ..raster.finding import as_locations, rasters_at
from ..raster.profile import Profile
from ..raster.remote_rasters import Listing, is_in_bucket
from ..remote.folders import RemoteFolder, remote_folder
from ..search.catalog import Catalog, Entry, open_catalog
from ..search.scanning import (
    FILE_ERRORS,
    IndexInput,
    IndexTask,
    Scan,
    digest_of,
    folder_of,
    remote_states,
    run_task,
    scanning,
    states_of,
    urls_of,
)
from ..search.settings import check_settings, model_of, new_catalog
from .index_result import IndexResult

COMMIT_SECONDS = 2.0
# Work is counted in bytes, of which a core indexes some tens of millions a second.
FILE_WORK = 200_000  # opening a file
TASK_WORK = 20_000_000
WORTH_TORCH = 300_000_000  # it takes seconds to load. Less work is done on NumPy, if the model allows.
WORTH_PROCESSES = 300_000_000  # each has to load torch first


def _work(item: IndexInput) -> int:
    location = item.location
    if location.url:  # its size is not known here
        return TASK_WORK // 4
    with suppress(OSError):
        size = os.path.getsize(location.file or location)
        return FILE_WORK + size * (10 if location.names_archive else 1)
    return FILE_WORK


def _groups(files: list[IndexInput]) -> Iterator[list[IndexInput]]:
    start = work = 0
    for end, item in enumerate(files, 1):
        work += _work(item)
        if work >= TASK_WORK or end == len(files):
            yield files[start:end]
            start = end
            work = 0


class Indexer:
    """Brings an open catalog up to date, and keeps count. A file that fails goes into `failed`, and the rest go on."""

    def __init__(
        self, catalog: Catalog, options: IndexOptions, listings: list[RemoteFolder], progress: Progress
    ) -> None:
        self._listings = listings
        self._listed = {own.url_of(name): state for own in listings for name, state in own.files.items()}
        check_settings(catalog, options)
        self._catalog = catalog
        self._options = options
        self._model = model_of(catalog, options)
        self._cost = encoder_for(self._model, options.device, few_patches=True).cost
        self._known = {entry.location: entry for entry in catalog.entries().values()}
        self._bands = None if options.bands is None else list(options.bands)
        self._progress = progress
        self._committed = time.monotonic()
        self.counts: Counter[str] = Counter()
        self.guesses: Counter[str] = Counter()
        self.failed: list[Failure] = []

    def _is_current(self, entry: Entry) -> bool:
        """Times are looked at first. Copying changes them, so the content has the last word."""
        with suppress(OSError, StorageError):
            if url := entry.location.url:
                states = remote_states(entry.location, self._listed.get(url))
                return bool(states) and states == entry.files and self._bands in (None, entry.bands)
            folder = folder_of(entry.location)
            states = states_of(folder, [name for name, *_ in entry.files])
            same = states and (states == entry.files or digest_of(folder, states) == entry.digest)
            if same and self._bands in (None, entry.bands):
                with self._catalog.change():
                    self._catalog.record(replace(entry, files=states))
                return True
        return False

    def _store(self, item: IndexInput, scan: Scan) -> None:
        with self._catalog.change():
            if entry := self._known.get(item.location):
                self._catalog.remove(entry)
            number, count = self._catalog.add(item.location, iter(scan.batches))
            self._catalog.record(Entry(number, item.location, files=scan.states, digest=scan.digest, bands=item.bands))
        self.counts.update(added=1, patches=count)
        self.guesses.update(scan.notes)
        if time.monotonic() > self._committed + COMMIT_SECONDS:
            self._catalog.commit()
            self._committed = time.monotonic()

    def _run(self, threads: int) -> RunOptions:
        model, folder = (path and Path(path).resolve() for path in (self._options.model, self._options.model_folder))
        return RunOptions(threads=threads, device=self._options.device, model=model, model_folder=folder)

    def _here(self, files: list[IndexInput], encoder: Encoder) -> None:
        threads = thread_count(self._options.threads, 1 << 22)
        for number, item in enumerate(files):

            def report(done: float, number: int = number) -> None:
                self._progress((number + done) / len(files), "Indexing")

            report(0)
            try:
                with scanning(
                    item, encoder, self._catalog.settings, options=self._run(threads), progress=report
                ) as scan:
                    self._store(item, scan)
            except FILE_ERRORS as error:
                self.failed.append(Failure(item.location.text, str(error)))

    def _elsewhere(self, files: list[IndexInput], where: str | int, few_patches: bool) -> None:
        """Results are stored in the order of the files, so the catalog is the same wherever they were made."""
        shared = (self._model, self._run(1), self._catalog.settings, few_patches)
        done = 0
        tasks = (IndexTask(group, *shared, urls_of(group)) for group in _groups(files))
        results = spread(run_task, tasks, where, lambda: self._progress(done / len(files), "Indexing"), ordered=True)
        with closing(results):  # type: ignore[type-var]
            for task, scans in results:
                if isinstance(scans, WorkerLostError):
                    scans = [f"Cannot index {item.location}: {scans}." for item in task.files]
                for item, scan in zip(task.files, scans):
                    if isinstance(scan, str):
                        self.failed.append(Failure(item.location.text, scan))
                    else:
                        self._store(item, scan)
                done += len(task.files)

    def _passes(self) -> float:
        """The work, against that of one size without overlap on the bundled model."""
        settings = self._catalog.settings
        return self._cost * len(settings.sizes) / (1 - settings.overlap) ** 2

    def update(self, locations: list[Location]) -> None:
        """Read those of `locations` that are new, have changed, or are asked for with other bands."""
        files = []
        for location in locations:
            self._progress(0, "Looking for changes")
            if (entry := self._known.get(location)) and self._is_current(entry):
                self.counts["unchanged"] += 1
            else:
                files.append(IndexInput(location, self._bands or (entry.bands if entry else None)))
        self.read(files)

    def read(self, files: list[IndexInput]) -> None:
        """Describe and store their patches: on a cluster if one is named, on processes if that pays, or else here."""
        processes = process_count(self._options.threads, len(files) // 2)  # a few large files are better on threads
        work = sum(map(_work, files)) * self._passes()
        few_patches = work <= WORTH_TORCH
        encoder = encoder_for(self._model, self._options.device, few_patches)  # this tries a GPU, and notes a failure
        if files and self._options.scheduler:
            self._elsewhere(files, self._options.scheduler, few_patches)
        elif processes > 1 and work > WORTH_PROCESSES:
            self._elsewhere(files, processes, few_patches)
        else:
            with encoder.for_index():
                self._here(files, encoder)

    def prune(self, folders: list[Location]) -> None:
        """Forget the files that are gone from the folders that were scanned."""
        with self._catalog.change():
            for location, entry in self._known.items():
                if location.url:
                    is_gone = location.url not in self._listed and any(
                        location.is_under(own.url) for own in self._listings
                    )
                else:
                    is_gone = any(map(location.is_under, folders)) and location.file is None
                if is_gone:
                    self._catalog.remove(entry)
                    self.counts["removed"] += 1

    def result(self) -> IndexResult:
        """The counts so far, with a note for each guess and each failure."""
        notes = [f"{note} ({count} file(s))" for note, count in self.guesses.items()]
        notes += [f"Left out: {failure.cause}" for failure in self.failed]
        return IndexResult(
            catalog=str(self._catalog.path),
            added=self.counts["added"],
            unchanged=self.counts["unchanged"],
            removed=self.counts["removed"],
            new_patches=self.counts["patches"],
            patches=self._catalog.count(),
            failed=self.failed,
            notes=notes,
        )


def _update(
    target: Path,
    files: list[Location],
    folders: list[Location],
    listings: list[RemoteFolder],
    options: IndexOptions,
    progress: Progress,
) -> IndexResult:
    with open_catalog(target) as catalog:
        indexer = Indexer(catalog, options, listings, progress)
        try:
            indexer.update(files)
            indexer.prune(folders)
        except (Cancelled, KeyboardInterrupt):
            raise Cancelled("Cancelled. The catalog keeps the files that were finished.") from None
        finally:
            catalog.commit()
        result = indexer.result()
        failed = indexer.failed
    if failed and len(failed) == len(files):
        raise RasterError(failed[0].cause + (f" The other {len(failed) - 1} file(s) failed too." if failed[1:] else ""))
    return result


def _of_dataset(file: Location, dataset: str) -> Location:
    return file.with_dataset(dataset) if not file.dataset and is_archive(file) else file


def index(
    catalog_path: PathLike, paths: PathLike | Sequence[PathLike], options: IndexOptions, progress: Progress
) -> IndexResult:
    """Add the rasters at `paths`, and forget those gone from its folders. A new catalog that fails empty is removed."""
    given = [location.resolved() for location in as_locations(paths)]
    links: list[Path] = []
    found: list[Location] = []
    listings = []
    for location in given:
        if is_in_bucket(location) and not is_archive(location) and (listing := remote_folder(location.url)):
            if not listing.files:
                raise RasterError(f"{listing.url} does not exist, or is empty. Check the address.")
            listings.append(listing)
            found += [location.child(name) for name in Listing(listing).rasters]
        else:
            found += rasters_at(location, links)
    files = list(dict.fromkeys(found))
    if options.dataset:  # it becomes part of the name, so that hits are read from it again
        files = [_of_dataset(file, options.dataset) for file in files]
    target = checked_catalog(catalog_path, map(str, files))
    is_new = not target.exists()
    if is_new:
        if not files:
            raise OptionError("There is no raster to index. Give raster files, or folders that hold some.")
        new_catalog(target, options)
    folders = [location for location in given if location.is_folder]
    try:
        result = _update(target, files, folders=folders, listings=listings, options=options, progress=progress)
    except TerrafoldError:
        with open_catalog(target) as catalog:
            is_new = is_new and not catalog.entries()
        if is_new:
            target.unlink()
        raise
    notes = [f"Left out: {link} is a link to a folder. To index that, give it by name." for link in links]
    return replace(result, catalog=os.fspath(catalog_path), notes=[*result.notes, *notes])


def _options_for_archives(options: RunOptions) -> IndexOptions:
    """To index what was compressed with `options`. A joint model also makes the codes."""
    joint = names_codec_with_head(options.model)
    folder = options.model_folder if joint else options.model or options.model_folder  # a file will do there too
    return IndexOptions(
        threads=options.threads, device=options.device, model=options.model if joint else None, model_folder=folder
    )


def check_catalog(catalog_path: PathLike, options: RunOptions, profile: Profile, inputs: list[str]) -> None:
    """Fail before a long compression if its archive could not be added."""
    target = checked_catalog(catalog_path, inputs)
    chosen = _options_for_archives(options)
    if target.exists():
        with open_catalog(target) as catalog:
            model = model_of(catalog, chosen)
    else:
        model = named_model(chosen.model)
    encoder_for(model, chosen.device, few_patches=True).bands_of(profile, None, inputs[0])


def add_archives(
    catalog_path: PathLike, archives: Sequence[PathLike], options: RunOptions, progress: Progress
) -> list[str]:
    """Index archives that were just written with `options`. Returns notes for the compression's result."""
    chosen = replace(_options_for_archives(options), scheduler=getattr(options, "scheduler", None))
    try:  # a GPU that fails here must not start the compression over
        result = with_cpu_fallback(
            lambda run: index(catalog_path, archives, run, lambda share, stage: progress(1, stage)), chosen
        )
    except Cancelled:
        raise Cancelled("Cancelled. What was compressed is whole, but not all of it is in the catalog.") from None
    return [f"Added {result.new_patches:,} patches to {result.catalog}.", *result.notes]

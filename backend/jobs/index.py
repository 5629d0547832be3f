"""Build or update a catalog."""

from __future__ import annotations

import hashlib
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from ..errors import ArchiveError, Cancelled, OptionError, RasterError
from ..options import IndexOptions, RunOptions
from ..options import Path as PathLike
from ..output import checked_geopackage
from ..parallel import Progress, thread_count
from ..raster.finding import as_paths, rasters_in
from ..raster.profile import Profile
from ..results import Failure, IndexResult
from ..search.bands import choose_bands
from ..search.catalog import Catalog, Entry, Patches, open_catalog
from ..search.encoder import torch_threads
from ..search.patches import PatchEncoder
from ..search.settings import encoder_of, new_catalog
from .opening import open_raster

COMMIT_SECONDS = 2.0


def _states(folder: Path, names: Sequence[str]) -> list[tuple[str, int, int]]:
    facts = [(name, (folder / name).stat()) for name in names if (folder / name).is_file()]
    return [(name, stat.st_size, stat.st_mtime_ns) for name, stat in facts]


def _digest(folder: Path, states: list[tuple[str, int, int]]) -> str:
    digest = hashlib.sha256()
    for name, *_ in states:
        with (folder / name).open("rb") as file:
            while chunk := file.read(1 << 20):
                digest.update(chunk)
    return digest.hexdigest()


class _Indexer:
    def __init__(self, catalog: Catalog, options: IndexOptions) -> None:
        self._catalog, self._options, self._encoder = catalog, options, encoder_of(catalog, options)
        self._known = {entry.path: entry for entry in catalog.entries().values()}
        self._bands = None if options.bands is None else list(options.bands)
        self.counts: Counter[str] = Counter()
        self.guesses: Counter[str] = Counter()

    def _is_current(self, entry: Entry) -> bool:
        """Times are looked at first. Copying changes them, so the content has the last word."""
        if self._bands not in (None, entry.bands):
            return False
        states = _states(entry.path.parent, [name for name, *_ in entry.files])
        if states != entry.files and _digest(entry.path.parent, states) != entry.digest:
            return False
        self._catalog.record(replace(entry, files=states))
        return True

    def update(self, path: Path, progress: Callable[[float], None]) -> None:
        if not path.is_file():
            raise RasterError(f"{path} does not exist, or is not a file. Check the path.")
        entry, config = self._known.get(path), self._encoder.config
        if entry and self._is_current(entry):
            self.counts["unchanged"] += 1
            return
        named = self._bands or (entry.bands if entry else None)
        with open_raster(path, replace(self._options, threads=1)) as raster:
            bands, note = choose_bands(raster.profile, config.bands, config.rgb, named, str(path))
            states = _states(path.parent, list(dict.fromkeys(os.path.relpath(f, path.parent) for f in raster.files)))
            patches = PatchEncoder(raster, self._encoder, bands, self._catalog.settings.patch)

            def batches() -> Iterator[Patches]:
                for done, batch in patches.all(thread_count(self._options.threads, 1 << 22)):
                    progress(done)
                    yield from [batch] if batch else []

            if entry:
                self._catalog.remove(entry)
            number, count = self._catalog.add(path, batches())
        self._catalog.record(Entry(number, path, states, _digest(path.parent, states), named))
        self.counts.update(added=1, patches=count)
        self.guesses.update([note] if note else [])

    def prune(self, folders: list[Path]) -> None:
        """Forget the files that are gone from the folders that were scanned."""
        for path, entry in self._known.items():
            if any(folder in path.parents for folder in folders) and not path.exists():
                self._catalog.remove(entry)
                self.counts["removed"] += 1


def index(
    catalog_path: PathLike, paths: PathLike | Sequence[PathLike], options: IndexOptions, progress: Progress
) -> IndexResult:
    given = [path.resolve() for path in as_paths(paths)]
    files = list(dict.fromkeys(file for path in given for file in (rasters_in(path) if path.is_dir() else [path])))
    target, failed = checked_geopackage(catalog_path, map(str, files)), []
    if is_new := not target.exists():
        if not files:
            raise OptionError("There is no raster to index. Give raster files, or folders that hold some.")
        new_catalog(target, options)
    with open_catalog(target) as catalog, torch_threads(1):
        indexer, committed = _Indexer(catalog, options), time.monotonic()
        try:
            for number, file in enumerate(files):

                def report(done: float, number: int = number) -> None:
                    progress((number + done) / len(files), "Indexing")

                report(0)
                try:
                    with catalog.change():
                        indexer.update(file, report)
                except (RasterError, ArchiveError, OSError, UnicodeError) as error:
                    failed.append(Failure(str(file), str(error)))
                if time.monotonic() > committed + COMMIT_SECONDS:
                    catalog.commit()
                    committed = time.monotonic()
            with catalog.change():
                indexer.prune([path for path in given if path.is_dir()])
        except (Cancelled, KeyboardInterrupt):
            raise Cancelled("Cancelled. The catalog keeps the files that were finished.") from None
        finally:
            catalog.commit()
        total, counts = catalog.count(), indexer.counts
    if failed and len(failed) == len(files):
        if is_new:
            target.unlink()
        raise RasterError(failed[0].cause + (f" The other {len(failed) - 1} file(s) failed too." if failed[1:] else ""))
    notes = [f"{note} ({count} file(s))" for note, count in indexer.guesses.items()]
    notes += [f"Left out: {failure.cause}" for failure in failed]
    added, unchanged, removed, patches = (counts[name] for name in ("added", "unchanged", "removed", "patches"))
    return IndexResult(os.fspath(catalog_path), added, unchanged, removed, patches, total, failed, notes)


def check_catalog(catalog_path: PathLike, profile: Profile, inputs: list[str]) -> None:
    """Fail before a long compression if its archive could not be added."""
    target, bands, rgb = checked_geopackage(catalog_path, inputs), 3, True
    if target.exists():
        with open_catalog(target) as catalog:
            config = encoder_of(catalog, IndexOptions()).config
        bands, rgb = config.bands, config.rgb
    choose_bands(profile, bands, rgb, None, inputs[0])


def add_archive(catalog_path: PathLike, archive: Path, options: RunOptions, progress: Progress) -> list[str]:
    chosen = IndexOptions(threads=options.threads, device=options.device)
    try:
        result = index(catalog_path, archive, chosen, lambda share, stage: progress(1, stage))
    except Cancelled:
        raise Cancelled("Cancelled. The archive is whole, but it was not added to the catalog.") from None
    return [f"Added {result.new_patches:,} patches to {result.catalog}.", *result.notes]

"""Reads one file for a catalog. This needs no catalog, so it can run in another process or on another machine."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ...definitions.errors import ArchiveError, ModelError, OptionError, RasterError, StorageError
from ...definitions.location import Location, without_credentials
from ...definitions.options import RunOptions
from ..archive.opening import open_raster
from ..archive.reader import Archive
from ..features.encoder import Encoder
from ..features.loading import SearchModel, encoder_for
from ..raster.remote_rasters import is_in_bucket
from ..raster.source import Source
from ..remote.folders import remote_state
from .catalog import Patches, Settings
from .patches import PatchEncoder

FILE_ERRORS = (RasterError, ArchiveError, OptionError, ModelError, StorageError, OSError, UnicodeError)
State = tuple[str, int, int]  # a file's name relative to its folder, its bytes, and its time in ns


def folder_of(location: Location) -> Path:
    """That of the file on disk, for one of GDAL's names too."""
    return Path(location.file or location).parent


def states_of(folder: Path, names: Sequence[str]) -> list[State]:
    """Of those of the files that exist. `names` are relative to `folder`."""
    facts = [(name, (folder / name).stat()) for name in names if (folder / name).is_file()]
    return [(name, stat.st_size, stat.st_mtime_ns) for name, stat in facts]


def remote_states(location: Location, known: list[int] | None = None) -> list[State]:
    """Of a remote archive, or a raster in a bucket; none for anything else. `known` is from a listing."""
    if not location.url or not (is_in_bucket(location) or location.names_archive):
        return []
    state = known or remote_state(location.url)
    return [(location.name, state[0], state[1])] if state else []


def digest_of(folder: Path, states: list[State]) -> str:
    """The SHA-256 of the files' contents, end to end."""
    digest = hashlib.sha256()
    for name, *_ in states:
        with (folder / name).open("rb") as file:
            while chunk := file.read(1 << 20):
                digest.update(chunk)
    return digest.hexdigest()


class IndexInput(NamedTuple):
    """A raster to read."""

    location: Location  # absolute
    bands: list[int] | None  # as the user named them


class Scan(NamedTuple):
    """What a catalog stores of one raster."""

    states: list[State]  # of the file and its sidecars
    digest: str
    notes: list[str]  # if the bands had to be guessed, or pages were left out
    batches: Iterator[Patches] | list[Patches]


@contextmanager
def scanning(
    item: IndexInput, encoder: Encoder, settings: Settings, options: RunOptions, progress: Callable[[float], None]
) -> Iterator[Scan]:
    """The scan's batches are made as they are drawn. Raises one of FILE_ERRORS."""
    location = item.location
    name = location.text
    folder = folder_of(location)
    if location.is_path and not (os.path.isfile(name) or location.is_folder):
        raise RasterError(f"{name} does not exist, or is not a file. Check the path.")
    remote = remote_states(location)  # before it is read, in case it changes meanwhile
    with open_raster(location, replace(options, threads=1)) as raster:
        bands, note = encoder.bands_of(raster.profile, item.bands, name)
        files = dict.fromkeys(os.path.relpath(file, folder) for file in raster.files if os.path.isfile(file))
        states = states_of(folder, list(files))
        notes = [note] if note else []
        if isinstance(raster, Archive):
            notes += raster.notes
        if isinstance(raster, Source) and raster.left_out and not location.pack:
            notes.append(
                f"Only the first raster of {name} is indexed. Give the others by name: {'  '.join(raster.left_out)}"
            )

        def batches() -> Iterator[Patches]:
            for number, size in enumerate(settings.sizes):
                patches = PatchEncoder(raster, encoder, bands, patch=size, overlap=settings.overlap)
                for done, batch in patches.all(options.threads or 1):
                    progress((number + done) / len(settings.sizes))
                    if batch:
                        yield batch

        with closing(batches()) as drawn:  # type: ignore[type-var]
            yield Scan(remote or states, digest_of(folder, states), notes, drawn)


class IndexTask(NamedTuple):
    """Some files, and all that another process needs to scan them."""

    files: list[IndexInput]
    model: SearchModel
    options: RunOptions
    settings: Settings
    few_patches: bool  # of the whole job
    urls: Sequence[str] = ()  # those of the files, with any credentials


def urls_of(files: list[IndexInput]) -> list[str]:
    """Of those that are remote, with any credentials that they were given with."""
    return [item.location.with_credentials().url for item in files if item.location.url]


def run_task(task: IndexTask) -> list[Scan | str]:
    """For each file its whole scan, or why it failed."""
    encoder = encoder_for(task.model, task.options.device, task.few_patches)
    outcomes: list[Scan | str] = []
    for url in task.urls:
        without_credentials(url)  # so that this process knows them
    for item in task.files:
        try:
            scanned = scanning(item, encoder, task.settings, task.options, progress=lambda done: None)
            with encoder.for_index(), scanned as scan:
                outcomes.append(scan._replace(batches=list(scan.batches)))
        except FILE_ERRORS as error:
            outcomes.append(str(error))
    return outcomes

"""The stored files of a product: those that are stored as they are, and those that its rasters come from."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from contextlib import ExitStack, closing
from pathlib import Path

from ..originals.file_map import Fidelity
from ..originals.holding import Held, hold, split_samples
from ..originals.planes import view_of
from ..originals.splitting import SplitFile, Workshop, store_file
from ..raster.source import Source
from .sorting import Dataset, Sorted


def member_paths(dataset: Dataset) -> dict[str, Path]:
    """Of a dataset in a folder, by their paths in the product."""
    return {member.path: Path(source) for member, source in zip(dataset.members, dataset.sources)}


def stored(files: dict[str, Path], workshop: Workshop) -> Held:
    """As they are."""
    return Held({name: store_file(path, name, workshop) for name, path in files.items()}, [], [])


def hold_members(dataset: Dataset, is_exact: bool, fidelity: Fidelity, workshop: Workshop) -> Held | None:
    """The files of a dataset in a folder; None unless its samples are found in each."""
    files: dict[str, SplitFile] = {}
    for name, path in member_paths(dataset).items():
        with closing(Source(str(path))) as source:
            files |= split_samples(
                {name: path}, path, views={"": view_of(source, is_exact)}, fidelity=fidelity, workshop=workshop
            )
        if name not in files:
            return None
    return Held(files, [], [])


def hold_subdatasets(contents: Sorted, exact: Collection[str], fidelity: Fidelity, workshop: Workshop) -> Held:
    """A file of several rasters, of which those named `exact` are lossless."""
    assert contents.belongings  # nosec B101
    with ExitStack() as opened:
        sources = {own.name: opened.enter_context(closing(Source(own.sources[0]))) for own in contents.datasets}
        views = {name: view_of(source, name in exact) for name, source in sources.items()}
        return hold(contents.belongings, views, fidelity, workshop)


def merged(parts: Iterable[Held]) -> Held:
    """With the files in the order of their names."""
    parts = list(parts)
    files = {name: file for part in parts for name, file in part.files.items()}
    lacks = [what for part in parts for what in part.lacks]
    return Held(dict(sorted(files.items())), lacks, [note for part in parts for note in part.notes])

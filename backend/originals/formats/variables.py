"""Matches the variables of netCDF and HDF5 to the rasters that GDAL makes of them."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice, permutations, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...archive.blocks import MALFORMED
from ...archive.contents import RASTER_LIMIT
from ...raster.datasets import GDAL_ERRORS, gdal_settings, open_dataset, subdatasets
from ..coders import coder_for
from ..file_map import Array, Fidelity
from ..planes import BandRange, Planes, View
from ..source_file import Found, SourceFile
from .strided import Landmark, chunk_at, landmarks, nan_swap, numbered, packed_options, slab_runs, slab_shape

VARIABLE_LIMIT = 1 << 16  # in one file
CANDIDATE_LIMIT = 64  # arrays that are tried for one raster or band
BAND_LIMIT = 16  # of a raster whose bands are variables of their own
PLAIN_RECORD = 16  # bytes; no longer record is without patches


class Stored(NamedTuple):
    """How a variable lies in its file.

    Attributes:
        chunks: As `Found` has them.
    """

    chunk: list[int]
    chunks: np.ndarray
    filters: Sequence[list[Any]] = ()
    is_padded: bool = False
    facts: dict[str, Any] | None = None


class Variable(NamedTuple):
    """An array of numbers of two or more dimensions.

    Attributes:
        type: NumPy's name, with the byte order.
        storage: The ways in which it may be stored; none if we cannot read it.
    """

    path: str
    shape: list[int]
    type: str
    storage: Callable[[], Iterable[Stored]]


def contiguous(shape: list[int], size: int, offset: int, record: int = 0) -> Stored:
    """Of samples of `size` bytes in C order. With `record`, the steps along the first axis are that far apart."""
    slab = slab_shape(shape, size)
    slab[0] = 1 if record else slab[0]
    starts, counts = slab_runs(shape, slab)
    steps, rest = np.divmod(starts, math.prod(shape[1:]))
    return Stored(slab, numbered(offset + (steps * record + rest * size if record else starts * size), counts * size))


def possible_axes(shape: Sequence[int], planes: Planes) -> Iterator[str]:
    """The ways in which an array of this shape has all of the planes, the usual one first."""
    if math.prod(shape) == math.prod(planes.shape):
        for columns, rows in permutations(reversed(range(len(shape))), 2):
            if (shape[rows], shape[columns]) == planes.shape[1:]:
                yield "".join({rows: "y", columns: "x"}.get(axis, "b") for axis in range(len(shape)))


def can_hold(kind: str, view: View) -> bool:
    """Whether this type has room for the view's samples. Half floats would round lossy ones past their errors."""
    return view.is_exact or kind[1:] != "f2"


def _plain(path: str) -> str:
    """GDAL has underscores for the spaces in a path."""
    return path.strip("/").replace(" ", "_")


def _path_of(view: View) -> str:
    """Of its variable, as far as GDAL tells."""
    if '":' in view.name:
        return _plain(view.name.rpartition('":')[2])
    return _plain(view.profile.bands[0].tags.get("", {}).get("NETCDF_VARNAME", ""))


def _candidates(view: View, planes: Planes, variables: Iterable[Variable]) -> Iterator[tuple[str, Found]]:
    """With their variables' paths. GDAL turns most of netCDF upside down, and gives its NaN as nodata."""
    is_netcdf = "NETCDF_VARNAME" in view.profile.bands[0].tags.get("", {})
    nodata = view.profile.bands[0].nodata_value
    for variable in variables:
        ways = list(possible_axes(variable.shape, planes)) if can_hold(variable.type, view) else []
        swaps: list[list[list[str]]] = [[]]
        if is_netcdf and variable.type[1:] in ("f4", "f8") and nodata is not None and not math.isnan(nodata):
            swaps.append([nan_swap(np.array(math.nan, variable.type).tobytes(), nodata, variable.type)])
        with suppress(*MALFORMED):
            for stored in variable.storage() if ways else ():
                sides = enumerate(zip(variable.shape, stored.chunk))
                padded = [axis for axis, (side, own) in sides if stored.is_padded and side % own]
                for axes, rows, swap in product(ways, "Yy" if is_netcdf else "yY", swaps):
                    options = packed_options(variable.type, [*swap, *stored.filters], padded)
                    array = Array(
                        axes.replace("y", rows), stored.chunk, options, shape=variable.shape, facts=stored.facts or {}
                    )
                    yield variable.path, Found(array, stored.chunks)


def _costs(file: SourceFile, found: Found, marks: Sequence[Landmark]) -> Iterator[float]:
    """The bytes of the records of a few chunks: those at the landmarks, a middle one and the longest."""
    grid = file.grid(found.array)
    numbers = found.chunks[:, 0]
    trials = [
        *(chunk_at(grid, mark) for mark in marks),
        numbers[len(numbers) // 2],
        numbers[found.chunks[:, 2].argmax()],
    ]
    for number in dict.fromkeys(map(int, trials)):
        explained = None
        for _, offset, length in found.chunks[numbers == number][:1].tolist():
            with suppress(*MALFORMED):
                (chunk,) = grid.chunks([number])
                explained = coder_for(found.array).explain(chunk, file.span(offset, length), Fidelity.EQUIVALENT)
        yield len(explained.record) if explained else math.inf


def _match(file: SourceFile, raster: str, bands: slice, variables: Iterable[Variable]) -> tuple[str, Found] | None:
    """The variable that explains these bands best, by its path."""
    view = file.views[raster]
    planes = BandRange(view.samples, bands)
    winner = marks = None
    lowest = (1.0, 0.0)
    for path, found in islice(_candidates(view, planes, variables), CANDIDATE_LIMIT):
        if not len(found.chunks):
            continue
        marks = landmarks(planes) if marks is None else marks
        found = found._replace(array=replace(found.array, raster=raster, band=bands.start))
        costs = list(_costs(file, found, marks))
        if max(costs) <= PLAIN_RECORD:
            return path, found
        cost = (costs.count(math.inf) / len(costs), sum(filter(math.isfinite, costs)))
        if cost < lowest:
            winner = (path, found)
            lowest = cost
    return winner


def find_variables(file: SourceFile, variables: Sequence[Variable]) -> Iterator[Found]:
    """For each raster, the variable of its name; or else any other that has its samples, or those of a band."""
    named = {_plain(variable.path): variable for variable in variables}
    wanted = {_path_of(view) for view in file.views.values()}
    others = {variable.path: variable for variable in variables if _plain(variable.path) not in wanted}
    for raster, view in file.views.items():
        count = len(view.profile.bands)
        own = named.get(_path_of(view))
        if match := _match(file, raster, slice(0, count), [own] if own else others.values()):
            others.pop(match[0], None)
            yield match[1]
            continue
        for band in range(count if 1 < count <= BAND_LIMIT and not own else 0):
            if match := _match(file, raster, slice(band, band + 1), others.values()):
                del others[match[0]]
                yield match[1]


def is_readable(name: str) -> bool:
    """Whether GDAL opens it as a raster, and gives its first sample."""
    with suppress(*GDAL_ERRORS, *MALFORMED), gdal_settings(), open_dataset(name) as dataset:
        return bool(dataset.read(1, window=((0, 1), (0, 1))).size)
    return False


def by_short_names(names: dict[str, str]) -> dict[str, str]:
    """GDAL's names by variables' paths become those by names that suit files, and that differ in more than case."""
    found: dict[str, str] = {}
    taken = set[str]()
    for path, name in names.items():
        short = stem = re.sub(r"[^\w.+-]+", "_", path).strip("_.")[:100] or "raster"
        number = 1
        while short.casefold() in taken:
            number += 1
            short = f"{stem}_{number}"
        taken.add(short.casefold())
        found[short] = name
    return found


def readable_subdatasets(source: Path) -> dict[str, str]:
    """See `Format.datasets`. GDAL lists variables of strings, of compounds and with filters that it cannot read."""
    try:
        with gdal_settings(), open_dataset(str(source)) as dataset:
            listed = subdatasets(dataset.tags(ns="SUBDATASETS"))
    except GDAL_ERRORS:
        return {}
    readable = [name for name in listed if is_readable(name)] if len(listed) <= RASTER_LIMIT else listed
    return by_short_names({name.rpartition('":')[2]: name for name in readable}) if readable != listed else {}

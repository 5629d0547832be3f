"""HDF5, and netCDF-4 with it. Groups, attributes, indices and all datasets that are no rasters are remainder."""

from __future__ import annotations

import array
import math
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...archive.header import require
from ..file_map import CHUNK_LIMIT
from ..parts import Parts, concatenate
from ..source_file import Found, SourceFile
from .format import Format
from .hdf5_joining import find_superblock, library_errors, replace_chunks
from .variables import VARIABLE_LIMIT, Stored, Variable, contiguous, find_variables, readable_subdatasets

DEFLATE, SHUFFLE, FLETCHER32, SZIP = range(1, 5)
BLOSC = 32001
ZSTD = 32015
COMPRESSORS = {"zlib", "szip", "blosc", "zstd"}  # the filters whose output has no fixed length


def _filter(number: int, parameters: tuple[int, ...]) -> list[Any]:
    """Ours for one of HDF5's. Raises KeyError for an unknown one."""
    filters: dict[int, list[Any]] = {
        DEFLATE: ["zlib"],
        SHUFFLE: ["shuffle", *parameters[:1]],
        FLETCHER32: ["fletcher32"],
        SZIP: ["szip", *parameters[:4]],
        BLOSC: ["blosc", *parameters[4:5]],
        ZSTD: ["zstd"],
    }
    return filters[number]


def _chunk_table(dataset: Any, shape: tuple[int, ...], chunk: tuple[int, ...]) -> np.ndarray:
    """`Found.chunks` for those that are written, and have passed through every filter."""
    counts = [-(-side // own) for side, own in zip(shape, chunk)]
    require(math.prod(counts) <= CHUNK_LIMIT, "it has too many chunks")
    table = array.array("q")

    def add(info: Any) -> None:
        require(len(table) < 3 * CHUNK_LIMIT, "it has too many chunks")
        if not info.filter_mask and all(start < side for start, side in zip(info.chunk_offset, shape)):
            number = 0
            for start, own, count in zip(info.chunk_offset, chunk, counts):
                number = number * count + start // own
            table.extend((number, info.byte_offset, info.size))

    dataset.chunk_iter(add)
    return np.array(table, np.int64).reshape(-1, 3)


def _storage(file: SourceFile, root: Any, path: bytes) -> list[Stored]:
    from h5py import h5d

    with library_errors():
        dataset = h5d.open(root.id, path)
        properties = dataset.get_create_plist()
        if properties.get_layout() == h5d.CONTIGUOUS:
            offset = dataset.get_offset()
            require(offset is not None and offset < file.size, "a dataset has no samples in the file")
            stored = contiguous(list(dataset.shape), dataset.dtype.itemsize, offset)
            return [stored._replace(facts={"offset": offset, "shape": list(dataset.shape)})]
        pipeline = map(properties.get_filter, range(properties.get_nfilters()))
        filters = [_filter(number, parameters) for number, _, parameters, _ in pipeline]
        chunk = properties.get_chunk()
        table = _chunk_table(dataset, dataset.shape, chunk)
        # Some releases of the library count these offsets from the end of the user block.
        shifts = dict.fromkeys([0, root.userblock_size])
    facts = {"path": path.decode(errors="surrogateescape")}
    return [Stored(list(chunk), table + np.array([0, shift, 0]), filters, True, facts) for shift in shifts]


def _variables(file: SourceFile, root: Any) -> list[Variable]:
    """The library's visit follows only hard links, and comes to each object once."""
    from h5py import h5d, h5o

    variables: list[Variable] = []

    def add(path: bytes, info: Any) -> bool | None:
        if info.type == h5o.TYPE_DATASET:
            with suppress(TypeError, ValueError):  # a type that NumPy lacks
                dataset = h5d.open(root.id, path)
                is_here = dataset.get_create_plist().get_layout() in (h5d.CONTIGUOUS, h5d.CHUNKED)
                if is_here and dataset.rank >= 2 and dataset.dtype.kind in "buifc":
                    name = path.decode(errors="replace")
                    storage = partial(_storage, file, root, path)
                    variables.append(Variable(name, list(dataset.shape), dataset.dtype.str, storage))
        return len(variables) >= VARIABLE_LIMIT or None  # anything but None ends the visit

    h5o.visit(root.id, add, info=True)
    return variables


class Hdf5(Format):
    """See `Format`."""

    def recognises(self, file: SourceFile) -> bool:
        """See `Format`."""
        with open(file.path, "rb") as stream:
            return find_superblock(stream) is not None

    def datasets(self, source: Path) -> dict[str, str]:
        """See `Format`."""
        if not source.is_file():
            return {}
        with open(source, "rb") as stream:
            return {} if find_superblock(stream) is None else readable_subdatasets(source)

    def find(self, file: SourceFile) -> Iterator[Found]:
        """See `Format`."""
        import h5py

        # Given a stream rather than a name, the library takes no lock, and has no way to another file.
        with open(file.path, "rb") as stream, ExitStack() as resources:
            with library_errors():
                root = resources.enter_context(h5py.File(stream, "r"))
                variables = _variables(file, root)
            yield from find_variables(file, variables)

    def join(self, parts: Parts, file: BinaryIO) -> None:
        """See `Format`."""
        filters = (own[0] for found in parts.file_map.arrays for own in found.options.get("filters", ()))
        if parts.file_map.identical or COMPRESSORS.isdisjoint(filters):
            concatenate(parts, file)
        else:
            replace_chunks(parts, file)


FORMAT = Hdf5()

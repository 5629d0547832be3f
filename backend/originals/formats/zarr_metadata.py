"""What the metadata of a Zarr store says of its arrays, in one form for versions 2 and 3."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...archive.blocks import MALFORMED
from ...archive.header import require
from ..chunks import RANK_LIMIT

DOCUMENT_LIMIT = 16 << 20  # bytes of one file of metadata
NODE_LIMIT = 1 << 16  # groups and arrays of a store
MARKS = (".zarray", ".zgroup", "zarr.json")


class ZarrArray(NamedTuple):
    """An array of numbers.

    Attributes:
        type: NumPy's name, with the byte order.
        order: The axes as a chunk has them, the slowest first.
        codecs: In the order in which they are applied to a chunk's bytes, each in the words of version 2.
        prefix: What every key begins with.
    """

    shape: list[int]
    chunk: list[int]
    type: str
    order: list[int]
    codecs: list[dict[str, Any]]
    separator: str
    prefix: str = ""

    def place_of(self, key: str) -> list[int]:
        """The indices of the chunk that a file of this name has. Raises ValueError."""
        place = [int(part) for part in key.removeprefix(self.prefix).split(self.separator)]
        is_key = key == self.prefix + self.separator.join(map(str, place))
        require(is_key and len(place) == len(self.shape), "it is no chunk")
        return place

    def filters(self) -> list[list[Any]]:
        """Ours for its codecs. Raises KeyError for an unknown one."""
        return [self._filter(codec) for codec in self.codecs]

    def _filter(self, codec: dict[str, Any]) -> list[Any]:
        filters: dict[str, list[Any]] = {name: [name] for name in ("zlib", "gzip", "zstd", "lz4", "crc32c")}
        filters["lzma"] = ["xz"]
        filters["blosc"] = ["blosc", codec.get("clevel", 5)]
        filters["shuffle"] = ["shuffle", codec.get("elementsize", 4)]
        if self.type[1] in "iu":
            filters["delta"] = ["difference", self.type.replace("i", "u"), 1, math.prod(self.chunk)]
        return filters[codec["id"]]


def read_document(path: Path) -> dict[str, Any]:
    """Empty if there is no such file. Raises ValueError."""
    if not path.is_file():
        return {}
    require(path.stat().st_size <= DOCUMENT_LIMIT, "its metadata is too large")
    return dict(json.loads(path.read_bytes()))


def _version_2(document: dict[str, Any]) -> ZarrArray:
    axes = list(range(len(document["shape"])))
    return ZarrArray(
        shape=document["shape"],
        chunk=document["chunks"],
        type=np.dtype(str(document["dtype"])).str,
        order=axes[::-1] if document.get("order") == "F" else axes,
        codecs=[codec for codec in (*(document.get("filters") or ()), document.get("compressor")) if codec],
        separator=document.get("dimension_separator") or ".",
    )


def _version_3(document: dict[str, Any]) -> ZarrArray:
    kind = np.dtype(str(document["data_type"]))
    order = list(range(len(document["shape"])))
    codecs = []
    for codec in document["codecs"]:
        name = codec["name"]
        settings = codec.get("configuration", {})
        if name == "transpose":
            order = order[::-1] if settings["order"] == "F" else [order[axis] for axis in settings["order"]]
        elif name in ("bytes", "endian"):
            kind = kind.newbyteorder(">" if settings.get("endian") == "big" else "<")
        else:
            codecs.append({**settings, "id": name.removeprefix("numcodecs.")})
    keys = document["chunk_key_encoding"]
    has_prefix = keys["name"] == "default"
    separator = keys.get("configuration", {}).get("separator", "/" if has_prefix else ".")
    return ZarrArray(
        shape=document["shape"],
        chunk=document["chunk_grid"]["configuration"]["chunk_shape"],
        type=kind.str,
        order=order,
        codecs=codecs,
        separator=separator,
        prefix=f"c{separator}" if has_prefix else "",
    )


def read_array(folder: Path) -> ZarrArray | None:
    """None for a group, and for a folder that is no part of a store. Raises one of `MALFORMED`."""
    if document := read_document(folder / ".zarray"):
        array = _version_2(document)
    elif (document := read_document(folder / "zarr.json")).get("node_type") == "array":
        array = _version_3(document)
    else:
        return None
    rank = len(array.shape)
    require(rank == len(array.chunk) <= RANK_LIMIT and sorted(array.order) == [*range(rank)], "its axes are wrong")
    require(all(isinstance(side, int) and side > 0 for side in (*array.shape, *array.chunk)), "it is empty")
    require(array.type[1] in "buifc" and array.separator in (".", "/"), "it is no array of numbers")
    return array


def is_node(folder: Path) -> bool:
    """Whether it is a group or an array."""
    return any(os.path.isfile(folder / name) for name in MARKS)


def arrays_of(store: Path) -> Iterator[tuple[str, ZarrArray]]:
    """With their paths; "." is the store itself. Links are not followed, and what makes no sense is left out."""
    folders = [store]
    for folder in islice(folders, NODE_LIMIT):
        array = None
        with suppress(OSError, *MALFORMED):
            if (array := read_array(folder)) is None:
                folders += sorted(own for own in folder.iterdir() if not own.is_symlink() and is_node(own))
        if array:
            yield folder.relative_to(store).as_posix(), array

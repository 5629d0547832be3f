"""Rebuilds the source's own files from a .tfold archive of version 3, byte for byte.

    python tfold_original.py scene.tfold restored [--models FOLDER]

It follows docs/specification/format-originals.md, and shares no code with Terrafold. It needs what tfold_decode.py
needs, and the other tfold_*.py files beside it. Of a file whose file map is not `identical`, it writes only the
remainder.

From top to bottom: layers, the file map, joining, the archive's files, the command.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
import shutil
import signal
import struct
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import tfold_decode
import tfold_grib
import tfold_jpeg2000
import tfold_packed
import tfold_text
from tfold_chunks import Chunk, NotRebuiltError, byte_planes, unfold
from tfold_decode import INNER_TAR, MIB, PACK, Archive, Blob, Json, Raster, Reader, require

CODERS: dict[str, Callable[[Chunk, bytes], Iterable[bytes]]] = {
    "packed": tfold_packed.encode,
    "text": tfold_text.encode,
    "grib": tfold_grib.encode,
    "jpeg2000": tfold_jpeg2000.encode,
}
FORMATS = "tiff jpeg png gzip tar zip raw erdas netcdf hdf5 zarr jpeg2000 text grib".split()  # noqa: SIM905
KEYS = {
    "file map": {"format", "extents", "order", "arrays", "layers", "identical", "facts"},
    "array": {"axes", "shape", "chunk", "coder", "options", "facts", "raster", "layer", "band"},
    "layer": {"width", "height", "method", "parent", "raster", "nodata", "has_alpha", "exponent", "is_corrected"},
}
MASKS = -1  # in place of a layer's number
IN_MEMORY = 32 * MIB  # bytes of planes, beyond which they lie in a file


class View(NamedTuple):
    """What arrays and layers take their samples from. Both are (bands, height, width)."""

    samples: np.ndarray
    masks: np.ndarray


def new_planes(shape: Sequence[int], dtype: np.dtype, folder: Path) -> np.ndarray:
    """Zeros. Large ones lie in a nameless file in `folder`, for as long as they are used."""
    if math.prod(shape) * dtype.itemsize <= IN_MEMORY:
        return np.zeros(shape, dtype)
    with tempfile.TemporaryFile(dir=folder) as file:
        return np.asarray(np.memmap(file, dtype, "w+", shape=tuple(shape)))


# Layers


def picked(method: str, old: int, new: int) -> np.ndarray:
    """For each new pixel of an axis, the old one that it copies."""
    shift = {"nearest": new, "centre": old, "corner": 0}[method]
    return np.minimum((2 * np.arange(new, dtype=np.int64) * old + shift) // (2 * new), old - 1)


def taps(method: str, old: int, new: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """For each new pixel of an axis: the old pixels around it, and their weights. Both are (new, taps)."""
    require(old <= 64 * new, "a layer is too small for its method")
    reach = 2 * old // new + 2
    i = np.arange(new, dtype=np.int64)[:, None]
    j = (2 * i + 1) * old // (2 * new) + np.arange(-reach, reach + 1)
    unit = 2**18
    t = np.minimum(np.abs((2 * j + 1) * new - (2 * i + 1) * old) * unit // (2 * old), 2 * unit)
    if method == "average":
        weights = np.maximum(np.minimum((j + 1) * new, (i + 1) * old) - np.maximum(j * new, i * old), 0)
    elif method == "box":
        weights = ((2 * i * old + new) // (2 * new) <= j) & (j < (2 * (i + 1) * old + new) // (2 * new))
    elif method == "bilinear":
        weights = np.maximum(unit - t, 0)
    else:
        require(method == "cubic", f"a layer has the unknown method {method!r}")
        near = (3 * t - 5 * unit) * t**2 + 2 * unit**3
        far = ((5 * unit - t) * t - 8 * unit**2) * t + 4 * unit**3
        weights = np.where(t < unit, near, far) >> 35
    weights = np.where((j >= 0) & (j < old), weights, 0).astype(np.int64)
    return j.clip(0, old - 1), (weights << bits) // np.maximum(weights.sum(1, keepdims=True), 1)


def weighed_rows(layer: Json, parent: np.ndarray) -> Iterator[np.ndarray]:
    """The prediction by a method that weighs, as rows of (bands, width)."""
    dtype = parent.dtype
    is_float = dtype.kind == "f"
    require(is_float or (dtype.kind in "ui" and dtype.itemsize <= 4), "a layer's type does not suit its method")
    bits = 20 if dtype.itemsize <= 2 else 14
    exponent = layer.get("exponent", 0)
    nodata = float(layer.get("nodata", "nan"))
    columns, column_weights = taps(layer["method"], parent.shape[2], layer["width"], bits)

    def weighed(values: np.ndarray, row_weights: np.ndarray) -> np.ndarray:
        return ((row_weights @ values.astype(np.int64))[:, columns] * column_weights).sum(2)

    for rows, row_weights in zip(*taps(layer["method"], parent.shape[1], layer["height"], bits)):
        values = parent[:, rows]
        counts = np.isfinite(values) & (values != (dtype.type(nodata) if is_float else nodata))
        if layer.get("has_alpha"):
            counts[:-1] &= values[-1] != 0
        values = np.where(counts, values, 0)
        if is_float:
            values = np.rint(np.ldexp(values.astype(float), -exponent)).clip(-(2.0**32), 2.0**32)
        total = weighed(counts, row_weights)
        means = (2 * weighed(values, row_weights) + total) // np.maximum(2 * total, 1)
        if is_float:
            yield np.where(total > 0, np.ldexp(means.astype(float), exponent), nodata).astype(dtype)
        else:
            means[total <= 0] = int(nodata) if abs(nodata) < 2**32 else 0
            yield means.clip(np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)


def predicted_rows(layer: Json, parent: np.ndarray) -> Iterator[np.ndarray]:
    """The prediction of a layer, as rows of (bands, width)."""
    method = layer["method"]
    if method == "none":
        return (np.zeros((len(parent), layer["width"]), parent.dtype) for _ in range(layer["height"]))
    if method in ("nearest", "centre", "corner"):
        columns = picked(method, parent.shape[2], layer["width"])
        return (parent[:, row, columns] for row in picked(method, parent.shape[1], layer["height"]))
    return weighed_rows(layer, parent)


def make_layer(layer: Json, parent: np.ndarray, records: Reader, folder: Path) -> np.ndarray:
    """The planes of a layer. If it is corrected, it takes a record for each row."""
    height, width = layer["height"], layer["width"]
    require(0 < height <= parent.shape[1] and 0 < width <= parent.shape[2], "a layer is larger than its parent")
    planes = new_planes((len(parent), height, width), parent.dtype, folder)
    word_size = parent.real.itemsize
    for number, row in enumerate(predicted_rows(layer, parent)):
        words = np.ascontiguousarray(row).view(f"u{word_size}")
        if layer.get("is_corrected"):
            residuals = unfold(byte_planes(records.field(), words.size, word_size)).reshape(words.shape)
            words = words + (residuals.cumsum(1, words.dtype) if layer["method"] == "none" else residuals)
        planes[:, number] = words.view(parent.dtype)
    return planes


# The file map


class Array:
    """An array of a file map, on its planes."""

    def __init__(self, entry: Json, planes: np.ndarray) -> None:
        self.entry = entry
        axes = entry["axes"].lower()
        require(len(axes) <= 32 and sorted(axes.replace("b", "")) == ["x", "y"], "an array's axes are wrong")
        shape = entry.get("shape") or [planes.shape["byx".index(axis)] for axis in axes]
        require(len(shape) == len(entry["chunk"]) == len(axes), "an array's shapes differ in length")
        self.chunk_shape = [own or side for own, side in zip(entry["chunk"], shape)]
        require(min(*shape, *self.chunk_shape) > 0, "an array is empty")
        self.counts = [-(-side // own) for side, own in zip(shape, self.chunk_shape)]

        # The array's axes, in the order in which the planes have them.
        order = sorted(range(len(axes)), key=lambda number: "byx".index(axes[number]))
        sides = [shape[number] for number in order]
        first = entry.get("band", 0)
        end = first + math.prod(sides[:-2])
        require(0 <= first < end <= len(planes) and tuple(sides[-2:]) == planes.shape[1:], "an array does not fit")
        samples = planes[first:end].reshape(sides).transpose(np.argsort(order).tolist())
        self.samples = samples[tuple(slice(None, None, -1 if axis.isupper() else 1) for axis in entry["axes"])]

    def encode(self, number: int, record: bytes) -> Iterable[bytes]:
        """The bytes of one chunk."""
        corner = [int(place) * side for place, side in zip(np.unravel_index(number, self.counts), self.chunk_shape)]
        window = tuple(slice(start, start + side) for start, side in zip(corner, self.chunk_shape))
        chunk = Chunk(
            samples=self.samples[window],
            number=number,
            corner=corner,
            whole_shape=self.chunk_shape,
            axes=self.entry["axes"],
            options=self.entry.get("options", {}),
        )
        return CODERS[self.entry.get("coder", "packed")](chunk, record)


class FileMap:
    """Where the remainder and the chunks of a blob lie in its file of `size` bytes."""

    def __init__(self, blob: Blob, size: int) -> None:
        content = blob.content()
        file_map = json.loads(content.field(64 * MIB))
        self.format: str = file_map["format"]
        self.is_identical: bool = file_map.get("identical", False)
        self.arrays: list[Json] = file_map.get("arrays", [])
        self.layers: list[Json] = file_map.get("layers", [])
        require(len(self.arrays) <= 65536 and len(self.layers) <= 256, "it has too many arrays or layers")
        for kind, entries in (("file map", [file_map]), ("array", self.arrays), ("layer", self.layers)):
            unknown = {key for entry in entries for key in entry} - KEYS[kind]
            require(not unknown, f"its {kind} has the unknown keys {sorted(unknown)}; use a later decoder")

        # The remainder after the last run becomes an extent without chunks.
        self.extents: list[list[int]] = file_map["extents"]
        rest = size - sum(gap + length for gap, length, _ in self.extents)
        if self.extents[-1][1] == 0:
            self.extents[-1][1] = rest
        else:
            self.extents.append([rest, 0, 0])
        require(min(map(min, self.extents)) >= 0, "its extents do not fit the file")
        count = sum(extent[2] for extent in self.extents)
        self.order: list[list[int]] = file_map.get("order") or [[0, 0, 1, count]]
        require(all(row[0] >= 0 and row[3] > 0 for row in self.order), "its order is wrong")
        require(count == sum(row[3] for row in self.order) <= 2**22, "its chunks do not add up")
        self.remainder_start = content.position
        self.records_start = content.position + sum(extent[0] for extent in self.extents)

    def chunks(self) -> Iterator[tuple[int, int]]:
        """The array and the number of each chunk, in the file's order."""
        following = [0] * len(self.arrays)
        for array, skip, step, count in self.order:
            first = following[array] + skip
            yield from ((array, first + step * place) for place in range(count))
            following[array] = first + step * (count - 1) + 1

    def check_support(self) -> None:
        """Raise NotRebuiltError unless these programs can give the source's bytes."""
        if not self.is_identical:
            raise NotRebuiltError("the archive does not hold its very bytes")
        lacking = [] if self.format in FORMATS else [f"the format {self.format!r}"]
        for array in self.arrays:
            if (coder := array.get("coder", "packed")) not in CODERS:
                lacking.append(f"the coder {coder!r}")
            filters = [name for name, *_ in array.get("options", {}).get("filters", [])]
            lacking += [f"the filter {name!r}" for name in filters if name not in tfold_packed.FILTERS]
        if lacking:
            raise NotRebuiltError(f"this program lacks {lacking[0]}")


# Joining


class Placed(NamedTuple):
    """Where a chunk was written."""

    number: int
    offset: int
    length: int


def fill_tiff_table(file: BinaryIO, entry_offset: int, values: Iterable[tuple[int, int]]) -> None:
    """Set some values of a directory entry. Each comes after its index."""
    file.seek(0)
    signature = file.read(4)
    order = "<" if signature.startswith(b"II") else ">"
    entry = struct.Struct(order + ("HHQQ" if b"+" in signature else "HHII"))  # BigTIFF's, or the classic one
    room = (entry.size - 4) // 2  # for values within the entry
    file.seek(entry_offset)
    _, value_type, count, pointer = entry.unpack(file.read(entry.size))
    value = struct.Struct(order + {1: "B", 3: "H", 4: "I", 13: "I", 16: "Q", 18: "Q"}[value_type])
    start = entry_offset + entry.size - room if count * value.size <= room else pointer
    require(start + count * value.size <= file.seek(0, os.SEEK_END), "a table of the TIFF lies outside it")
    for index, number in values:
        require(index < count, "a table of the TIFF is too short")
        file.seek(start + index * value.size)
        file.write(value.pack(number))


def fill_tiff_tables(file: BinaryIO, array: Json, chunks: list[Placed]) -> None:
    """Write the offsets and the lengths of an array's chunks, for which the remainder has zeros."""
    frame = 4 if ["cog"] in array.get("options", {}).get("filters", []) else 0
    offsets, lengths = array["facts"]["tables"]
    fill_tiff_table(file, offsets, ((chunk.number, chunk.offset + frame) for chunk in chunks))
    fill_tiff_table(file, lengths, ((chunk.number, chunk.length - 2 * frame) for chunk in chunks))


def make_arrays(file_map: FileMap, view_of: Callable[[str], View], records: Reader, folder: Path) -> list[Array]:
    """Make the layers, and lay the arrays on their planes."""
    layers: list[np.ndarray] = []

    def planes(entry: Json, key: str) -> np.ndarray:
        number = entry.get(key, 0)
        require(MASKS <= number <= len(layers), "a layer's number is out of range")
        if number > 0:
            return layers[number - 1]
        view = view_of(entry.get("raster", ""))
        return view.masks if number == MASKS else view.samples

    for layer in file_map.layers:
        layers.append(make_layer(layer, planes(layer, "parent"), records, folder))
    return [Array(array, planes(array, "layer")) for array in file_map.arrays]


def join(blob: Blob, file_map: FileMap, view_of: Callable[[str], View], file: BinaryIO) -> None:
    """Write the file of an identical file map, and check its SHA-256."""
    remainder = blob.content(file_map.remainder_start)
    records = blob.content(file_map.records_start)
    arrays = make_arrays(file_map, view_of, records, Path(file.name).parent)
    placed: list[list[Placed]] = [[] for _ in arrays]
    chunks = file_map.chunks()
    for gap, length, count in file_map.extents:
        file.writelines(remainder.stream(gap))
        end = file.tell() + length
        for _ in range(count):
            array, number = next(chunks)
            offset = file.tell()
            file.writelines(arrays[array].encode(number, records.field()))
            placed[array].append(Placed(number, offset, file.tell() - offset))
            require(file.tell() <= end, "its chunks came out longer than the source's")
        require(file.tell() == end, "its chunks came out shorter than the source's")
    if file_map.format == "tiff":
        for entry, own in zip(file_map.arrays, placed):
            fill_tiff_tables(file, entry, own)

    digest = hashlib.sha256()
    file.seek(0)
    while piece := file.read(MIB):
        digest.update(piece)
    require(digest.digest() == blob.sha256, "it came out with another SHA-256 than the source's")


def write_remainder(blob: Blob, file_map: FileMap, file: BinaryIO) -> None:
    """Write the remainder at its offsets in the source, with zeros for the chunks."""
    remainder = blob.content(file_map.remainder_start)
    for gap, length, _ in file_map.extents:
        file.writelines(remainder.stream(gap))
        file.seek(length, os.SEEK_CUR)
    file.truncate()


# The archive's files


def decode_raster(archive: Archive, raster: Raster, folder: Path) -> View:
    """All the samples and masks of a raster."""
    require(not raster.is_stored, "it is made from a raster that has no tiles")
    mask_count = {"dataset": 1, "band": raster.shape[0]}.get(raster.profile.get("mask"), 0)
    samples = new_planes(raster.shape, raster.dtype, folder)
    masks = new_planes((mask_count, *raster.shape[1:]), np.dtype(np.uint8), folder)
    for number in range(raster.tile_count):
        tile = archive.tile(raster, number)
        window = np.s_[:, tile.row : tile.row + raster.tile, tile.column : tile.column + raster.tile]
        samples[window] = tile.pixels
        masks[window] = np.where(tile.hidden[:mask_count], 0, 255)
    return View(samples, masks)


class Member(NamedTuple):
    """The bands that a file of a folder is made from. `raster` is a number."""

    raster: int
    bands: slice


class Rebuilder:
    """Writes the stored files of an archive into a folder.

    Attributes:
        missing: The names of the stored files of which only the remainder was written.
        notes: For the user.
    """

    def __init__(self, archive: Archive, folder: Path) -> None:
        self.archive = archive
        self.folder = folder
        self.names = [file["name"] for file in archive.files]
        self.paths = dict(zip(self.names, tfold_decode.file_paths(archive)))
        self.decoded: dict[int, View] = {}
        self.missing: set[str] = set()
        self.notes: list[str] = []
        self.members: dict[str, Member] = {}
        for number, raster in enumerate(archive.rasters if tfold_decode.has_paths(archive) else []):
            members = raster.header.get("members", [])
            starts = [member.get("band", 0) for member in members]
            for member, start, end in zip(members, starts, [*starts[1:], raster.shape[0]]):
                self.members[member["path"]] = Member(number, slice(start, end))

    def raster_view(self, number: int) -> View:
        """Of a raster, which is decoded once. A folder's files come raster by raster, so only its last is kept."""
        if number not in self.decoded:
            if self.members:
                self.decoded.clear()
            self.decoded[number] = decode_raster(self.archive, self.archive.rasters[number], self.folder)
        return self.decoded[number]

    def file_view(self, raster: str) -> View:
        """Of the member of a pack that an array names."""
        candidates = [INNER_TAR] if raster == "." else [raster, f"/{raster}"]
        name = next((name for name in candidates if name in self.paths), None)
        if name is None:
            raise tfold_decode.DecodeError(f"its member {raster!r} is not in the archive")
        if name in self.missing:
            raise NotRebuiltError(f"it needs {self.paths[name]}")
        column = np.asarray(np.memmap(self.folder / self.paths[name], np.uint8, "r")).reshape(1, -1, 1)
        return View(column, column[:0])

    def view(self, name: str, raster: str) -> View:
        """What `raster` means in the file map of the stored file `name`."""
        if name in (PACK, INNER_TAR):
            return self.file_view(raster)
        if name in self.members:
            member = self.members[name]
            whole = self.raster_view(member.raster)
            return View(whole.samples[member.bands], whole.masks)
        return self.raster_view([own.name for own in self.archive.rasters].index(raster))

    def write(self, number: int) -> None:
        """Write a stored file that has a file map, or else its remainder."""
        name = self.names[number]
        path = self.paths[name]
        blob = Blob(self.archive.read_bytes, *self.archive.file_offsets[number : number + 2])
        file_map = FileMap(blob, self.archive.files[number]["size"])
        try:
            with tfold_decode.new_file(self.folder, path) as file, np.errstate(all="ignore"):
                file_map.check_support()
                join(blob, file_map, lambda raster: self.view(name, raster), file)
        except NotRebuiltError as reason:
            (self.folder / path).unlink()
            with tfold_decode.new_file(self.folder, f"{path}.remainder") as file:
                write_remainder(blob, file_map, file)
            self.missing.add(name)
            self.notes.append(f"{path} is not rebuilt: {reason}. {path}.remainder has all but its chunks.")
        else:
            os.utime(self.folder / path, ns=(blob.time, blob.time))

    def turn(self, number: int) -> tuple[int, int]:
        """Sorts files by their rasters, and packs after their members."""
        name = self.names[number]
        depth = {INNER_TAR: 1, PACK: 2}.get(name, 0)
        return depth, self.members[name].raster if name in self.members else 0

    def write_all(self) -> None:
        """Write every stored file. The members of a pack stay only if that cannot be rebuilt."""
        for number in sorted(tfold_decode.write_whole_files(self.archive, self.folder), key=self.turn):
            with self.archive.reading_file(number):
                self.write(number)
        if PACK in self.paths and PACK not in self.missing:
            shutil.rmtree(self.folder / tfold_decode.members_folder(self.archive), ignore_errors=True)
            if INNER_TAR in self.paths:
                (self.folder / self.paths[INNER_TAR]).unlink(missing_ok=True)


def restore(archive: Archive, output: str | Path) -> list[str]:
    """Write the source's files into a new folder, which is removed again if anything fails. Returns notes."""
    require("source" in archive.header, "it holds no original file; tfold_decode.py gives its samples")
    archive.check_remainder()
    with tfold_decode.new_folder(output) as folder:
        rebuilder = Rebuilder(archive, folder)
        rebuilder.write_all()
        notes = rebuilder.notes
        if rebuilder.missing:
            notes.append("tfold_decode.py gives the samples.")
        notes += [f"The archive does not hold {lack}." for lack in archive.header["source"].get("lacks", [])]
    return notes


def main(arguments: Sequence[str] | None = None) -> int:
    """The command. Returns its exit status."""
    return tfold_decode.run_command(restore, "Rebuild the files that a .tfold archive was made from.", arguments)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the output is removed then too
    sys.exit(main())

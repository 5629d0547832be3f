"""The reference decoder of .tfold archives. It needs Python 3.9, NumPy and the model files.

    python tfold_decode.py scene.tfold scene [--models FOLDER]

    archive = Archive("scene.tfold")
    pixels, hidden = archive.read()

It follows docs/specification/format*.md, whose names and step numbers it keeps, and shares no code with Terrafold. It
decodes the wavelet, the predictive, the scanline and the linear codec at full resolution, and refuses trained networks.
Only a stored JPEG needs another file: tfold_jpeg.py.

From top to bottom: streams, the context model, the four codecs, a tile, blobs, the container, the output, the command.
"""

from __future__ import annotations

import argparse
import copy
import hashlib
import json
import lzma
import math
import os
import re
import shutil
import signal
import struct
import sys
import tempfile
import zlib
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring  # XML is only written  # nosec B405

import numpy as np

Json = dict[str, Any]


class DecodeError(Exception):
    """The archive is damaged, or needs something that this decoder lacks."""


def require(condition: object, message: str) -> None:
    """Raise a DecodeError unless the condition holds."""
    if not condition:
        raise DecodeError(message)


def divide(numerator: Any, denominator: Any) -> np.ndarray:
    """The specification's round(numerator / denominator), in integers."""
    return (2 * numerator + denominator) // (2 * denominator)


def limit(values: np.ndarray) -> np.ndarray:
    """Clip to what the context stack may hold."""
    return np.clip(values, -(2**20), 2**20)


# Streams (format.md)


class Stream:
    """One part of a tile: a range-ANS stream of 32-bit words, with a checksum of what was decoded."""

    def __init__(self, data: bytes) -> None:
        require(len(data) % 4 == 0, "a stream is not made of 32-bit words")
        self.words = (word for (word,) in struct.iter_unpack("<I", data))
        self.state = self.next_word() | self.next_word() << 32 if data else 2**31
        self.checksum = 0

    def next_word(self) -> int:
        """Raises DecodeError if none is left."""
        word = next(self.words, None)
        if word is None:
            raise DecodeError("a stream ends too early")
        return word

    def advance(self, start: int, size: int) -> None:
        """Consume the symbol whose interval holds the current slot."""
        state = size * (self.state >> 24) + (self.state & 0xFFFFFF) - start
        self.state = state if state >= 2**31 else state << 32 | self.next_word()

    def note(self, value: int) -> None:
        """Add a decoded value to the checksum that `finish` tests."""
        self.checksum = (self.checksum * 16777619 + value + 1) & 0x7FFFFFFF

    def raw_bits(self, count: int, noted: bool = True) -> int:
        """An unsigned number of `count` equally likely bits, in pieces of up to 16, the highest first."""
        value = 0
        while count > 0:
            bits = min(count, 16)
            size = 1 << (24 - bits)
            piece = (self.state & 0xFFFFFF) // size
            self.advance(piece * size, size)
            if noted:
                self.note(piece)
            value = value << bits | piece
            count -= bits
        return value

    def raw_values(self, dtype: Any, count: int) -> np.ndarray:
        """`count` values of `dtype`, each from the raw bits of its bit pattern."""
        size = np.dtype(dtype).itemsize
        return np.array([self.raw_bits(8 * size) for _ in range(count)], f"u{size}").view(dtype)

    def bit(self, counts: list[int]) -> int:
        """An adaptive bit. `counts` is its context: the zeros and the ones so far."""
        zeros, ones = counts
        split = ((3 * zeros + 1) << 24) // (3 * (zeros + ones) + 2)
        bit = int(self.state & 0xFFFFFF >= split)
        if bit:
            self.advance(split, 2**24 - split)
        else:
            self.advance(0, split)
        counts[bit] += 1
        if zeros + ones >= 65535:
            counts[:] = counts[0] // 2, counts[1] // 2
        return bit

    def symbol(self, starts: list[int]) -> int:
        """A signed symbol. `starts` is its table: where each token's interval starts, and then 2**24."""
        token = bisect_right(starts, self.state & 0xFFFFFF) - 1
        self.advance(starts[token], starts[token + 1] - starts[token])
        if token >= 32:
            bits = 3 + ((token - 32) >> 2)
            token = (4 + (token & 3)) << bits | self.raw_bits(bits, noted=False)
        self.note(token)
        return (token + 1) >> 1 if token & 1 else -(token >> 1)

    def finish(self) -> None:
        """Raises DecodeError unless every word is used, and the final state matches the checksum."""
        is_used_up = next(self.words, None) is None
        require(is_used_up and self.state == 2**31 + self.checksum, "the checksum of the decoded symbols is wrong")


class IntegerCoder:
    """The specification's Numbers: signed integers, each coded by its bit length relative to the recent ones."""

    def __init__(self) -> None:
        self.contexts = [[0, 0] for _ in range(12)]
        self.expected = 32  # a bit length, in sixteenths

    def read(self, stream: Stream) -> int:
        """One number: its bit length, the bits below its leading one, and its sign."""
        length = (self.expected + 8) >> 4
        up = 1 if length == 0 else stream.bit(self.contexts[0])
        if not up:
            length -= 1
        walked = 0
        while length < 40 if up else length > 0:
            if stream.bit(self.contexts[1 + 4 * up + min(walked, 3)]):
                break
            length += 1 if up else -1
            walked += 1
        value = min(length, 1)
        for position in range(length - 1):
            value = 2 * value + stream.bit(self.contexts[9 if position == 0 else 10])
        if value and stream.bit(self.contexts[11]):
            value = -value
        stream.note(value)
        self.expected += (16 * length - self.expected) >> 2
        return value

    def read_many(self, stream: Stream, count: int) -> np.ndarray:
        """`count` numbers in turn, as int64."""
        return np.array([self.read(stream) for _ in range(count)], np.int64)


class LabelCoder:
    """The specification's Labels: maps of small integers, each predicted from its neighbours and the last map."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.height, self.width = shape
        self.contexts = [[0, 0] for _ in range(2328)]
        self.last = self.blank()

    def blank(self) -> list[bytearray]:
        """The rows of a map, with a margin of two zeros above, to the left and to the right."""
        return [bytearray(self.width + 4) for _ in range(self.height + 2)]

    def read(self, stream: Stream, depth: int) -> np.ndarray:
        """The next map, (height, width), whose labels have `depth` bits."""
        require(depth <= 8, "a map has more than 256 labels")
        rows = self.blank()
        for y in range(2, self.height + 2):
            row = rows[y]
            above = rows[y - 1]
            two_above = rows[y - 2]
            last = self.last[y]
            for x in range(2, self.width + 2):
                west = row[x - 1]
                context = (
                    (above[x] == west)
                    | (above[x - 1] == west) << 1
                    | (above[x + 1] == west) << 2
                    | (row[x - 2] == west) << 3
                    | (two_above[x] == west) << 4
                    | (above[x + 2] == west) << 5
                    | (above[x - 2] == west) << 6
                    | (two_above[x + 1] == west) << 7
                    | (last[x] == west) << 8
                    | (last[x] == last[x - 1]) << 9
                    | (west == 0) << 10
                )
                if not stream.bit(self.contexts[context]):
                    row[x] = west
                elif depth == 1:
                    row[x] = 1 - west
                else:
                    row[x] = self.other_label(stream, depth, context, west, [above[x], above[x + 1], last[x]])
                stream.note(row[x])
        self.last = rows
        return np.frombuffer(b"".join(rows), np.uint8).reshape(self.height + 2, -1)[2:, 2:-2]

    def other_label(self, stream: Stream, depth: int, context: int, west: int, candidates: list[int]) -> int:
        """A label that differs from its western neighbour: one of the candidates, or else spelled out."""
        offset = 2048 + ((context >> 1) & 3) + 4 * (candidates[0] == candidates[1])
        for rank, candidate in enumerate(candidates):
            if candidate not in (west, *candidates[:rank]) and stream.bit(self.contexts[offset + 8 * rank]):
                return candidate
        node = 1
        for _ in range(depth):
            node = 2 * node + stream.bit(self.contexts[2072 + node])
        return node - 2**depth

    def read_entries(self, stream: Stream, table: np.ndarray, where: np.ndarray) -> np.ndarray:
        """The table's entries at the true places, from a map of indices unless there is only one entry."""
        if len(table) == 1:
            return table.repeat(np.count_nonzero(where))
        return table[self.read(stream, (len(table) - 1).bit_length())[where]]


class TrueGrid:
    """The cells of an image whose rows and columns repeat."""

    def __init__(self, stream: Stream, shape: Sequence[int]) -> None:
        numbers = IntegerCoder()
        self.starts = []
        self.lengths = []
        for size in shape:
            count = numbers.read(stream)
            period = numbers.read(stream)
            require(0 <= count < size and 1 <= period <= 64, "a true grid is out of range")
            runs = IntegerCoder().read_many(stream, count)
            for index in range(period, count):
                runs[index] += runs[index - period]
            self.starts.append(np.concatenate([[0], runs.cumsum()]))
            self.lengths.append(np.diff(self.starts[-1], append=size))
            require(self.lengths[-1].min() > 0, "a true grid is out of range")
        self.shape = len(self.starts[0]), len(self.starts[1])
        self.octaves = min(size // cells for size, cells in zip(shape, self.shape)).bit_length() - 1

    def highest(self, image: np.ndarray) -> np.ndarray:
        """The largest value within each cell, over the last two axes."""
        return np.maximum.reduceat(np.maximum.reduceat(image, self.starts[0], -2), self.starts[1], -1)

    def enlarge(self, cells: np.ndarray) -> np.ndarray:
        """Repeat each cell over its rows and columns, in the last two axes."""
        return cells.repeat(self.lengths[0], -2).repeat(self.lengths[1], -1)


def read_grid_groups(stream: Stream, count: int, shape: Sequence[int]) -> list[tuple[np.ndarray, TrueGrid | None]]:
    """The planes of each group that has any, and its grid."""
    total = IntegerCoder().read(stream)
    require(0 <= total <= 7, "a tile has too many true grids")
    members = IntegerCoder().read_many(stream, count).cumsum() if total else np.zeros(count, int)
    require(0 <= members.min() <= members.max() <= total, "a plane's true grid is out of range")
    grids = [None, *(TrueGrid(stream, shape) for _ in range(total))]
    return [(np.flatnonzero(members == number), grid) for number, grid in enumerate(grids) if number in members]


def read_masks(stream: Stream, count: int, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """A set of masks: their kinds, and the masks as (count, height, width)."""
    kinds = IntegerCoder().read_many(stream, count).cumsum()
    masks = np.zeros((count, *shape), bool)
    listed = np.zeros(shape, bool)
    labels = LabelCoder(shape)
    for mask, kind in zip(masks, kinds):
        require(0 <= kind <= 4, "a mask is of an unknown kind")
        if kind == 3:
            listed = labels.read(stream, 1) > 0
        elif kind == 4:
            grid = TrueGrid(stream, shape)
            listed = grid.enlarge(LabelCoder(grid.shape).read(stream, 1) > 0)
        mask[:] = listed if kind >= 2 else kind == 1
    return kinds, masks


def read_exceptions(stream: Stream, planes: np.ndarray) -> np.ndarray:
    """Put exact values into some places of the planes, and return those places."""
    kinds, masks = read_masks(stream, len(planes), planes.shape[1:])
    sizes = IntegerCoder()
    labels = LabelCoder(planes.shape[1:])
    table = planes[:0, 0, 0]
    for index in np.flatnonzero(kinds):
        size = sizes.read(stream)
        mask = masks[index]
        require(-1 <= size <= 256, "a table of exceptions has an impossible size")
        if size == -1:
            planes[index][mask] = stream.raw_values(planes.dtype, int(mask.sum()))
            continue
        if size > 0:
            table = stream.raw_values(planes.dtype, size)
        planes[index][mask] = labels.read_entries(stream, table, mask)
    return masks


# The context model (format-codecs.md)

PHASES = ((0, 0), (1, 1), (0, 1), (1, 0))
POSITIONS_AT_ONCE = 512  # so that a network's inputs stay in the processor's cache


def read_safetensors(data: bytes) -> dict[str, np.ndarray]:
    """The integer tensors of a safetensors file."""
    start = 8 + int.from_bytes(data[:8], "little")
    tensors = {}
    for name, entry in json.loads(data[8:start]).items():
        if name != "__metadata__" and re.fullmatch(r"[IU](8|16|32|64)", entry["dtype"]):
            first, last = entry["data_offsets"]
            dtype = f"<{entry['dtype'][0].lower()}{int(entry['dtype'][1:]) // 8}"
            tensors[name] = np.frombuffer(data[start + first : start + last], dtype).reshape(entry["shape"])
    return tensors


class Network:
    """The network of one pass. Its integers are held as float64, which is exact here and multiplies faster."""

    def __init__(self, tensors: dict[str, np.ndarray], number: int) -> None:
        self.weights = [tensors[f"weight{layer}"][number].astype(float) for layer in range(3)]
        self.biases = [tensors[f"bias{layer}"][number].astype(float)[:, None] for layer in range(3)]
        taps = tensors["taps"][tensors["taps"][:, 0] == number].astype(np.int64)
        features = self.weights[0].shape[1]
        predictors = len(self.weights[2]) - 2
        self.taps = taps[:, 2:]  # plane, cells down, cells right
        belongs = (np.arange(features + predictors)[:, None] == taps[:, 1]).astype(float)
        self.feature_taps = belongs[:features]
        self.predictor_taps = belongs[features:]

    def run(self, taps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Steps 2 and 3: each position's table and mean, from the values of its taps as (taps, positions)."""
        totals = np.minimum(self.feature_taps @ np.abs(taps) + 16, 2**24 - 1)
        mantissa, exponent = np.frexp(totals)  # the exponent is e + 1, and 32 * mantissa is t / 2**(e - 4)
        values = 16 * (exponent - 5) + np.floor(32 * mantissa) - 16
        for layer in range(3):
            values = np.floor((self.weights[layer] @ values + self.biases[layer]) / 256)
            if layer < 2:
                values = values.clip(0, 1023)
        predictors = (self.predictor_taps @ taps).clip(-65535, 65535)
        tables = 16 * (values[0] // 4).clip(0, 119) + 4 * (values[1] // 64).clip(0, 3)
        return tables, ((values[2:].clip(-511, 511) * predictors).sum(0) + 128) // 256


class Model:
    """A context model: its networks and its probability tables."""

    def __init__(self, data: bytes) -> None:
        tensors = read_safetensors(data)
        self.networks = [Network(tensors, number) for number in range(len(tensors["weight0"]))]
        self.starts = np.pad(tensors["frequencies"].astype(np.int64).cumsum(1), ((0, 0), (1, 0))).tolist()
        self.offsets = tensors["offsets"].astype(np.int64)
        self.reach = int(np.abs(tensors["taps"][:, 3:]).max())
        self.has_references = bool(np.isin(tensors["taps"][:, 2], range(99, 105)).any())
        self.has_filter = len(self.networks) == 24
        self.post_filter: PostFilter | None = None


def window_sum(cells: np.ndarray) -> np.ndarray:
    """W: the sum of 3 × 3 cells, with the centre twice."""
    padded = np.zeros((cells.shape[0] + 2, cells.shape[1] + 2), np.int64)
    padded[1:-1, 1:-1] = cells
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    return rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:] + cells


class Pass(NamedTuple):
    """One phase of a subband, with what the network predicts for its positions."""

    number: int
    cells: tuple[np.ndarray, ...]  # rows and columns in the stack
    samples: tuple[np.ndarray, ...]  # rows and columns in the subband
    tables: np.ndarray
    means: np.ndarray


class Stack:
    """The context stack of one level: all that the networks see."""

    def __init__(self, model: Model, level: int, coarser_shape: Sequence[int]) -> None:
        self.model = model
        self.component = 0
        self.references = 0
        height, width = ((side + 1) // 2 for side in coarser_shape)
        margin = model.reach
        self.padded = np.zeros((109, height + 2 * margin, width + 2 * margin), np.int32)
        self.planes = self.padded[:, margin : margin + height, margin : margin + width]
        self.planes[105] = 64
        self.padded[106] = 16 << min(level, 6)
        self.own = np.zeros((height, width), np.int64)
        self.cross, self.other = np.zeros((2, 2, height, width), np.int64)

    def next_component(self, keep_first: bool) -> None:
        """Move on. With `keep_first`, as in the wavelet codec, reference 1 remains the first component."""
        planes = self.planes
        self.component += 1
        if self.model.has_references:
            self.references = min(self.component, 2)
            if self.component == 2 or not keep_first:
                planes[48:72] = planes[24:48]
            planes[24:36] = planes[0:12]
        planes[36:48] = planes[12:24]
        planes[0:24] = self.own[:] = self.cross[:] = self.other[:] = 0
        planes[98] = (3 * planes[98] + planes[97]) >> 2
        planes[97] = planes[96]
        planes[96] = 0
        self.padded[107] = 16 * min(self.component, 32)

    def passes(
        self, subband: int, guides: np.ndarray, hint: int, live: np.ndarray, filtering: bool = False
    ) -> Iterator[Pass]:
        """Steps 1 to 3 for each phase of a subband. A decoder calls `record` before it takes the next pass."""
        require(0 <= hint < 60, "a hint is out of range")
        self.padded[108] = (2 + (hint & 1)) << (hint >> 1) if hint else 0
        self.planes[72:96] = 0
        for phase, (down, right) in enumerate(PHASES):
            values = guides[:, down::2, right::2]
            self.planes[72 + phase : 96 : 4, : values.shape[1], : values.shape[2]] = values
        for phase, (down, right) in enumerate(PHASES):
            number = 4 * subband + phase
            self.regress(number)
            rows, columns = np.nonzero(live[down::2, right::2])
            tables, means = self.predict(self.model.networks[number + 12 if filtering else number], rows, columns)
            yield Pass(number, (rows, columns), (2 * rows + down, 2 * columns + right), tables, means)

    def regress(self, number: int) -> None:
        """Step 1: predict this pass from each reference, by a local regression."""
        for j in range(self.references):
            cross = window_sum(self.cross[j])
            slope = (128 * cross // (window_sum(self.other[j]) + 4096)).clip(-512, 512)
            self.planes[99 + 3 * j] = (slope * self.planes[24 + 24 * j + number] + 64) >> 7
            self.planes[100 + 3 * j] = (slope * self.planes[36 + 24 * j + number] + 64) >> 7
            self.planes[101 + 3 * j] = 4 * np.minimum(np.abs(slope * cross) // (window_sum(self.own) + 4096), 128)

    def predict(self, network: Network, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The tables and the means of these cells, as (2, cells)."""
        _, height, width = self.padded.shape
        tap_offsets = network.taps @ [height * width, width, 1]
        positions = (rows + self.model.reach) * width + columns + self.model.reach
        result = np.empty((2, len(positions)), np.int64)
        for start in range(0, len(positions), POSITIONS_AT_ONCE):
            batch = slice(start, start + POSITIONS_AT_ONCE)
            result[:, batch] = network.run(self.padded.take(tap_offsets[:, None] + positions[batch]).astype(float))
        return result

    def record(self, done: Pass, values: np.ndarray, residuals: np.ndarray) -> None:
        """Steps 4 and 5: store what a pass decoded, and add it to the sums."""
        self.planes[done.number][done.cells] = limit(values)
        self.planes[12 + done.number][done.cells] = limit(residuals)
        self.planes[96] += np.abs(self.planes[12 + done.number])
        if self.references:
            a = self.planes[done.number].astype(np.int64).clip(-65536, 65536)
            self.own += a * a
            for j in range(self.references):
                b = self.planes[24 + 24 * j + done.number].astype(np.int64).clip(-65536, 65536)
                self.cross[j] += a * b
                self.other[j] += b * b


class Level(NamedTuple):
    """One step of the pyramid: from the coarser image to the image of this shape."""

    number: int
    shape: tuple[int, int]
    stream: Stream
    is_hinted: bool

    def subband_shape(self, corner: tuple[int, int]) -> tuple[int, int]:
        """The rows and columns of every second sample from `corner`, a row and a column of 0 or 1."""
        return (self.shape[0] + 1 - corner[0]) // 2, (self.shape[1] + 1 - corner[1]) // 2


def pyramid(shape: Sequence[int], parts: list[Stream]) -> list[Level]:
    """The levels that have subbands, from the coarsest down."""
    levels: list[Level] = []
    height, width = shape
    while (height, width) != (1, 1):
        number = len(levels)
        coarser = ((height + 1) // 2, (width + 1) // 2)
        levels.append(Level(number, (height, width), parts[max(3 - number, 0)], math.prod(coarser) >= 200))
        height, width = coarser
    return levels[::-1]


def mirror(indices: np.ndarray, length: int) -> np.ndarray:
    """Indices into a line that is mirrored about its end samples, as often as needed."""
    period = max(2 * length - 2, 1)
    return np.minimum(indices % period, -indices % period)


# The wavelet codec (format-codecs.md)

WAVELET_CORNERS = ((0, 1), (1, 0), (1, 1))
LIFTING_STEPS = ((0, 7266), (1, 14466), (0, -868), (1, -25987))  # the parity of the samples, and the factor


def blur(image: np.ndarray) -> np.ndarray:
    """The binomial 3 × 3 filter, with edges repeated."""
    padded = np.pad(image, 1, mode="edge")
    rows = padded[:-2] + 2 * padded[1:-1] + padded[2:]
    return (rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:] + 8) >> 4


def lift_rows(image: np.ndarray) -> None:
    """The CDF 9/7 synthesis of each row, in place."""
    length = image.shape[1]
    if length > 1:
        for parity, factor in LIFTING_STEPS:
            at = np.arange(parity, length, 2)
            neighbours = image[:, mirror(at - 1, length)] + image[:, mirror(at + 1, length)]
            image[:, at] -= divide(neighbours * factor, 16384)


def synthesise(coarser: np.ndarray, subbands: list[np.ndarray], shape: tuple[int, int]) -> np.ndarray:
    """Steps 6 and 7 for one band: its image of this level. The subbands are changed."""
    image = np.empty(shape, np.int64)
    for corner, values in zip(((0, 0), *WAVELET_CORNERS), (coarser, *subbands)):
        factors = []
        for is_high_pass, side, lines in zip(corner, shape, (values, values.T)):
            if is_high_pass and len(lines) >= 4:
                lines[0] = divide(lines[0] * 16, 22)
                lines[-1] = divide(lines[-1] * 16, 22 if side % 2 else 31)
            factors.append(18835 if is_high_pass else 14252 if side > 1 else 16384)
        image[corner[0] :: 2, corner[1] :: 2] = divide(values * divide(math.prod(factors), 16384), 16384)
    lift_rows(image)
    lift_rows(image.T)
    return image


def wavelet_guides(coarser: np.ndarray, corner: tuple[int, int], shape: tuple[int, int]) -> np.ndarray:
    """The six guides of a subband of this shape, from its component's coarser image."""
    padded = np.pad(coarser, (1, 2), mode="edge")
    height, width = shape[0] + 2, shape[1] + 2
    a = np.sum([padded[y : y + height, x : x + width] for y in (0, corner[0]) for x in (0, corner[1])], axis=0) >> 3
    centre = a[1:-1, 1:-1]
    west = a[1:-1, :-2]
    east = a[1:-1, 2:]
    north = a[:-2, 1:-1]
    south = a[2:, 1:-1]
    curvatures = [west + east - 2 * centre, north + south - 2 * centre]
    diagonals = [a[2:, 2:] - a[:-2, :-2], a[2:, :-2] - a[:-2, 2:]]
    return limit(np.array([*curvatures, *diagonals, east - west, south - north]))


def read_trellis(stream: Stream, model: Model, tables: np.ndarray) -> np.ndarray:
    """The residuals of one pass of trellis-coded quantisation."""
    state = 0
    decoded = []
    for table in tables.tolist():
        odd = state & 1
        symbol = stream.symbol(model.starts[table + odd])
        decoded += [symbol, odd]
        state = (state >> 1) ^ (5 * odd) ^ (2 * (symbol & 1))
    symbols, odds = np.array(decoded, np.int64).reshape(-1, 2).T
    magnitudes = np.abs(symbols)
    sizes = 64 * np.maximum(2 * magnitudes - odds, 0) + model.offsets[tables + odds, np.minimum(magnitudes, 2)]
    return np.where(symbols < 0, -sizes, sizes)


def basis_matrix(reflections: np.ndarray) -> np.ndarray:
    """The matrix M as (bands, components)."""
    columns = np.eye(*reflections.shape, dtype=np.int64) << 24
    for j, normal in reversed(list(enumerate(reflections))):
        require(normal.any(), "a basis has an empty reflection")
        columns[j:] -= (np.outer(((columns[j:] @ normal) << 17) // (normal @ normal), normal) + 32768) >> 16
    return (columns.T + 128) >> 8


class WaveletDecoder:
    """One run of the wavelet codec. `gain` is each pixel's, and `steps` is the header's `lossy.subbands`."""

    def __init__(self, model: Model, bands: int, gain: np.ndarray, steps: Json | None) -> None:
        self.model = model
        self.bands = bands
        self.steps = steps
        self.shape = gain.shape
        self.flags, self.hints, self.counts, self.leads, self.entries = (IntegerCoder() for _ in range(5))
        self.filter_reflections = np.zeros((0, bands), np.int64)
        self.top = int(gain.max())
        self.gains: list[np.ndarray] = []  # G of each level, or none
        if self.top != 16:
            squares = blur(gain**2)
            for _ in range(max(gain.shape).bit_length()):
                self.gains.append(np.sqrt(squares).astype(np.int64))
                squares = blur(squares[::2, ::2])

    def decode(self, parts: list[Stream]) -> np.ndarray:
        """The bands as (bands, height, width), in 1/64 of a step."""
        image = 64 * IntegerCoder().read_many(parts[0], self.bands).cumsum().reshape(-1, 1, 1)
        for index, level in enumerate(pyramid(self.shape, parts)):
            if index == 0 or (level.number < 3 and self.flags.read(level.stream)):
                reflections = self.read_basis(level.stream)
                basis = basis_matrix(reflections)
            kept = self.filter_reflections[len(reflections) :] if level.number < 3 else reflections[:0]
            self.filter_reflections = np.concatenate([reflections, kept])
            image = self.decode_level(level, basis, image)
        if self.steps:
            return np.tensordot(np.array(self.steps["axes"], float).T, image, 1)
        return image

    def read_basis(self, stream: Stream) -> np.ndarray:
        """Householder reflections, as (components, bands)."""
        count = self.counts.read(stream)
        require(0 <= count <= self.bands, "a basis has more components than there are bands")
        reflections = np.eye(count, self.bands, dtype=np.int64)
        for k in range(min(count, self.bands - 1)):
            lead = self.leads.read(stream)
            entries = self.entries.read_many(stream, self.bands - 1 - k)
            reflections[k, k:] = abs(lead), *(entries.cumsum() if lead < 0 else entries)
        return reflections

    def decode_level(self, level: Level, basis: np.ndarray, coarser: np.ndarray) -> np.ndarray:
        """Steps 2 to 7."""
        count = basis.shape[1]
        hints = np.zeros((count, 3), np.int64)
        if level.is_hinted:
            hints = self.hints.read_many(level.stream, 3 * count).reshape(count, 3).cumsum(0)
        guiding = coarser
        step_gains = np.full((3, self.bands), 256)
        if self.steps:
            rows = self.steps["gains"]
            step_gains = np.array(rows[min(level.number, len(rows) - 1)], np.int64).reshape(3, self.bands)
            guiding = divide(coarser * step_gains[:2].max(0)[:, None, None], 256)

        stack = Stack(self.model, level.number, coarser.shape[1:])
        components = [np.zeros((count, *level.subband_shape(corner)), np.int64) for corner in WAVELET_CORNERS]
        for k in range(count):
            own_coarser = divide(np.tensordot(basis[:, k], guiding, 1), 65536)
            self.read_component(level, stack, own_coarser, hints[k].tolist(), [values[k] for values in components])
            stack.next_component(keep_first=True)

        if level.number == 0:
            coarser = self.filtered(level.stream, coarser, 1)
        image = np.empty((self.bands, *level.shape), np.int64)
        for band in range(self.bands):
            subbands = []
            for subband, (down, right) in enumerate(WAVELET_CORNERS):
                values = divide(np.tensordot(basis[band], components[subband], 1), 65536)
                if self.steps:
                    values = divide(values * 256, step_gains[subband, band])
                if self.gains:
                    values = divide(values * self.top, self.gains[level.number][down::2, right::2])
                subbands.append(values)
            image[band] = synthesise(coarser[band], subbands, level.shape)
        return self.filtered(level.stream, image, 0) if level.number == 0 else image

    def filtered(self, stream: Stream, image: np.ndarray, level: int) -> np.ndarray:
        """The image of a level after the post-filter, if there is one."""
        if self.model.post_filter is None or self.steps:
            return image
        gain, top = (self.gains[level], self.top) if self.gains else (np.ones(image.shape[1:], np.int64), 1)
        return self.model.post_filter.apply(stream, image, basis_matrix(self.filter_reflections[:16]), gain, top)

    def read_component(
        self, level: Level, stack: Stack, coarser: np.ndarray, hints: list[int], subbands: list[np.ndarray]
    ) -> None:
        """Step 3: fill in the three subbands of one component."""
        coded = []
        for subband, ((down, right), hint, values) in enumerate(zip(WAVELET_CORNERS, hints, subbands)):
            if values.size == 0 or (level.is_hinted and hint == 0):
                continue
            guides = wavelet_guides(coarser, (down, right), values.shape)
            if self.gains:
                guides = divide(guides * self.gains[level.number][down::2, right::2], self.top)
            coded.append((subband, guides, hint, np.ones(values.shape, bool)))
            for current in stack.passes(*coded[-1]):
                residuals = read_trellis(level.stream, self.model, current.tables)
                values[current.samples] = current.means + residuals
                stack.record(current, current.means + residuals, residuals)
        if self.model.has_filter and self.bands <= 32:
            for subband, guides, hint, everywhere in coded:
                for current in stack.passes(subband, guides, hint, everywhere, filtering=True):
                    subbands[subband][current.samples] += current.means


# The post-filter (format-filter.md)


def cap(values: np.ndarray) -> np.ndarray:
    """Clipped to ±2047."""
    return np.clip(values, -2047, 2047)


def coarse_log(values: np.ndarray) -> np.ndarray:
    """`lg` in the specification: 128 × log2, linear within each octave."""
    octave = np.frexp(values)[1].astype(np.int64) - 1
    return 128 * (octave - 1) + ((values << 7) >> octave)


def binomial_sum(image: np.ndarray) -> np.ndarray:
    """B: 5 × 5 values with binomial weights, and edges repeated."""
    padded = np.pad(image, 2, mode="edge")
    taps = list(enumerate((1, 4, 6, 4, 1)))
    rows = np.sum([weight * padded[n : n + image.shape[0]] for n, weight in taps], axis=0)
    return np.sum([weight * rows[:, n : n + image.shape[1]] for n, weight in taps], axis=0)


def phases(image: np.ndarray) -> np.ndarray:
    """The four pixels of each cell, as (4, rows, columns)."""
    padded = np.pad(image, ((0, image.shape[0] % 2), (0, image.shape[1] % 2)), mode="edge")
    return np.array([padded[::2, ::2], padded[::2, 1::2], padded[1::2, ::2], padded[1::2, 1::2]])


class Details:
    """Step 1, of one component."""

    def __init__(self, component: np.ndarray, gain: np.ndarray, top: int) -> None:
        smooth = divide(binomial_sum(component), 256)
        totals = phases(smooth).sum(0)
        octaves = np.array([*phases(component - smooth), totals - divide(binomial_sum(totals), 256)])
        self.values = cap(divide(octaves * gain, top))  # fine, then coarse
        self.fine = self.values[:4]
        self.energy = binomial_sum((self.fine**2).sum(0))
        self.strength = (coarse_log((self.energy >> 10) + 256) - 1536) >> 2


class PostFilter:
    """Corrects decoded images by mixtures of a network's heads."""

    def __init__(self, tensors: dict[str, np.ndarray]) -> None:
        self.tensors = tensors

    def layer(self, number: int, inputs: np.ndarray) -> np.ndarray:
        """The sums are below 2**24, so they are exact in floats, which NumPy multiplies far faster."""
        weight = self.tensors[f"weight{number}"].astype(float)
        _, rows, columns = inputs.shape
        side = weight.shape[1]
        total = self.tensors[f"bias{number}"].astype(float)[:, None, None]
        padded = np.pad(inputs.astype(float), ((0, 0), (side // 2,) * 2, (side // 2,) * 2))
        for y, x in np.ndindex(side, side):
            total = total + np.tensordot(weight[:, y, x], padded[:, y : y + rows, x : x + columns], 1)
        return cap(total.astype(np.int64) >> int(self.tensors["shifts"][number]))

    def heads(self, details: list[Details], k: int) -> np.ndarray:
        """Steps 2 and 3: (8, 4, rows, columns) for component `k`."""
        own = details[k]
        signed, unsigned = (np.zeros((count, *own.energy.shape), np.int64) for count in (16, 8))
        signed[:5] = own.values
        unsigned[0] = own.strength
        unsigned[1] = 128 if k == 0 else 0
        for j, guide in enumerate((details[:k] + details[k + 1 :])[:2]):
            cross = binomial_sum((own.fine * guide.fine).sum(0))
            slope = np.clip(256 * cross // (guide.energy + 200_000), -1024, 1024)
            signed[5 + 5 * j : 10 + 5 * j] = cap(divide(slope * guide.values, 256))
            unsigned[2 + 3 * j] = slope * cross // (own.energy + 200_000)
            unsigned[3 + 3 * j] = (coarse_log(np.abs(guide.fine).sum(0) + 64) - 1024) >> 1
            unsigned[4 + 3 * j] = guide.strength
        responses = self.layer(0, signed)
        state = self.layer(1, np.concatenate([coarse_log(np.abs(responses) + 64) - 896, unsigned]))
        for number in (2, 4, 6):
            state = cap(state + self.layer(number + 1, self.layer(number, state).clip(0)))
        gated = cap(divide(self.layer(8, state.clip(0)) * responses.clip(-128, 128), 32))
        return self.layer(9, gated).reshape(8, 4, *own.energy.shape)

    def apply(self, stream: Stream, image: np.ndarray, basis: np.ndarray, gain: np.ndarray, top: int) -> np.ndarray:
        """Read the mixtures of an image (bands, height, width), and return it corrected."""
        _, height, width = image.shape
        flags = IntegerCoder()
        weights = IntegerCoder()
        result = image.copy()
        rows = 2 * math.ceil(height / (2 * math.ceil(height * width / 2**19)))
        for first in range(0, height, rows):
            strip = result[:, first : first + rows]
            cell_gain = gain[first : first + rows : 2, ::2]
            components = divide(np.tensordot(basis.T, strip, 1), 65536)
            details = [Details(plane, cell_gain, top) for plane in components]
            corrections = 0 * components
            for k, correction in enumerate(corrections):
                if flags.read(stream):
                    mixture = weights.read_many(stream, 8) + np.array([16, 0, 0, 0, 0, 0, 0, 0])
                    require(np.abs(mixture).max() <= 255, "a weight of the post-filter is out of range")
                    cells = divide(divide(np.tensordot(mixture, self.heads(details, k), 1), 256) * top, cell_gain)
                    pixels = cells.reshape(2, 2, *cell_gain.shape).transpose(2, 0, 3, 1)
                    correction[:] = pixels.reshape(2 * len(cell_gain), -1)[: len(correction), :width]
            strip += divide(np.tensordot(basis, corrections, 1), 65536)
        return result


# The predictive codec (format-codecs.md)

NEIGHBOURS = {  # by the subband's corner, in the subbands' order
    (1, 1): ((1, 1), (1, -1), (1, 3), (1, -3), (3, 1), (3, -1), (3, 3), (3, -3), (1, 5), (5, 1)),
    (0, 1): ((0, 1), (1, 0), (1, 2), (1, -2), (2, 1), (2, -1), (0, 3), (3, 0), (2, 3), (2, -3)),
    (1, 0): ((1, 0), (0, 1), (2, 1), (2, -1), (1, 2), (1, -2), (3, 0), (0, 3), (1, 1), (1, -1)),
}
SLOPES = ((0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0), (1, 2), (1, -2), (2, 1), (2, -1))


def opposite_pairs(
    image: np.ndarray, corner: tuple[int, int], offsets: Sequence[tuple[int, int]]
) -> tuple[np.ndarray, np.ndarray]:
    """I[p + o] and I[p - o] for the pixels p of a subband, each as (offsets, height, width)."""
    height, width = image.shape
    padded = image[np.ix_(mirror(np.arange(-5, height + 5), height), mirror(np.arange(-5, width + 5), width))]

    def moved(down: int, right: int) -> np.ndarray:
        return padded[5 + down + corner[0] : 5 + down + height : 2, 5 + right + corner[1] : 5 + right + width : 2]

    return np.array([moved(y, x) for y, x in offsets]), np.array([moved(-y, -x) for y, x in offsets])


def roots_of(copies: np.ndarray) -> np.ndarray:
    """For each sample, the flat index of the one that its chain of copies starts from."""
    index = np.arange(copies[0].size).reshape(copies.shape[1:])
    roots = np.where(copies[0], index - 1, np.where(copies[1], index - copies.shape[2], index))
    for _ in range(sum(index.shape).bit_length()):
        roots = roots.ravel()[roots]
    return roots


class PredictiveDecoder:
    """One run of the predictive codec. `live` is (bands, height, width), and each band has a spacing.

    `copies`, if there are any, is (bands, 2, height, width): of the sample on the left, and of that above.
    """

    def __init__(
        self, model: Model, live: np.ndarray, spacings: list[int], parallax: bool, copies: np.ndarray | None
    ) -> None:
        self.model = model
        self.live = live
        self.spacings = spacings
        self.parallax = parallax
        self.roots = [] if copies is None else [roots_of(band) for band in copies]
        self.known = np.full((len(self.roots), live[0].size), -1)  # the value of each root's samples
        self.shifts, self.hints, *self.weights = (IntegerCoder() for _ in range(6))
        self.hint = 0

    def decode(self, parts: list[Stream]) -> np.ndarray:
        """The points of the bands, as (bands, height, width)."""
        image = IntegerCoder().read_many(parts[0], len(self.live)).cumsum().clip(0, 2**26).reshape(-1, 1, 1)
        self.known[:, 0] = image.ravel()[: len(self.roots)]
        for level in pyramid(self.live.shape[1:], parts):
            stack = Stack(self.model, level.number, image.shape[1:])
            image = image.repeat(2, 1).repeat(2, 2)[:, : level.shape[0], : level.shape[1]]
            details: list[list[np.ndarray]] = [[], [], []]  # of each subband's earlier bands, latest first
            spatials: list[list[np.ndarray]] = [[], [], []]
            for band in range(len(image)):
                for subband, corner in enumerate(NEIGHBOURS):
                    if 0 not in level.subband_shape(corner):
                        self.decode_subband(level, stack, image, band, subband, details[subband], spatials[subband])
                stack.next_component(keep_first=False)
        return image

    def decode_subband(
        self,
        level: Level,
        stack: Stack,
        image: np.ndarray,
        band: int,
        subband: int,
        details: list[np.ndarray],
        spatials: list[np.ndarray],
    ) -> None:
        """Steps 1 to 6. The samples go into the image, and this band's regressors into `details` and `spatials`."""
        corner = down, right = list(NEIGHBOURS)[subband]
        live = self.live[band, :: 2**level.number, :: 2**level.number][down::2, right::2]
        if self.roots:
            roots = self.roots[band][:: 2**level.number, :: 2**level.number][down::2, right::2]
            unknown = np.flatnonzero(live & (self.known[band, roots] < 0))
            live = np.zeros(roots.shape, bool)
            live.flat[unknown[np.unique(roots.flat[unknown], return_index=True)[1]]] = True
        ahead, behind = opposite_pairs(image[band], corner, NEIGHBOURS[corner])
        sums = ahead + behind
        near = sums[0] + sums[1]
        spatial = 2 * sums[1:] - near

        total = 16384 * near
        shift = self.shifts.read(level.stream) if np.count_nonzero(live) >= 48 else 0
        if shift:
            regressors = [*details, *spatial, *(regressor for earlier in spatials for regressor in earlier)]
            if self.parallax:
                for back in range(1, len(spatials) + 1):
                    regressors.extend(np.subtract(*opposite_pairs(image[band - back], corner, SLOPES)))
            weights = self.read_weights(level.stream, shift, len(details), len(regressors))
            for weight, regressor in zip(weights, regressors):
                total += weight * regressor
        base = divide(total, 1024).clip(0, 2**32)
        samples = divide(base, 64)

        if level.is_hinted:
            self.hint += self.hints.read(level.stream)
        if self.hint or not level.is_hinted:
            spacing = self.spacings[band]
            lift = 16 * near - base
            guides = [lift - 16 * spatial[0], lift + 16 * spatial[0], *(32 * (ahead[:2] - behind[:2])), lift, near]
            for current in stack.passes(subband, limit(np.array(guides) // spacing), self.hint, live):
                decoded = self.read_pass(level.stream, current, base[current.samples], spacing)
                values = (64 * decoded - base[current.samples]) // spacing
                stack.record(current, values, values - current.means)
                samples[current.samples] = decoded.clip(0, 2**26)

        if self.roots:
            self.known[band, roots[live]] = samples[live]
            samples = np.where(self.known[band, roots] < 0, samples, self.known[band, roots])
        image[band, down::2, right::2] = samples
        details[:] = [4 * samples - near, *details[:31]]
        spatials[:] = [spatial, *spatials[:1]]

    def read_weights(self, stream: Stream, shift: int, details: int, count: int) -> list[int]:
        """The weights of `count` regressors, of which the first `details` are details."""
        require(0 < shift <= 14, "the shift of some weights is out of range")
        ends = [1, max(details, 1), max(details, 1) + 9]  # of the shares of the first three coders
        weights = [self.weights[bisect_right(ends, index)].read(stream) for index in range(count)]
        return [weights[0] << max(11 - shift, 0), *(weight << (14 - shift) for weight in weights[1:])]

    def read_pass(self, stream: Stream, current: Pass, base: np.ndarray, spacing: int) -> np.ndarray:
        """The samples of one pass, before they are clipped."""
        prediction = base + current.means * spacing
        centre = (prediction + 32) >> 6
        fraction = prediction - 64 * centre
        tables = current.tables + 1 + np.abs(fraction) // 11 if spacing == 1 else current.tables
        symbols = np.array([stream.symbol(self.model.starts[table]) for table in tables.tolist()], np.int64)
        return centre + np.where(fraction < 0, -symbols, symbols) * spacing


# The linear codec (format-codecs.md)


def linear_neighbours(rows: list[list[int]], y: int, x: int, first: int) -> list[int]:
    """W, N, NW, NE, WW and NN."""
    west = rows[y][x - 1] if x else rows[y - 1][0] if y else first
    north = rows[y - 1][x] if y else west
    north_west = rows[y - 1][x - 1] if y and x else north
    north_east = rows[y - 1][x + 1] if y and x + 1 < len(rows[0]) else north
    return [west, north, north_west, north_east, rows[y][x - 2] if x > 1 else west, rows[y - 2][x] if y > 1 else north]


def read_linear(stream: Stream, model: Model, live: np.ndarray, spacings: list[int]) -> np.ndarray:
    """The points of some planes, as (planes, height, width)."""
    count, height, width = live.shape
    firsts = IntegerCoder().read_many(stream, count).tolist()
    usual = IntegerCoder().read_many(stream, count).tolist()
    numbers = IntegerCoder()
    weights = [numbers.read_many(stream, 5 + 4 * min(plane, 2)).tolist() for plane in range(count)]
    is_in_range = all(0 <= first <= 2**26 for first in firsts) and all(1 <= error <= 2**32 for error in usual)
    require(is_in_range and all(abs(w) <= 2**15 for own in weights for w in own), "a linear predictor is out of range")
    image = np.zeros(live.shape, int).tolist()
    errors = np.full((height, width), usual[0]).tolist()
    for plane, y, x in np.ndindex(*live.shape):
        west, *others = linear_neighbours(image[plane], y, x, firsts[plane])
        if not live[plane, y, x]:
            image[plane][y][x] = west
            errors[y][x] = usual[plane]
            continue
        inputs = [other - west for other in others]
        for earlier in range(plane - 1, max(plane - 3, -1), -1):
            near = linear_neighbours(image[earlier], y, x, firsts[earlier])
            inputs += [value - near[0] for value in (image[earlier][y][x], *near[1:4])]
        prediction = min(max(64 * west + sum(w * value for w, value in zip(weights[plane], inputs)), 0), 2**32)
        near = linear_neighbours(errors, y, x, usual[plane])
        gain = min(256 * usual[plane] // usual[max(plane - 1, 0)], 2**16)
        expected = (3 * (sum(near) + near[0] + near[1]) + 4 * usual[plane] + (gain * errors[y][x] >> 6)) >> 5
        steps = max(expected // spacings[plane], 1)
        octave = steps.bit_length() - 1
        centre = (prediction + 32) >> 6
        fraction = prediction - 64 * centre
        table = 16 * min(6 * octave - 3 + (6 * steps >> octave), 119) + 4
        if spacings[plane] == 1:
            table += 1 + abs(fraction) // 11
        symbol = stream.symbol(model.starts[table])
        sample = min(max(centre + (-symbol if fraction < 0 else symbol) * spacings[plane], 0), 2**26)
        image[plane][y][x] = sample
        errors[y][x] = abs(64 * sample - prediction)
    return np.array(image, np.int64)


# The scanline codec (format-scanline.md)

LEFT, UP, RIGHT, DOWN = range(4)
ROUTES = [  # of the neighbours from 1 on: where each is reached from, and how
    *((0, LEFT), (0, UP), (2, LEFT), (2, RIGHT), (1, LEFT), (2, UP), (3, LEFT), (6, LEFT), (6, RIGHT), (4, RIGHT)),
    *((8, LEFT), (9, RIGHT), (5, LEFT), (6, UP), (7, LEFT), (10, RIGHT), (14, LEFT), (14, RIGHT)),
    *((0, RIGHT), (0, DOWN), (20, LEFT), (20, RIGHT)),
]


def lg(value: int) -> int:
    """256 times the binary logarithm, linear within each octave."""
    exponent = value.bit_length() - 1
    return 256 * exponent + (value << 8 >> exponent) - 256


def ex(log: int) -> int:
    """2 to the power of `log` / 256, linear within each octave: the inverse of `lg`."""
    return (256 + (log & 255)) << (log >> 8) >> 8


def clip(value: int, low: int, high: int) -> int:
    """The nearest integer to `value` from `low` to `high`, both included."""
    return low if value < low else high if value > high else value


def bell_tables() -> tuple[list[int], list[int]]:
    """The specification's Bell and Stretch."""
    density = np.ones(1, np.int64)
    for _ in range(12):
        density = np.convolve(density, np.ones(32, np.int64))
    d = [0, *density.tolist(), 0]
    return [total >> 36 for total in accumulate(d[:-1])], [
        (2 * i - 373) * ((d[i] + d[i + 1]) >> 38) for i in range(374)
    ]


BELL, STRETCH = bell_tables()


def look_up(table: list[int], z: int) -> int:
    """Interpolate in a table whose entries are 1024 apart, with z = 0 at its middle. It is flat beyond its ends."""
    index, fraction = divmod(clip(z + 373 * 512, 0, 373 * 1024 - 1), 1024)
    return table[index] + ((table[index + 1] - table[index]) * fraction >> 10)


def neighbour_places(copies: np.ndarray) -> np.ndarray:
    """(samples, 23): the flat index of each sample's neighbours."""
    _, height, width = copies.shape
    index = np.arange(height * width).reshape(height, width)
    hops = np.array([index] * 4)
    for back, forth, lines, is_copy in (
        (hops[LEFT].T, hops[RIGHT].T, index.T, copies[0].T),
        (hops[UP], hops[DOWN], index, copies[1]),
    ):
        for n in range(1, len(lines)):
            back[n] = np.where(is_copy[n], back[n - 1], lines[n - 1])
            forth[-1 - n] = np.where(is_copy[-n], forth[-n], lines[-n])
    hops[LEFT, 1:, 0] = index[:-1, 0]
    hops[UP, 0, 1:] = index[0, :-1]
    hops = hops.reshape(4, -1)
    places = [index.ravel()]
    for number, (parent, direction) in enumerate(ROUTES, 1):
        place = hops[direction, places[parent]]
        places.append(np.where(place < places[0], place, hops[LEFT]) if number < 19 else place)
    return np.array(places, np.int32).T


class Fit:
    """The least squares of one band. `overall` are its first weights, and are updated in place."""

    def __init__(self, overall: np.ndarray, width: int) -> None:
        blocks = (width + 7) // 8
        count = len(overall)
        self.overall = overall
        self.weights = np.array([overall] * (blocks + 2))
        self.sums = np.zeros((blocks + 4, count, count + 1), np.int64)
        self.total = np.zeros((count, count + 1), np.int64)

    @staticmethod
    def relax(equations: np.ndarray, weights: np.ndarray, prior: list[int], sweeps: int, halves: int) -> None:
        """Gauss-Seidel sweeps on `weights`, in place, pulled towards `prior`. Each step is times `halves` / 2."""
        rows = list(zip(equations[:, :-1], equations[:, -1].tolist(), equations.diagonal().tolist(), prior))
        for _ in range(sweeps):
            for a, (row, wanted, diagonal, pull) in enumerate(rows):
                weight = int(weights[a])
                rest = (wanted << 16) + 256 * (pull - weight) - int(row @ weights)
                weights[a] = clip(weight + (rest // (diagonal + 256) * halves >> 1), -(2**18), 2**18)

    def begin_row(self) -> None:
        """Let the band's sums decay by a 64th, and fit the overall weights to them again."""
        self.total -= self.total >> 6
        self.relax(self.total >> ((len(self.sums) - 4).bit_length() - 1), self.overall, self.overall.tolist(), 16, 3)

    def begin_block(self, block: int, sweeps: int) -> np.ndarray:
        """The weights for a block of eight columns, fitted to its sums and those of two blocks on each side."""
        weights = (self.weights[block : block + 3].sum(0) + self.overall) >> 2
        near = self.sums[block : block + 5]
        self.relax(near[0] + 3 * (near[1] + near[3]) + 4 * near[2] + near[4], weights, self.overall.tolist(), sweeps, 2)
        self.weights[block + (block > 0) : block + 2 + (block + 3 == len(self.weights))] = weights
        return weights

    def end_block(self, block: int, rows: np.ndarray) -> None:
        """Add the block's samples to the sums. Each of `rows` has the regressors, and last the value to predict."""
        products = rows[:, :-1].T @ rows
        self.sums[block + 2] += products - (self.sums[block + 2] >> 2)
        self.total += products


class Mixture:
    """Reads residuals under four curves and six spikes, and learns their weights."""

    def __init__(self) -> None:
        self.logits = [[halves << 19] * 384 for halves in (40, 39, 32, *[26] * 7)]
        self.counts = [[0] * 384 for _ in range(10)]

    def read(
        self, stream: Stream, contexts: list[int], spikes: list[int], offset: int, spread: int, shift: int
    ) -> tuple[int, int]:
        """The residual, and the slope that the spread learns from."""
        weights = [ex(logits[context] >> 12) for logits, context in zip(self.logits, contexts)]
        factor = ((2**24 - 511) << 32) // sum(weights)
        weights = [weight * factor >> 32 for weight in weights]
        tokens = [clip(((spike + (1 << shift >> 1)) >> shift) + 255, 0, 510) for spike in spikes]
        inverses = [2**35 // spread // width for width in (9, 15, 26, 32)]

        def positions(token: int) -> list[int]:
            return [((token - 255) * 4096 - offset) * inverse >> 16 for inverse in inverses]

        def curves(token: int) -> list[int]:
            if token in (0, 511):
                return [2**24 if token else 0] * 4
            *bells, z = positions(token)
            return [*(look_up(BELL, own) for own in bells), 2**23 + (z << 23) // (abs(z) + 2**15)]

        def start(token: int) -> int:
            smooth = sum(weight * share for weight, share in zip(weights, curves(token))) >> 24
            return smooth + sum(weight for weight, own in zip(weights[4:], tokens) if own < token) + token

        token = 0
        beyond = 511
        while beyond - token > 1:
            middle = (token + beyond) // 2
            token, beyond = (middle, beyond) if start(middle) <= stream.state & 0xFFFFFF else (token, middle)
        first, end = start(token), start(token + 1)
        stream.advance(first, end - first)
        inside = [(spike, weight) for spike, weight, own in zip(spikes, weights[4:], tokens) if own == token]
        if token in (0, 510):
            residual = self.read_within(stream, -(2**27), 28, end - first, inside)
        else:
            residual = self.read_within(
                stream, ((token - 255) << shift) - (1 << shift >> 1), shift, end - first, inside
            )

        masses = [weight * (b - a) >> shift for weight, a, b in zip(weights, curves(token), curves(token + 1))]
        masses += [weight << 24 if spike == residual else 0 for weight, spike in zip(weights[4:], spikes)]
        slope = masses[3] if abs((token - 255) * 4096 - offset + 2048) > 2 * spread else 0
        for weight, a, b in zip(weights[:3], positions(token), positions(token + 1)):
            slope += weight * (look_up(STRETCH, a) - look_up(STRETCH, b)) >> shift
        total = sum(masses) + 1
        for logits, counts, context, mass, weight in zip(self.logits, self.counts, contexts, masses, weights):
            surprise = (mass * (2**60 // total) >> 36) - weight
            root = ex(lg(weight + 2**17) >> 1)
            step = clip(8192 * surprise // (root * (counts[context] + 24)), -(2**21), 2**21)
            logits[context] = clip(logits[context] + step, 3 << 20, 28 << 20)
            counts[context] = min(counts[context] + 1, 200)
        return residual, clip(256 * slope // total, -512, 1024)

    @staticmethod
    def read_within(stream: Stream, lowest: int, bits: int, size: int, spikes: list[tuple[int, int]]) -> int:
        """Which of the 2**`bits` residuals from `lowest` on it is. `spikes` are those of its token, with weights."""
        size -= sum(weight for _, weight in spikes)
        while bits:
            lower, upper = (sum(w for spike, w in spikes if (spike - lowest) >> (bits - 1) == half) for half in (0, 1))
            if 16 * (lower + upper) <= size:
                break
            bits = bits - 1
            size = (size + 1) // 2
            split = 1 + (lower + size) * (2**24 - 2) // (lower + upper + 2 * size)
            if stream.state & 0xFFFFFF < split:
                stream.advance(0, split)
            else:
                stream.advance(split, 2**24 - split)
                lowest += 1 << bits
        return lowest + stream.raw_bits(bits, noted=False)


class ScanlineDecoder:
    """One run of the scanline codec. The arguments are as for PredictiveDecoder."""

    def __init__(self, live: np.ndarray, spacings: list[int], copies: np.ndarray, is_wide: bool) -> None:
        self.live = live.reshape(len(live), -1)
        self.spacings = spacings
        self.is_wide = is_wide
        self.copies = copies
        self.errors = np.full((3, live[0].size), 64 * spacings[0])
        self.hits = np.zeros((2, live[0].size), np.int64)
        self.misses = np.zeros_like(self.hits)
        self.model = np.zeros(18, np.int64)
        self.seen = 0
        self.model[[8, 12]] = 150000
        self.mixture = Mixture()

    def decode(self, stream: Stream) -> np.ndarray:
        """The points of the bands, as (bands, height, width)."""
        firsts = IntegerCoder().read_many(stream, len(self.live)).cumsum().clip(0, 2**26)
        self.image = firsts[:, None].repeat(self.live.shape[1], 1)
        overall = np.zeros(0, np.int64)
        self.decoded = self.image.copy()
        for band in range(len(self.live)):
            if band == 1:
                self.mixture.counts[4:] = [[0] * 384 for _ in range(6)]
            regressors = self.regressors(band)
            count = len(regressors) + 4 * self.is_wide
            overall = overall if len(overall) == count else np.zeros(count, np.int64)
            self.decode_band(stream, band, regressors.T, Fit(overall, self.copies.shape[3]))
        return self.decoded.reshape(-1, *self.copies.shape[2:])

    def regressors(self, band: int) -> np.ndarray:
        """For each: its band, its neighbour, and the two neighbours that are subtracted."""
        pairs = [(band - back, 0) for back in range(1, min(band, 12 if self.is_wide else 3) + 1)]
        pairs += [(band, n) for n in range(2, (12 if self.is_wide else 10) + 1 if band else 19)]
        for back, count in zip(range(1, band + 1), (13, 8) if self.is_wide else (5, 1)):
            pairs += [(band - back, n) for n in (1, 3, 4, 19, 20, 21, 22, 5, 6, 7, 8, 9, 10)[:count]]
        return np.array([(own, n, *([ROUTES[n - 1][0]] * 2 if n > 2 else (1, 2))) for own, n in pairs])

    def decode_band(self, stream: Stream, band: int, regressors: np.ndarray, fit: Fit) -> None:
        """Fill `image[band]` row by row. Samples that are copies, or are not live, take a neighbour's value."""
        _, height, width = self.copies.shape[1:]
        live = self.live[band]
        self.corrections = np.array([2**19] + [0] * 10)
        rings = self.errors[band % 3], self.misses[band % 2], self.hits[band % 2]
        left, above = self.copies[band].reshape(2, -1)
        all_places = neighbour_places(self.copies[band])
        for y in range(height):
            is_begun = False
            for block in range((width + 7) // 8):
                rows: list[np.ndarray] = []
                for at in range(y * width + 8 * block, y * width + min(8 * block + 8, width)):
                    places = all_places[at]
                    if not live[at] or left[at] or above[at]:
                        origin = at - 1 if left[at] else at - width
                        if not live[at]:
                            origin = next((places[n] for n in (4, 2) if live[places[n]]), places[1])
                        for plane in (self.decoded[band], self.image[band], *rings):
                            plane[at] = plane[origin]
                        continue
                    if not is_begun:
                        fit.begin_row()
                    if not rows:
                        is_begun = True
                        weights = fit.begin_block(block, 4 if self.is_wide else 1)
                    own, one, other = self.image[regressors[0], places[regressors[1:]]]
                    inputs = np.append(2 * own - one - other, self.guided(band, places)).astype(np.int64)
                    rows.append(self.decode_sample(stream, band, places, inputs, weights, fit.overall))
                if rows:
                    fit.end_block(block, np.array(rows))

    def guided(self, band: int, places: np.ndarray) -> list[int]:
        """The four further regressors of the wide codec."""
        if not self.is_wide:
            return []
        own = self.image[band, places[1:19]]
        result = []
        w, n, nw = own[:3].tolist()
        if band == 0:
            edge = abs(w - n)
            return [clip(w + n - 2 * nw, -edge, edge), edge, int(self.errors[0, places[1:3]].sum()) >> 6, 0]
        for guide in range(band - 1, max(band - 3, -1), -1):
            e = self.errors[guide % 3, places[:5]].tolist()
            gaps = self.image[guide, places[1:19]] - self.image[guide, places[0]]
            gaps = (gaps * (2**20 // ((e[0] + sum(e)) // 600 + 1)) >> 16).clip(-4096, 4096)
            weights = (1024 // (16 + abs(gaps))) ** 2 * ([4, 4, 2, 2] + [1] * 14) + 1
            values = 2 * own - w - n
            value, gap, product, square = (
                int(weights @ terms) // int(weights.sum()) for terms in (values, 16 * gaps, values * gaps, gaps * gaps)
            )
            covariance = product - (value * gap >> 4)
            variance = max(square - (gap * gap >> 8), 0)
            result += [value, clip(covariance * gap // (16 * variance + 1024), -(2**28), 2**28)]
        return result + [0] * (4 - len(result))

    def correcting(self, band: int, places: np.ndarray, gap: int, lift: int) -> np.ndarray:
        """The eleven inputs of the correction."""
        usual = int(self.errors[band % 3, places[1:3]].sum()) >> 1
        own = self.misses[band % 2, places].tolist()
        last = self.misses[1 - band % 2, places].tolist()
        inputs = [
            gap,
            clip(lift, -usual - 64, usual + 64),
            min(usual, 2**28),
            *own[1:5],
            sum(m >> 1 for m in own[5:11]),
        ]
        return np.array([*inputs, last[0], last[1] + last[2], last[19] + last[20]])

    def features(self, band: int, places: np.ndarray, gap: int, lift: int) -> tuple[int, np.ndarray]:
        """The specification's usual and its eighteen features."""
        e = self.errors[band % 3, places].tolist()
        spacing = self.spacings[band]
        near = e[1] + e[2]
        diagonal = e[3] + e[4]
        far = sum(e[7:19])
        floor = 6 * spacing
        usual = lg((8 * near + 5 * diagonal + 4 * (e[5] + e[6]) + 2 * far) // 58 + floor)
        size = ex(usual)
        w, n, nw, ne = self.image[band, places[1:5]].tolist()
        slopes = abs(w - nw) + abs(n - nw) + abs(n - ne) + abs(w - n)
        sizes = [near // 2 + floor, diagonal // 2 + floor, far // 12 + floor, 4 * (abs(gap) + size // 8 + 1)]
        sizes += [16 * slopes + size // 4 + floor, abs(lift) + size // 2 + 1]
        features = [256, *(lg(value) - usual for value in sizes), (usual - lg(spacing) - 1792) >> 2]
        for back in range(1, min(band, 2) + 1):
            e = self.errors[(band - back) % 3, places].tolist()
            around = lg((2 * sum(e[1:5]) + sum(e[5:13])) // 16 + floor)
            sizes = [e[0] + ex(around) // 2 + 1, sum(e[19:]) // 4 + floor, sum(e[1:5]) // 4 + floor]
            features += [*(lg(value) - around for value in sizes), around - usual]
        features += [0] * (18 - len(features))
        if band:
            j = self.image[band - 1, places].tolist()
            sizes = [32 * abs(2 * j[0] - j[1] - j[2]), 16 * (abs(j[19] - j[1]) + abs(j[20] - j[2]))]
            features[16:] = [lg(value + size // 2 + 1) - usual for value in sizes]
        return usual, np.array(features)

    def decode_sample(
        self, stream: Stream, band: int, places: np.ndarray, inputs: np.ndarray, local: np.ndarray, overall: np.ndarray
    ) -> np.ndarray:
        """Predict, read and learn from one sample. Returns its row."""
        spacing = self.spacings[band]
        _, w, n, nw, _, ww, nn = self.image[band, places[:7]].tolist()
        gap = clip(int(inputs @ (local - overall)) >> 11, -(2**28), 2**28)
        lift = clip(int(inputs @ overall) >> 11, -(2**32), 2**32)
        correcting = self.correcting(band, places, gap, lift)
        mean = clip(32 * (w + n) + lift + (int(self.corrections @ correcting) >> 20), 0, 2**32)
        usual, features = self.features(band, places, gap, mean - 32 * (w + n))
        octaves = clip(min(usual + (int(self.model @ features) >> 20), 40 * 256) - lg(spacing), 256, 28 * 256)
        spread = ex(octaves + lg(spacing))
        centre = (mean + 32) >> 6

        values = [centre, w, n, w + n - nw, 2 * w - ww, 2 * n - nn]
        if band:
            here, a, b, c = self.image[band - 1, places[:4]].tolist()
            values[1:] = w + here - a, n + here - b, w + n - nw + here - a - b + c, w, n
        level = clip((octaves - 768) >> 7, 0, 15)
        records = self.hits[band % 2, places[1:5]].tolist()
        records = [int(self.hits[1 - band % 2, places[0]]), *records]
        contexts = [level] * 4
        for k, value in enumerate(values):
            distance = abs(64 * value - mean)
            record = sum((hits >> k & 1) << (4 - place) for place, hits in enumerate(records))
            contexts.append(record + 32 * min(level >> 1, 3) + 128 * ((distance >= 40) + (distance >= 2 * spread + 64)))
        spikes = [(value - centre + spacing // 2) // spacing for value in values]

        shift = max((octaves >> 8) - 8, 0)
        unit = 64 * spacing << shift
        start = 64 * (centre - (1 << shift >> 1) * spacing) - 32 * spacing
        curve = (mean - start) * 4096 // unit, spread * 4096 // unit, shift
        residual, slope = self.mixture.read(stream, contexts, spikes, *curve)
        stream.note(residual)

        at = places[0]
        noise = spread + 16 * spacing
        sample = self.decoded[band, at] = clip(centre + residual * spacing, 0, 2**26)
        if spacing > 1:
            pull = 20 * min(abs(64 * sample - mean) // spacing, 4096)
            move = 64 * spacing * pull // (2 * pull + 12 * min(spread // spacing, 4096) ** 2 + 768)
            sample = clip((64 * sample + (move if 64 * sample < mean else -move) + 32) >> 6, 0, 2**26)
        miss = clip(64 * sample - mean, -min(2 * noise, 2**28), min(2 * noise, 2**28))
        factor = 2**38 // noise
        self.image[band, at] = sample
        self.errors[band % 3, at] = abs(64 * sample - mean)
        self.misses[band % 2, at] = miss
        self.hits[band % 2, at] = sum(1 << k for k, spike in enumerate(spikes) if spike == residual)
        self.seen += 1
        self.model += (slope * (4 + 8000 // (self.seen + 256)) * features + 512) >> 10
        changes = (miss * (factor >> 4) >> 24) * (correcting * (factor >> 4) >> 24).clip(-3072, 3072)
        changes = np.append(changes[0] >> 8, (changes[1:] + 1024) >> 11)
        self.corrections = (self.corrections + changes).clip(-(5 << 18), 5 << 18)
        return ((np.append(inputs, 2 * sample - w - n) * factor + 2**28) >> 29).clip(-16383, 16383)


# A tile (format.md)

SIGN = np.uint64(2**63)


def to_keys(samples: np.ndarray) -> np.ndarray:
    """Unsigned 64-bit numbers in the order of the samples."""
    if samples.dtype.kind == "f":
        magnitudes = np.abs(samples).view(f"u{samples.itemsize}").astype(np.uint64)
        return np.where(samples < 0, SIGN - magnitudes, SIGN + magnitudes)
    return samples.astype(np.uint64) + SIGN if samples.dtype.kind == "i" else samples.astype(np.uint64)


def from_keys(keys: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The samples that have these keys."""
    if dtype.kind == "f":
        magnitudes = np.where(keys < SIGN, SIGN - keys, keys - SIGN).astype(f"u{dtype.itemsize}").view(dtype)
        return np.where(keys < SIGN, -magnitudes, magnitudes)
    return (keys - SIGN if dtype.kind == "i" else keys).astype(dtype)


def read_table(stream: Stream, numbers: IntegerCoder, dtype: np.dtype, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The entries of a table, at most `most`, and their points."""
    count = numbers.read(stream) + 1
    require(1 <= count <= most, "a table has more entries than the tile has pixels")
    first = to_keys(stream.raw_values(dtype, 1))
    low, high = (IntegerCoder().read_many(stream, count - 1).astype(np.uint64) for _ in range(2))
    steps = (low + (high << np.uint64(32))).cumsum()
    entries = from_keys(np.concatenate([first, steps]).cumsum(), dtype)
    typical = numbers.read(stream)
    points = np.zeros(count, np.int64)
    if count > 1:
        gaps = np.diff(entries.astype(float)) if dtype.kind == "f" else steps.astype(float)
        points[1:] = np.nan_to_num(np.rint(gaps / gaps[typical])).clip(1, 2**26 // count).cumsum()
    return entries, points


class Lattice:
    """How the points of one plane of the exact layer become samples: the kinds 0 to 3."""

    WHOLE, SCALED, TABLE, CELLS = range(4)

    def __init__(self, kind: int, stream: Stream, numbers: IntegerCoder, dtype: np.dtype, pixels: int) -> None:
        self.kind = kind
        self.dtype = dtype
        self.spacing = 1
        if kind in (self.WHOLE, self.SCALED):
            self.low, self.high = stream.raw_values(dtype, 2).tolist()
            self.unit = numbers.read(stream) + 1 if kind == self.WHOLE else stream.raw_values(float, 1)[0]
            self.shift = numbers.read(stream) if kind == self.WHOLE and self.unit > 1 else 0
            self.spacing = 2 * numbers.read(stream) + 1
        elif kind == self.TABLE:
            self.entries, self.points = read_table(stream, numbers, dtype, pixels)
        else:
            require(kind == self.CELLS, "a plane of the exact layer is of an unknown kind")
            self.exponent = numbers.read(stream)
            self.zero_bits = numbers.read(stream)
            self.first = stream.raw_values(dtype, 1)
            is_possible = abs(self.exponent) <= 1100 if dtype.kind == "f" else 0 <= self.exponent <= 64
            require(is_possible and 0 <= self.zero_bits <= 64, "the size of a plane's cells is out of range")

    def samples(self, points: np.ndarray, live: np.ndarray, parts: list[Stream]) -> np.ndarray:
        """The live samples of a plane, in raster order."""
        points = points[live]
        if self.kind == self.WHOLE:  # with Python's integers, since these can exceed 64 bits
            values = int(self.low) + points.astype(object) * self.unit + self.shift
            return np.minimum(values, np.array(int(self.high), object)).astype(self.dtype)
        if self.kind == self.SCALED:
            return np.minimum(self.low + points * self.unit, self.high).astype(self.dtype)
        if self.kind == self.TABLE:
            return self.entries[np.minimum(np.searchsorted(self.points, points), len(self.entries) - 1)]
        return self.refine(points, live, parts)

    def refine(self, points: np.ndarray, live: np.ndarray, parts: list[Stream]) -> np.ndarray:
        """Samples from their cells, and from raw bits that say where they are in them."""
        if self.dtype.kind == "f":
            cells = np.floor(np.ldexp(self.first.astype(float), -self.exponent)) + points
            keys, ends = (to_keys(np.ldexp(cell, self.exponent).astype(self.dtype)) for cell in (cells, cells + 1))
            choices = (ends - keys) >> np.uint64(self.zero_bits)
            bits = np.frexp(np.maximum(choices.astype(float) - 1, 0))[1]  # the bit length, after rounding to float64
        else:
            exponent = np.uint64(self.exponent)
            keys = ((to_keys(self.first) >> exponent) + points.astype(np.uint64)) << exponent
            bits = np.full(len(keys), max(self.exponent - self.zero_bits, 0))
        part_of = np.full(live.shape, 3)
        part_of[::2, ::2] = 2
        part_of[::4, ::4] = 1
        part_of[::8, ::8] = 0
        within = np.zeros(len(keys), np.uint64)
        part_of = part_of[live]
        for number, part in enumerate(parts):
            counts = bits[part_of == number].tolist()
            within[part_of == number] = np.array([part.raw_bits(count) for count in counts], np.uint64)
        return from_keys(keys + (within << np.uint64(self.zero_bits)), self.dtype)


def reserved_values(band: Json) -> list[float]:
    """A band's fill values and then its nodata. Integers stay integers, since a float cannot hold all 64 bits."""
    texts = [*band.get("fill", []), *([band["nodata"]] if "nodata" in band else [])]
    return [int(text) if re.fullmatch(r"-?\d+", text) else float(text) for text in texts]


def avoid_nodata(samples: np.ndarray, reserved: list[float], unrounded: np.ndarray | None = None) -> None:
    """Move samples off the reserved values, in place: towards the unrounded values, or else upwards."""
    for value in reserved:
        if samples.dtype.kind == "f":
            if not abs(value) < 1e30:
                continue
            margin = abs(value) * 1e-6
            lowest, highest = np.array([value - margin, value + margin], samples.dtype)
            hit = (lowest <= samples) & (samples <= highest)
            below, above = value - max(2 * margin, 2.0**-100), value + max(2 * margin, 2.0**-100)
        else:
            limits = np.iinfo(samples.dtype)
            if not limits.min <= value <= limits.max or value != int(value):
                continue
            hit = samples == samples.dtype.type(value)
            below = above = int(value)
            while below in reserved:
                below -= 1
            while above in reserved:
                above += 1
            below, above = below if below >= limits.min else above, above if above <= limits.max else below
        samples[hit] = above
        if unrounded is not None:
            samples[hit & (unrounded < value)] = below


def cast(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The nearest samples of a type."""
    if dtype.kind == "f":
        return values.astype(dtype)
    limits = np.iinfo(dtype)
    highest = limits.max if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
    return np.rint(values).clip(float(limits.min), float(highest)).astype(dtype)


class ExactDecoder:
    """The exact layer of a tile. Each step takes the live samples as (planes, height, width), and gives the planes."""

    def __init__(self, header: Json, models: Models) -> None:
        self.header = header
        self.models = models
        self.has_methods = "methods" in header

    def read(self, parts: list[Stream], live: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The whole layer. If the header has methods, it comes in groups of planes, each perhaps on a true grid."""
        if not self.has_methods:
            return self.read_planes(parts, live, dtype)
        planes = np.zeros(live.shape, dtype)
        for members, grid in read_grid_groups(parts[0], len(live), live.shape[1:]):
            if grid:
                planes[members] = grid.enlarge(self.read_form([parts[0]] * 4, grid.highest(live[members]), dtype))
            else:
                planes[members] = self.read_form(parts, live[members], dtype)
        return planes

    def read_form(self, parts: list[Stream], live: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """One group, which is stored as plain planes, as indices into a palette, or as a plane for each byte."""
        form = parts[0].raw_bits(2)
        size = dtype.itemsize
        if form == 0:
            return self.read_planes(parts, live, dtype)
        if form == 1:
            palette = parts[0].raw_values(dtype, len(live) * (parts[0].raw_bits(8) + 1)).reshape(len(live), -1)
            indices = self.read_planes(parts, np.asarray(live.any(0))[None], np.dtype("u1"))[0]
            return np.take(palette, indices, 1, mode="clip")
        require(form == 2 and live.size <= 4096, "a group of planes is of an unknown form")
        planes = self.read_planes(parts, live.repeat(size, 0), np.dtype("u1")).reshape(len(live), size, *live.shape[1:])
        return np.moveaxis(planes, 1, 3).copy().view(f">u{size}")[..., 0].astype(f"u{size}").view(dtype)

    def read_planes(self, parts: list[Stream], live: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Each plane with live samples is a map of labels into a table, or points on a lattice."""
        first = parts[0]
        pixels = live[0].size
        planes = np.zeros(live.shape, dtype)
        kinds = IntegerCoder()
        numbers = IntegerCoder()
        labels = LabelCoder(live.shape[1:])
        lattices = {}
        for plane in np.flatnonzero(live.any(axis=(1, 2))):
            kind = kinds.read(first)
            if kind == 4:
                table = read_table(first, numbers, dtype, pixels)[0]
                planes[plane][live[plane]] = labels.read_entries(first, table, live[plane])
            else:
                lattices[plane] = Lattice(kind, first, numbers, dtype, pixels)
        if lattices:
            image = self.read_points(parts, live[list(lattices)], [lattice.spacing for lattice in lattices.values()])
            for (plane, lattice), points in zip(lattices.items(), image):
                planes[plane][live[plane]] = lattice.samples(points, live[plane], parts)
        return planes

    def read_points(self, parts: list[Stream], live: np.ndarray, spacings: list[int]) -> np.ndarray:
        """The lattice points of those planes, by the predictive, scanline or linear codec that the stream names."""
        codec = parts[0].raw_bits(2) if self.has_methods else 0
        copies = None
        if codec == 3:
            return read_linear(parts[0], self.models.get(self.header["exact_model"]), live, spacings)
        if self.has_methods and parts[0].raw_bits(1):
            copies = np.stack([read_masks(parts[0], len(live), live.shape[1:])[1] for _ in range(2)], 1)
            copies[:, 0, :, 0] = copies[:, 1, 0] = False
        if codec:
            return self.read_scanlines(parts[0], live, spacings, copies, codec == 2)
        model = self.models.get(self.header["exact_model"])
        return PredictiveDecoder(model, live, spacings, self.header.get("parallax", False), copies).decode(parts)

    @staticmethod
    def read_scanlines(
        stream: Stream, live: np.ndarray, spacings: list[int], copies: np.ndarray | None, is_wide: bool
    ) -> np.ndarray:
        """The points by the scanline codec, which may take the planes in another order, and by columns."""
        order = IntegerCoder().read_many(stream, len(live)).cumsum() if stream.raw_bits(1) else np.arange(len(live))
        require(sorted(order) == list(range(len(live))), "the order of some planes is wrong")
        copies = np.zeros((len(live), 2, *live.shape[1:]), bool) if copies is None else copies[order]
        live = live[order]
        by_columns = stream.raw_bits(1)
        if by_columns:
            live = live.swapaxes(1, 2)
            copies = copies[:, ::-1].swapaxes(2, 3)
        image = ScanlineDecoder(live, [spacings[plane] for plane in order], copies, is_wide).decode(stream)
        return (image.swapaxes(1, 2) if by_columns else image)[np.argsort(order)]


class TileDecoder:
    """Decodes one tile of a raster from its four parts."""

    def __init__(self, raster: Raster, models: Models, parts: list[Stream], shape: tuple[int, int]) -> None:
        self.header = raster.header
        self.models = models
        self.parts = parts
        self.shape = shape
        self.bands = raster.profile["bands"]
        self.dtype = raster.dtype
        self.planes_per_band = 2 if raster.dtype.kind == "c" else 1
        plane_type = np.zeros(0, raster.dtype).real.dtype
        self.planes = np.zeros((len(self.bands) * self.planes_per_band, *shape), plane_type)

    def decode(self) -> tuple[np.ndarray, np.ndarray]:
        """The samples, and where the raster's mask hides them, both as (bands, height, width)."""
        first = self.parts[0]
        mask = self.header["profile"].get("mask")
        hidden = np.zeros((len(self.bands), *self.shape), bool)
        if mask in ("dataset", "band"):
            hidden[:] = read_masks(first, 1 if mask == "dataset" else len(self.bands), self.shape)[1]
        special = np.zeros_like(self.planes)
        live = ~read_exceptions(first, special)
        if mask == "alpha":
            hidden[:-1] = ~live[-1]
        shown = live & ~hidden.repeat(self.planes_per_band, 0)

        priority = np.zeros(self.shape, np.uint8)
        if "region" in self.header and IntegerCoder().read(first):
            priority = LabelCoder(self.shape).read(first, 4)
        bounds = self.header.get("bounds") or [None] * len(self.bands)
        region_bounds = self.header.get("region", {}).get("bounds")
        in_region = np.zeros_like(live)  # the samples of step 6
        region_planes = []
        if region_bounds and priority.any():
            tighter = [band for band, bound in enumerate(bounds) if bound is None or region_bounds[band] < bound]
            region_planes = self.planes_of(tighter)
            in_region[region_planes] = live[region_planes] & (priority > 0)

        lossy_bands = [band for band, bound in enumerate(bounds) if bound is None]
        if lossy_bands:
            lossy_planes = self.planes_of(self.header["lossy"].get("order") or lossy_bands)
            self.read_lossy_layer(lossy_planes, shown[lossy_planes], priority, bool(region_bounds))
        exact_planes = self.planes_of([band for band, bound in enumerate(bounds) if bound is not None])
        self.read_exact_layer(exact_planes, live & ~in_region)
        self.read_exact_layer(region_planes, in_region)
        for part in self.parts:
            part.finish()

        self.planes[~live] = special[~live]
        for plane in self.planes_of(lossy_bands):
            self.planes[plane][live[plane] & ~shown[plane] & ~in_region[plane]] = 0
        if self.planes_per_band == 1:
            return self.planes, hidden
        return np.stack([self.planes[::2], self.planes[1::2]], axis=-1).view(self.dtype)[..., 0], hidden

    def planes_of(self, bands: list[int]) -> list[int]:
        """The planes of those bands, in order. A complex band has two."""
        return [band * self.planes_per_band + part for band in bands for part in range(self.planes_per_band)]

    def reserved(self, plane: int) -> list[float]:
        """The fill and nodata values of its band; none for a complex band."""
        return reserved_values(self.bands[plane]) if self.planes_per_band == 1 else []

    def read_lossy_layer(self, planes: list[int], shown: np.ndarray, priority: np.ndarray, is_bounded: bool) -> None:
        """Step 4. `shown` is of these planes alone, and `is_bounded` says that the region has bounds."""
        filled = ~shown[shown.any(axis=(1, 2))].all(axis=0)
        if not (shown & (priority == 0) if is_bounded else shown).any():
            return
        first = self.parts[0]
        numbers = IntegerCoder()
        lossy = self.header["lossy"]
        exponent = numbers.read(first)
        step = math.ldexp(1024 + first.raw_bits(10), exponent - 11)
        gain = np.full(self.shape, 16, np.int64)
        if not is_bounded:
            for value in np.unique(priority[priority > 0]):
                gain[priority == value] = numbers.read(first)
        nearness = blur(np.where(filled, 16, 0))
        gain = np.where((nearness > 0) & (nearness < 16), gain * 28 // 16, gain)
        require(gain.min() > 0, "a region's gain is not positive")
        step = step * 16 / int(gain.max())

        if not lossy.get("grids"):
            self.planes[planes] = self.read_lossy_planes(self.parts, planes, step, gain)
            return
        for members, grid in read_grid_groups(first, len(planes), self.shape):
            own = [planes[member] for member in members]
            if grid:
                parts = [self.parts[max(part - grid.octaves, 0)] for part in range(4)]
                self.planes[own] = grid.enlarge(self.read_lossy_planes(parts, own, step, grid.highest(gain)))
            else:
                self.planes[own] = self.read_lossy_planes(self.parts, own, step, gain)

    def read_lossy_planes(self, parts: list[Stream], planes: list[int], step: float, gain: np.ndarray) -> np.ndarray:
        """Those planes in the raster's type, from the wavelet codec in runs of 512, and moved off reserved values."""
        lossy = self.header["lossy"]
        result = []
        model = self.models.get(lossy["model"])
        low = lossy["low"]
        high = lossy["high"]
        groups = {band: group for group in lossy.get("groups", []) for band in group["bands"]}
        for start in range(0, len(planes), 512):
            run = planes[start : start + 512]
            decoded = WaveletDecoder(model, len(run), gain, lossy.get("subbands")).decode(parts)
            for plane, coded in zip(run, decoded):
                values = (coded * (step / 64) + (low + high) / 2).clip(low, high)
                if groups:
                    values = self.undo_group(parts[3], values, groups[plane // self.planes_per_band])
                result.append(cast(values, self.planes.dtype))
                avoid_nodata(result[-1], self.reserved(plane), values)
        return np.array(result)

    def undo_group(self, last: Stream, values: np.ndarray, group: Json) -> np.ndarray:
        """Take a plane from the scale that all groups share to its own."""
        low = group["low"]
        high = group["high"]
        step = group.get("step", 1)
        if not group.get("log"):
            return (values * step + (low + high) / 2).clip(low, high)
        (kind,), (corrected,) = read_masks(last, 1, values.shape)
        if kind:
            unit = float(last.raw_values(np.float32, 1)[0])
            values[corrected] += IntegerCoder().read_many(last, int(corrected.sum())) * unit
        return np.exp(values * step + (math.log(low) + math.log(high)) / 2).clip(low, high)

    def read_exact_layer(self, planes: list[int], live: np.ndarray) -> None:
        """Step 5 or 6. `live` is of all the tile's planes."""
        if not planes:
            return
        layer = self.planes[planes]
        decoded = ExactDecoder(self.header, self.models).read(self.parts, live[planes], layer.dtype)
        for plane, target, samples in zip(planes, layer, decoded):
            avoid_nodata(samples, self.reserved(plane))
            target[live[plane]] = samples[live[plane]]
        if "methods" not in self.header or self.parts[0].raw_bits(1):
            read_exceptions(self.parts[3], layer)
        self.planes[planes] = layer


# Blobs (format-originals.md)

MIB = 2**20
BLOCK_LIMIT = 256 * MIB
PLAIN, DEFLATE, LZMA2, JPEG = range(4)  # the methods of a block


def tiff_entries(*numbers: int) -> bytes:
    """Entries of a TIFF directory, from the tag, type, count and value of each."""
    return struct.pack("<" + "HHII" * (len(numbers) // 4), *numbers)


BLOCK_DICTIONARY = b"".join(
    [
        b'<PAMDataset>\n  <PAMRasterBand band="1">\n    <Metadata>\n      <MDI key="STATISTICS_MAXIMUM"></MDI>\n',
        b"ENVI\ndescription = {\nsamples = \nlines   = \nbands   = \nheader offset = 0\nfile type = ENVI Standard\n",
        b"data type = \ninterleave = bsq\nbyte order = 0\nmap info = {\nwavelength = {\n",
        b"GDAL_STRUCTURAL_METADATA_SIZE=000140 bytes\nLAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\n",
        b"BLOCK_LEADER=SIZE_AS_UINT4\nBLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n ",
        b'<GDALMetadata>\n  <Item name="DESCRIPTION" sample="0" role="description"></Item>\n</GDALMetadata>\n',
        struct.pack("<16H", 1, 1, 0, 7, 1024, 0, 1, 1, 1025, 0, 1, 1, 1026, 34737, 22, 0),
        struct.pack("<16H", 2049, 34737, 7, 22, 2054, 0, 1, 9102, 3072, 0, 1, 32633, 3076, 0, 1, 9001),
        b"WGS 84 / UTM zone 33N|WGS 84|",
        tiff_entries(
            33550, 12, 3, 0, 33922, 12, 6, 0, 34735, 3, 32, 0, 34737, 2, 30, 0, 42112, 2, 0, 0, 42113, 2, 2, 48
        ),
        tiff_entries(254, 4, 1, 1, 317, 3, 1, 2, 322, 3, 1, 512, 323, 3, 1, 512, 324, 4, 1, 0, 325, 4, 1, 0),
        b'"layer":1,"layers":[{"width":,"height":,"method":"nearest","parent":1,"is_corrected":true}],"order":[[',
        b'{"format":"raw","coder":"shape":["raster":"band":"filters":[["difference","<u2",1,],["zlib"]]},',
        b'"<f4","filters":[["lzw"],["cog"]],"padded":[1,2]},"identical":true}',
        b'{"format":"tiff","arrays":[{"axes":"byx","chunk":[0,8,0],"options":{"type":"u1"},"facts":{"tables":[',
        b'{"format":"tiff","arrays":[{"axes":"yxb","chunk":[1,0,0],"options":{"type":"<u2"},"facts":{"tables":[',
        b'70,106]}}],"extents":[[,0,]]}II*\0\x08\0\0\0\x0c\0',
        tiff_entries(256, 3, 1, 0, 257, 3, 1, 0, 258, 3, 3, 158, 259, 3, 1, 1, 262, 3, 1, 1, 273, 4, 0, 0),
        tiff_entries(277, 3, 1, 3, 278, 3, 1, 1, 279, 3, 0, 0, 284, 3, 1, 1, 338, 3, 2, 0, 339, 3, 3, 0),
    ]
)


class Reader:
    """Reads bytes, varints and fields from data that comes in pieces."""

    def __init__(self, pieces: Iterable[bytes]) -> None:
        self.pieces = iter(pieces)
        self.piece = b""
        self.offset = 0  # within that piece
        self.position = 0  # within all the data

    def has_more(self) -> bool:
        """Whether a byte is left."""
        while self.offset == len(self.piece):
            piece = next(self.pieces, None)
            if piece is None:
                return False
            self.piece = piece
            self.offset = 0
        return True

    def stream(self, count: int) -> Iterator[bytes]:
        """The next `count` bytes, in pieces."""
        while count > 0:
            require(self.has_more(), "its data ends too early")
            data = self.piece[self.offset : self.offset + count]
            self.offset += len(data)
            self.position += len(data)
            count -= len(data)
            yield data

    def read(self, count: int) -> bytes:
        """The next `count` bytes."""
        return b"".join(self.stream(count))

    def rest(self) -> bytes:
        """All that is left."""
        pieces = []
        while self.has_more():
            pieces.append(self.read(len(self.piece) - self.offset))
        return b"".join(pieces)

    def varint(self) -> int:
        """Seven bits a byte, lowest first."""
        value = 0
        for shift in range(0, 63, 7):
            (byte,) = self.read(1)
            value |= (byte & 127) << shift
            if byte < 128:
                return value
        raise DecodeError("a varint has more than nine bytes")

    def field(self, most: int = 1024 * MIB) -> bytes:
        """A length, and that many bytes. Fields past the end are empty."""
        length = self.varint() if self.has_more() else 0
        require(length <= most, "a field is too large")
        return self.read(length)


def unpack_jpeg_block(stored: bytes, size: int) -> bytes:
    """Method 3, which has a page and a file of its own."""
    try:
        from tfold_jpeg import jpeg_block

        return jpeg_block(stored, size)
    except ImportError:
        raise DecodeError("it holds a JPEG, which needs tfold_jpeg.py beside this file") from None
    except ValueError as error:
        raise DecodeError(str(error)) from error


def unpack_block(method: int, stored: bytes, size: int) -> bytes:
    """The `size` plain bytes of a block."""
    require(size <= BLOCK_LIMIT, "a block is too large")
    if method == DEFLATE:
        plain = zlib.decompressobj(-15, BLOCK_DICTIONARY).decompress(stored, size + 1)
    elif method == LZMA2:
        filters = [{"id": lzma.FILTER_LZMA2, "dict_size": 2 * MIB}]
        plain = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=filters).decompress(stored, size + 1)
    elif method == JPEG:
        plain = unpack_jpeg_block(stored, size)
    else:
        require(method == PLAIN, "a block has an unknown method")
        plain = stored
    require(len(plain) == size, "a block has the wrong size")
    return plain


class Blob:
    """A stored file of version 3: the bytes from `start` to `end` of what `read_bytes(offset, count)` reads.

    `sha256` and `time`, in nanoseconds since 1970, are those of the source's file. `size` is that of the content.
    """

    def __init__(self, read_bytes: Callable[[int, int], bytes], start: int, end: int) -> None:
        self.read_bytes = read_bytes
        table = Reader(read_bytes(offset, min(4096, end - offset)) for offset in range(start, end, 4096))
        self.sha256, self.time = struct.unpack("<32sq", table.read(40))
        count = table.varint()
        require(0 < count <= min(2**22, (end - start) // 6), "its number of blocks is out of range")
        numbers = [table.varint() for _ in range(2 * count)]
        seed = zlib.crc32(read_bytes(start, table.position))
        self.checksums = [seed ^ word for word in struct.unpack(f"<{count}I", table.read(4 * count))]
        self.methods = [number & 3 for number in numbers[::2]]
        self.starts = list(accumulate((number >> 2 for number in numbers[::2]), initial=0))  # in the content
        self.offsets = list(accumulate(numbers[1::2], initial=start + table.position))  # in the archive
        require(self.offsets[-1] == end, "its blocks do not add up")
        self.size = self.starts[-1]

    def stored_block(self, number: int) -> bytes:
        """The stored bytes of a block, once they are checked."""
        start, end = self.offsets[number : number + 2]
        require(end - start <= 2 * BLOCK_LIMIT, "a block is too large")
        stored = self.read_bytes(start, end - start)
        require(zlib.crc32(stored) == self.checksums[number], "it is damaged (wrong CRC-32)")
        return stored

    def content(self, start: int = 0) -> Reader:
        """A reader of the content, from an offset on."""

        def pieces() -> Iterator[bytes]:
            for number in range(bisect_right(self.starts, start) - 1, len(self.methods)):
                first, end = self.starts[number : number + 2]
                plain = unpack_block(self.methods[number], self.stored_block(number), end - first)
                yield plain[max(start - first, 0) :]

        return Reader(pieces())


# The container (format.md)

MAGIC = b"\x89TFOLD\r\n"
LATEST_VERSION = 3
DEGREE = 'ANGLEUNIT["degree",0.0174532925199433]'
METRE = 'LENGTHUNIT["metre",1]'
WGS_84 = f'"WGS 84",DATUM["World Geodetic System 1984",ELLIPSOID["WGS 84",6378137,298.257223563,{METRE}]]'
CRS_PHRASES = (
    f'"NAD83",DATUM["North American Datum 1983",ELLIPSOID["GRS 1980",6378137,298.257222101,{METRE}]]'
    f'GEOGCRS[{WGS_84},PRIMEM["Greenwich",0,{DEGREE}],CS[ellipsoidal,2],'
    f'AXIS["geodetic latitude (Lat)",north,ORDER[1],{DEGREE}],'
    f'AXIS["geodetic longitude (Lon)",east,ORDER[2],{DEGREE}],ID["EPSG",4326]]'
    f'PROJCRS["WGS 84 / UTM zone 33N",BASEGEOGCRS[{WGS_84},PRIMEM["Greenwich",0,{DEGREE}],ID["EPSG",4326]],'
    'CONVERSION["UTM zone 33N",METHOD["Transverse Mercator",ID["EPSG",9807]],'
    f'PARAMETER["Latitude of natural origin",0,{DEGREE},ID["EPSG",8801]],'
    f'PARAMETER["Longitude of natural origin",15,{DEGREE},ID["EPSG",8802]],'
    'PARAMETER["Scale factor at natural origin",0.9996,SCALEUNIT["unity",1],ID["EPSG",8805]],'
    f'PARAMETER["False easting",500000,{METRE},ID["EPSG",8806]],'
    f'PARAMETER["False northing",0,{METRE},ID["EPSG",8807]]],CS[Cartesian,2],'
    f'AXIS["easting",east,ORDER[1],{METRE}],AXIS["northing",north,ORDER[2],{METRE}],ID["EPSG",32633]]'
)
DICTIONARY = (
    json.dumps(CRS_PHRASES).encode()
    + b'"sensor":"product":{"name":"","kind":"folder"}"kind":"subdatasets""members":[{"path":".tif","band":'
    b'"statistics":[{"samples":,"minimum":,"maximum":,"mean":,"deviation":"overviews":[{"level":"checksum":'
    b'"mask":"dataset""scale":"offset":"unit":"colours":[[0,0,0,255],"role":"gray""role":"alpha""stored_as":"GTiff"'
    b'{"name":"*.aux.xml","size":{"name":".hdr","kind":"equivalent"}}"kind":"keep","lacks":["'
    b'0.0,0.0],"exact_model":"e503fa8b38f5317c","methods":{},"quality":{"lossless":true}}],"files"'
    b'.tif","kind":"identical"}}"model":"10c67e90ece03de0","low":"model":"bb28bd8d28775ad4","low":'
    b'{"rasters":[{"profile":{"width":,"type":"uint8","bands":[{},{},{},{}]},"tile":2048,"lossy":{"model":'
    b'"ad1894e4ed33772b","low":0.0,"high":.0}}],"files":[{"name":"*","size":}],"source":{"name":".tif"}}'
    b'"grids":true"methods":{"effort":"},"methods":{}'
    b'"files":[{"name":"*.","size":,"stored":,"crc":"groups":[{"bands":[0,1,2],"step":,"log":true}]"relative":['
    b'"kind":"classes"},{"fill":["0"]},{"fill":["-9999"]}]}{"rasters":[{"profile":{"width":'
    b'"role":"red"},{"role":"green"},{"role":"blue"}"nodata":"tags":{"":{"AREA_OR_POINT":"Area"}},"transform":['
    b'"lossless":true"bounds":["exact_model":"float32"uint8"{"profile":{"width":,"height":,"type":"uint16",'
    b'"bands":[{},{},{}]},"tile":2048,"lossy":{"model":"","low":0.0,"high":.0},"quality":{"psnr":,"max_error":.0}}'
)
GDAL_TYPES = {  # of each type of the header. NumPy has no complex integers, so those are given as complex64.
    "uint8": "Byte",
    "uint16": "UInt16",
    "uint32": "UInt32",
    "uint64": "UInt64",
    "int8": "Int8",
    "int16": "Int16",
    "int32": "Int32",
    "int64": "Int64",
    "float32": "Float32",
    "float64": "Float64",
    "complex_int16": "CFloat32",
    "complex64": "CFloat32",
    "complex128": "CFloat64",
}
KEYS = {  # of each object of the header, by the key that holds it or a list of its like
    "header": "rasters files product source",
    "source": "name kind lacks size",
    "product": "name kind sensor folders",
    "files": "name size stored crc",
    "rasters": "profile tile bounds lossy relative exact_model parallax region quality region_quality name members "
    "style checksum statistics overviews methods stored_as array",
    "array": "shape axes type",
    "methods": "effort",
    "statistics": "samples minimum maximum mean deviation",
    "overviews": "level profile tile bounds lossy exact_model parallax region methods",
    "members": "path band driver options profile",
    "lossy": "model low high codec embedded link order subbands no_picture groups grids",
    "subbands": "axes gains",
    "groups": "bands low high step log",
    "region": "bounds",
    "quality": "psnr max_error lossless",
    "region_quality": "psnr max_error lossless",
    "profile": "width height type mask crs gcp_crs transform gcps epoch min_is_white tags bands",
    "bands": "name role nodata scale offset unit tags colours categories table kind fill",
    "table": "columns rows thematic binning",
}
NOT_IN_VERSION_1 = {
    "relative",
    "groups",
    "parallax",
    "methods",
    "grids",
    "kind",
    "fill",
    "epoch",
    "min_is_white",
    "checksum",
    "statistics",
    "overviews",
}
NOT_IN_VERSION_2 = {"source", "stored_as", "array"}
LATER_KEYS = {1: NOT_IN_VERSION_1 | NOT_IN_VERSION_2, 2: NOT_IN_VERSION_2}
PACK = "."  # the name of the zip, tar or gzip file that the other stored files came in
INNER_TAR = "./tar"  # the name of the tar file within such a gzip file
# What a header or a stream raises if its checksum is right but its content makes no sense.
MALFORMED = (
    ArithmeticError,
    AttributeError,
    LookupError,
    RecursionError,
    TypeError,
    ValueError,
    lzma.LZMAError,
    struct.error,
    zlib.error,
)


def known_keys(value: Any, name: str, version: int) -> Any:
    """A part of the header without the keys that may be ignored. Other unknown keys are refused."""
    if name in KEYS and isinstance(value, list):
        return [known_keys(item, name, version) for item in value]
    if name not in KEYS or not isinstance(value, dict):
        return value
    known = set(KEYS[name].split()) - LATER_KEYS.get(version, set())
    for key in value:
        is_allowed = key in known or key.startswith("x-") or version == 1
        require(is_allowed, f"the header has the unknown key {key!r} in {name!r}; use a later decoder")
    return {key: known_keys(item, key, version) for key, item in value.items() if key in known}


def inflate(data: bytes, most: int, what: str, **options: Any) -> bytes:
    """Decompress a whole zlib stream, of at most `most` bytes."""
    inflater = zlib.decompressobj(**options)
    try:
        result = inflater.decompress(data, most)
    except zlib.error as error:
        raise DecodeError(f"{what} is damaged: {error}") from error
    require(inflater.eof, f"{what} is damaged or too large")
    return result


def model_name(data: bytes) -> str:
    """The name by which archives know a model file."""
    return hashlib.sha256(data).hexdigest()[:16]


class Models:
    """Finds context models by their hash: embedded in the archive, or in some folders."""

    def __init__(self, folders: Sequence[str | Path]) -> None:
        here = Path(__file__).resolve().parent
        self.folders = [*map(Path, folders), here.parent / "resources" / "models", here]
        self.loaded: dict[str, Model] = {}

    def get(self, name: str) -> Model:
        """The model whose SHA-256 starts with `name`, loaded once. Raises DecodeError if no folder has it."""
        if name not in self.loaded:
            files = (path.read_bytes() for folder in self.folders for path in sorted(folder.glob("*.safetensors")))
            data = next((data for data in files if model_name(data) == name), None)
            if data is None:
                raise DecodeError(
                    f"it needs the model whose SHA-256 starts with {name}, and no .safetensors file in "
                    f"{', '.join(map(str, self.folders))} is that one; name its folder with --models"
                )
            if "base" in (tensors := read_safetensors(data)):
                self.loaded[name] = copy.copy(self.get(tensors["base"].tobytes().hex()))
                self.loaded[name].post_filter = PostFilter(tensors)
                self.loaded[name].has_filter = False
            else:
                self.loaded[name] = Model(data)
        return self.loaded[name]


class Raster:
    """A raster or an overview, checked against the format's limits. `header` is its entry in the archive's."""

    def __init__(self, header: Json, first_tile: int) -> None:
        self.header = header
        self.profile = header["profile"]
        self.first_tile = first_tile
        self.name = header.get("name", "")
        self.tile = header["tile"]
        self.shape = bands, height, width = len(self.profile["bands"]), self.profile["height"], self.profile["width"]
        require(self.profile["type"] in GDAL_TYPES, f"the type {self.profile['type']!r} is unknown")
        require(self.profile.get("mask") in (None, "alpha", "dataset", "band"), "the kind of mask is unknown")
        self.dtype = np.dtype(self.profile["type"].replace("complex_int16", "complex64"))
        require(0 < bands <= 16384 and 0 < height <= 2**24 and 0 < width <= 2**24, "the raster's size is out of range")
        require(self.tile in [2**power for power in range(4, 12)], "the side of a tile is out of range")
        require(bands * min(height, self.tile) * min(width, self.tile) <= 2**25, "a tile has too many samples")
        require(all(len(band.get("fill", [])) <= 16 for band in self.profile["bands"]), "too many fill values")
        self.rows, self.columns = range(0, height, self.tile), range(0, width, self.tile)
        self.is_stored = "stored_as" in header  # as the source's own file, and not in tiles
        self.tile_count = 0 if self.is_stored else len(self.rows) * len(self.columns)

        bounds = header.get("bounds") or [None] * bands
        lossy = header.get("lossy", {})
        require(len(bounds) == bands, "the header does not have a bound for each band")
        lossy_bands = [band for band, bound in enumerate(bounds) if bound is None]
        require(sorted(lossy.get("order") or lossy_bands) == lossy_bands, "the order is not that of the lossy bands")
        codec = lossy.get("codec", "wavelet")
        require(codec == "wavelet", f"its codec is {codec!r}: only Terrafold itself decodes trained networks")


class Tile(NamedTuple):
    """A decoded tile. `row` and `column` are those of its first pixel; the arrays are (bands, height, width)."""

    row: int
    column: int
    pixels: np.ndarray
    hidden: np.ndarray


class Archive:
    """A .tfold file. `models` are folders to search before ../resources/models and this file's own folder.

    `header` is the header in the form of version 3, `rasters` has a Raster for each dataset, and `files` has the
    header's entry of each stored file.
    """

    def __init__(self, path: str | Path, models: Sequence[str | Path] = ()) -> None:
        self.path = Path(path)
        self.models = Models(models)
        self.size = self.path.stat().st_size
        try:
            self.read_index(self.read_header())
        except MALFORMED as error:
            raise DecodeError(f"the header is malformed: {error!r}") from error

    def read_bytes(self, offset: int, count: int) -> bytes:
        """Raises DecodeError if they do not all lie within the file."""
        require(count >= 0 and offset + count <= self.size, "the file is cut short or damaged")
        with self.path.open("rb") as file:
            file.seek(offset)
            return file.read(count)

    def read_checked(self, offset: int, count: int, what: str, seed: int = 0) -> bytes:
        """`count` bytes that are followed by their CRC-32."""
        require(count >= 0, f"{what} is too short")
        data = self.read_bytes(offset, count + 4)
        require(zlib.crc32(data[:-4], seed) == int.from_bytes(data[-4:], "little"), f"{what} is damaged (wrong CRC-32)")
        return data[:-4]

    def read_header(self) -> int:
        """Read the header, and return the offset of the index."""
        require(self.size >= 8 and self.read_bytes(0, 8) == MAGIC, "it is not a .tfold archive")
        self.version, length = struct.unpack("<HI", self.read_bytes(8, 6))
        require(
            1 <= self.version <= LATEST_VERSION,
            f"its format is version {self.version}, and this decoder knows 1 to {LATEST_VERSION}; use a later one",
        )
        require(length <= 65 * MIB, "the header is damaged or too large")
        head = self.read_checked(0, 14 + length, "the header")
        header = json.loads(inflate(head[14:], 64 * MIB, "the header", wbits=-15, zdict=DICTIONARY))
        self.header = known_keys({"rasters": [header]} if self.version == 1 else header, "header", self.version)
        self.files: list[Json] = self.header.get("files", [])
        self.is_product = "product" in self.header

        require(len(self.header["rasters"]) <= (4096 if self.is_product else 1), "the header has too many rasters")
        self.check_files()
        self.rasters: list[Raster] = []
        self.grids: list[Raster] = []  # the rasters and their overviews, in the order of the index
        self.tile_count = 0
        for entry in self.header["rasters"]:
            self.rasters.append(self.add_grid(entry))
            for overview in entry.get("overviews", []):
                self.add_grid(overview)
        require(self.tile_count <= 2**22, "the header has too many tiles")
        require(sum(grid.shape[0] for grid in self.grids) <= 2**18, "the header has too many bands")
        self.seed = zlib.crc32(head) if self.version > 1 else 0
        return len(head) + 4

    def check_files(self) -> None:
        """Hold the header's stored files to the limits."""
        has_only_side_files = not self.is_product and "source" not in self.header
        require(len(self.files) <= (64 if has_only_side_files else 65536), "the header has too many files")
        for file in self.files:
            is_blob = self.version >= 3 and "crc" not in file
            is_in_range = min(file["stored"], file["size"]) >= 0 and (is_blob or file["stored"] <= file["size"])
            require(is_in_range, "a file's size is out of range")
        most = 64 * MIB if has_only_side_files else 2**40 if self.is_product else 2**48
        total = sum(file["size"] for file in self.files)
        in_packs = sum(file["size"] for file in self.files if file["name"] in (PACK, INNER_TAR))
        require(total <= 2**48 and total - in_packs <= most, "the stored files are too large")

    def add_grid(self, entry: Json) -> Raster:
        """Append the grid of a raster or an overview, whose tiles are numbered on from those before it."""
        grid = Raster(entry, self.tile_count)
        self.grids.append(grid)
        self.tile_count += grid.tile_count
        return grid

    def read_index(self, offset: int) -> None:
        """Read the index and any embedded model, and work out where each part and each stored file is."""
        words = 6 if self.version == 1 else 4  # version 1 starts each entry with the tile's offset
        data = self.read_checked(offset, 4 * words * self.tile_count, "the index")
        index = np.frombuffer(data, "<u4").reshape(-1, words).astype(np.int64)
        offset = self.index_end = offset + len(data) + 4
        for raster in self.rasters:
            lossy = raster.header.get("lossy", {})
            if lossy.get("embedded"):
                data = inflate(self.read_bytes(offset, lossy["embedded"]), 64 * MIB, "the embedded model")
                require(model_name(data) == lossy["model"], "the embedded model is damaged (wrong SHA-256)")
                self.models.loaded[lossy["model"]] = Model(data)
                offset += lossy["embedded"]

        self.part_sizes = index[:, -4:].ravel()  # by 4 * tile + part
        self.part_offsets = np.zeros_like(self.part_sizes)
        for grid in self.grids:
            if grid.is_stored:
                continue
            order = np.arange(4 * grid.first_tile, 4 * (grid.first_tile + grid.tile_count))
            if self.version > 1:
                order = np.concatenate([order[order % 4 == 0], order[order % 4 > 0]])
            ends = offset + self.part_sizes[order].cumsum()
            self.part_offsets[order] = ends - self.part_sizes[order]
            offset = int(ends[-1])
        if self.version == 1:
            require(np.array_equal(self.part_offsets[::4], index[:, 0] + (index[:, 1] << 32)), "the index has gaps")
        self.file_offsets = list(accumulate((file["stored"] for file in self.files), initial=offset))

    def check_remainder(self) -> None:
        """Check what no pixel depends on: overviews, a product's spare header and index, and the file's length."""
        ending = b""
        end = self.file_offsets[-1]
        if self.is_product:
            ending = self.read_bytes(0, self.index_end) + self.index_end.to_bytes(8, "little")
        require(self.read_bytes(end, len(ending)) == ending, "the spare copy of the header is damaged")
        require(self.size == end + len(ending), "the file goes on after the end of the archive")
        for grid in self.grids:
            if "level" in grid.header:
                for number in range(4 * grid.first_tile, 4 * (grid.first_tile + grid.tile_count)):
                    self.read_part(number, "an overview")

    def read_part(self, number: int, what: str) -> bytes:
        """The data of the part whose number is 4 * tile + part."""
        offset = int(self.part_offsets[number])
        size = int(self.part_sizes[number])
        return self.read_checked(offset, size - 4, what, (self.seed + number) % 2**32) if size else b""

    def tile(self, raster: Raster, number: int) -> Tile:
        """Decode one tile of a raster. They are numbered from 0, row by row."""
        row, column = raster.rows[number // len(raster.columns)], raster.columns[number % len(raster.columns)]
        shape = min(raster.tile, raster.shape[1] - row), min(raster.tile, raster.shape[2] - column)
        where = f"tile {number} of {raster.name!r}" if raster.name else f"tile {number}"
        try:
            with np.errstate(all="ignore"):  # keys wrap and floats overflow by design
                first = 4 * (raster.first_tile + number)
                parts = [Stream(self.read_part(first + part, f"part {part}")) for part in range(4)]
                return Tile(row, column, *TileDecoder(raster, self.models, parts, shape).decode())
        except DecodeError as error:
            raise DecodeError(f"{where}: {error}") from error
        except MALFORMED as error:
            raise DecodeError(f"{where} is malformed: {error!r}") from error

    def read(self, dataset: int | str = 0) -> tuple[np.ndarray, np.ndarray]:
        """The pixels of a raster, given by its number from 0 or its name, and where its mask or alpha hides them.

        Both are (bands, height, width). Nodata is not counted as hidden: it is in the pixels, with its own value.
        """
        found = [raster for number, raster in enumerate(self.rasters) if dataset in (number, raster.name)]
        require(found, f"there is no dataset {dataset!r}, only {[raster.name for raster in self.rasters]}")
        raster = found[0]
        require(not raster.is_stored, "its raster has no tiles: extract the source's own file, and read that with GDAL")
        pixels = np.zeros(raster.shape, raster.dtype)
        hidden = np.zeros(raster.shape, bool)
        for number in range(raster.tile_count):
            tile = self.tile(raster, number)
            window = np.s_[:, tile.row : tile.row + raster.tile, tile.column : tile.column + raster.tile]
            pixels[window] = tile.pixels
            hidden[window] = tile.hidden
        return pixels, hidden

    @contextmanager
    def reading_file(self, number: int) -> Iterator[None]:
        """Errors within become a DecodeError that names the stored file."""
        where = f"the stored file {self.files[number]['name']!r}"
        try:
            yield
        except DecodeError as error:
            raise DecodeError(f"{where}: {error}") from error
        except MALFORMED as error:
            raise DecodeError(f"{where} is malformed: {error!r}") from error

    def blob(self, number: int) -> Blob | None:
        """The blob of a stored file, unless that is plain or a zlib stream."""
        if self.version < 3 or "crc" in self.files[number]:
            return None
        return Blob(self.read_bytes, *self.file_offsets[number : number + 2])

    def is_whole(self, number: int) -> bool:
        """Whether a stored file needs neither samples nor other files. If it does, its checksums are tested."""
        with self.reading_file(number):
            blob = self.blob(number)
            if blob is None or blob.content().varint() == 0:
                return True
            for block in range(len(blob.methods)):
                blob.stored_block(block)
            return False

    def file_chunks(self, number: int) -> Iterator[bytes]:
        """A whole stored file, in pieces. Damage is only certain to show after the last one."""
        with self.reading_file(number):
            blob = self.blob(number)
            if blob is None:
                yield from self.plain_file_chunks(number)
                return
            size = self.files[number]["size"]
            content = blob.content()
            require(content.varint() == 0, "it is made from samples; tfold_original.py rebuilds it")
            require(blob.size == content.position + size, "it has the wrong size")
            digest = hashlib.sha256()
            for chunk in content.stream(size):
                digest.update(chunk)
                yield chunk
            require(digest.digest() == blob.sha256, "it is damaged (wrong SHA-256)")

    def plain_file_chunks(self, number: int) -> Iterator[bytes]:
        """The same for a file that is no blob."""
        file = self.files[number]
        start, end = self.file_offsets[number : number + 2]
        inflater = zlib.decompressobj()
        size = 0
        crc = 0
        is_deflated = file["stored"] < file["size"]
        damaged = "it is damaged"
        for offset in range(start, end, 65536):  # Deflate expands about a thousandfold at most
            chunk = self.read_bytes(offset, min(65536, end - offset))
            if is_deflated:
                try:
                    chunk = inflater.decompress(chunk)
                except zlib.error as error:
                    raise DecodeError(damaged) from error
            size = size + len(chunk)
            crc = zlib.crc32(chunk, crc)
            require(size <= file["size"], damaged)
            yield chunk
        require((size, crc) == (file["size"], file.get("crc")) and inflater.eof == is_deflated, damaged)


# The output

GDAL_ROLES = {"Y": "YCbCr_Y", "Cb": "YCbCr_Cb", "Cr": "YCbCr_Cr", "grey": "Gray"}  # the others are GDAL's own names
BAND_ELEMENTS = {
    "name": "Description",
    "nodata": "NoDataValue",
    "scale": "Scale",
    "offset": "Offset",
    "unit": "UnitType",
}


class NpyWriter:
    """Writes a .npy file of (bands, height, width) tile by tile."""

    def __init__(self, file: BinaryIO, shape: tuple[int, int, int], dtype: np.dtype) -> None:
        self.file = file
        self.shape = shape
        self.dtype = dtype.newbyteorder("<")
        np.lib.format.write_array_header_1_0(file, {"descr": self.dtype.str, "fortran_order": False, "shape": shape})
        self.start = file.tell()

    def offset(self, band: int, row: int = 0, column: int = 0) -> int:
        """Of that sample in the file, in bytes."""
        return self.start + ((band * self.shape[1] + row) * self.shape[2] + column) * self.dtype.itemsize

    def write(self, row: int, column: int, pixels: np.ndarray) -> None:
        """Put `pixels`, (bands, height, width), with their top left corner at `row` and `column`."""
        for band, lines in enumerate(pixels):
            for y, line in enumerate(lines):
                self.file.seek(self.offset(band, row + y, column))
                self.file.write(line.astype(self.dtype).tobytes())

    def add_vrt_band(self, parent: Element, band: int, data_type: str) -> Element:
        """Add the element by which GDAL reads one band from this file."""
        element = add(parent, "VRTRasterBand", dataType=data_type, subClass="VRTRawRasterBand")
        add(element, "SourceFilename", Path(self.file.name).name, relativeToVRT=1)
        add(element, "ImageOffset", self.offset(band))
        add(element, "PixelOffset", self.dtype.itemsize)
        add(element, "LineOffset", self.dtype.itemsize * self.shape[2])
        add(element, "ByteOrder", "LSB")
        return element


def add(parent: Element, tag: str, text: object = "", **attributes: object) -> Element:
    """Add an XML element."""
    element = SubElement(parent, tag, {key: str(value) for key, value in attributes.items()})
    element.text = str(text)
    return element


def add_tags(parent: Element, domains: Json) -> None:
    """Add GDAL's metadata. Whole documents, which are not keys and values, are left to header.json."""
    for domain, tags in domains.items():
        if not domain.startswith(("xml:", "json:")):
            metadata = add(parent, "Metadata", domain=domain)
            for key, value in tags.items():
                add(metadata, "MDI", value, key=key)


def add_attribute_table(parent: Element, table: Json) -> None:
    """Add a raster attribute table."""
    attributes = dict(zip(("Row0Min", "BinSize"), table.get("binning", ())))
    attributes["tableType"] = "thematic" if table.get("thematic", True) else "athematic"
    element = add(parent, "GDALRasterAttributeTable", **attributes)
    for index, column in enumerate(table["columns"]):
        definition = add(element, "FieldDefn", index=index)
        for tag, value in zip(("Name", "Type", "Usage"), column):
            add(definition, tag, value)
    for index, values in enumerate(table.get("rows", [])):
        row = add(element, "Row", index=index)
        for value in values:
            add(row, "F", value)


def describe_band(element: Element, band: Json) -> None:
    """Add what the header says of a band to its VRT element."""
    for key, tag in BAND_ELEMENTS.items():
        if key in band:
            add(element, tag, band[key])
    if "role" in band:
        add(element, "ColorInterp", GDAL_ROLES.get(band["role"], band["role"]))
    if "colours" in band:
        table = add(element, "ColorTable")
        for red, green, blue, alpha in band["colours"]:
            add(table, "Entry", c1=red, c2=green, c3=blue, c4=alpha)
    if "categories" in band:
        names = add(element, "CategoryNames")
        for name in band["categories"]:
            add(names, "Category", name)
    if "table" in band:
        add_attribute_table(element, band["table"])
    add_tags(element, band.get("tags", {}))


def vrt_text(profile: Json, pixels: NpyWriter, masks: NpyWriter | None) -> str:
    """A GDAL virtual raster that reads the samples straight from the .npy files."""
    root = Element("VRTDataset", rasterXSize=str(profile["width"]), rasterYSize=str(profile["height"]))
    if "crs" in profile:
        add(root, "SRS", profile["crs"], **({"coordinateEpoch": profile["epoch"]} if "epoch" in profile else {}))
    if "transform" in profile:
        add(root, "GeoTransform", ", ".join(map(str, profile["transform"])))
    if "gcps" in profile:
        points = add(root, "GCPList", Projection=profile.get("gcp_crs", ""))
        for column, row, x, y, z, name, info in profile["gcps"]:
            add(points, "GCP", Id=name, Info=info, Pixel=column, Line=row, X=x, Y=y, Z=z)
    add_tags(root, profile.get("tags", {}))
    for number, band in enumerate(profile["bands"]):
        element = pixels.add_vrt_band(root, number, GDAL_TYPES[profile["type"]])
        element.set("band", str(number + 1))
        describe_band(element, band)
        if masks and profile["mask"] == "band":
            masks.add_vrt_band(add(element, "MaskBand"), number, "Byte")
    if masks and profile["mask"] == "dataset":
        masks.add_vrt_band(add(root, "MaskBand"), 0, "Byte")
    indent(root)
    return tostring(root, encoding="unicode") + "\n"


def write_raster(archive: Archive, raster: Raster, folder: Path, stem: str) -> None:
    """Write STEM.npy and STEM.vrt, and STEM.mask.npy if the raster has a mask that is not its alpha band."""
    mask_count = {"dataset": 1, "band": raster.shape[0]}.get(raster.profile.get("mask"), 0)
    with ExitStack() as files:
        pixels = NpyWriter(files.enter_context((folder / f"{stem}.npy").open("xb")), raster.shape, raster.dtype)
        masks = None
        if mask_count:
            file = files.enter_context((folder / f"{stem}.mask.npy").open("xb"))
            masks = NpyWriter(file, (mask_count, *raster.shape[1:]), np.dtype("uint8"))
        (folder / f"{stem}.vrt").write_bytes(vrt_text(raster.profile, pixels, masks).encode(errors="replace"))
        for number in range(raster.tile_count):
            tile = archive.tile(raster, number)
            pixels.write(tile.row, tile.column, tile.pixels)
            if masks:
                masks.write(tile.row, tile.column, np.where(tile.hidden[:mask_count], 0, 255))


def path_within(folder: Path, path: str) -> Path:
    """Where a path of the header goes. One that could lead out of the folder is refused."""
    for part in path.split("/"):
        require(part not in ("", ".", "..") and "\0" not in part, f"the path {path!r} is not allowed")
        if os.name == "nt":  # separators, drives, devices, and endings that Windows drops
            special = re.search(r"[\\:]|[. ]$|^(CON|PRN|AUX|NUL|COM\d|LPT\d) *(\.|$)", part, re.IGNORECASE)
            require(not special, f"Windows cannot have a file called {path!r}; decode on another system")
    return folder / path


def source_name(archive: Archive) -> str:
    """The name of the source's file or folder. Without one, side files are named as for raster.tif."""
    name = archive.header.get("source", {}).get("name", "raster.tif")
    require("/" not in name, f"the source's name {name!r} is not allowed")
    return name


def has_paths(archive: Archive) -> bool:
    """Whether the names of stored files are paths, rather than relative to the source."""
    return archive.is_product and (archive.header["product"]["kind"] == "folder" or "source" not in archive.header)


def members_folder(archive: Archive) -> str:
    """What comes before the path of a pack's member, so that it cannot clash with the pack. Empty without a pack."""
    is_packed = any(file["name"] == PACK for file in archive.files)
    return f"{source_name(archive)}.members/" if is_packed else ""


def file_paths(archive: Archive) -> list[str]:
    """A relative path for each stored file. `path_within` has yet to check it."""
    source = source_name(archive)
    members = members_folder(archive)

    def path_of(name: str) -> str:
        if name in (PACK, INNER_TAR):
            return source if name == PACK else f"{source}.tar"
        if has_paths(archive):
            return members + name
        is_path = name.startswith(("/", "*/")) and "source" in archive.header
        require(is_path or "/" not in name, f"the side file's ending {name!r} is not allowed")
        if name.startswith("/"):
            return members + name[1:]
        return source + name[1:] if name.startswith("*") else Path(source).stem + name

    return [path_of(file["name"]) for file in archive.files]


def new_file(folder: Path, path: str) -> BinaryIO:
    """Create a file and the folders above it, and open it for writing and reading."""
    target = path_within(folder, path)
    target.parent.mkdir(parents=True, exist_ok=True)
    return target.open("x+b")


def write_whole_files(archive: Archive, folder: Path) -> list[int]:
    """Write a product's empty folders, and each file that is stored whole. Returns the numbers of the other files."""
    members = members_folder(archive)
    for path in archive.header.get("product", {}).get("folders", []):
        path_within(folder, members + path).mkdir(parents=True, exist_ok=True)
    others = []
    for number, path in enumerate(file_paths(archive)):
        if not archive.is_whole(number):
            others.append(number)
            continue
        with new_file(folder, path) as file:
            file.writelines(archive.file_chunks(number))
        if blob := archive.blob(number):
            os.utime(folder / path, ns=(blob.time, blob.time))
    return others


@contextmanager
def new_folder(output: str | Path) -> Iterator[Path]:
    """A folder to write into. Its content becomes that of `output`, which is removed again if anything fails."""
    output = Path(output)
    require(not os.path.lexists(output), f"{output} exists already; name a new folder")
    output.mkdir()
    try:
        # So that what a power cut leaves is not taken for the result.
        unfinished = Path(tempfile.mkdtemp(prefix="unfinished-", dir=output))
        try:
            yield unfinished
        except MALFORMED as error:
            raise DecodeError(f"the header is malformed: {error!r}") from error
        for path in list(unfinished.iterdir()):
            path.rename(output / path.name)
        unfinished.rmdir()
    except BaseException:
        shutil.rmtree(output, ignore_errors=True)
        raise


def extract(archive: Archive, output: str | Path) -> list[str]:
    """Write an archive's rasters and whole files into a new folder. Returns notes for the user."""
    archive.check_remainder()
    notes = []
    with new_folder(output) as folder:
        (folder / "header.json").write_text(json.dumps(archive.header, indent=1) + "\n", "ascii")
        if others := write_whole_files(archive, folder / "files"):
            notes.append(f"Stored files that are left to tfold_original.py: {len(others)} of {len(archive.files)}.")
        for number, raster in enumerate(archive.rasters):
            if raster.is_stored:
                path = f"files/{source_name(archive)}"
                require(path_within(folder, path).is_file(), "the file that holds its raster is missing")
                notes.append(f"The raster is {path}, which GDAL reads as {raster.header['stored_as']}.")
            else:
                name = re.sub(r"[^A-Za-z0-9_-]+", "_", raster.name)[:100]
                write_raster(archive, raster, folder, f"{number}-{name}" if archive.is_product else "raster")
    return notes


def run_command(
    work: Callable[[Archive, str], list[str]], description: str, arguments: Sequence[str] | None = None
) -> int:
    """A command that writes an archive into a new folder and prints the notes. Returns its exit status."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("archive", help="the .tfold file")
    parser.add_argument("output", help="a folder that does not exist yet")
    parser.add_argument(
        "--models", action="append", default=[], metavar="FOLDER", help="a further folder of model files; repeatable"
    )
    options = parser.parse_args(arguments)
    try:
        notes = work(Archive(options.archive, options.models), options.output)
    except (DecodeError, OSError) as error:
        print(f"Cannot decode {options.archive}: {error}", file=sys.stderr)
        return 1
    except MemoryError:
        print(f"Cannot decode {options.archive}: there is not enough memory", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    for note in notes:
        print(note.encode(errors="replace").decode())
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """The command. Returns its exit status."""
    return run_command(extract, "Decode a .tfold archive to .npy files, with a .vrt for GDAL.", arguments)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the output is removed then too
    sys.exit(main())

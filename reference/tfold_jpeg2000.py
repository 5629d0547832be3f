"""The coder `jpeg2000` of docs/specification/format-jpeg2000.md, for tiles that keep their coding.

Annexes are those of ITU-T T.800.

From top to bottom: marker segments, the transform, code-blocks and precincts, packet headers, tile-parts.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np
from tfold_chunks import Chunk, fields, varints
from tfold_code_blocks import HH, HL, LH, LL, bit_planes, codeword
from tfold_decode import Reader, mirror, require

# Marker segments (annex A)

SIZ, COD, COC, PLT, QCD, QCC, POC = 0xFF51, 0xFF52, 0xFF53, 0xFF58, 0xFF5C, 0xFF5D, 0xFF5F
SOT, SOP, EPH, SOD = b"\xff\x90", b"\xff\x91", b"\xff\x92", b"\xff\x93"
PROGRESSIONS = ("lrcyx", "rlcyx", "ryxcl", "yxcrl", "cyxrl")  # the loops, outermost first


class Segment(NamedTuple):
    """A marker segment."""

    marker: int
    content: bytes

    def to_bytes(self) -> bytes:
        """With its marker and its length."""
        return struct.pack(">HH", self.marker, 2 + len(self.content)) + self.content


def segments_of(data: bytes) -> list[Segment]:
    """The marker segments that fill some bytes."""
    reader = Reader([data])
    segments = []
    while reader.has_more():
        marker, length = struct.unpack(">HH", reader.read(4))
        segments.append(Segment(marker, reader.read(length - 2)))
    return segments


class Image:
    """What SIZ says. Pairs are of rows and then columns."""

    def __init__(self, siz: Segment) -> None:
        require(siz.marker == SIZ, "its header does not start with SIZ")
        right, bottom, left, top, tile_width, tile_height, tile_left, tile_top = struct.unpack(">8I", siz.content[2:34])
        self.area = range(top, bottom), range(left, right)
        self.tile_starts = range(tile_top, bottom, tile_height), range(tile_left, right, tile_width)
        self.tile_count = math.prod(map(len, self.tile_starts))
        self.depths = siz.content[36::3]  # Ssiz of each component

    def tile_area(self, number: int) -> list[range]:
        """The rows and columns of a tile on the reference grid."""
        places = divmod(number, len(self.tile_starts[1]))
        return [
            range(max(starts[place], whole.start), min(starts[place] + starts.step, whole.stop))
            for place, starts, whole in zip(places, self.tile_starts, self.area)
        ]


class Coding:
    """How one tile is coded, with the precedence of A.6.

    Attributes:
        styles, quantisations: For each component, its SPcod, and its Sqcd and SPqcd.
        changes: The progressions of POC, or else COD's one.
    """

    def __init__(self, main: list[Segment], own: list[Segment], components: int) -> None:
        index = "B" if components < 257 else "H"
        skip = struct.calcsize(index)
        self.styles = [b""] * components
        self.quantisations = [b""] * components
        self.changes: list[tuple[int, ...]] = []
        for header in (main, own):
            for marker, content in sorted(header, key=lambda segment: segment.marker):  # COD comes before COC
                if marker == COD:
                    self.flags, progression, self.layers, self.has_rct = struct.unpack(">BBHB", content[:5])
                    self.styles = [content[5:]] * components
                elif marker == COC:
                    self.styles[int.from_bytes(content[:skip], "big")] = content[skip + 1 :]
                elif marker == QCD:
                    self.quantisations = [content] * components
                elif marker == QCC:
                    self.quantisations[int.from_bytes(content[:skip], "big")] = content[skip:]
            if changes := b"".join(content for marker, content in header if marker == POC):
                self.changes = list(struct.iter_unpack(f">B{index}HB{index}B", changes))
        self.changes = self.changes or [(0, 0, self.layers, 33, components, progression)]
        require(self.layers <= 256 and len(self.changes) <= 32, "it has too many layers or progressions")


# The transform (annexes F and G)


class Subband(NamedTuple):
    """Coefficients, with the row and the column of the first."""

    values: np.ndarray
    corner: tuple[int, ...]
    orientation: int = LL


def split(band: Subband, axis: int) -> list[Subband]:
    """The low and the high half of the 5/3 wavelet along an axis."""
    values = np.moveaxis(band.values, axis, 0).copy()
    start = band.corner[axis]
    length = len(values)
    even = np.arange(start % 2, length, 2)
    odd = np.arange(1 - start % 2, length, 2)
    if length == 1:
        values[odd] *= 2
    else:
        values[odd] -= (values[mirror(odd - 1, length)] + values[mirror(odd + 1, length)]) >> 1
        values[even] += (values[mirror(even - 1, length)] + values[mirror(even + 1, length)] + 2) >> 2
    halves = []
    for places, first in ((even, (start + 1) // 2), (odd, start // 2)):
        corner = (*band.corner[:axis], first, *band.corner[axis + 1 :])
        halves.append(Subband(np.moveaxis(values[places], 0, axis), corner))
    return halves


def resolutions_of(plane: Subband, levels: int) -> list[list[Subband]]:
    """The subbands of each resolution, from the lowest."""
    resolutions = []
    for _ in range(levels):
        low, high = split(plane, 0)
        plane, *details = *split(low, 1), *split(high, 1)
        resolutions.append([band._replace(orientation=kind) for band, kind in zip(details, (HL, LH, HH))])
    return [[plane], *resolutions[::-1]]


def components_of(samples: np.ndarray, depths: bytes, has_rct: bool) -> np.ndarray:
    """Step 1, up to the wavelet. It changes the samples."""
    for plane, depth in zip(samples, depths):
        half = 1 << (depth & 127)
        plane[:] = (plane if depth & 128 else plane - half).clip(-half, half - 1)
    if has_rct:
        red, green, blue = samples[:3]
        samples[:3] = np.array([(red + 2 * green + blue) >> 2, blue - green, red - green])
    return samples


# Code-blocks and precincts (annex B)


@dataclass
class CodeBlock:
    """`passes` counts those in the packet headers so far, and `data` is what packets have yet to take."""

    coefficients: np.ndarray
    orientation: int
    zero_planes: int
    passes: int = 0
    length_bits: int = 3  # Lblock
    data: bytes = b""

    @property
    def all_passes(self) -> int:
        """The number that its coefficients need."""
        return max(3 * bit_planes(self.coefficients) - 2, 0)


@dataclass
class Precinct:
    """`loops` has its component, resolution and place, by the letters of PROGRESSIONS.

    `bands` has the code-blocks of each subband, by their row and column in the precinct.
    """

    loops: dict[str, int]
    bands: list[dict[tuple[int, int], CodeBlock]]
    trees: list[tuple[TagTree, TagTree]] = field(default_factory=list)


def cells(span: range, exponent: int) -> range:
    """The numbers of the cells of 2**exponent that a span touches."""
    return range(span.start >> exponent, -(-span.stop >> exponent)) if span else range(0)


class Partition:
    """The code-blocks of a tile, in the order of their numbers, and its precincts."""

    def __init__(self, components: np.ndarray, area: list[range], coding: Coding) -> None:
        self.blocks: list[CodeBlock] = []
        self.precincts: list[Precinct] = []
        for component, plane in enumerate(components):
            style = coding.styles[component]
            guard, *steps = coding.quantisations[component]
            most_planes = [(guard >> 5) + (step >> 3) - 1 for step in steps]  # Mb of each subband
            levels = style[0]
            require(levels <= 20, "it has too many levels")
            for resolution, bands in enumerate(resolutions_of(Subband(plane, (area[0][0], area[1][0])), levels)):
                sizes = divmod(style[5 + resolution], 16) if style[5:] else (15, 15)  # of a precinct, as exponents
                precincts = self.add_precincts(area, sizes, levels - resolution, {"c": component, "r": resolution})
                band_sizes = [size - (resolution > 0) for size in sizes]
                block_sizes = [min(band_sizes[0], style[2] + 2), min(band_sizes[1], style[1] + 2)]
                for band in bands:
                    self.add_blocks(
                        band,
                        precincts,
                        precinct_sizes=band_sizes,
                        block_sizes=block_sizes,
                        most_planes=most_planes.pop(0),
                    )
        require(len(self.precincts) * coding.layers <= 2**20, "a tile has too many packets")

    def add_precincts(
        self, area: list[range], sizes: tuple[int, int], halvings: int, loops: dict[str, int]
    ) -> dict[tuple[int, ...], Precinct]:
        """Those of one resolution, by their row and column."""
        spans = [range(-(-span.start >> halvings), -(-span.stop >> halvings)) for span in area]
        precincts: dict[tuple[int, ...], Precinct] = {}
        for place in product(*map(cells, spans, sizes)):
            y, x = (max(own << (size + halvings), span.start) for own, size, span in zip(place, sizes, area))
            precincts[place] = Precinct({**loops, "y": y, "x": x}, [])
        self.precincts += precincts.values()
        return precincts

    def add_blocks(
        self,
        band: Subband,
        precincts: dict[tuple[int, ...], Precinct],
        precinct_sizes: list[int],
        block_sizes: list[int],
        most_planes: int,
    ) -> None:
        """Cut a subband into code-blocks. Sizes are exponents."""
        for precinct in precincts.values():
            precinct.bands.append({})
        spans = [range(start, start + side) for start, side in zip(band.corner, band.values.shape)]
        origins: dict[tuple[int, ...], tuple[int, ...]] = {}  # the first code-block of each precinct
        for place in product(*map(cells, spans, block_sizes)):
            window = tuple(
                slice(max((own << size) - start, 0), (own + 1 << size) - start)
                for own, size, start in zip(place, block_sizes, band.corner)
            )
            values = band.values[window]
            self.blocks.append(CodeBlock(values, band.orientation, most_planes - bit_planes(values)))
            owner = tuple(own << size >> whole for own, size, whole in zip(place, block_sizes, precinct_sizes))
            top, left = origins.setdefault(owner, place)
            precincts[owner].bands[-1][place[0] - top, place[1] - left] = self.blocks[-1]

    def packets(self, coding: Coding) -> Iterator[tuple[Precinct, int]]:
        """The precinct and the layer of each packet, in the order of B.12."""
        done = set()
        for first_resolution, first_component, layers, end_resolution, end_component, progression in coding.changes:
            due = []
            for (number, precinct), layer in product(enumerate(self.precincts), range(min(layers, coding.layers))):
                loops = {**precinct.loops, "l": layer}
                is_within = first_resolution <= loops["r"] < end_resolution
                is_within &= first_component <= loops["c"] < (end_component or 256)
                if is_within and (number, layer) not in done:
                    done.add((number, layer))
                    due.append(([loops[letter] for letter in PROGRESSIONS[progression]], number, layer))
            yield from ((self.precincts[number], layer) for _, number, layer in sorted(due))


# Packet headers (B.10)


class HeaderBits:
    """Reads the bits of one packet header from `source`, or writes them if there is none.

    So one routine serves both: it offers each value that it would write, and goes on with the one that is returned.
    """

    def __init__(self, source: Reader | None) -> None:
        self.source = source
        self.data = bytearray()
        self.room = 0  # in the last byte

    def next_byte(self) -> None:
        """After 0xFF, a byte has seven bits."""
        self.room = 7 if self.data.endswith(b"\xff") else 8
        self.data += self.source.read(1) if self.source else b"\0"

    def code(self, offered: int, count: int = 1) -> int:
        """A number of `count` bits."""
        value = 0
        for place in reversed(range(count)):
            if self.room == 0:
                self.next_byte()
            self.room -= 1
            if self.source is None:
                self.data[-1] |= (offered >> place & 1) << self.room
            value = value << 1 | self.data[-1] >> self.room & 1
        return value

    def finish(self) -> bytes:
        """The header, which does not end with 0xFF."""
        if self.data.endswith(b"\xff"):
            self.next_byte()
        return bytes(self.data)


class TagTree:
    """B.10.2. Nodes are named by level, row and column. The leaves' values matter only for writing."""

    def __init__(self, leaves: dict[tuple[int, int], int]) -> None:
        self.levels = max((max(place) for place in leaves), default=0).bit_length() + 1
        self.values: dict[tuple[int, int, int], int] = {}
        for place, value in leaves.items():
            for node in self.path(*place):
                self.values[node] = min(self.values.get(node, value), value)
        self.lower_bounds = dict.fromkeys(self.values, 0)
        self.known: set[tuple[int, int, int]] = set()

    def path(self, row: int, column: int) -> list[tuple[int, int, int]]:
        """From the root to a leaf."""
        return [(level, row >> level, column >> level) for level in reversed(range(self.levels))]

    def is_below(self, bits: HeaderBits, place: tuple[int, int], threshold: int) -> bool:
        """Code whether a leaf's value is below the threshold, and if so, that value."""
        bound = 0
        for node in self.path(*place):
            bound = max(bound, self.lower_bounds[node])
            while bound < threshold and node not in self.known:
                if bits.code(self.values[node] <= bound):
                    self.known.add(node)
                else:
                    bound += 1
            self.lower_bounds[node] = bound
        return bound < threshold


def code_passes(bits: HeaderBits, offered: int) -> int:
    """Table B.4: each field that is all ones leads on to the next."""
    passes = 1
    for width in (1, 1, 2, 5, 7):
        ones = 2**width - 1
        value = bits.code(min(offered - passes, ones), width)
        passes += value
        if value < ones:
            break
    return passes


def code_contributions(bits: HeaderBits, precinct: Precinct, layer: int) -> Iterator[tuple[CodeBlock, int]]:
    """All of a header after its first bit. It gives each code-block that is included, and its bytes."""
    if not precinct.trees:
        for band in precinct.bands:
            first_layers = TagTree({place: 0 if block.all_passes else 2**16 for place, block in band.items()})
            precinct.trees.append((first_layers, TagTree({place: block.zero_planes for place, block in band.items()})))
    for band, (first_layers, zero_planes) in zip(precinct.bands, precinct.trees):
        for place, block in band.items():
            if not (bits.code(0) if block.passes else first_layers.is_below(bits, place, layer + 1)):
                continue
            if not block.passes:
                zero_planes.is_below(bits, place, 2**16)
            passes = code_passes(bits, block.all_passes)
            block.passes += passes
            extra_bits = passes.bit_length() - 1
            while bits.code(len(block.data).bit_length() > block.length_bits + extra_bits):
                block.length_bits += 1
            yield block, bits.code(len(block.data), block.length_bits + extra_bits)


class Packet(NamedTuple):
    """`header` has any SOP and EPH. A contribution is a code-block and a number of its bytes."""

    header: bytes
    contributions: list[tuple[CodeBlock, int]]


def read_packets(partition: Partition, coding: Coding, headers: bytes) -> Iterator[Packet]:
    """By the headers of a record."""
    source = Reader([headers])
    for precinct, layer in partition.packets(coding):
        start = source.position
        if headers.startswith(SOP, start):
            source.read(6)
        bits = HeaderBits(source)
        contributions = list(code_contributions(bits, precinct, layer)) if bits.code(0) else []
        bits.finish()
        if headers.startswith(EPH, source.position):
            source.read(2)
        yield Packet(headers[start : source.position], contributions)


def write_packets(partition: Partition, coding: Coding, marks_empty: bool) -> Iterator[Packet]:
    """With every pass in the first layer."""
    for number, (precinct, layer) in enumerate(partition.packets(coding)):
        has_passes = any(block.all_passes for band in precinct.bands for block in band.values())
        bits = HeaderBits(None)
        is_filled = bits.code(layer == 0 and (has_passes or not marks_empty))
        contributions = list(code_contributions(bits, precinct, layer)) if is_filled else []
        start = SOP + struct.pack(">HH", 4, number % 65536) if coding.flags & 2 else b""
        yield Packet(start + bits.finish() + (EPH if coding.flags & 4 else b""), contributions)


# Tile-parts


def apply_edits(blocks: list[CodeBlock], edits: bytes) -> None:
    """Step 3."""
    reader = Reader([edits])
    number = -1
    while reader.has_more():
        number += 1 + reader.varint()
        block = blocks[number]
        kept = len(block.data) - reader.varint()
        block.data = block.data[:kept] + reader.field()


def packet_bytes(packet: Packet) -> bytes:
    """Its header, and what it takes from its code-blocks."""
    pieces = [packet.header]
    for block, length in packet.contributions:
        pieces.append(block.data[:length])
        block.data = block.data[length:]
    return b"".join(pieces)


def packet_lengths(packets: list[bytes]) -> bytes:
    """The PLT segments of a part."""
    contents = [bytearray([0])]
    for packet in packets:
        shifts = reversed(range(0, len(packet).bit_length(), 7))
        digits = bytes(len(packet) >> shift & 127 | (128 if shift else 0) for shift in shifts)
        if len(contents[-1]) + len(digits) > 65533:
            contents.append(bytearray([len(contents)]))
        contents[-1] += digits
    return b"".join(Segment(PLT, bytes(content)).to_bytes() for content in contents)


class Part(NamedTuple):
    """A tile-part, as its record has it."""

    total: int
    is_open: bool
    packets_after: int
    header: list[Segment]
    tail: bytes


def part_of(record: bytes) -> Part:
    """From a part's field."""
    numbers, header, tail = fields(record, 3)
    total, is_open, packets_after = varints(numbers)
    return Part(total, bool(is_open), packets_after, segments_of(header), tail)


def tile_samples(chunk: Chunk, image: Image, area: list[range]) -> np.ndarray:
    """A copy of them, as int64."""
    rows, columns = (
        slice(span.start - whole.start - corner, span.stop - whole.start - corner)
        for span, whole, corner in zip(area, image.area, chunk.corner[1:])
    )
    samples = chunk.samples[:, rows, columns].astype(np.int64)
    require(samples.shape == (len(image.depths), *map(len, area)), "a chunk is no tile")
    if "widened" in chunk.options:
        samples[chunk.options["widened"]] >>= 7
    return samples


def tile_parts(chunk: Chunk, main: list[Segment], number: int, record: bytes) -> list[bytes]:
    """The five steps, for one tile."""
    numbers, part_fields, headers, edits = fields(record, 4)
    part_count, ending, marks_empty = varints(numbers)
    require(0 < part_count <= 255 and ending <= 1, "a tile's record is out of range")
    parts = [part_of(own) for own in fields(part_fields, part_count)]
    image = Image(main[0])
    area = image.tile_area(number)
    coding = Coding(main, [segment for part in parts for segment in part.header], len(image.depths))
    components = components_of(tile_samples(chunk, image, area), image.depths, coding.has_rct)
    partition = Partition(components, area, coding)

    listed = list(read_packets(partition, coding, headers)) if headers else []
    for block in partition.blocks:
        most_passes = block.passes if headers else block.all_passes
        block.data = codeword(block.coefficients, block.orientation, most_passes, ending)
    apply_edits(partition.blocks, edits)
    packets = [packet_bytes(packet) for packet in listed or write_packets(partition, coding, bool(marks_empty))]

    result = []
    first = 0
    for place, part in enumerate(parts):
        own = packets[first : len(packets) - part.packets_after]
        first += len(own)
        header = [packet_lengths(own) if segment == (PLT, b"") else segment.to_bytes() for segment in part.header]
        content = b"".join([*header, SOD, *own, part.tail])
        length = 0 if part.is_open else 12 + len(content)
        result.append(SOT + struct.pack(">HHIBB", 10, number, length, place, part.total) + content)
    return result


def encode(chunk: Chunk, record: bytes) -> Iterator[bytes]:
    """The tile-parts of one tile, or of all."""
    main = segments_of(bytes.fromhex(chunk.options["header"]))
    image = Image(main[0])
    if image.tile_count == 1 or chunk.samples.shape[1:] != tuple(map(len, image.area)):
        yield from tile_parts(chunk, main, chunk.number, record)
        return
    require(image.tile_count <= 2**16, "it has too many tiles")
    order, *records = fields(record, 1 + image.tile_count)
    tiles = [tile_parts(chunk, main, number, own) for number, own in enumerate(records)]
    for number in varints(order):
        yield tiles[number].pop(0)

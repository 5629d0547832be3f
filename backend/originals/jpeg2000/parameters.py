"""What the headers of a codestream say about its image, and about how a tile is coded (T.800, A.5 and A.6)."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ...archive.header import require
from .markers import COC, COD, PLM, POC, PPM, PPT, QCC, QCD, RGN, SIZ, Segment

COMPONENT_LIMIT = 1 << 10
PRECISION_LIMIT = 24  # bits, so that coefficients fit 32
LEVEL_LIMIT = 20
LAYER_LIMIT = 256
TILE_LIMIT = 0xFFFF
PROGRESSION_LIMIT = 32
CODING_MARKERS = (COD, COC, QCD, QCC, RGN)
UNSUPPORTED_MARKERS = (PLM, PPM, PPT)
EXTENSIONS = 0xC000  # in Rsiz: parts 2 and 15
HAS_PRECINCTS, HAS_SOP, HAS_EPH = 1, 2, 4  # in Scod
GUARD_BITS = 2  # of a quantisation that is written anew
REVERSIBLE = 1


class Rectangle(NamedTuple):
    """On the reference grid, or on that of a resolution. `bottom` and `right` lie outside."""

    top: int
    left: int
    bottom: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        """Height and width."""
        return self.bottom - self.top, self.right - self.left

    def halved(self) -> Rectangle:
        """At the next lower resolution."""
        return Rectangle(*((edge + 1) >> 1 for edge in self))

    def widened(self, margin: int) -> Rectangle:
        """On every side."""
        return Rectangle(self.top - margin, self.left - margin, self.bottom + margin, self.right + margin)

    def within(self, other: Rectangle) -> Rectangle:
        """The part that both have."""
        return Rectangle(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))


class Image:
    """SIZ. Raises ValueError for subsampled components, extensions, and sizes past the limits.

    Attributes:
        first_tile: Not cut to the image's area.
        ranges: The lowest and the highest sample of each component.
    """

    def __init__(self, segment: Segment) -> None:
        require(segment.marker == SIZ, "it has no SIZ")
        capabilities, right, bottom, left, top, *tiling, count = struct.unpack_from(">H8IH", segment.content)
        tile_width, tile_height, tile_left, tile_top = tiling
        components = list(struct.iter_unpack("3B", segment.content[36:]))
        require(not capabilities & EXTENSIONS, "it uses extensions")
        require(0 < count == len(components) <= COMPONENT_LIMIT, "it has too many components")
        require(all(own[1:] == (1, 1) for own in components), "a component is subsampled")
        require(tile_left <= left < min(right, tile_left + tile_width), "its tiles miss the image")
        require(tile_top <= top < min(bottom, tile_top + tile_height), "its tiles miss the image")
        self.area = Rectangle(top, left, bottom, right)
        self.first_tile = Rectangle(tile_top, tile_left, tile_top + tile_height, tile_left + tile_width)
        self.tiles_across = -((tile_left - right) // tile_width)
        self.tile_count = self.tiles_across * -((tile_top - bottom) // tile_height)
        self.precisions = [(own[0] & 127) + 1 for own in components]
        require(self.tile_count <= TILE_LIMIT, "it has too many tiles")
        require(max(self.precisions) <= PRECISION_LIMIT, "its samples have too many bits")
        lowest = [-(1 << bits - 1) if own[0] & 128 else 0 for own, bits in zip(components, self.precisions)]
        self.ranges = [(low, low + (1 << bits) - 1) for low, bits in zip(lowest, self.precisions)]

    def tile(self, number: int) -> Rectangle:
        """Raises ValueError if there is none of that number."""
        require(number < self.tile_count, "a tile lies outside the image")
        row, column = divmod(number, self.tiles_across)
        height, width = self.first_tile.shape
        top = self.first_tile.top + row * height
        left = self.first_tile.left + column * width
        return Rectangle(top, left, top + height, left + width).within(self.area)


class Style(NamedTuple):
    """SPcod of one component. Sizes are exponents of two.

    Attributes:
        modes: The switches of the block coder.
        precincts: A byte for each resolution, or none for the largest size.
    """

    levels: int
    block_width: int
    block_height: int
    modes: int
    wavelet: int
    precincts: bytes

    @staticmethod
    def from_bytes(data: bytes, has_precincts: int) -> Style:
        """Raises ValueError."""
        levels, width, height, modes, wavelet = data[:5]
        precincts = data[5:]
        require(levels <= LEVEL_LIMIT and width + height <= 8 and modes < 64 and wavelet < 2, "its style is unknown")
        require(len(precincts) == (levels + 1 if has_precincts else 0), "its precincts do not match its levels")
        require(all(size & 15 and size >> 4 for size in precincts[1:]), "a precinct is too small")
        return Style(levels, width + 2, height + 2, modes, wavelet, precincts)

    def to_bytes(self) -> bytes:
        """The inverse of `from_bytes`."""
        sizes = [self.block_width - 2, self.block_height - 2]
        return bytes([self.levels, *sizes, self.modes, self.wavelet]) + self.precincts


class Progression(NamedTuple):
    """An entry of POC."""

    first_resolution: int
    first_component: int
    layer_end: int
    resolution_end: int
    component_end: int
    order: int


@dataclass(frozen=True)
class Coding:
    """Of a tile, or the main header's defaults.

    Attributes:
        general: Scod and SGcod.
        styles: For each component, like `quantisations` (Sqcd and SPqcd) and `shifts` (SPrgn).
    """

    general: bytes
    styles: tuple[Style, ...]
    quantisations: tuple[bytes, ...]
    shifts: tuple[int, ...]
    changes: tuple[Progression, ...] = ()

    @property
    def layers(self) -> int:
        """The number of quality layers."""
        return int.from_bytes(self.general[2:4], "big")

    @property
    def levels(self) -> int:
        """Of the wavelet transform, in every component."""
        return self.styles[0].levels

    @property
    def has_colour_transform(self) -> bool:
        """On the first three components."""
        return bool(self.general[4])

    @property
    def progressions(self) -> tuple[Progression, ...]:
        """In their order."""
        return self.changes or (Progression(0, 0, self.layers, self.levels + 1, len(self.styles), self.general[1]),)

    @property
    def is_plain(self) -> bool:
        """Whether it is reversible, without quantisation, mode switches or a region of interest."""
        return (
            all(style.wavelet == REVERSIBLE and not style.modes for style in self.styles)
            and all(not own[0] & 31 and len(own) >= 2 + 3 * self.levels for own in self.quantisations)
            and not any(self.shifts)
        )

    def bit_planes(self) -> list[list[int]]:
        """Mb of each component and subband, if it `is_plain`."""
        count = 1 + 3 * self.levels
        return [[(own[0] >> 5) + (step >> 3) - 1 for step in own[1 : 1 + count]] for own in self.quantisations]


def _index_size(components: int) -> int:
    return 1 if components <= 256 else 2


def _changes(content: bytes, components: int) -> list[Progression]:
    entry = struct.Struct(">BBHBBB" if _index_size(components) == 1 else ">BHHBHB")
    changes = map(Progression._make, entry.iter_unpack(content))
    return [own._replace(component_end=own.component_end or 256) for own in changes]


def coding_of(header: Sequence[Segment], components: int, default: Coding | None = None) -> Coding:
    """Of the main header, or of a tile's headers with that as the `default`. Raises ValueError."""
    require(not any(own.marker in UNSUPPORTED_MARKERS for own in header), "its packets are described elsewhere")
    segments = sorted((own for own in header if own.marker in (*CODING_MARKERS, POC)), key=lambda own: own.marker)
    if default and not segments:
        return default
    default = default or Coding(b"", (), (), (0,) * components)
    general = default.general
    styles = list(default.styles)
    quantisations = list(default.quantisations)
    shifts = list(default.shifts)
    changes: list[Progression] = []
    size = _index_size(components)
    for marker, content in segments:  # a default sorts before its exceptions
        component = int.from_bytes(content[:size], "big")
        if marker == COD:
            general = content[:5]
            styles = [Style.from_bytes(content[5:], general[0] & HAS_PRECINCTS)] * components
        elif marker == COC:
            styles[component] = Style.from_bytes(content[size + 1 :], content[size] & HAS_PRECINCTS)
        elif marker == QCD:
            quantisations = [content] * components
        elif marker == QCC:
            quantisations[component] = content[size:]
        elif marker == RGN:
            _, shifts[component] = content[size:]
        else:
            changes += _changes(content, components)
            require(len(changes) <= PROGRESSION_LIMIT, "its progression changes too often")
    require(len({style.levels for style in styles}) == 1, "its components differ in their levels")
    coding = Coding(general, tuple(styles), tuple(quantisations), tuple(shifts), tuple(changes) or default.changes)
    require(len(quantisations) == components and all(map(_is_quantisation, quantisations)), "its QCD is malformed")
    require(0 < coding.layers <= LAYER_LIMIT, "it has too many layers")
    require(general[0] < 8 and general[4] <= (components >= 3), "its COD is malformed")
    return coding


def _is_quantisation(content: bytes) -> bool:
    """Whether it has no more than a step for each subband that there can be."""
    return 2 <= len(content) <= 3 + 6 * 32


def made_plain(coding: Coding, precision: int, needed: Sequence[int]) -> Coding:
    """The same structure of packets, coded as `is_plain` says, with at least `needed` bit planes in each subband."""
    gains = [0, *(1, 1, 2) * coding.levels]
    exponents = [max(precision + gain, planes + 1 - GUARD_BITS) for gain, planes in zip(gains, needed)]
    quantisation = bytes([GUARD_BITS << 5, *(exponent << 3 for exponent in exponents)])
    styles = tuple(style._replace(modes=0, wavelet=REVERSIBLE) for style in coding.styles)
    return replace(coding, styles=styles, quantisations=(quantisation,) * len(styles), shifts=(0,) * len(styles))


def overriding_segments(coding: Coding, default: Coding) -> list[Segment]:
    """What a tile's header needs for a result of `made_plain` to take the place of the main header's."""
    first = coding.styles[0]
    flags = coding.general[0] & ~HAS_PRECINCTS | bool(first.precincts)
    general = bytes([flags]) + coding.general[1:]
    segments = [Segment(COD, general + first.to_bytes()), Segment(QCD, coding.quantisations[0])]
    for component, style in enumerate(coding.styles):
        index = component.to_bytes(_index_size(len(coding.styles)), "big")
        if style != first:
            segments.append(Segment(COC, index + bytes([bool(style.precincts)]) + style.to_bytes()))
        if default.shifts[component]:
            segments.append(Segment(RGN, index + bytes(2)))
    return segments

"""Decodes a block of transcoded JPEG, as docs/specification/format-jpeg.md says.

It needs only Python 3.9, and is slow.
"""

from __future__ import annotations

import heapq
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

DICTIONARY = bytes.fromhex(
    "c4001d0000010501010101010100000000000000000102030405060708090a0bc400b3100002010303020403050504040000017d01020300"
    "041105122131410613516107227114328191a1082342b1c11552d1f02433627282090a161718191a25262728292a3435363738393a434445"
    "464748494a535455565758595a636465666768696a737475767778797a838485868788898a92939495969798999aa2a3a4a5a6a7a8a9aab2"
    "b3b4b5b6b7b8b9bac2c3c4c5c6c7c8c9cad2d3d4d5d6d7d8d9dae1e2e3e4e5e6e7e8e9eaf1f2f3f4f5f6f7f8f9fac4001d01000301010101"
    "01010101010000000000000102030405060708090a0bc400b311000201020404030407050404000102770001020311040521310612415107"
    "61711322328108144291a1b1c109233352f0156272d10a162434e125f11718191a262728292a35363738393a434445464748494a53545556"
    "5758595a636465666768696a737475767778797a82838485868788898a92939495969798999aa2a3a4a5a6a7a8a9aab2b3b4b5b6b7b8b9ba"
    "c2c3c4c5c6c7c8c9cad2d3d4d5d6d7d8d9dae2e3e4e5e6e7e8e9eaf2f3f4f5f6f7f8f9fa"
)
BORDER = (64, 92, 104, 120, 136, 136, 116, 72)
DIAGONALS = [[8 * y + total - y for y in range(8) if 0 <= total - y < 8] for total in range(15)]
ZIGZAG = [k for total, line in enumerate(DIAGONALS) for k in (line if total % 2 else line[::-1])]
GROUPS = ([k for k in ZIGZAG if k // 8 and k % 8], list(range(1, 8)), list(range(8, 64, 8)))
LARGEST = 32767

Token = tuple[int, int, int]  # a table's label, a symbol and 0; or BITS, a value and its number of bits
BITS = -1


def require(condition: object, reason: str) -> None:
    """Raises ValueError unless `condition` holds."""
    if not condition:
        raise ValueError(f"a block of JPEG is damaged: {reason}")


def clip(value: int, low: int, high: int) -> int:
    """The nearest number from `low` to `high`."""
    return max(low, min(value, high))


def sign(value: int) -> int:
    """-1, 0 or 1."""
    return (value > 0) - (value < 0)


def level(value: int) -> int:
    """The magnitude in half octaves."""
    magnitude = min(abs(value), 4095)
    exponent = magnitude.bit_length() - 1
    return magnitude if magnitude < 4 else 2 * exponent - 2 + (magnitude >> exponent - 1)


def mag(major: int, value: int) -> int:
    """A context of a magnitude."""
    return 32 * major + level(value)


def sgn(major: int, value: int) -> int:
    """A context of a signed value."""
    return 32 * major + 16 + sign(value) * min(level(value), 15)


class RangeDecoder:
    """Reads at most `budget` decisions, and learns from them."""

    def __init__(self, data: bytes, budget: int) -> None:
        self.data = iter(data)
        self.budget = budget
        self.low, self.high = 0, 2**32 - 1
        self.code = int.from_bytes(bytes(next(self.data, 0) for _ in range(4)), "big")
        self.cells: dict[tuple[str, int, int, int], list[int]] = defaultdict(lambda: [0, 2**22])
        self.probabilities = {}
        odds = 2**32
        for index in range(640):
            self.probabilities[index] = 2**48 // (2**32 + odds)
            self.probabilities[-1 - index] = 65536 - self.probabilities[index]
            odds -= odds >> 6

    def decision(self, kind: str, contexts: Sequence[int], slot: int) -> int:
        """0 or 1."""
        self.budget -= 1
        require(self.budget >= 0, "too many decisions")
        cells = [self.cells[kind, place, context, slot] for place, context in enumerate(contexts)]
        probability = self.probabilities[clip(sum(cell[0] for cell in cells) >> 14, -640, 639)]
        middle = self.low + ((self.high - self.low) * probability >> 16)
        bit = int(self.code <= middle)
        self.low, self.high = (self.low, middle) if bit else (middle + 1, self.high)
        while self.low >> 24 == self.high >> 24:
            self.low = self.low % 2**24 * 256
            self.high = self.high % 2**24 * 256 + 255
            self.code = self.code % 2**24 * 256 + next(self.data, 0)
        error = 65536 * bit - probability
        if abs(error) > 32:
            curvature = probability * (65536 - probability) >> 16
            gain = 2**31 // (65536 + (curvature * sum(cell[1] for cell in cells) >> 24))
            for cell in cells:
                weight, variance = cell
                cell[0] = (weight + (variance * (error * gain >> 15) >> 20) + 2**31) % 2**32 - 2**31
                cell[1] = max(variance - (variance * variance * (curvature * gain >> 15) >> 40), 2**14)
        return bit

    def sign(self, kind: str, *contexts: int) -> int:
        """-1 or 1."""
        return -1 if self.decision(kind, contexts, 31) else 1

    def number(self, kind: str, *contexts: int) -> int:
        """Below 2**17."""
        length = 0
        while length < 17 and self.decision(kind, contexts, min(length, 11)):
            length += 1
        if length < 2:
            return length
        first = self.decision(kind, contexts, 10 + min(length, 11))
        value = 2 + first
        for place in range(length - 2):
            value = 2 * value + self.decision(kind, contexts, 30 if place else 16 + 2 * min(length, 6) + first)
        return value


class Block:
    """64 coefficients in rows, and what later blocks need to know."""

    def __init__(self) -> None:
        self.values = [0] * 64
        self.counts = [0, 0, 0]
        self.residual = 0


def pair(values: list[int], k: int, down: int, right: int) -> int:
    """The magnitudes on two opposite sides of coefficient `k`."""
    places = [(k // 8 + way * down, k % 8 + way * right) for way in (1, -1)]
    return sum(abs(values[8 * y + x]) for y, x in places if 0 <= y < 8 and 0 <= x < 8)


class PlaneReader:
    """Reads the blocks of component `number` in turn."""

    def __init__(self, decoder: RangeDecoder, number: int, steps: list[int]) -> None:
        self.decoder = decoder
        self.number = number
        self.chroma = min(number, 1)
        self.steps = steps
        self.usual = [0] * 64
        self.agreement = 0

    def read(self, sides: list[Block | None], corners: list[Block | None], others: list[Block]) -> Block:
        """From the blocks above and left, above left and above right, and in the two components before."""
        self.has_above, self.has_left = (side is not None for side in sides)
        self.above = sides[0] or sides[1] or Block()
        self.left = sides[1] or self.above
        self.above_left, self.above_right = (corner or self.above for corner in corners)
        self.previous, self.earlier = others
        self.own = Block()
        self.around = [0] * 64
        for k in range(1, 64):
            a, b, c, d = (abs(own.values[k]) for own in (self.above, self.left, self.above_left, self.above_right))
            self.around[k] = 2 * (a + b) + c + d
            self.usual[k] += 16 * (b + d) - (self.usual[k] + 7 >> 3)
        for group, places in enumerate(GROUPS):
            remaining = self.own.counts[group] = self._count(group)
            require(remaining <= len(places), "a count is too large")
            for done, k in enumerate(places):
                if remaining:
                    self.own.values[k] = self._coefficient(group, k, 32 * remaining // (len(places) - done))
                    remaining -= self.own.values[k] != 0
            require(remaining == 0, "a count is wrong")
        self.own.values[0] = self._dc()
        require(max(map(abs, self.own.values)) <= LARGEST, "a coefficient is too large")
        return self.own

    def _gap(self, other: Block, places: range) -> int:
        terms = (self.steps[k] * ((-1) ** j * other.values[k] - self.own.values[k]) for j, k in enumerate(places))
        return sum(weight * term for weight, term in zip(BORDER, terms))

    def _gaps(self, k: int) -> tuple[int, int]:
        y, x = divmod(k, 8)
        upper = self._gap(self.above, range(x, 64, 8)) if self.has_above else 0
        left = self._gap(self.left, range(8 * y, 8 * y + 8)) if self.has_left else 0
        return upper, left

    def _hints(self, k: int) -> tuple[int, int]:
        upper, left = self._gaps(k)
        if k < 8 or k % 8 == 0:
            first_upper, first_left = self._gaps(0) if self.has_above and self.has_left else (0, 0)
            upper = upper if k % 8 else first_upper - first_left
            left = left if k // 8 else first_left - first_upper
        factor = 65536 // self.steps[k]
        return upper * factor + 2**19 >> 20, left * factor + 2**19 >> 20

    def _count(self, group: int) -> int:
        places = GROUPS[group]
        above, left = self.above.counts[group], self.left.counts[group]
        if group == 0:
            hinted = sum(min(abs(self._hints(k)[k > 7]), 16) for k in GROUPS[1] + GROUPS[2])
            beside = 0
        else:
            hinted = sum(min(abs(self._hints(k)[group - 1]), 6) for k in places)
            beside = sum(min(abs(self.own.values[k + (8 if group == 1 else 1)]), 2) for k in places)
        return self.decoder.number(
            "count",
            mag(group, 2 * (above + left) + self.above_left.counts[group] + self.above_right.counts[group]),
            mag(group, min(above, left)),
            mag(4 * group + self.number, self.previous.counts[group]),
            mag(2 * group + self.chroma, self.own.counts[0] if group else max(above, left)),
            64 * group + sum(min((self.usual[k] >> 3) + self.around[k], 24) for k in places) // (8 if group else 24),
            mag(4 * group + (beside >> 2), hinted),
        )

    def _coefficient(self, group: int, k: int, density: int) -> int:
        y, x = divmod(k, 8)
        upper, left = self._hints(k)
        previous = self.previous.values[k]
        lags = ((0, 1), (0, 1), (1, 0), (1, 0), (0, 2), (2, 0), (1, 1), (1, -1))
        inside = sum(pair(self.own.values, k, *lag) for lag in lags)
        wide = pair(self.around, k, 0, 1) + pair(self.around, k, 1, 0)
        expected = self.around[k] + 3 * inside + (wide >> 1) + (self.usual[k] >> 5)
        magnitude = self.decoder.number(
            "AC",
            64 * self.chroma + k,
            64 * group + density,
            mag(2 * group + self.chroma, expected),
            mag(self.number, previous),
            mag(group, (upper + left, upper, left)[group]),
            mag(group, inside),
        )
        if magnitude == 0:
            return 0
        value = magnitude * self.decoder.sign(
            "AC",
            sgn(min(y, 3) if x else 0, 512 * magnitude * upper // (expected + 16) ** 2),
            sgn(min(x, 3) if y else 0, 512 * magnitude * left // (expected + 16) ** 2),
            sgn(self.number, magnitude * previous),
            sgn(self.number, magnitude * self.earlier.values[k]),
            9 * k + 3 * sign(upper) + sign(left) + 4,
            sgn(self.number, sign(previous) * self.agreement >> 2),
        )
        if previous:
            self.agreement += 16 * sign(value * previous) - (self.agreement >> 4)
        return value

    def _dc(self) -> int:
        from_above, from_left = ((gap + 8 * self.steps[0]) // (16 * self.steps[0]) for gap in self._gaps(0))
        if self.has_above != self.has_left:
            from_above = from_left = from_above if self.has_above else from_left
        upper_misfit = 4 + sum(abs(self._hints(k)[0]) for k in (1, 2, 3))
        left_misfit = 4 + sum(abs(self._hints(k)[1]) for k in (8, 16, 24))
        share = 8 + 16 * left_misfit // (upper_misfit + left_misfit)
        fine = share * from_above + (32 - share) * from_left + 16 >> 5
        predicted = clip(fine + 2 >> 2, -LARGEST, LARGEST)
        gap = self.above.values[0] + self.left.values[0] - 2 * predicted
        residual = self.decoder.number(
            "DC",
            mag(self.chroma, from_above - from_left),
            mag(self.chroma, sum(self.own.counts)),
            mag(self.chroma, abs(self.above.residual) + abs(self.left.residual)),
            mag(self.number, self.previous.residual),
            mag(0, upper_misfit + left_misfit),
            mag(self.chroma, gap),
        )
        if residual:
            residual *= self.decoder.sign(
                "DC",
                sgn(self.chroma, residual * gap),
                sgn(self.number, residual * self.previous.residual),
                sgn(self.number, residual * self.earlier.residual),
                sgn(self.chroma, gap + predicted - self.above_left.values[0]),
                sgn(self.chroma, fine - 4 * predicted),
                sgn(self.chroma, self.above.residual + self.left.residual),
            )
        self.own.residual = clip(residual, -LARGEST, LARGEST)
        return predicted + residual


class Frame:
    """A frame's header, and its `planes` of blocks by row and column."""

    def __init__(self, marker: int, header: bytes) -> None:
        require(len(header) > 5 and 1 <= header[5] <= 4 and len(header) == 6 + 3 * header[5], "a frame's header")
        self.is_progressive = marker == 0xC2
        self.height, self.width = int.from_bytes(header[1:3], "big"), int.from_bytes(header[3:5], "big")
        self.names = list(header[6::3])
        self.tables = [own % 4 for own in header[8::3]]
        self.factors = [(own % 16, own // 16) for own in header[7::3]] if header[5] > 1 else [(1, 1)]
        require(all(1 <= factor <= 4 for both in self.factors for factor in both), "a sampling factor")
        self.unit = [8 * max(axis) for axis in zip(*self.factors)]
        self.units = (-(-self.height // self.unit[0]), -(-self.width // self.unit[1]))
        self.shapes = [(self.units[0] * down, self.units[1] * across) for down, across in self.factors]
        self.block_count = sum(rows * columns for rows, columns in self.shapes)
        require(0 < self.block_count <= 4194304, "a frame's size")
        self.planes: list[dict[tuple[int, int], Block]] = []
        self.scans = 0

    def _colocated(self, number: int, other: int, y: int, x: int) -> Block:
        if other < 0:
            return Block()
        own, theirs = self.factors[number], self.factors[other]
        return self.planes[other][y * theirs[0] // own[0], x * theirs[1] // own[1]]

    def read(self, decoder: RangeDecoder, steps: list[list[int]], before: Frame | None) -> None:
        """Fills the planes."""
        widths = [columns for _, columns in self.shapes]
        for number, (rows, columns) in enumerate(self.shapes):
            plane = {}
            if before and self.height < self.width and widths == [columns for _, columns in before.shapes]:
                plane = {(-1, x): before.planes[number][before.shapes[number][0] - 1, x] for x in range(columns)}
            reader = PlaneReader(decoder, number, steps[self.tables[number]])
            for y in range(rows):
                for x in range(columns):
                    plane[y, x] = reader.read(
                        [plane.get((y - 1, x)), plane.get((y, x - 1))],
                        [plane.get((y - 1, x - 1)), plane.get((y - 1, x + 1))],
                        [self._colocated(number, number - back, y, x) for back in (1, 2)],
                    )
            self.planes.append(plane)

    def coded_units(self, numbers: list[int]) -> list[list[tuple[int, Block]]]:
        """The minimum coded units of a scan of these components. Each block is given with its component's place."""
        if len(numbers) == 1:
            down, across = self.factors[numbers[0]]
            rows, columns = -(-self.height * down // self.unit[0]), -(-self.width * across // self.unit[1])
            return [[(0, self.planes[numbers[0]][y, x])] for y in range(rows) for x in range(columns)]
        members = [
            (place, self.planes[number], self.factors[number], y, x)
            for place, number in enumerate(numbers)
            for y in range(self.factors[number][0])
            for x in range(self.factors[number][1])
        ]
        require(len(members) <= 10, "a unit's size")
        return [
            [(place, plane[row * down + y, column * across + x]) for place, plane, (down, across), y, x in members]
            for row in range(self.units[0])
            for column in range(self.units[1])
        ]


def amplitude(label: int, zeros: int, value: int) -> list[Token]:
    """The symbol and the bits of a value that follows so many zeros."""
    size = abs(value).bit_length()
    return [(label, 16 * zeros + size, 0), (BITS, value if value > 0 else value - 1, size)]


class Interval:
    """The `tokens` of one restart interval of a scan."""

    def __init__(self, frame: Frame, header: bytes, units: list[list[tuple[int, Block]]]) -> None:
        first, last, approximation = header[-3:] if frame.is_progressive else (0, 63, 0)
        require(first <= last < 64 and approximation % 16 < 14, "a scan's selection")
        require(not frame.is_progressive or last == 0 or (first and header[0] == 1), "a scan's components")
        self.refines, self.shift = divmod(approximation, 16)
        self.tokens: list[Token] = []
        self.run = 0
        self.waiting: list[Token] = []
        predictions = [0] * 4
        for place, block in (member for unit in units for member in unit):
            dc_table, ac_table = divmod(header[2 + 2 * place], 16)
            require(dc_table < 4 and ac_table < 4, "a scan's tables")
            self.label = 16 + ac_table
            value = block.values[0] >> self.shift
            if first == 0:
                self.tokens += (
                    [(BITS, value, 1)] if self.refines else amplitude(dc_table, 0, value - predictions[place])
                )
                predictions[place] = value
            if last:
                self._band([block.values[k] for k in ZIGZAG[max(first, 1) : last + 1]])
            if not frame.is_progressive or self.run == 32767 or len(self.waiting) > 937:
                self._end_run()
        self._end_run()

    def _end_run(self) -> None:
        if self.run:
            size = self.run.bit_length() - 1
            self.tokens += [(self.label, 16 * size, 0), (BITS, self.run, size), *self.waiting]
        self.run = 0
        self.waiting = []

    def _band(self, values: list[int]) -> None:
        values = [sign(value) * (abs(value) >> self.shift) for value in values]
        are_new = [abs(value) == 1 if self.refines else value != 0 for value in values]
        end = max((place + 1 for place, is_new in enumerate(are_new) if is_new), default=0)
        if end:
            self._end_run()
        zeros = 0
        corrections: list[Token] = []
        for value, is_new in zip(values[:end], are_new):
            while value and zeros > 15:
                self.tokens += [(self.label, 0xF0, 0), *corrections]
                corrections = []
                zeros -= 16
            if is_new:
                self.tokens += amplitude(self.label, zeros, value) + corrections
                corrections = []
                zeros = 0
            elif value:
                corrections.append((BITS, abs(value), 1))
            else:
                zeros += 1
        if end < len(values):
            self.run += 1
            self.waiting += [(BITS, abs(value), 1) for value in values[end:] if value]


def optimal_huffman_table(frequencies: Counter[int], is_by_frequency: bool) -> bytes:
    """Its 16 counts and its symbols, by T.81 K.2."""
    require(frequencies, "an optimal table is empty")
    heap = [(frequency, -symbol, [symbol]) for symbol, frequency in [*frequencies.items(), (256, 1)]]
    heapq.heapify(heap)
    sizes: Counter[int] = Counter()
    while len(heap) > 1:
        first, second = heapq.heappop(heap), heapq.heappop(heap)
        sizes.update(first[2] + second[2])
        heapq.heappush(heap, (first[0] + second[0], first[1], first[2] + second[2]))
    counts = Counter(sizes.values())
    for size in range(max(counts), 16, -1):
        while counts[size]:
            shorter = max(own for own in range(size - 1) if counts[own])
            counts.update([size - 1, shorter + 1, shorter + 1])
            counts.subtract([size, size, shorter])
    counts[max(+counts)] -= 1
    symbols = sorted(frequencies, key=lambda own: (-frequencies[own] if is_by_frequency else sizes[own], own))
    return bytes([counts[size] for size in range(1, 17)] + symbols)


def segment(marker: int, payload: bytes) -> bytes:
    """With its marker and length."""
    return b"\xff" + bytes([marker]) + (2 + len(payload)).to_bytes(2, "big") + payload


class Definitions:
    """The tables that hold."""

    def __init__(self) -> None:
        self.steps = [[1] * 64 for _ in range(4)]
        self.codes: dict[int, dict[int, str]] = defaultdict(dict)
        self.interval = 0

    def define(self, marker: int, payload: bytes) -> None:
        """From a segment."""
        if marker == 0xDD:
            require(len(payload) == 2, "a restart interval")
            self.interval = int.from_bytes(payload, "big")
            return
        while payload:
            payload = (self._huffman if marker == 0xC4 else self._steps)(payload[0], payload[1:])

    def _steps(self, label: int, rest: bytes) -> bytes:
        width = 2 if label > 15 else 1
        require(len(rest) >= 64 * width, "a quantisation table")
        for place, k in enumerate(ZIGZAG):
            self.steps[label % 4][k] = int.from_bytes(rest[place * width : (place + 1) * width], "big") or 1
        return rest[64 * width :]

    def _huffman(self, label: int, rest: bytes) -> bytes:
        sizes = [size for size, count in enumerate(rest[:16], 1) for _ in range(count)]
        require(label < 20 and label % 16 < 4 and 16 + len(sizes) <= min(len(rest), 272), "a Huffman table")
        self.codes[label] = {}
        fraction = 0
        for size, symbol in zip(sizes, rest[16:]):
            self.codes[label][symbol] = format(fraction % 65536, "016b")[:size]
            fraction += 65536 >> size
        return rest[16 + len(sizes) :]

    def packed(self, tokens: list[Token], filler: str) -> bytes:
        """The entropy-coded bytes of an interval."""
        pieces = []
        for label, value, size in tokens:
            if label != BITS:
                require(value in self.codes[label], "a symbol has no code")
                pieces.append(self.codes[label][value])
            elif size:
                pieces.append(format(value % 2**size, f"0{size}b"))
        bits = "".join(pieces)
        bits += filler * (-len(bits) % 8)
        return int(bits, 2).to_bytes(len(bits) // 8, "big").replace(b"\xff", b"\xff\x00")


def scan_tokens(frame: Frame, header: bytes, interval: int) -> list[list[Token]]:
    """Those of each restart interval."""
    frame.scans += 1
    require(frame.scans <= 64 and header and 1 <= header[0] <= 4 and len(header) == 4 + 2 * header[0], "a scan")
    units = frame.coded_units([frame.names.index(name) for name in header[1:-3:2]])
    step = interval or len(units)
    return [Interval(frame, header, units[start : start + step]).tokens for start in range(0, len(units), step)]


def optimal_segment(kind: int, labels: bytes, intervals: list[list[Token]]) -> bytes:
    """What an item of kind 1 or 2 outputs."""
    payload = b""
    for label in labels:
        frequencies = Counter(symbol for tokens in intervals for own, symbol, _ in tokens if own == label)
        payload += bytes([label]) + optimal_huffman_table(frequencies, kind == 2)
    return segment(0xC4, payload)


def items(skeleton: bytes) -> Iterator[tuple[int, bytes]]:
    """Their kinds and payloads."""
    start = 0
    while start < len(skeleton):
        end = start + 3 + int.from_bytes(skeleton[start + 1 : start + 3], "big")
        require(end <= min(len(skeleton), start + 65536), "an item's length")
        yield skeleton[start], skeleton[start + 3 : end]
        start = end


def jpeg_block(data: bytes, size: int) -> bytes:
    """The `size` plain bytes of a block of method 3. Raises ValueError."""
    inflater = zlib.decompressobj(-15, DICTIONARY)
    try:
        skeleton = inflater.decompress(data, 2 * size + 131073)
    except zlib.error:
        skeleton = b""
    require(inflater.eof and len(skeleton) <= 2 * size + 131072, "its skeleton")
    decoder = RangeDecoder(inflater.unused_data, 256 * size)
    definitions = Definitions()
    output = bytearray()
    frames: list[Frame | None] = [None, None]  # the one before, and the current one
    optimal: list[tuple[int, int, bytes]] = []  # the place in the output, the kind and the labels
    block_count = 0
    for kind, payload in items(skeleton):
        before, frame = frames
        if kind == 0:
            output += payload
        elif kind in (1, 2):
            optimal.append((len(output), kind, payload))
            require(len(optimal) <= 8 and len(payload) <= 8, "too many optimal tables")
        elif kind in (0xC0, 0xC1, 0xC2):
            require(not frame or frame.scans, "a frame has no scan")
            started = Frame(kind, payload)
            frames = [frame, started]
            block_count += started.block_count
            require(block_count <= 8 * size, "too many blocks")
            output += segment(kind, payload)
        elif kind in (0xDA, 3) and frame:
            if not frame.planes:
                frame.read(decoder, definitions.steps, before)
            intervals = scan_tokens(frame, payload, definitions.interval)
            built = [(place, optimal_segment(own, labels, intervals)) for place, own, labels in optimal]
            optimal = []
            for _, tables in built:
                definitions.define(0xC4, tables[4:])
            for place, tables in reversed(built):
                output[place:place] = tables
            output += segment(0xDA, payload)
            for number, tokens in enumerate(intervals):
                output += bytes([0xFF, 0xD0 + (number - 1) % 8]) if number else b""
                output += definitions.packed(tokens, "1" if kind == 0xDA else "0")
        else:
            require(kind % 128 in (0x44, 0x5B, 0x5D), "an item's kind")
            definitions.define(kind % 128 + 128, payload)
            output += segment(kind, payload) if kind > 127 else b""
        require(len(output) <= size, "it is too long")
    require(len(output) == size and not optimal, "it is too short")
    return bytes(output)

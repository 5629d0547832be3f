"""Rebuilds a raw Deflate stream from its data and its hints, as docs/specification/format-deflate.md specifies.

It is written to be read, and needs only Python 3.9. It is slow, and does not notice all malformed hints.
"""

from __future__ import annotations

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from itertools import groupby, islice
from typing import NamedTuple

LENGTH_EXTRA = [0] * 8 + [bits for bits in range(1, 6) for _ in range(4)] + [0]
LENGTH_BASE = [3 + sum(1 << bits for bits in LENGTH_EXTRA[:index]) for index in range(28)] + [258]
DISTANCE_EXTRA = [0] * 4 + [bits for bits in range(1, 14) for _ in range(2)]
DISTANCE_BASE = [1 + sum(1 << bits for bits in DISTANCE_EXTRA[:index]) for index in range(30)]
# One list holds both alphabets: 288 literals and lengths, and then 30 distances.
EXTRA = [0] * 257 + LENGTH_EXTRA + [0, 0] + DISTANCE_EXTRA
BASE = [0] * 257 + LENGTH_BASE + [0, 0] + DISTANCE_BASE
FIXED_LENGTHS = [8] * 144 + [9] * 112 + [7] * 24 + [8] * 8 + [5] * 30
HEADER_ORDER = [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15]
RUN_CODES = {16: (3, 2), 17: (3, 3), 18: (11, 7)}  # the shortest run, and the extra bits
STORED, FIXED, DYNAMIC = range(3)

# Family, parser, depth, nice, and the parser's further values.
ZLIB_LAZY: list[tuple[int, ...]] = [
    (16, 16, 4, 4),
    (32, 32, 16, 8),
    (128, 128, 16, 8),
    (256, 128, 32, 8),
    (1024, 258, 128, 32),
    (4096, 258, 258, 32),
]
PRESET_ROWS: list[tuple[str, str, list[tuple[int, ...]]]] = [
    ("Z", "greedy", [(0, 258, 258), (4, 8, 4), (8, 16, 5), (32, 32, 6)]),
    ("Z", "lazy", ZLIB_LAZY * 2),
    ("Z", "runs", [(0, 258)]),
    ("N", "greedy", [(1, 258, 0), (4, 8, 4), (6, 16, 96), (24, 32, 192)]),
    ("N", "medium", [(32, 32, 256), (128, 128, 256)]),
    ("N", "lazy", ZLIB_LAZY[3:5]),
    ("Z", "lazy", ZLIB_LAZY[5:]),
    ("N", "lazy", ZLIB_LAZY[3:5]),
    ("L", "greedy", [(2, 32, 258), (6, 10, 258), (12, 14, 258), (16, 30, 258)]),
    ("L", "scored", [(16, 30, 1), (35, 65, 1), (100, 130, 1), (300, 258, 2), (600, 258, 2)]),
    ("L", "optimal", [(35, 75, 2, 32), (100, 150, 4, 16), (300, 258, 10, 1)]),
    ("L", "optimal", [(35, 75, 2, 0), (70, 150, 3, 0), (150, 258, 4, 0)]),
]
PRESETS = [(family, parser, values) for family, parser, rows in PRESET_ROWS for values in rows]


class Token(NamedTuple):
    """A match, or with length 1 a literal."""

    length: int
    distance: int = 0
    is_long_form: bool = False

    def symbols(self, byte: int) -> list[int]:
        """Its symbols, if its data starts with `byte`."""
        if self.length == 1:
            return [byte]
        length_symbol = 284 if self.is_long_form else 256 + bisect_right(LENGTH_BASE, self.length)
        return [length_symbol, 287 + bisect_right(DISTANCE_BASE, self.distance)]


LITERAL = Token(1)


def require(condition: bool) -> None:
    """Refuse malformed hints."""
    if not condition:
        raise ValueError("the hints are malformed")


def log(value: int) -> int:
    """The logarithm to base 2, rounded down."""
    return value.bit_length() - 1


def multiplicative_hash(value: int, bits: int) -> int:
    """The hash of family L."""
    return (value * 0x1E35A7BD % 2**32) >> (32 - bits)


class Numbers:
    """The range decoder."""

    def __init__(self, coded: bytes) -> None:
        self.coded = coded
        self.code = int.from_bytes(coded[:4].ljust(4, b"\0"), "big")
        self.range = 2**32
        self.shifted = 0
        self.slots: dict[tuple[str, int], tuple[int, int]] = {}
        for name in ("model", "blind", "style", "kind", "final", "padding", "continued"):
            self.slots[name, 0] = (61440, 4)
        for name in ("model", "size", "gap", "length", "distance", "header size"):
            self.slots.update({(name, slot): (8192, 4) for slot in range(1, 24)})

    def bit(self, probability: int) -> int:
        """One bit."""
        split = (self.range >> 16) * probability
        bit = self.code >= split
        if bit:
            require(self.shifted <= len(self.coded))
            self.code -= split
            self.range -= split
        else:
            self.range = split
        while self.range < 2**24:
            self.code = self.code << 8 | sum(self.coded[self.shifted + 4 : self.shifted + 5])
            self.range <<= 8
            self.shifted += 1
        return int(bit)

    def adaptive_bit(self, name: str, slot: int) -> int:
        """One bit, from which its slot learns."""
        probability, count = self.slots.get((name, slot), (32768, 4))
        bit = self.bit(probability)
        if bit:
            probability = max(probability - probability // count, 2048)
        else:
            probability += (65536 - probability) // count
        self.slots[name, slot] = (probability, min(count + 1, 64))
        return bit

    def read(self, name: str) -> int:
        """One number."""
        width = 0
        while width < 24 and self.adaptive_bit(name, width):
            width += 1
        if width < 2:
            return width
        number = 2 + self.adaptive_bit(name, 24 + width)
        for _ in range(width - 2):
            number = 2 * number + self.bit(32768)
        return number


def field(value: int, count: int) -> str:
    """A number's bits in the order of the stream."""
    require(value >> count == 0)
    return "".join(str(value >> place & 1) for place in range(count))


def codewords(lengths: list[int]) -> list[str]:
    """The canonical code, with its bits in the order of the stream."""
    words = [""] * len(lengths)
    value = 0
    for length in range(1, 16):
        for symbol in (symbol for symbol, own in enumerate(lengths) if own == length):
            words[symbol] = format(value, f"0{length}b")
            value += 1
        value *= 2
    return words


class Node(NamedTuple):
    """A node of a Huffman tree."""

    key: tuple[int, int]
    leaves: list[int]


def sift(heap: list[Node], index: int) -> None:
    """Move a node down a heap whose entry 0 is not used."""
    while 2 * index < len(heap):
        child = 2 * index
        if child + 1 < len(heap) and heap[child + 1].key <= heap[child].key:
            child += 1
        if heap[index].key <= heap[child].key:
            return
        heap[index], heap[child] = heap[child], heap[index]
        index = child


def code_lengths(counts: list[int], greatest: int, style: int) -> list[int]:
    """The code lengths of one alphabet."""
    lengths = [0] * len(counts)
    used = [symbol for symbol, count in enumerate(counts) if count]
    if len(used) < 2:
        if used or style != 2:
            symbol = sum(used)
            lengths[symbol] = 1
            lengths[symbol + 1 if symbol == 0 or (symbol == 1 and style == 0) else 0] = 1
        return lengths

    heap = [Node((0, 0), [])] + [Node((counts[symbol], symbol if style else 0), [symbol]) for symbol in used]
    for index in range(len(used), 0, -1):
        sift(heap, index)
    order = []
    for number in range(len(counts), len(counts) + len(used) - 1):
        first = heap[1]
        heap[1] = heap.pop()
        sift(heap, 1)
        second = heap[1]
        height = max(first.key[1], second.key[1]) + 1
        heap[1] = Node((first.key[0] + second.key[0], number if style else height), first.leaves + second.leaves)
        order += [node.leaves[0] for node in (first, second) if len(node.leaves) == 1]
        for symbol in heap[1].leaves:
            lengths[symbol] += 1
        sift(heap, 1)

    if max(lengths) > greatest:
        clipped = [min(lengths[symbol], greatest) for symbol in used]
        while sum(1 << (greatest - length) for length in clipped) > 1 << greatest:
            below = max(length for length in clipped if length < greatest)
            clipped.remove(greatest)
            clipped.remove(below)
            clipped += [below + 1] * 2
        for symbol, length in zip(order, sorted(clipped, reverse=True)):
            lengths[symbol] = length
    return lengths


def header_items(lengths: list[int]) -> Iterator[tuple[int, str]]:
    """The symbols that spell out code lengths, each with its extra bits."""
    for length, run in groupby(lengths):
        left = size = len(list(run))
        while left:
            if left < 3 or (left == size and length):
                yield length, ""
                left -= 1
            else:
                of_zeros = 18 if left >= 11 else 17
                symbol = 16 if length else of_zeros
                shortest, bits = RUN_CODES[symbol]
                extra = min(left - shortest, 2**bits - 1)
                yield symbol, field(extra, bits)
                left -= shortest + extra


def trimmed(lengths: list[int], least: int) -> list[int]:
    """Without the zeros at the end, but with at least so many entries."""
    return lengths[: max(least, len(bytes(lengths).rstrip(b"\0")))]


def predict_header(counts: list[int], style: int) -> tuple[str, list[int]]:
    """A header, and its code lengths."""
    lengths = code_lengths(counts[:288], 14 if style else 15, style) + code_lengths(counts[288:], 15, style)
    literals = trimmed(lengths[:288], 257)
    distances = trimmed(lengths[288:], 1)
    items = list(header_items(literals + distances)) if style else [*header_items(literals), *header_items(distances)]
    item_counts = Counter(symbol for symbol, _ in items)
    item_lengths = code_lengths([item_counts[symbol] for symbol in range(19)], 7, style)
    ordered = trimmed([item_lengths[symbol] for symbol in HEADER_ORDER], 4)
    words = codewords(item_lengths)
    header = field(len(literals) - 257, 5) + field(len(distances) - 1, 5) + field(len(ordered) - 4, 4)
    header += "".join(field(length, 3) for length in ordered)
    return header + "".join(words[symbol] + extra for symbol, extra in items), lengths


def parse_header(header: str) -> list[int]:
    """The code lengths that a header gives."""
    bits = iter(header)

    def take(count: int) -> int:
        return int("".join(islice(bits, count))[::-1], 2)

    literals = 257 + take(5)
    distances = 1 + take(5)
    given = {symbol: take(3) for symbol in HEADER_ORDER[: 4 + take(4)]}
    words = codewords([given.get(symbol, 0) for symbol in range(19)])
    lengths: list[int] = []
    while len(lengths) < literals + distances:
        word = str(take(1))
        while word not in words:
            word += str(take(1))
        symbol = words.index(word)
        if symbol < 16:
            lengths.append(symbol)
        else:
            shortest, extra = RUN_CODES[symbol]
            lengths += [lengths[-1] if symbol == 16 else 0] * (shortest + take(extra))
    return lengths[:literals] + [0] * (288 - literals) + lengths[literals:] + [0] * (30 - distances)


def new_counts() -> list[int]:
    """The counts of a block without tokens."""
    return [int(symbol == 256) for symbol in range(len(EXTRA))]


def symbol_bits(counts: list[int], lengths: list[int]) -> int:
    """The bits of counted symbols."""
    return sum(count * (length + extra) for count, length, extra in zip(counts, lengths, EXTRA))


class Model:
    """A model's values, its hash chains, and all parsers but the optimal one."""

    def __init__(self, data: bytes, number: int, position: int) -> None:
        window, rest = divmod(number, 1024)
        memory, preset = divmod(rest, 64)
        require(window <= 6 and memory <= 8 and preset < len(PRESETS))
        self.data = data
        self.level = (memory + 7) % 9 + 1
        self.family, self.parser, (self.depth, self.nice, *self.more) = PRESETS[preset]
        self.indexed = self.more[0] if self.parser in ("greedy", "medium") else 258
        self.is_varied = preset >= 29
        self.shortest = 3 if self.family == "Z" else 4
        if 10 <= preset <= 15 or preset in (26, 27):
            self.shortest = 6
        if 4 <= preset <= 15 or 29 <= preset <= 31:
            self.far = 4096
        elif 32 <= preset <= 36:
            self.far = 8192
        else:
            self.far = 32768
        has_no_quota = self.family == "L" and (memory == 0 or self.parser == "optimal")
        self.quota = 2**19 if has_no_quota else (64 << self.level) - 1
        self.width = {"Z": 3, "N": 4, "L": 5}[self.family]
        self.reach = 32767 if self.family == "L" else (32768 >> window) - 263
        self.style = int(self.family == "L")
        self.inserted = max(position - 32768, 0)
        self.listed: dict[tuple[str, int], int] = {}
        self.links: dict[tuple[str, int], int] = {}
        self.held: tuple[int, Token] | None = None
        self.planner = Planner(self)
        self.start_span(position, position)

    def start_span(self, start: int, end: int) -> None:
        """Reset what lasts for one span."""
        self.start = start
        self.end = end
        self.minimum = self.first_least(start) if self.is_varied else self.shortest
        self.review = start + 10000
        self.plan: dict[int, Token] = {}

    def word(self, position: int) -> int:
        """The four bytes that a position is hashed by."""
        return int.from_bytes(self.data[position : position + 4], "little") if position else 0

    def keys(self, position: int) -> dict[str, int]:
        """A position's key in each chain."""
        word = self.word(position)
        if self.family == "Z":
            first, second, third = self.data[position : position + 3]
            shift = self.level // 3 + 3
            return {"main": (first << 2 * shift ^ second << shift ^ third) % (128 << self.level)}
        if self.family == "N":
            return {"main": (word * 2654435761 % 2**32) >> 16}
        if self.is_varied:
            return {"main": multiplicative_hash(word, 16), "short": multiplicative_hash(word % 2**24, 15)}
        return {"main": multiplicative_hash(word, 15)}

    def insert(self, stop: int, is_listed: bool = True) -> None:
        """`insert`, or else `skip`."""
        while self.inserted < min(stop, self.end - self.width + 1):
            for chain, key in self.keys(self.inserted).items():
                if (chain, key) in self.listed:
                    self.links[chain, self.inserted] = self.listed[chain, key]
                if is_listed and (self.inserted or self.family == "L"):
                    self.listed[chain, key] = self.inserted
            self.inserted += 1

    def distances(self, chain: str, position: int, count: int) -> Iterator[int]:
        """Those of a position's first candidates."""
        candidate = position
        while count and (chain, candidate) in self.links:
            candidate = self.links[chain, candidate]
            count -= 1
            yield position - candidate

    def most(self, position: int) -> int:
        """The greatest length of a match."""
        return min(self.end - position, 258)

    def agreeing(self, position: int, distance: int, length: int = 0) -> int:
        """A candidate's length, of which some may be known."""
        most = self.most(position)
        while length < most and self.data[position + length] == self.data[position + length - distance]:
            length += 1
        return length

    def search(self, position: int, length: int, depth: int) -> Token | None:
        """The best match that is longer than `length`."""
        self.insert(position + 1)
        if self.most(position) < self.width:
            return None
        best = None
        if self.is_varied and length == 2:
            length = 3
            for distance in self.distances("short", position, 1):
                if distance <= self.reach and self.agreeing(position, distance) >= 3:
                    best = Token(3, distance)
        for index, distance in enumerate(self.distances("main", position, depth)):
            if distance > self.reach + (index == 0 and self.family != "L"):
                break
            found = self.agreeing(position, distance)
            if found > length:
                length = found
                best = Token(length, distance)
                if length >= min(self.nice, self.most(position)):
                    break
        return best

    def pass_over(self, position: int, match: Token) -> None:
        """Leave the inside of a long match unlisted."""
        if match.length > self.indexed:
            self.insert(position + 1)
            self.insert(position + match.length - (self.family == "N" and self.indexed > 0), is_listed=False)

    def least(self, variety: int) -> int:
        """The least length for so many different literals."""
        length = 9 - bisect_right([6, 8, 10, 16, 45, 80], variety)
        if self.depth < 10:
            return min(length, 5)
        return min(length, 7 if self.depth < 16 else 9)

    def first_least(self, position: int) -> int:
        """The least length at the start of a span or a plan."""
        sample = self.data[position : min(position + 4096, self.end)]
        return 3 if len(sample) < 512 else self.least(len(set(sample)))

    def predict(self, position: int, limit: int, counts: list[int]) -> Token:
        """The next token."""
        if self.parser == "runs":
            length = self.agreeing(position, 1) if position else 0
            return Token(length, 1) if length >= 3 else LITERAL
        if self.parser == "optimal":
            if position not in self.plan:
                self.plan = self.planner.make(range(position, min(limit, position + 3 * 2**17)))
            return self.plan[position]

        if self.held:
            if self.held[0] > position:
                return LITERAL
            match = self.held[1]
            self.held = None
        else:
            if self.parser == "scored" and position >= self.review:
                self.review += position - self.start
                cutoff = sum(counts[:256]) >> 10
                self.minimum = self.least(sum(count > cutoff for count in counts[:256]))
            found = self.search(position, self.minimum - 1, self.depth)
            if not found or (found.length == 3 and found.distance > self.far):
                return LITERAL
            match = found
        parsers = {"greedy": self.greedy, "lazy": self.lazy, "scored": self.scored, "medium": self.medium}
        return parsers[self.parser](position, match)

    def greedy(self, position: int, match: Token) -> Token:
        """The rest of the greedy parser."""
        self.pass_over(position, match)
        return match

    def lazy(self, position: int, match: Token) -> Token:
        """The rest of the lazy parser."""
        lazy, good = self.more
        depth = self.depth >> 2 if match.length >= good else self.depth
        if match.length < lazy and (rival := self.search(position + 1, match.length, depth)):
            self.held = (position + 1, rival)
            return LITERAL
        return match

    def scored(self, position: int, match: Token) -> Token:
        """The rest of the scored parser."""
        looks = self.more[0] if match.length < self.nice else 0
        for step in range(1, looks + 1):
            rival = self.search(position + step, match.length - 1, self.depth >> step)
            if rival and 4 * (rival.length - match.length) + log(match.distance) - log(rival.distance) > 4 * step - 2:
                self.held = (position + step, rival)
                return LITERAL
        return match

    def medium(self, position: int, match: Token) -> Token:
        """The rest of the medium parser."""
        self.pass_over(position, match)
        after = position + match.length
        rival = self.search(after, 3, self.depth) if self.end - position > 262 else None
        if not rival:
            return match
        source = after - rival.distance
        growth = 0
        most = min(match.length, 256 - rival.length, source - 1)
        while growth < most and self.data[after - growth - 1] == self.data[source - growth - 1]:
            growth += 1
        grown = Token(rival.length + growth, rival.distance)
        if growth == match.length:
            return self.medium(position, grown)
        if growth == match.length - 1:
            self.held = (position + 1, grown)
            return LITERAL
        self.held = (after, rival)
        return match

    def correct(self, numbers: Numbers, position: int, predicted: Token) -> Token:
        """The token that a correction gives."""
        self.held = None
        longest = (self.search(position, 3, 256) or Token(3)).length
        choice = numbers.read("choice after a literal" if predicted == LITERAL else "choice")
        if choice == 0:
            return LITERAL
        if choice == 1:
            length = 3 + numbers.read("length")
            distance = 1 + numbers.read("distance")
            require(length <= 259 and distance <= min(position, 32768))
            return Token(min(length, 258), distance, length == 259)
        length = longest + 2 - choice
        rank = numbers.read("rank")
        candidates = self.distances("short" if self.is_varied and length == 3 else "main", position, 256)
        fitting = [own for own in candidates if own <= 32768 and self.agreeing(position, own) >= length]
        require(length >= 3 and self.most(position) >= self.width and rank < len(fitting))
        return Token(length, fitting[rank])


class Planner:
    """The optimal parser."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.planted = model.inserted
        self.recent: dict[int, list[int]] = {}
        self.roots: dict[int, int] = {}
        self.children: dict[tuple[int, int], int | None] = {}
        self.costs = [0] * len(EXTRA)
        self.classes = [0] * 10
        self.late = 0
        self.is_plain = False

    def plant(self, position: int) -> list[Token]:
        """Plant a position, and list its matches."""
        model = self.model
        if model.most(position) < 5:
            return []
        recent = self.recent.setdefault(multiplicative_hash(model.word(position) % 2**24, 16), [])
        near = [position - other for other in recent if 0 < position - other < 32768]
        matches = [Token(3, distance) for distance in near if model.agreeing(position, distance) >= 3][:1]
        recent[:] = [position, *recent[:1]]

        key = multiplicative_hash(model.word(position), 16)
        node = self.roots.get(key)
        self.roots[key] = position
        slots = [(position % 32768, 0), (position % 32768, 1)]
        known = [0, 0]
        longest = 3
        for _ in range(model.depth):
            if node is None or not 0 < position - node < 32768:
                break
            length = model.agreeing(position, position - node, min(known))
            if length > longest:
                matches.append(Token(length, position - node))
                longest = length
            if length >= min(model.nice, model.most(position)):
                for side in (0, 1):
                    self.children[slots[side]] = self.children[node % 32768, side]
                return matches
            side = 0 if model.data[node + length] < model.data[position + length] else 1
            self.children[slots[side]] = node
            slots[side] = (node % 32768, 1 - side)
            known[side] = length
            node = self.children[slots[side]]
        self.children.update(dict.fromkeys(slots))
        return matches

    def find_matches(self, positions: range) -> dict[int, list[Token]]:
        """The matches of the positions that are not passed."""
        for position in range(self.planted, positions.start):
            self.plant(position)
        self.planted = positions.stop
        matches = {}
        total = 0
        resume = 0
        for position in positions:
            own = self.plant(position)
            if position >= resume and total < 2**21:
                matches[position] = own
                total += len(own)
                if own and own[-1].length >= min(self.model.nice, self.model.end - position):
                    resume = position + own[-1].length
        return matches

    def observe(self, start: int, matches: dict[int, list[Token]]) -> tuple[list[int], list[int]]:
        """The counts of the classes, and the lengths of the observed matches."""
        late = 259 if self.is_plain else self.model.first_least(start)
        early = self.late or late
        self.late = late
        classes = [0] * 10
        lengths = []
        resume = 0
        for position, own in matches.items():
            if position < resume:
                continue
            if own and own[-1].length >= (early if sum(classes) < 512 else late):
                classes[9 if own[-1].length >= 9 else 8] += 1
                lengths.append(own[-1].length)
                resume = position + own[-1].length
            else:
                byte = self.model.data[position]
                classes[byte >> 5 & 6 | byte & 1] += 1
        return classes, lengths

    def set_first_costs(self, positions: range, matches: dict[int, list[Token]]) -> None:
        """Blend the defaults into the costs."""
        classes, lengths = self.observe(positions.start, matches)
        occurrences = Counter(self.model.data[positions.start : positions.stop])
        variety = max(sum(count > len(positions) >> 11 for count in occurrences.values()), 1)
        lengths = [length for length in lengths if length >= self.model.least(variety)]
        rest = max(len(positions) - sum(lengths), 0)
        row = (len(lengths) > rest) + (4 * len(lengths) > rest)
        defaults = [log((4 * variety) ** 16 // (3 - row) ** 16)] * 256 + [(109, 93, 84)[row]] * 32 + [78] * 30

        change = sum(abs(old * sum(classes) - new * sum(self.classes)) for new, old in zip(classes, self.classes))
        cutoff = sum(classes) * sum(self.classes) * 200 // 512
        share = 2 + 2 * (2 * change > cutoff) + (2 * change > 3 * cutoff) + (4 * change > 9 * cutoff)
        if not any(self.classes) or change > 3 * cutoff:
            share = 8
        self.classes = classes
        self.costs = [
            (share * (default + 16 * extra) + (8 - share) * cost) >> 3
            for default, extra, cost in zip(defaults, EXTRA, self.costs)
        ]

    def make_pass(self, positions: range, matches: dict[int, list[Token]], costs: list[int]) -> dict[int, Token]:
        """The first token of the cheapest way from each position."""
        plan = {}
        to_end = {positions.stop: 0}
        for position in reversed(positions):
            options = [LITERAL]
            for match in matches.get(position, []):
                lengths = range(max(options[-1].length + 1, 3), min(match.length, positions.stop - position) + 1)
                options += [Token(length, match.distance) for length in lengths]
            totals = [
                sum(costs[symbol] for symbol in token.symbols(self.model.data[position]))
                + to_end[position + token.length]
                for token in options
            ]
            to_end[position] = min(totals)
            plan[position] = options[totals.index(min(totals))]
        return plan

    def measure(self, positions: range, plan: dict[int, Token]) -> tuple[int, list[int]]:
        """A plan's bits, and the costs that adopting it gives."""
        counts = new_counts()
        position = positions.start
        while position < positions.stop:
            for symbol in plan[position].symbols(self.model.data[position]):
                counts[symbol] += 1
            position += plan[position].length
        header, lengths = predict_header(counts, 1)
        unused = [13] * 288 + [10] * 30
        costs = [16 * ((length or other) + extra) for length, other, extra in zip(lengths, unused, EXTRA)]
        return len(header) + symbol_bits(counts, lengths), costs

    def make(self, positions: range) -> dict[int, Token]:
        """A plan."""
        passes, gain = self.model.more
        matches = self.find_matches(positions)
        self.set_first_costs(positions, matches)
        best = 2**62
        for _ in range(passes):
            plan = self.make_pass(positions, matches, self.costs)
            bits, adopted = self.measure(positions, plan)
            if gain and bits + gain > best:
                break
            best = bits
            saved = self.costs
            self.costs = adopted
        literals = dict.fromkeys(positions, LITERAL)
        self.is_plain = gain > 0 and self.measure(positions, literals)[0] < best
        if self.is_plain or (gain and bits >= best + gain):
            plan = literals if self.is_plain else self.make_pass(positions, matches, saved)
            self.costs = self.measure(positions, plan)[1]
        return plan


class Rebuilder:
    """Reads spans, and writes their bits."""

    def __init__(self, data: bytes, hints: bytes) -> None:
        self.data = data
        self.numbers = Numbers(hints[1:])
        self.model = Model(data, hints[0], 0)
        self.position = 0
        self.last_size = 0
        self.bits = bytearray()  # as the digits 0 and 1
        self.is_in_block = False
        self.is_final = False
        self.kind = STORED
        self.words: list[str] = []

    def write(self, bits: str) -> None:
        """Add to the stream."""
        self.bits += bits.encode()

    def pad(self) -> None:
        """Fill the last byte."""
        self.write(field(self.numbers.read("padding"), -len(self.bits) % 8))

    def read_tokens(self, limit: int, quota: int) -> tuple[dict[int, Token], list[int]]:
        """A span's tokens by their positions, and its counts."""
        tokens: dict[int, Token] = {}
        counts = new_counts()
        gap = self.numbers.read("gap")
        while self.position < limit and len(tokens) < quota:
            token = self.model.predict(self.position, limit, counts)
            if self.position + token.length > limit:
                token = LITERAL
                self.model.held = None
            gap -= 1
            if gap == 0:
                token = self.model.correct(self.numbers, self.position, token)
                require(self.position + token.length <= limit)
                gap = self.numbers.read("gap")
            tokens[self.position] = token
            for symbol in token.symbols(self.data[self.position]):
                counts[symbol] += 1
            self.position += token.length
        return tokens, counts

    def start_block(self, counts: list[int], size: int, is_last: bool) -> None:
        """Step 4 of a span."""
        turn = self.numbers.read("style")
        self.model.style = (self.model.style + turn) % 3
        header, lengths = predict_header(counts, self.model.style)
        sizes = [37 + 8 * size, symbol_bits(counts, FIXED_LENGTHS), len(header) + symbol_bits(counts, lengths)]
        if self.model.style == 0:
            sizes = [4 + size] + [(bits + 10) >> 3 for bits in sizes[1:]]
        kinds = (FIXED, DYNAMIC) if size > 65535 else (STORED, FIXED, DYNAMIC)
        cheapest = min(kinds, key=sizes.__getitem__)
        kind = self.numbers.read("kind")
        self.kind = kind - 1 if kind else cheapest
        require(turn <= 3 and kind <= 3)
        if turn == 3:
            header = "".join(str(self.numbers.read("header bit") & 1) for _ in range(self.numbers.read("header size")))
        self.is_final = is_last != bool(self.numbers.read("final"))

        self.write(field(self.is_final, 1) + field(self.kind, 2))
        if self.kind == STORED:
            self.pad()
            self.write(field(size, 16) + field(size ^ 0xFFFF, 16))
            return
        if self.kind == DYNAMIC:
            self.write(header)
        lengths = parse_header(header) if self.kind == DYNAMIC else FIXED_LENGTHS
        self.words = codewords(lengths[:288]) + codewords(lengths[288:])

    def span(self) -> None:
        """Steps 1 to 5 of a span."""
        start = self.position
        if model := self.numbers.read("model"):
            self.model = Model(self.data, model - 1, start)
        choice = self.numbers.read("size")
        is_blind = self.numbers.read("blind") > 0
        room = min(len(self.data) - start, 5 * 2**20)
        size = {0: room, 1: self.last_size}.get(choice, choice - 2)
        require(size <= room)
        if choice and size:
            self.last_size = size
        self.model.start_span(start, start + size if is_blind else len(self.data))
        tokens, counts = self.read_tokens(start + size, 2**19 if choice else self.model.quota)

        if not self.is_in_block:
            self.start_block(counts, self.position - start, self.position == len(self.data) and not is_blind)
        if self.kind == STORED:
            self.write("".join(field(byte, 8) for byte in self.data[start : self.position]))
            return
        for position, token in tokens.items():
            for symbol, value in zip(token.symbols(self.data[position]), token):
                self.write(self.words[symbol] + (field(value - BASE[symbol], EXTRA[symbol]) if symbol > 256 else ""))
        self.is_in_block = self.numbers.read("continued") > 0
        if not self.is_in_block:
            self.write(self.words[256])


def deflate(plain: bytes, hints: bytes) -> bytes:
    """The raw Deflate stream of `plain` that `hints` describe."""
    rebuilder = Rebuilder(plain, hints or bytes([97]))
    while rebuilder.is_in_block or not rebuilder.is_final:
        rebuilder.span()
    rebuilder.pad()
    require(rebuilder.position == len(plain))
    return int(rebuilder.bits[::-1], 2).to_bytes(len(rebuilder.bits) // 8, "little")

"""A range ANS coder with a 63-bit state and 32-bit words.

ANS decodes in the reverse order of encoding. So the writer only notes each interval, and `finish` codes them
backwards. Both sides keep a checksum of the symbols; it is the writer's first state, and therefore has to be the
reader's last.
"""

from __future__ import annotations

import numpy as np

from ...definitions.errors import ArchiveError
from ..jit import borrowed, inline, kernel, signed, unsigned
from .constants import DIRECT, PRECISION, TOTAL
from .simd import high_product

WRITING, POSITION, STATE, CHECKSUM = range(4)  # places in `coder_state`
LOW = 1 << 31
_EMPTY = LOW.to_bytes(8, "little")  # a stream without symbols, which is stored as no bytes
_NEARLY_2_64 = 2.0**64 - 2.0**14
SEARCH_BITS = 6  # `first_token` has 2**SEARCH_BITS entries a table


@inline
def mix(checksum: int, value: int) -> int:
    """The 31-bit checksum after one more value."""
    return (checksum * 16777619 + (value & 0xFFFFFFFF) + 1) & (LOW - 1)


@inline
def refill(words: np.ndarray, position: int, state: int) -> tuple[int, int]:
    """The reader's position and state, after taking a word if the state is low. Words beyond the end are zero."""
    if state < LOW:
        state = (state << 32) | (words[unsigned(position)] if position < len(words) else 0)
        position += 1
    return position, state


@inline
def advance(words: np.ndarray, position: int, state: int, start: int, size: int) -> tuple[int, int]:
    """Take the interval [start, start + size) out of the reader's state."""
    return refill(words, position, size * (state >> PRECISION) + ((state & (TOTAL - 1)) - start))


@inline
def fold(symbol: int) -> int:
    """0, 1, −1, 2, −2, … become 0, 1, 2, 3, 4, …"""
    return 2 * abs(symbol) - (symbol > 0)


@inline
def unfold(folded: int) -> int:
    """The inverse of `fold`."""
    return ((folded + 1) >> 1) * (2 * (folded & 1) - 1)


@inline
def tokenise(folded: int) -> tuple[int, int]:
    """The token of a folded symbol, and how many of its low bits follow raw."""
    if folded < DIRECT:
        return folded, 0
    raw = 3
    while folded >> raw >= 8:
        raw += 1
    return DIRECT + 4 * (raw - 3) + (folded >> raw) - 4, raw


@inline
def next_state(state: int, symbol: int) -> int:
    """Ungerboeck's eight-state trellis, driven by the symbol's parity. Odd states use the odd quantiser."""
    return (state >> 1) ^ (5 * (state & 1)) ^ (2 * (symbol & 1))


@inline
def put_symbol(words: np.ndarray, position: int, cdf: np.ndarray, table: int, folded: int) -> int:
    """Note a folded symbol's intervals in a writer's words. Returns the next position."""
    token, raw = tokenise(folded)
    start = cdf[table, unsigned(token)]
    words[unsigned(position)] = (start << 32) | (cdf[table, unsigned(token + 1)] - start)
    while raw > 0:
        bits = min(raw, 16)
        raw -= bits
        size = TOTAL >> bits
        position += 1
        words[position] = ((((folded >> raw) & ((1 << bits) - 1)) * size) << 32) | size
    return position + 1


@inline
def take_symbol(
    words: np.ndarray, position: int, state: int, cdf: np.ndarray, first_token: np.ndarray, table: int
) -> tuple[int, int, int]:
    """The reader's next position and state, and the folded symbol."""
    slot = state & (TOTAL - 1)
    folded = signed(first_token[table, unsigned(slot >> (PRECISION - SEARCH_BITS))])
    while cdf[table, unsigned(folded + 1)] <= slot:
        folded += 1
    start = cdf[table, unsigned(folded)]
    position, state = advance(words, position, state, start, cdf[table, unsigned(folded + 1)] - start)
    if folded >= DIRECT:
        raw = 3 + ((folded - DIRECT) >> 2)
        folded = 4 + (folded & 3)
        while raw > 0:
            bits = min(raw, 16)
            raw -= bits
            size = TOTAL >> bits
            piece = (state & (TOTAL - 1)) >> (PRECISION - bits)
            position, state = advance(words, position, state, piece * size, size)
            folded = (folded << bits) | piece
    return position, state, folded


@kernel
def write_symbols(
    words: np.ndarray, coder_state: np.ndarray, cdf: np.ndarray, tables: np.ndarray, symbols: np.ndarray
) -> None:
    """Write each of the signed `symbols` under its row of `cdf`, which `tables` names."""
    words, cdf = borrowed((words, cdf))
    position = coder_state[POSITION]
    checksum = coder_state[CHECKSUM]
    for i in range(len(symbols)):
        folded = fold(symbols[i])
        position = put_symbol(words, position, cdf, tables[i], folded)
        checksum = mix(checksum, folded)
    coder_state[POSITION] = position
    coder_state[CHECKSUM] = checksum


@kernel
def read_symbols(
    words: np.ndarray,
    coder_state: np.ndarray,
    cdf: np.ndarray,
    first_token: np.ndarray,
    tables: np.ndarray,
    symbols: np.ndarray,
    trellis: bool,
) -> None:
    """Fill `symbols`. With `trellis`, each entry of `tables` is first moved to its quantiser's variant."""
    words, cdf, first_token = borrowed((words, cdf, first_token))
    position = coder_state[POSITION]
    state = coder_state[STATE]
    checksum = coder_state[CHECKSUM]
    node = 0
    for i in range(len(symbols)):
        tables[i] = table = unsigned(tables[i] + (node & 1))
        position, state, folded = take_symbol(words, position, state, cdf, first_token, table)
        symbols[i] = symbol = unfold(folded)
        checksum = mix(checksum, folded)
        if trellis:
            node = next_state(node, symbol)
    coder_state[POSITION] = position
    coder_state[STATE] = state
    coder_state[CHECKSUM] = checksum


@kernel
def _raw_bits(words: np.ndarray, coder_state: np.ndarray, values: np.ndarray, widths: np.ndarray) -> None:
    position = coder_state[POSITION]
    state = coder_state[STATE]
    checksum = coder_state[CHECKSUM]
    for i in range(len(values)):
        value = 0
        left = signed(widths[i])
        while left > 0:
            bits = min(left, 16)
            left -= bits
            size = TOTAL >> bits
            if coder_state[WRITING]:
                piece = (values[i] >> left) & ((1 << bits) - 1)
                words[position] = ((piece * size) << 32) | size
                position += 1
            else:
                piece = (state & (TOTAL - 1)) >> (PRECISION - bits)
                position, state = advance(words, position, state, piece * size, size)
            value = (value << bits) | piece
            checksum = mix(checksum, piece)
        values[i] = value
    coder_state[POSITION] = position
    coder_state[STATE] = state
    coder_state[CHECKSUM] = checksum


@kernel
def _run_backwards(intervals: np.ndarray, checksum: int) -> np.ndarray:
    words = np.empty(len(intervals) + 2, np.uint32)
    at = len(words)
    state = LOW + checksum
    for back in range(len(intervals)):
        interval = intervals[unsigned(len(intervals) - 1 - back)]
        start = interval >> 32
        size = interval & 0xFFFFFFFF
        if state >> (63 - PRECISION) >= size:
            at -= 1
            words[at] = state & 0xFFFFFFFF
            state >>= 32
        # A division would wait for the state. The reciprocal does not, and leaves the quotient at most 1 short.
        quotient = high_product(unsigned(state), unsigned(_NEARLY_2_64 / size))
        is_short = (size - 1 - state + quotient * size) >> 63
        state += start + quotient * (TOTAL - size) + (is_short & (TOTAL - size))
    words[at - 1] = state >> 32
    words[at - 2] = state & 0xFFFFFFFF
    return words[at - 2 :]


class Stream:
    """One ANS stream: a writer when made without data, else a reader.

    Kernels take two int64 arrays. `words` has the reader's 32-bit words, or the writer's intervals as
    start << 32 | size. `coder_state` is indexed by WRITING, POSITION (in `words`), STATE and CHECKSUM.
    """

    def __init__(self, data: bytes | None = None) -> None:
        self.writing = data is None
        self.coder_state = np.array([self.writing, 0, 0, 0], np.int64)
        if data is None:
            self.words = np.empty(4096, np.int64)
            return
        data = data or _EMPTY
        if len(data) < 8 or len(data) % 4 or data[7] > 127:
            raise ArchiveError("a coded stream is malformed")
        self.words = np.frombuffer(data, "<u4").astype(np.int64)
        self.coder_state[POSITION] = 2
        self.coder_state[STATE] = self.words[0] | (self.words[1] << 32)

    def reserve(self, intervals: int) -> None:
        """Make room in a writer's words. Kernels do not check."""
        used = self.coder_state[POSITION]
        if self.writing and used + intervals > len(self.words):
            grown = np.empty(used + used // 2 + intervals + 4096, np.int64)
            grown[:used] = self.words[:used]
            self.words = grown

    def raw(self, widths: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Write or read uint64 values of up to 64 bits each, as they are."""
        coded = np.zeros(len(widths), np.uint64) if values is None else np.array(values, np.uint64)
        self.reserve(len(widths) * -(-int(widths.max(initial=0)) // 16))
        _raw_bits(self.words, self.coder_state, coded.view(np.int64), widths.astype(np.uint8))
        return coded

    def finish(self) -> bytes:
        """A writer returns its bytes. A reader checks that it decoded the symbols that were written."""
        _, position, state, checksum = self.coder_state.tolist()
        if self.writing:
            return _run_backwards(self.words[:position], checksum).astype("<u4").tobytes() if position else b""
        if position != len(self.words) or state != LOW + checksum:
            raise ArchiveError("the decoded symbols do not match their checksum")
        return b""

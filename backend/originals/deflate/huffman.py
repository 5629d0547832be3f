"""Huffman codes: lengths from counts, with the ties broken as an encoder breaks them, and codewords from lengths."""

from __future__ import annotations

import numpy as np

from ...jit import inline, kernel, signed, unsigned
from .records import Record, record_type
from .symbols import DISTANCES, SYMBOLS

# The styles of header. Older versions of libdeflate give no codes to an alphabet that is not used.
ZLIB_STYLE, LIBDEFLATE_STYLE, OLD_LIBDEFLATE_STYLE = range(3)
STYLES = 3

PRECODE = SYMBOLS  # where the alphabet of code lengths starts in the arrays
PRECODE_SYMBOLS = 19
_ALL_SYMBOLS = PRECODE + PRECODE_SYMBOLS
_NODES = 2 * DISTANCES
_NODE_BITS = 10
_NODE_MASK = (1 << _NODE_BITS) - 1
_TABLE_BITS = 11
_REVERSED = np.array([int(f"{byte:08b}"[::-1], 2) for byte in range(256)], np.uint8)

CODES = record_type(
    "",
    counts=(np.int64, _ALL_SYMBOLS),
    lengths=(np.int64, _ALL_SYMBOLS),
    codewords=(np.int64, _ALL_SYMBOLS),  # reversed, as they are written
    tables=(np.int16, (3, 1 << _TABLE_BITS)),  # symbol << 4 | length, for the short codewords of each alphabet
    by_length=(np.int16, _ALL_SYMBOLS),  # each alphabet's symbols in the order of their codewords
    length_counts=(np.int64, (3, 16)),
    next_values=(np.int64, 17),
    heap=(np.int64, _NODES),  # count << 20 | tie breaker << 10 | node
    merged=(np.int64, _NODES),
    depths=(np.int64, _NODES),
    runs=(np.int64, SYMBOLS),  # extra bits << 5 | symbol, for the code lengths in a header
)


@inline
def _alphabet(first: int) -> tuple[int, int]:
    """The number and the size of the alphabet that starts at symbol `first`."""
    if first == 0:
        return 0, DISTANCES
    return (1, SYMBOLS - DISTANCES) if first == DISTANCES else (2, PRECODE_SYMBOLS)


@kernel
def _sift_down(codes: Record, index: int, size: int) -> None:
    heap = codes.heap
    entry = heap[unsigned(index)]
    while 2 * index <= size:
        child = 2 * index
        child += (child < size) & (heap[unsigned(child + 1)] >> _NODE_BITS <= heap[unsigned(child)] >> _NODE_BITS)
        if entry >> _NODE_BITS <= heap[unsigned(child)] >> _NODE_BITS:
            break
        heap[unsigned(index)] = heap[unsigned(child)]
        index = child
    heap[unsigned(index)] = entry


@inline
def _merge_nodes(codes: Record, leaves: int, style: int) -> None:
    """Build the tree from the heap's leaves. Fills `merged`, in the order of leaving the heap, and `depths`."""
    heap = codes.heap
    for index in range(leaves // 2, 0, -1):
        _sift_down(codes, index, leaves)
    for step in range(leaves - 1):
        size = leaves - 1 - step
        least = heap[1]
        heap[1] = heap[size + 1]
        _sift_down(codes, signed(1), size)
        second = heap[1]
        node = DISTANCES + step
        height = max(least >> _NODE_BITS & _NODE_MASK, second >> _NODE_BITS & _NODE_MASK) + 1
        tie_breaker = height if style == ZLIB_STYLE else node
        heap[1] = ((least >> 20) + (second >> 20)) << 20 | tie_breaker << _NODE_BITS | node
        _sift_down(codes, signed(1), size)
        codes.merged[2 * step] = least & _NODE_MASK
        codes.merged[2 * step + 1] = second & _NODE_MASK
    codes.depths[DISTANCES + leaves - 2] = 0
    for index in range(2 * leaves - 3, -1, -1):
        codes.depths[codes.merged[index]] = codes.depths[DISTANCES + index // 2] + 1


@kernel
def choose_lengths(codes: Record, first: int, max_length: int, style: int) -> None:
    """Set the `lengths` of the alphabet that starts at `first` from its `counts`."""
    number, size = _alphabet(first)
    leaves = 0
    last = 0
    for symbol in range(size):
        codes.lengths[first + symbol] = 0
        if codes.counts[first + symbol]:
            leaves += 1
            last = symbol
            tie_breaker = 0 if style == ZLIB_STYLE else symbol
            codes.heap[leaves] = codes.counts[first + symbol] << 20 | tie_breaker << _NODE_BITS | symbol
    if leaves < 2:
        if leaves or style != OLD_LIBDEFLATE_STYLE:
            partner = last + 1 if last < (2 if style == ZLIB_STYLE else 1) else 0
            codes.lengths[first + last] = 1
            codes.lengths[first + partner] = 1
        return

    _merge_nodes(codes, leaves, style)
    length_counts = codes.length_counts[number]
    for length in range(16):
        length_counts[length] = 0
    excess = -(1 << max_length)  # over Kraft's bound
    for index in range(2 * leaves - 2):
        node = codes.merged[index]
        if node < DISTANCES:
            length = min(codes.depths[node], max_length)
            codes.lengths[first + node] = length
            length_counts[length] += 1
            excess += 1 << (max_length - length)
    if excess == 0:
        return

    for _ in range(excess):
        length = max_length - 1
        while length_counts[length] == 0:
            length -= 1
        length_counts[length] -= 1
        length_counts[length + 1] += 2
        length_counts[max_length] -= 1
    length = max_length
    for index in range(2 * leaves - 2):
        if codes.merged[index] < DISTANCES:
            while length_counts[length] == 0:
                length -= 1
            length_counts[length] -= 1
            codes.lengths[first + codes.merged[index]] = length


@kernel
def assign_codewords(codes: Record, first: int) -> None:
    """Set an alphabet's canonical `codewords` from its `lengths`. Like zlib, refuses what is no complete code."""
    number, size = _alphabet(first)
    length_counts = codes.length_counts[number]
    for length in range(16):
        length_counts[length] = 0
    for symbol in range(first, first + size):
        length_counts[codes.lengths[symbol]] += 1
    codes.next_values[1] = 0
    for length in range(1, 16):
        codes.next_values[length + 1] = (codes.next_values[length] + length_counts[length]) << 1
    used = size - length_counts[0]
    is_trivial = first != PRECODE and used <= 1 and used == length_counts[1]
    if codes.next_values[16] != 1 << 16 and not is_trivial:
        raise ValueError("a Huffman code of the Deflate stream is malformed")
    for symbol in range(first, first + size):
        length = codes.lengths[symbol]
        value = codes.next_values[length] & 0xFFFF
        codes.next_values[length] += 1
        codes.codewords[symbol] = (signed(_REVERSED[value & 255]) << 8 | _REVERSED[value >> 8]) >> (16 - length)


@kernel
def prepare_decoding(codes: Record, first: int) -> None:
    """Make an alphabet ready for `decode_symbol`, from its `lengths`."""
    assign_codewords(codes, first)
    number, size = _alphabet(first)
    table = codes.tables[number]
    for index in range(len(table)):
        table[index] = 0
    codes.next_values[1] = first
    for length in range(1, 16):
        codes.next_values[length + 1] = codes.next_values[length] + codes.length_counts[number, length]
    for symbol in range(first, first + size):
        length = codes.lengths[symbol]
        if length:
            codes.by_length[codes.next_values[length]] = symbol
            codes.next_values[length] += 1
        if 0 < length <= _TABLE_BITS:
            for index in range(codes.codewords[symbol], len(table), 1 << length):
                table[unsigned(index)] = symbol << 4 | length


@kernel
def _decode_long(codes: Record, first: int, word: int) -> int:
    number, _ = _alphabet(first)
    rank = 0  # among the codewords and prefixes of this length
    for length in range(1, 16):
        rank = 2 * rank + (word >> (length - 1) & 1)
        count = codes.length_counts[number, length]
        if rank < count:
            return codes.by_length[first + rank] << 4 | length
        rank -= count
        first += count
    raise ValueError("the Deflate stream holds a codeword that its header does not define")


@inline
def decode_symbol(codes: Record, first: int, word: int) -> tuple[int, int]:
    """The symbol whose codeword is in the low bits of `word`, and that codeword's length."""
    entry = signed(codes.tables[_alphabet(first)[0], unsigned(word & ((1 << _TABLE_BITS) - 1))])
    if entry == 0:
        entry = _decode_long(codes, signed(first), word)
    return entry >> 4, entry & 15

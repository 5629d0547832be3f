"""How a source's codewords differ from ours.

For each that does: the code-blocks skipped since the last one, the bytes to cut off, and the bytes to append, which
begin with their number.
"""

from __future__ import annotations

import numpy as np

from ...archive.header import require
from ...archive.varints import pack_varints, unpack_varint
from ..chunks import Span
from .code_blocks import LENGTH, OFFSET
from .spool import Spool, batches, gather


def find_edits(table: np.ndarray, spool: Spool, source: Span, runs: np.ndarray, limit: int) -> bytes | None:
    """None if they pass `limit` bytes. `runs` has a code-block, an offset and a length for each run of the source."""
    blocks, offsets, lengths = runs[np.argsort(runs[:, 0], kind="stable")].T
    firsts = np.searchsorted(blocks, np.arange(len(table) + 1))
    their_lengths = np.diff(np.concatenate([[0], np.cumsum(lengths)])[firsts])
    edits = bytearray()
    following = 0
    for batch in batches(their_lengths + table[:, LENGTH]):
        own_runs = slice(firsts[batch.start], firsts[batch.stop])
        theirs = gather(source.read_at, offsets[own_runs], lengths[own_runs])
        ours = gather(spool.read_at, table[batch, OFFSET], table[batch, LENGTH])
        if ours == theirs and np.array_equal(their_lengths[batch], table[batch, LENGTH]):
            continue
        pairs = zip(_cut(ours, table[batch, LENGTH]), _cut(theirs, their_lengths[batch]))
        for block, (our_word, their_word) in enumerate(pairs, batch.start):
            if our_word != their_word:
                shared = _shared_length(our_word, their_word)
                edits += pack_varints(block - following, len(our_word) - shared, len(their_word) - shared)
                edits += their_word[shared:]
                following = block + 1
        if len(edits) > limit:
            return None
    return bytes(edits)


def _shared_length(first: bytes, second: bytes) -> int:
    """Of the longest common prefix."""
    length = min(len(first), len(second))
    difference = int.from_bytes(first[:length], "big") ^ int.from_bytes(second[:length], "big")
    return length - (difference.bit_length() + 7) // 8


def _cut(data: bytes, lengths: np.ndarray) -> list[bytes]:
    ends = np.cumsum(lengths).tolist()
    return [data[start:end] for start, end in zip([0, *ends], ends)]


def apply_edits(table: np.ndarray, spool: Spool, edits: bytes) -> None:
    """The new codewords are added to the spool. Raises ValueError."""
    position = 0
    block = -1
    while position < len(edits):
        skipped, position = unpack_varint(edits, position)
        cut, position = unpack_varint(edits, position)
        added, position = unpack_varint(edits, position)
        block += 1 + skipped
        require(block < len(table) and position + added <= len(edits), "an edit is malformed")
        offset, length = table[block, [OFFSET, LENGTH]].tolist()
        require(cut <= length, "an edit is malformed")
        word = spool.read_at(offset, length - cut) + edits[position : position + added]
        table[block, [OFFSET, LENGTH]] = spool.append(word), len(word)
        position += added

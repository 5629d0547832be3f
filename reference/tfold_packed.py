"""The packed coder of docs/specification/format-originals.md, with each filter that can give a source's own bytes.

A filter is a function of the plain bytes, its hints and its parameters, which returns the stored bytes.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from itertools import chain, repeat

import numpy as np
import tfold_deflate
from tfold_chunks import CHUNK_LIMIT, Chunk, byte_planes, fields, pack_bits, varints
from tfold_decode import MIB, require

ADAM7 = ((0, 0, 8, 8), (0, 4, 8, 8), (4, 0, 8, 4), (0, 2, 4, 4), (2, 0, 4, 2), (0, 1, 2, 2), (1, 0, 2, 1))
LZW_CLEAR = 256
LZW_END = 257
SLAB = 16 * MIB


def as_array(data: bytes) -> np.ndarray:
    """The bytes as uint8."""
    return np.frombuffer(data, np.uint8)


def less_left_neighbours(rows: np.ndarray) -> bytes:
    """Differences along the pixels of (rows, pixels, samples), modulo the range of the type."""
    result = rows.copy()
    result[:, 1:] -= rows[:, :-1]
    return result.tobytes()


def difference(plain: bytes, hints: bytes, word: str, samples: int, width: int) -> bytes:
    """TIFF's predictor 2."""
    require(np.dtype(word).kind == "u", "a predictor's type is not unsigned")
    return less_left_neighbours(np.frombuffer(plain, word).reshape(-1, width, samples))


def float_difference(plain: bytes, hints: bytes, size: int, samples: int, width: int) -> bytes:
    """TIFF's predictor 3: each row's bytes are sorted by significance first."""
    by_significance = as_array(plain).reshape(-1, width * samples, size).transpose(0, 2, 1)
    return less_left_neighbours(by_significance.reshape(-1, width * size, samples))


def png_prediction(kind: int, row: np.ndarray, above: np.ndarray) -> np.ndarray:
    """What a filter type of PNG predicts for a row of (pixels, bytes)."""
    require(0 <= kind <= 4, "a row of a PNG has an unknown filter type")
    left, corner = (np.pad(line[:-1], ((1, 0), (0, 0))) for line in (row, above))
    if kind < 4:
        return (0 * row, left, above, (left + above) // 2)[kind]
    candidates = np.array([left, above, corner])
    return np.choose(np.abs(left + above - corner - candidates).argmin(0), candidates)


def png(plain: bytes, hints: bytes, step: int, length: int, usual: int, rows: int = 0) -> bytes:
    """PNG's filtered rows."""
    image = as_array(plain).reshape(-1, length // step, step)
    passes = [image[top::down, left::across] for top, left, down, across in ADAM7] if rows else [image]
    kinds = chain(hints, repeat(usual))
    stored = bytearray()
    for lines in passes:
        if lines.size == 0:
            continue
        above = np.zeros(lines.shape[1:], np.int16)
        for line in lines:
            row = line.astype(np.int16)
            kind = next(kinds)
            stored.append(kind)
            stored += (row - png_prediction(kind, row, above)).astype(np.uint8).tobytes()
            above = row
    return bytes(stored)


def zlib_stream(plain: bytes, hints: bytes) -> bytes:
    """RFC 1950."""
    header = hints[:2] or b"\x78\x9c"
    return header + tfold_deflate.deflate(plain, hints[2:]) + struct.pack(">I", zlib.adler32(plain))


def gzip_member(plain: bytes, hints: bytes) -> bytes:
    """RFC 1952."""
    header, deflate_hints = fields(hints, 2)
    header = header or b"\x1f\x8b\x08\0\0\0\0\0\0\xff"
    trailer = struct.pack("<II", zlib.crc32(plain), len(plain) % 2**32)
    return header + tfold_deflate.deflate(plain, deflate_hints) + trailer


def lzw_codes(plain: bytes, periods: Iterator[int]) -> Iterator[int]:
    """All codes but the end code. `periods` gives the number of codes between each two clears."""
    yield LZW_CLEAR
    if not plain:
        return
    table: dict[tuple[int, int], int] = {}
    left = next(periods)
    match = plain[0]
    for byte in plain[1:]:
        longer = table.get((match, byte))
        if longer is not None:
            match = longer
            continue
        yield match
        if 258 + len(table) <= 4095:
            table[match, byte] = 258 + len(table)
        match = byte
        left -= 1
        if left == 0:
            yield LZW_CLEAR
            table = {}
            left = next(periods)
    yield match


def lzw(plain: bytes, hints: bytes) -> bytes:
    """TIFF's LZW."""
    if len(hints) % 2 == 0:
        hints += b"\0"
    ending = hints[0]
    periods = chain((3836 - fewer for (fewer,) in struct.iter_unpack("<h", hints[1:])), repeat(3836))
    last_codes = {2: [LZW_CLEAR, LZW_END], 4: []}.get(ending, [LZW_END])
    stored = bytearray()
    pending = 0  # the bits that do not fill a byte yet
    pending_count = 0
    since_clear = 0
    width = 9
    for code in chain(lzw_codes(plain, periods), last_codes):
        if code != LZW_END or ending != 1:
            width = 9 + (since_clear >= 254) + (since_clear >= 766) + (since_clear >= 1790)
        since_clear = 0 if code == LZW_CLEAR else since_clear + 1
        pending = pending << width | code
        whole, pending_count = divmod(pending_count + width, 8)
        stored += (pending >> pending_count).to_bytes(whole, "big")
        pending &= (1 << pending_count) - 1
    if pending_count:
        stored.append(pending << (8 - pending_count))
    return bytes(stored)


def packbits_prediction(rest: bytes, takes_pairs: bool) -> int:
    """The header of the next packet. `rest` has what is left of the row, or at least 132 bytes of that."""

    def run_at(start: int) -> int:
        ahead = rest[start : start + 128]
        return len(ahead) - len(ahead.lstrip(ahead[:1]))

    if not rest:
        return 0
    if run_at(0) >= 2:
        return 257 - run_at(0)
    length = 1
    while length < min(len(rest), 128):
        run = run_at(length)
        is_lone_pair = run == 2 and takes_pairs and length < 126 and run_at(length + 2) == 1
        if run > 1 and not is_lone_pair:
            break
        length += run
    return length - 1


def packbits(plain: bytes, hints: bytes, row: int) -> bytes:
    """PackBits."""
    style = hints[0] if hints else 0
    deviations = list(reversed(hints[1:]))
    stored = bytearray()
    start = 0
    while start < len(plain) or deviations:
        end = len(plain) if style & 1 else (start // row + 1) * row
        header = packbits_prediction(plain[start : min(end, start + 132)], takes_pairs=not style & 2)
        header = (header + (deviations.pop() if deviations else 0)) % 256
        stored.append(header)
        if header < 128:
            stored += plain[start : start + header + 1]
            start += header + 1
        elif header > 128:
            stored.append(plain[start])
            start += 257 - header
    return bytes(stored)


def cog(plain: bytes, hints: bytes) -> bytes:
    """The leader and the trailer of a tile of a cloud-optimised GeoTIFF."""
    return struct.pack("<I", len(plain)) + plain + plain[-4:].ljust(4, b"\0")


def idat(plain: bytes, hints: bytes) -> bytes:
    """PNG's IDAT chunks."""
    lengths = varints(hints)
    lengths += [65536] * len(range(sum(lengths), len(plain), 65536))
    stored = bytearray()
    start = 0
    for length in lengths:
        named = b"IDAT" + plain[start : start + length]
        stored += struct.pack(">I", len(named) - 4) + named + struct.pack(">I", zlib.crc32(named))
        start += length
    return bytes(stored)


def shuffle(plain: bytes, hints: bytes, size: int) -> bytes:
    """The byte shuffle of HDF5 and Zarr."""
    whole = len(plain) - len(plain) % size
    return as_array(plain[:whole]).reshape(-1, size).T.tobytes() + plain[whole:]


def swap(plain: bytes, hints: bytes, one: str, other: str) -> bytes:
    """Two words change places."""
    word = f"u{len(one) // 2}"
    first, second = np.frombuffer(bytes.fromhex(one + other), word)
    whole = len(plain) - len(plain) % first.itemsize
    words = np.frombuffer(plain[:whole], word)
    return np.where(words == first, second, np.where(words == second, first, words)).tobytes() + plain[whole:]


def hinted_rows(hints: bytes, count: int, size: int) -> np.ndarray:
    """(count, size) bytes, from byte 0 of each row, then byte 1, and so on. Missing ones are 0."""
    return as_array(hints.ljust(count * size, b"\0")).reshape(size, count).T


def gaps(plain: bytes, hints: bytes, length: int, gap: int) -> bytes:
    """Other bytes between each two lines."""
    require(0 < gap <= min(length, 4096), "a gap is out of range")
    lines = as_array(plain).reshape(-1, length)
    return np.hstack([lines[:-1], hinted_rows(hints, len(lines) - 1, gap)]).tobytes() + lines[-1].tobytes()


def dted(plain: bytes, hints: bytes, height: int) -> bytes:
    """The data records of DTED."""
    columns = np.frombuffer(plain, ">i2").reshape(-1, height).astype(np.int32)
    numbers = (np.minimum(np.abs(columns), 32767) + 32768 * (columns < 0)).astype(">u2")
    records = np.hstack([hinted_rows(hints, len(columns), 8), numbers.view(np.uint8)])
    checksums = records.sum(1, keepdims=True).astype(">u4")
    return np.hstack([records, checksums.view(np.uint8)]).tobytes()


def erdas_values(values: np.ndarray, bits: int) -> bytes:
    """The lowest `bits` bits of each: big-endian, or from the lowest bit of a byte if they are fewer than 8."""
    require(bits in (0, 1, 2, 4, 8, 16, 32), "a block of Erdas has an unknown number of bits")
    if bits >= 8:
        return values.astype(f">u{bits // 8}").tobytes()
    digits = (values[:, None] >> np.arange(bits)) & 1
    return np.packbits(digits.astype(np.uint8).ravel(), bitorder="little").tobytes()


def erdas(plain: bytes, hints: bytes, sample_type: str, count: int) -> bytes:
    """The run lengths of Erdas Imagine."""
    samples = np.frombuffer(plain, sample_type, count)
    values = samples.view(f"<u{samples.itemsize}").astype(np.int64)
    if hints:
        least, has_runs, bits = struct.unpack("<IBB", hints)
        if samples.dtype.kind == "i" and least >> 31:
            values = samples.astype(np.int64) % 2**32
    else:
        least = int(values.min())
        has_runs = True
        span = int(values.max()) - least
        bits = next((count for count in (8, 16) if span < 2**count - 1), 32)
    values = (values - least) % 2**32
    if not has_runs:
        return struct.pack("<IiIB", least, -1, 0, bits) + erdas_values(values, bits)
    starts = np.flatnonzero(np.diff(values, prepend=-1))
    lengths = bytearray()
    for length in np.diff(starts, append=count).tolist():
        more = (length.bit_length() + 1) // 8  # bytes after the first
        lengths += (more << (8 * more + 6) | length).to_bytes(more + 1, "big")
    header = struct.pack("<IiIB", least, len(starts), 13 + len(lengths), bits)
    return header + bytes(lengths) + erdas_values(values[starts], bits)


def fletcher32(plain: bytes, hints: bytes) -> bytes:
    """HDF5's checksum."""
    low = high = 0
    for word in np.frombuffer(plain + bytes(len(plain) % 2), ">u2").tolist():
        low = sum(divmod(low + word, 65536))
        high = sum(divmod(high + low, 65536))
    return plain + struct.pack("<HH", low, high)


def crc32c_entry(value: int) -> int:
    """The CRC-32C register after eight shifts."""
    for _ in range(8):
        value = value >> 1 ^ (0x82F63B78 if value & 1 else 0)
    return value


CRC32C_TABLE = [crc32c_entry(byte) for byte in range(256)]


def crc32c(plain: bytes, hints: bytes) -> bytes:
    """Zarr's checksum."""
    value = 0xFFFFFFFF
    for byte in plain:
        value = value >> 8 ^ CRC32C_TABLE[(value ^ byte) & 255]
    return plain + struct.pack("<I", value ^ 0xFFFFFFFF)


FILTERS: dict[str, Callable[..., bytes]] = {
    "difference": difference,
    "float-difference": float_difference,
    "png": png,
    "deflate": tfold_deflate.deflate,
    "zlib": zlib_stream,
    "gzip": gzip_member,
    "lzw": lzw,
    "packbits": packbits,
    "cog": cog,
    "idat": idat,
    "shuffle": shuffle,
    "swap": swap,
    "gaps": gaps,
    "dted": dted,
    "erdas": erdas,
    "fletcher32": fletcher32,
    "crc32c": crc32c,
}


def converted(samples: np.ndarray, stored_type: np.dtype, bits: int) -> np.ndarray:
    """Samples in the stored type. Complex ones get a last axis of two."""
    if samples.dtype.kind == "c":
        samples = np.stack([samples.real, samples.imag], -1)
    if bits:
        samples = samples.clip(0, min(2**bits - 1, np.iinfo(samples.dtype).max))
    elif stored_type.kind != "f" and stored_type.itemsize < samples.itemsize:
        limits = np.iinfo(stored_type)
        samples = samples.clip(0 if samples.dtype.kind == "u" else limits.min, limits.max)
    return samples.astype(stored_type)


def slabs(samples: np.ndarray) -> Iterator[np.ndarray]:
    """The samples in C order, in parts of at most SLAB bytes."""
    step = SLAB // samples[0].nbytes
    for start in range(0, len(samples), max(step, 1)):
        yield from [samples[start : start + step]] if step else slabs(samples[start])


def patched(plain: bytes, patches: bytes) -> bytes:
    """The bytes with some runs of them replaced."""
    packed_lengths, replacements = fields(patches, 2)
    result = bytearray(plain)
    position = taken = 0
    for kept, replaced in byte_planes(packed_lengths, len(packed_lengths) // 8, 8).reshape(-1, 2).tolist():
        position += kept
        require(position + replaced <= len(plain) and taken + replaced <= len(replacements), "a patch does not fit")
        result[position : position + replaced] = replacements[taken : taken + replaced]
        position += replaced
        taken += replaced
    return bytes(result)


def encode(chunk: Chunk, record: bytes) -> Iterator[bytes]:
    """The bytes of a chunk. One that is nothing but its samples is never in memory as a whole."""
    stored_type = np.dtype(str(chunk.options["type"]))
    bits = chunk.options.get("bits", 0)
    filters = chunk.options.get("filters", [])
    require(stored_type.kind in "uif" and 0 <= bits <= 32, "an array's type is unknown")
    require(len(filters) <= 16, "an array has too many filters")
    *filter_fields, fill, patches, last_tail = fields(record, 2 * len(filters) + 3)
    shape = list(chunk.samples.shape)
    for axis in chunk.options.get("padded", []):
        shape[axis] = chunk.whole_shape[axis]
    is_padded = tuple(shape) != chunk.samples.shape
    if not (is_padded or bits or filters or patches):
        yield from (converted(slab, stored_type, 0).tobytes() for slab in slabs(chunk.samples))
        yield last_tail
        return

    values = converted(chunk.samples, stored_type, bits)
    if is_padded:
        require(math.prod(shape) * stored_type.itemsize <= CHUNK_LIMIT, "a chunk is too large")
        padding = np.frombuffer(fill, stored_type)[0] if fill else 0
        whole = np.full((*shape, *values.shape[len(shape) :]), padding, stored_type)
        whole[tuple(map(slice, values.shape))] = values
        values = whole
    if bits:
        row_count = math.prod(shape[: chunk.axes.lower().index("y") + 1])
        data = pack_bits(values.reshape(row_count, -1), bits)
    else:
        data = values.tobytes()
    data = patched(data, patches) + last_tail
    for (name, *parameters), hints, tail in zip(filters, filter_fields, filter_fields[len(filters) :]):
        data = FILTERS[name](data, hints, *parameters) + tail
    yield data

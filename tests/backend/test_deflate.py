"""Deflate streams come back byte for byte, from hints that are small for the usual encoders."""

import hashlib
import importlib.util
import io
import random
import tracemalloc
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from rasters import ROOT

from terrafold.backend.originals.deflate import Analysis, Guess, deflate
from terrafold.backend.originals.deflate.models import PRESETS

specification = importlib.util.spec_from_file_location("tfold_deflate", ROOT / "reference" / "tfold_deflate.py")
reference = importlib.util.module_from_spec(specification)
specification.loader.exec_module(reference)


def sample(size, seed=0):
    """Stretches of noise, of few values, of runs and of repeats, so that every parser has choices to make."""
    rng = random.Random(seed)
    data = bytearray()
    while len(data) < size:
        count = rng.choice([3, 5, 9, 20, 70, 300])
        choice = rng.random()
        if choice < 0.45 and data:
            start = rng.randrange(max(len(data) - 40000, 0), len(data))
            data += data[start : start + count]
        elif choice < 0.55:
            data += rng.randbytes(1) * count
        else:
            data += bytes(rng.choices(range(rng.choice([2, 4, 30, 120])), k=count))
    return bytes(data[:size])


def by_zlib(data, level=6, memory=8, strategy=zlib.Z_DEFAULT_STRATEGY, window=15):
    encoder = zlib.compressobj(level, zlib.DEFLATED, -window, memory, strategy)
    return encoder.compress(data) + encoder.flush()


def by_libdeflate(data, level):
    return bytes(imagecodecs.deflate_encode(data, level))[2:-4]


def by_zlib_ng(data, level):
    return bytes(imagecodecs.zlibng_encode(data, level))[2:-4]


def with_flushes(data, rng):
    encoder = zlib.compressobj(rng.randrange(10), zlib.DEFLATED, -15)
    modes = [zlib.Z_NO_FLUSH, zlib.Z_PARTIAL_FLUSH, zlib.Z_SYNC_FLUSH, zlib.Z_FULL_FLUSH, zlib.Z_BLOCK]
    parts = [encoder.compress(piece) + encoder.flush(rng.choice(modes)) for piece in cut(data, rng)]
    return b"".join(parts) + encoder.flush()


def packed(bits):
    return int(bits[::-1], 2).to_bytes(len(bits) // 8, "little")


def odd_header(counts, rng):
    """A header that no encoder would choose, and its code lengths."""
    noisy = [rng.randrange(1, 2 << rng.randrange(20)) if count or rng.random() < 0.1 else 0 for count in counts]
    literals = reference.code_lengths(noisy[:286], 15, 0)
    distances = reference.code_lengths(noisy[288:], 15, 2)
    if sum(map(bool, noisy[288:])) == 1:
        distances = [int(count > 0) for count in noisy[288:]]
    header = reference.field(29, 5) * 2 + reference.field(15, 4) + "000" * 3 + reference.field(4, 3) * 16
    return header + "".join(f"{length:04b}" for length in literals + distances), [*literals, 0, 0, *distances]


def odd_stream(rng):
    """Random blocks of random tokens, with random padding."""
    bits = ""
    size = 0
    blocks = rng.randrange(1, 7)
    for block in range(blocks):
        kind = rng.randrange(3)
        count = rng.choice([0, 1, 5, 60])
        bits += reference.field(block == blocks - 1, 1) + reference.field(kind, 2)
        if kind == 0:
            bits += "".join(rng.choices("01", k=-len(bits) % 8))
            bits += reference.field(count | (count ^ 0xFFFF) << 16, 32) + "".join(rng.choices("01", k=8 * count))
            size += count
            continue
        symbols = []
        for _ in range(count):
            token = reference.LITERAL
            if size and rng.random() < 0.5:
                length = rng.choice([3, 4, 258, rng.randrange(3, 259)])
                token = reference.Token(length, rng.randint(1, min(size, 32768)), length == 258 and rng.random() < 0.5)
            symbols += zip(token.symbols(rng.choice([0, 1, 200])), token)
            size += token.length
        symbols.append((256, 0))
        lengths = reference.FIXED_LENGTHS
        if kind == 2:
            used = dict(symbols)
            header, lengths = odd_header([symbol in used for symbol in range(318)], rng)
            bits += header
        words = reference.codewords(lengths[:288]) + reference.codewords(lengths[288:])
        for symbol, value in symbols:
            bits += words[symbol]
            bits += reference.field(value - reference.BASE[symbol], reference.EXTRA[symbol]) if symbol > 256 else ""
    return packed(bits + "".join(rng.choices("01", k=-len(bits) % 8)))


def cut(data, rng):
    edges = [0, *sorted(rng.choices(range(len(data) + 1), k=rng.randrange(8))), len(data)]
    return [data[start:stop] for start, stop in zip(edges, edges[1:])]


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.randrange(1, 4)):
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.choice([0, 1, 1, 1, 1000])] = rng.randbytes(rng.choice([0, 1, 1, 4]))
    return bytes(data)


def round_trip(stream, guess=None, seed=0):
    """Check that a stream comes back, however its data is cut. Returns the hints."""
    rng = random.Random(seed)
    analysis = Analysis(cut(stream + b"what follows", rng), 1 << 40, guess or Guess())
    plain = b"".join(analysis)
    assert plain == zlib.decompress(stream, -15)
    assert analysis.length == len(stream)
    assert analysis.hints
    assert b"".join(deflate(cut(plain, rng), analysis.hints)) == stream
    return analysis.hints


DATA = sample(150_000)


@pytest.mark.parametrize("level", range(10))
@pytest.mark.parametrize("strategy", [zlib.Z_DEFAULT_STRATEGY, zlib.Z_FILTERED, zlib.Z_HUFFMAN_ONLY, zlib.Z_RLE])
def test_zlib_needs_next_to_no_hints(level, strategy):
    assert len(round_trip(by_zlib(DATA, level, strategy=strategy))) <= 16


@pytest.mark.parametrize(("memory", "window"), [(1, 15), (4, 15), (7, 9), (9, 15), (9, 12)])
def test_zlib_with_other_memory_and_windows(memory, window):
    assert len(round_trip(by_zlib(DATA, memory=memory, window=window))) <= 16


@pytest.mark.parametrize("level", range(1, 13))
def test_libdeflate_needs_little_more_than_its_block_sizes(level):
    assert len(round_trip(by_libdeflate(DATA, level))) <= 60


@pytest.mark.parametrize("level", range(1, 10))
def test_zlib_ng(level):
    stream = by_zlib_ng(DATA, level)
    assert len(round_trip(stream)) <= (30 if level in (2, 5, 6, 7, 8) else len(stream) // 10)


def test_zopfli():
    round_trip(bytes(imagecodecs.zopfli_encode(DATA[:20000], numiterations=1))[2:-4])


@pytest.mark.parametrize("writer", ["gdal", "gdal at level 9", "tifffile", "pillow"])
def test_the_strips_of_a_tiff_take_about_a_byte_each(writer):
    image = np.frombuffer(DATA, np.uint8).reshape(300, 500)
    file = io.BytesIO()
    if writer == "tifffile":
        tifffile.imwrite(file, image, compression="zlib", rowsperstrip=16)
    elif writer == "pillow":
        Image.fromarray(image).save(file, "tiff", compression="tiff_adobe_deflate", strip_size=8000)
    else:
        options = {"compress": "deflate", "zlevel": 6 if writer == "gdal" else 9}
        with rasterio.open(file, "w", "GTiff", width=500, height=300, count=1, dtype="uint8", **options) as target:
            target.write(image, 1)
    content = file.getvalue()
    page = tifffile.TiffFile(io.BytesIO(content)).pages[0]
    guess = Guess()
    strips = [content[start + 2 : start + size - 4] for start, size in zip(page.dataoffsets, page.databytecounts)]
    assert sum(len(round_trip(strip, guess)) for strip in strips) <= 4 * len(strips)


def test_odd_streams():
    guess = Guess()
    for seed in range(150):
        round_trip(odd_stream(random.Random(seed)), guess, seed)


def test_flushes_and_tiny_streams():
    for seed, size in enumerate([0, 1, 2, 3, 4, 5, 6, 259, 600, 5000, 70000] * 3):
        round_trip(with_flushes(DATA[:size], random.Random(seed)), seed=seed)
        round_trip(by_libdeflate(DATA[:size], 1 + seed % 12), seed=seed)


def test_thousands_of_empty_blocks():
    encoder = zlib.compressobj(wbits=-15)
    start = encoder.compress(DATA[:900]) + encoder.flush(zlib.Z_BLOCK)
    start += encoder.compress(b"!") + encoder.flush(zlib.Z_SYNC_FLUSH)
    stream = start + b"\0\0\0\xff\xff" * 3000 + encoder.compress(DATA[:9000]) + encoder.flush()
    assert len(round_trip(stream)) < 400


@pytest.mark.parametrize("data", [bytes(12 << 20), random.Random(0).randbytes(1_200_000)], ids=["bytes", "tokens"])
def test_a_block_beyond_the_limits_of_a_span(data):
    assert len(round_trip(by_zlib_ng(data, 1))) < 1000


def test_the_encoder_changes_within_a_stream():
    data = sample(100_000, seed=1) * 12
    first = zlib.compressobj(1, wbits=-15)
    stream = first.compress(data) + first.flush(zlib.Z_SYNC_FLUSH) + by_zlib(data * 3, 5)
    assert len(round_trip(stream)) < len(stream) // 20


def test_memory_does_not_grow_with_the_stream():
    def peak(pieces):
        tracemalloc.start()
        analysis = Analysis(deflate(bytes(1 << 20) for _ in range(pieces)), pieces << 20, Guess())
        assert sum(map(len, analysis)) == pieces << 20
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1)
    assert peak(24) < 8 << 20


def test_hints_do_not_depend_on_pieces_threads_or_earlier_files():
    streams = [by_zlib_ng(DATA, 9), by_libdeflate(DATA[:30000], 10), odd_stream(random.Random(1))]
    alone = [round_trip(stream) for stream in streams]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda stream: round_trip(stream, seed=5), streams[::-1] * 2)) == alone[::-1] * 2


def test_the_limit():
    stream = by_zlib(DATA)
    assert b"".join(Analysis([stream], len(DATA), Guess())) == DATA
    with pytest.raises(ValueError, match="more data"):
        next(iter(Analysis([stream], len(DATA) - 1, Guess())))


def check_against_zlib(stream, guess):
    """Analysis accepts just what zlib accepts."""
    decoder = zlib.decompressobj(-15)
    with suppress(zlib.error):
        decoder.decompress(stream)
    if decoder.eof:
        round_trip(stream[: len(stream) - len(decoder.unused_data)], guess)
    else:
        with pytest.raises(ValueError):
            list(Analysis([stream], 1 << 40, guess))


def test_damaged_and_cut_streams():
    rng = random.Random(0)
    guess = Guess()
    streams = [by_zlib(DATA[:700]), with_flushes(DATA[:700], rng), *(odd_stream(rng) for _ in range(8))]
    for size in range(len(streams[0])):
        check_against_zlib(streams[0][:size], guess)
    for _ in range(1000):
        check_against_zlib(mutated(rng.choice(streams), rng), guess)


def test_damaged_hints_raise_value_errors_at_worst():
    rng = random.Random(0)
    for _ in range(20):
        stream = odd_stream(rng)
        plain = zlib.decompress(stream, -15)
        hints = round_trip(stream)
        for _ in range(50):
            with suppress(ValueError):
                list(deflate([plain], mutated(hints, rng)))
            with suppress(ValueError):
                list(deflate([mutated(plain, rng)], hints))


def test_without_hints_the_stream_is_as_small_as_zlib_makes_it():
    for data in (b"", b"a", DATA, random.Random(0).randbytes(100_000)):
        stream = b"".join(deflate([data]))
        assert zlib.decompress(stream, -15) == data
        assert len(stream) <= 1.03 * len(by_zlib(data))


def test_the_predictions_are_frozen():
    digest = hashlib.sha256()
    data = b"".join(
        hashlib.sha256(b"%d" % (index**2 % 1009)).digest()[: 1 + index % 23] * (1 + index % 7 // 5 * 9)
        for index in range(2000)
    )
    for hints in [b"", *(bytes([preset + memory]) for preset in range(len(PRESETS)) for memory in (0, 128))]:
        digest.update(b"".join(deflate([data], hints)))
    assert digest.hexdigest()[:16] == "74769dca264a8e7e"


@pytest.mark.parametrize("preset", range(len(PRESETS)), ids=list(PRESETS))
def test_the_reference_predicts_alike(preset):
    plain = sample(1200 if preset >= 37 else 4000, preset)
    hints = bytes([preset + 64 * (preset % 4)])
    assert reference.deflate(plain, hints) == b"".join(deflate([plain], hints))


def test_the_reference_reads_corrections():
    rng = random.Random(0)
    streams = [odd_stream(rng) for _ in range(8)]
    streams += [with_flushes(DATA[:3000], rng) for _ in range(3)]
    streams += [by_zlib(DATA[:3000], window=9), by_libdeflate(DATA[:45000], 6), by_libdeflate(DATA[:14000], 10)]
    streams.append(bytes(imagecodecs.zopfli_encode(DATA[:3000], numiterations=1))[2:-4])
    for stream in streams:
        assert reference.deflate(zlib.decompress(stream, -15), round_trip(stream)) == stream

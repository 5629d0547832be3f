"""JPEG streams are transcoded and come back exactly, from the kernels and from the reference decoder."""

import hashlib
import io
import runpy
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from rasters import scene, write

from terrafold.backend.jpeg import frames, skeleton
from terrafold.backend.jpeg.decoder import decode
from terrafold.backend.jpeg.encoder import Stream, encode
from terrafold.backend.jpeg.huffman import optimal_table
from terrafold.backend.jpeg.segments import DHT, SOS, segments

REFERENCE = runpy.run_path(str(Path(__file__).parents[2] / "reference" / "tfold_jpeg.py"))
FROZEN = (
    "636010f97fe3ff0306012f374f370690b7188190e1368323032fd0535c1cbcdc5cdc7c7cbcfcc20aa2c24242c2ea3272e20a7a9a86067a9a"
    "ba3ac6565e76c6666ee63aba0ee18e6e3e7e41c141467651895101095e8141fe403318f9f8f8840585d54445d5fc4d754dfd49060718f839"
    "184418449819951898041999051919c10e641460023a1688056f3170313302e5980519ec8111c2f4ff26000d32a7d41a61978572cb93e156"
    "c1ccfd742b8607f6d929dbb154d05f845916cac19e2108dbef0c131b228f4e1e44fc38d95d068c3f07aa423777b3e1e0ab89b11504d427f7"
    "5f527633d69e3b382bba61f9fc00387c1b3ada720ecad6f513536480b0040cf2c36d4d98e91df708ae0a5e1adb90b35e3f5f9bec5b9ff3b0"
    "29707abb602c9b7ffd9f148a020215c8"
)
PILLOW = {
    "baseline": {},
    "optimised": {"optimize": True, "subsampling": 1},
    "finest": {"quality": 100, "subsampling": 0},
    "progressive": {"progressive": True, "quality": 92},
    "restarts": {"restart_marker_blocks": 1},
    "progressive restarts": {"progressive": True, "restart_marker_rows": 1},
    "grey": {"mode": "L", "progressive": True},
    "four components": {"mode": "CMYK"},
    "long steps": {"qtables": [[300] * 64]},
}


def pixels(height=41, width=53):
    return np.ascontiguousarray(scene("uint8", bands=3, height=height, width=width).transpose(1, 2, 0))


def saved(image, mode="RGB", **options):
    Image.fromarray(image).convert(mode).save(buffer := io.BytesIO(), "JPEG", **options)
    return buffer.getvalue()


def encoded(data):
    return encode(data, [Stream(segments(data), b"")])


def kinds(stored, size):
    return [item.kind for item in skeleton.unpack_skeleton(stored, size)[0]]


def assert_comes_back(data, stored=None):
    stored = stored or encoded(data)
    assert decode(stored, len(data)) == data
    assert REFERENCE["jpeg_block"](stored, len(data)) == data
    return kinds(stored, len(data))


def damaged(data, random):
    result = bytearray(data)
    for _ in range(random.integers(1, 4)):
        place = random.integers(len(result))
        result[place] = random.choice([0, 1, 255, random.integers(256), result[place] ^ 1 << random.integers(8)])
    return bytes(result)


def fuzz(data, random):
    """Damages the stream, the stored bytes and the skeleton in turn. Only ValueError may be raised."""
    with suppress(ValueError):
        source = damaged(data, random)
        decode(encoded(source), len(source))
    stored = encoded(data)
    with suppress(ValueError):
        assert len(decode(damaged(stored, random), len(data))) == len(data)
    found, coded = skeleton.unpack_skeleton(stored, len(data))
    items = list(found)
    place = random.integers(len(items))
    changed = damaged(bytes([items[place].kind]) + items[place].payload, random)
    items[place] = skeleton.Item(changed[0], changed[1:])
    with suppress(ValueError):
        assert len(decode(skeleton.pack_skeleton(items) + coded, len(data))) == len(data)


@pytest.mark.parametrize("name", PILLOW)
def test_pillows_files_come_back(name):
    found = assert_comes_back(saved(pixels(), **PILLOW[name]))
    assert (DHT in found) != (name == "optimised" or "progressive" in PILLOW[name])


def test_twelve_bits_come_back():
    noise = np.random.default_rng(0).integers(0, 4096, (24, 24), np.uint16)
    assert_comes_back(bytes(imagecodecs.jpeg8_encode(noise, 100, bitspersample=12)))


@pytest.mark.skipif(not shutil.which("cjpeg"), reason="needs libjpeg's cjpeg")
@pytest.mark.parametrize("sampling", ["4x1,1x1,2x1", "1x1,2x2,1x2", "3x2,1x1,1x2"])
@pytest.mark.parametrize("script", ["0 1 2;", "0; 1; 2;", "2; 0 1;"])
def test_any_sampling_and_interleaving_comes_back(tmp_path, sampling, script):
    Image.fromarray(pixels()).save(tmp_path / "a.ppm")
    (tmp_path / "scans").write_text(script)
    command = ["cjpeg", "-sample", sampling, "-scans", "scans", "-restart", "5B", "-optimize", "a.ppm"]
    assert_comes_back(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)


@pytest.mark.parametrize("layout", [{"tiled": True, "blockxsize": 32, "blockysize": 32}, {"blockysize": 16}])
def test_gdals_own_tables_in_each_chunk_are_not_stored(tmp_path, layout):
    path = write(tmp_path / "a.tif", pixels().transpose(2, 0, 1), compress="jpeg", photometric="ycbcr", **layout)
    data = path.read_bytes()
    with tifffile.TiffFile(path) as file:
        streams = [Stream(segments(data, offset), file.pages[0].jpegtables) for offset in file.pages[0].dataoffsets]
    found = assert_comes_back(data, encode(data, streams))
    assert found.count(SOS) == len(streams) and DHT not in found


def test_padding_with_zeros_comes_back():
    data = saved(np.full((8, 8, 3), 128, np.uint8), "L")
    assert data.endswith(b"\x2b\xff\xd9")
    assert skeleton.ZERO_PADDED_SCAN in assert_comes_back(data[:-3] + b"\x28\xff\xd9")


def test_long_runs_of_blocks_and_of_correction_bits_are_cut_as_libjpeg_cuts_them():
    blank = saved(np.zeros((1536, 1536), np.uint8), "L", progressive=True)
    assert decode(encoded(blank), len(blank)) == blank
    block = np.random.default_rng(0).integers(0, 256, (8, 8), np.uint8)
    assert_comes_back(saved(np.tile(block, (6, 6)), "L", progressive=True, quality=100))


@pytest.mark.parametrize("is_by_frequency", [False, True])
def test_optimal_codes_are_limited_to_sixteen_bits(is_by_frequency):
    frequencies = np.zeros(256, np.int64)
    frequencies[:60] = 1 << np.arange(60) // 2
    expected = REFERENCE["optimal_huffman_table"](dict(enumerate(frequencies[:60].tolist())), is_by_frequency)
    assert optimal_table(frequencies, is_by_frequency) == expected and sum(expected[:16]) == 60


def test_a_stream_of_another_kind_stays_as_it_is_among_the_others():
    good = saved(pixels())
    arithmetic = good.replace(b"\xff\xc0", b"\xff\xc9")
    with pytest.raises(ValueError, match="none of"):
        encoded(arithmetic)
    data = good + arithmetic + good
    streams = [Stream(segments(data, number * len(good)), b"") for number in range(3)]
    assert assert_comes_back(data, encode(data, streams)).count(SOS) == 2


def test_a_frame_beyond_the_limits_is_refused_at_once():
    header = bytes.fromhex("08ffffffff01011100")
    with pytest.raises(ValueError, match="too large"):
        decode(skeleton.pack_skeleton([skeleton.Item(frames.PROGRESSIVE, header)]), 1 << 28)


@pytest.mark.parametrize("name", PILLOW)
def test_damage_raises_only_value_error(name):
    random = np.random.default_rng(0)
    data = saved(pixels(), **PILLOW[name])
    for _ in range(10):
        fuzz(data, random)


def test_the_format_is_frozen():
    assert hashlib.sha256(decode(bytes.fromhex(FROZEN), 442)).hexdigest()[:16] == "d3eeb9ae22eb41c3"


def test_other_blocks_need_no_numba():
    code = (
        "import sys, terrafold.backend.archive.blocks, terrafold.backend.jpeg.segments; print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"

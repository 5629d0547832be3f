"""JPEG is transcoded, and PNG is taken apart. Whatever lies in their segments and chunks comes back."""

import io
import struct
import zlib

import numpy as np
import pytest
import rasterio
from originals import is_coded, trip
from PIL import Image
from rasters import read, scene, write

import terrafold


def picture(side=400, bands=3):
    return scene("uint8", bands=bands, height=side, width=side)


def jpeg(image, **options):
    Image.fromarray(image.transpose(1, 2, 0).squeeze()).save(buffer := io.BytesIO(), "JPEG", **options)
    return buffer.getvalue()


def segment(marker, data):
    return bytes([0xFF, marker]) + (len(data) + 2).to_bytes(2, "big") + data


@pytest.mark.parametrize("options", [{}, {"lossless": True}, {"max_error": 2}, {"ratio": 4}])
def test_a_jpeg_is_transcoded_and_opens_as_a_raster(tmp_path, options):
    (source := tmp_path / "a.jpg").write_bytes(jpeg(picture(600), quality=92))
    done = trip(source, **options)
    assert done.verdict.kind == "identical" and done.result.bytes < 0.85 * source.stat().st_size
    with terrafold.open_archive(done.archive) as archive:
        assert np.array_equal(archive.read(), read(source))
        assert np.array_equal(archive.read(window=(500, 490, 60, 70)), read(source)[:, 490:560, 500:560])
        assert archive.read(level=2).shape == (3, 150, 150)
    with terrafold.open_rasterio(done.archive) as dataset:
        assert np.array_equal(dataset.read(), read(source))


@pytest.mark.parametrize("tiling", [{"tiled": True, "blockxsize": 64, "blockysize": 64}, {"blockysize": 16}])
def test_jpeg_within_a_tiff_is_transcoded_with_its_mask(tmp_path, tiling):
    source = write(tmp_path / "a.tif", picture(600), compress="jpeg", photometric="ycbcr", jpeg_quality=90, **tiling)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open(source, "r+") as dataset:
        dataset.write_mask(np.tri(600, dtype=bool))
    done = trip(source)
    assert done.verdict.kind == "identical" and done.result.bytes < 0.85 * source.stat().st_size
    terrafold.decompress(done.archive, tmp_path / "plain.tif")
    assert np.array_equal(read(tmp_path / "plain.tif", masked=True).filled(0), read(source, masked=True).filled(0))
    lossy = trip(source, ratio=60)
    with terrafold.open_archive(lossy.archive) as archive:
        assert lossy.verdict.kind == "lossy" and np.array_equal(read(lossy.back), archive.read().data)


def test_a_drones_thermal_counts_come_back(tmp_path):
    counts = (scene(bands=1, height=256, width=320)[0] + 12000).astype("<u2").tobytes()
    segments = b"".join(segment(0xE3, counts[start : start + 65532]) for start in range(0, len(counts), 65532))
    data = jpeg(picture(256))
    (source := tmp_path / "thermal.jpg").write_bytes(data[:20] + segments + data[20:])
    assert trip(source, lossless=True).verdict.kind == trip(source).verdict.kind == "identical"
    assert segments in trip(source, psnr=22).back.read_bytes()


@pytest.mark.parametrize("seed", range(4))
def test_bytes_hidden_in_a_jpeg_come_back(tmp_path, seed):
    random = np.random.default_rng(seed)
    first, late, tail = (random.bytes(int(random.integers(9, 400))) for _ in range(3))
    data = jpeg(picture(bands=1 + 2 * (seed % 2)), quality=95, progressive=seed > 1)
    scan = data.rindex(b"\xff\xda")
    hidden = [segment(0xE1 + seed, first), segment(0xFE, late)]
    (source := tmp_path / "a.jpg").write_bytes(data[:2] + hidden[0] + data[2:scan] + hidden[1] + data[scan:] + tail)
    assert trip(source, lossless=True).verdict.kind == "identical"
    done = trip(source, psnr=28)
    back = done.back.read_bytes()
    assert done.verdict.kind == "lossy" and all(own in back for own in hidden) and back.endswith(tail)
    with Image.open(done.back) as image, terrafold.open_archive(done.archive) as archive:
        assert np.abs(np.atleast_3d(image).transpose(2, 0, 1) - archive.read().astype(int)).max() <= 5


def test_a_lossy_jpegs_preview_is_still_found(tmp_path):
    images = [Image.fromarray(picture(side).transpose(1, 2, 0)) for side in (400, 64)]
    images[0].save(source := tmp_path / "a.jpg", "MPO", save_all=True, append_images=images[1:], quality=95)
    done = trip(source, psnr=28)
    with Image.open(source) as one, Image.open(done.back) as two:
        one.seek(1), two.seek(1)
        assert done.verdict.kind == "lossy" and np.array_equal(one, two)


def chunk(name, data):
    return struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L", "P", "I;16"])
def test_a_png_is_identical(tmp_path, mode):
    image = Image.fromarray(picture(200).transpose(1, 2, 0))
    image = Image.fromarray(scene(bands=1, height=200, width=200)[0]) if mode == "I;16" else image
    image.convert(mode, dither=Image.Dither.NONE).save(source := tmp_path / "a.png")
    done = trip(source, lossless=True)
    assert done.verdict.kind == "identical" and (is_coded(done.archive) or mode == "P")


def test_an_interlaced_png_is_identical(tmp_path):
    pixels = picture(101).transpose(1, 2, 0)
    steps = ((0, 0, 8, 8), (0, 4, 8, 8), (4, 0, 8, 4), (0, 2, 4, 4), (2, 0, 4, 2), (0, 1, 2, 2), (1, 0, 2, 1))
    rows = b"".join(b"\0" + row.tobytes() for y, x, down, across in steps for row in pixels[y::down, x::across])
    head = chunk(b"IHDR", struct.pack(">IIBBBBB", 101, 101, 8, 2, 0, 0, 1))
    (source := tmp_path / "a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n" + head + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
    )
    done = trip(source, lossless=True)
    assert done.verdict.kind == "identical" and is_coded(done.archive)
    assert trip(source, max_error=3).verdict.kind == "lossy"


@pytest.mark.parametrize("seed", range(3))
def test_bytes_hidden_in_a_png_come_back(tmp_path, seed):
    random = np.random.default_rng(seed)
    early, late, tail = (random.bytes(int(random.integers(9, 400))) for _ in range(3))
    data = write(tmp_path / "plain.png", picture(150), driver="PNG", photometric=None).read_bytes()
    hidden = [chunk(b"prVt", early), chunk(b"laTe", late)]
    (source := tmp_path / "a.png").write_bytes(data[:33] + hidden[0] + data[33:-12] + hidden[1] + data[-12:] + tail)
    assert trip(source, lossless=True).verdict.kind == "identical"
    done = trip(source, psnr=30)
    back = done.back.read_bytes()
    assert done.verdict.kind == "lossy" and all(own in back for own in hidden) and back.endswith(tail)
    with Image.open(done.back) as image, terrafold.open_archive(done.archive) as archive:
        assert np.array_equal(np.asarray(image).transpose(2, 0, 1), archive.read())

"""A TIFF comes back with every byte: as GDAL, tifffile and Pillow write it, and with whatever is hidden in it."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
from originals import digests, is_coded, trip
from PIL import Image, TiffImagePlugin
from rasterio.enums import Resampling
from rasters import read, scene, write

import terrafold

SHAPE = {"height": 150, "width": 170}
TILES = {"tiled": True, "blockxsize": 64, "blockysize": 48}


def assert_identical(source):
    done = trip(source, lossless=True)
    assert done.verdict.kind == "identical" and is_coded(done.archive)
    assert done.back.stat().st_mtime_ns == source.stat().st_mtime_ns
    return done


def assert_lossy(source, **options):
    """An independent reader finds the archive's values in the same kind of file."""
    done = trip(source, **options or {"psnr": 35})
    assert done.verdict.kind == "lossy"
    with terrafold.open_archive(done.archive) as archive:
        assert np.array_equal(read(done.back), archive.read().data, equal_nan=True)
    return done


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("uint16", {}),
        ("int16", {"endianness": "big", "compress": "lzw", "predictor": 2, "interleave": "band"}),
        ("uint8", {"compress": "packbits"}),
        ("uint16", {"compress": "deflate", "predictor": 2, "bigtiff": "yes", **TILES}),
        ("float32", {"compress": "deflate", "predictor": 3, "zlevel": 9, "nodata": -9999, **TILES}),
        ("float64", {"compress": "lzw", "predictor": 3, "endianness": "big"}),
        ("uint16", {"nbits": 14}),
    ],
)
def test_what_gdal_writes_is_identical_and_takes_new_samples(tmp_path, dtype, options):
    source = write(tmp_path / "a.tif", scene(dtype, **SHAPE), **options)
    assert_identical(source)
    back = assert_lossy(source).back
    with tifffile.TiffFile(source) as one, tifffile.TiffFile(back) as two:
        assert (one.pages[0].compression, one.pages[0].chunks) == (two.pages[0].compression, two.pages[0].chunks)


@pytest.mark.parametrize("compression", [None, "lzw", "packbits", "zlib"])
@pytest.mark.parametrize("options", [{}, {"tile": (64, 64), "byteorder": ">"}])
def test_what_tifffile_writes_is_identical(tmp_path, compression, options):
    image = scene(**SHAPE).transpose(1, 2, 0) // 8
    tifffile.imwrite(tmp_path / "a.tif", image, photometric="rgb", compression=compression, **options)
    assert_identical(tmp_path / "a.tif")


@pytest.mark.parametrize("compression", [None, "tiff_lzw", "packbits", "tiff_adobe_deflate"])
def test_what_pillow_writes_is_identical(tmp_path, compression):
    Image.fromarray(scene("uint8", **SHAPE).transpose(1, 2, 0) // 4).save(tmp_path / "a.tif", compression=compression)
    assert_identical(tmp_path / "a.tif")


@pytest.mark.parametrize("compress", ["zstd", "lzma", "lerc", "lerc_deflate", "lerc_zstd"])
def test_what_only_a_library_encodes_is_equivalent(tmp_path, compress):
    source = write(tmp_path / "a.tif", scene(**SHAPE), compress=compress, **TILES)
    done = trip(source, lossless=True)
    assert done.verdict.kind == "equivalent" and np.array_equal(read(done.back), read(source))
    assert_lossy(source)


def test_hints_that_cost_too_much_are_given_up(tmp_path):

    image = scene("uint8", bands=1, **SHAPE)[0] // 40
    strips = [imagecodecs.zopfli_encode(image[top : top + 50].tobytes()) for top in (0, 50, 100)]
    file_map = {"shape": image.shape, "dtype": "uint8", "rowsperstrip": 50, "compression": "zlib"}
    tifffile.imwrite(tmp_path / "a.tif", iter(strips), **file_map)
    done = trip(tmp_path / "a.tif", lossless=True)
    assert done.verdict.kind == "equivalent" and np.array_equal(tifffile.imread(done.back), image)


@pytest.mark.parametrize("method", ["nearest", "average", "cubic", "bilinear"])
def test_overviews_cost_little_and_follow_lossy_samples(tmp_path, method):
    plain = write(tmp_path / "plain.tif", scene(height=300, width=301), nodata=0)
    rasterio.shutil.copy(plain, source := tmp_path / "cog.tif", driver="COG", blocksize=128, resampling=method)
    assert assert_identical(source).result.bytes < 1.04 * trip(plain, lossless=True).result.bytes
    done = assert_lossy(source, ratio=10)
    assert done.result.target_met
    with rasterio.open(done.back) as dataset:
        assert dataset.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    small = [read(path, out_shape=(3, 150, 150)).astype(float) for path in (source, done.back)]
    assert 0 < np.abs(small[0] - small[1]).max() <= 1.5 * done.result.max_error


def test_masks_and_external_overviews_come_back(tmp_path):
    source = write(tmp_path / "a.tif", scene("uint8", **SHAPE))
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False, TIFF_USE_OVR=True), rasterio.open(source, "r+") as dataset:
        dataset.write_mask(scene(**SHAPE)[0] > 3000)
        dataset.build_overviews([2, 4], Resampling.average)
    done = assert_identical(source)
    for ending in (".msk", ".ovr"):
        assert digests(done.back.with_name(f"a.tif{ending}")) == digests(tmp_path / f"a.tif{ending}")


def hiding(path, random):
    """A TIFF with random bytes in every place that may hold some. Returns them."""
    secrets = {name: random.bytes(int(random.integers(20, 300))) for name in ("tag", "gap", "after", "tail")}
    image = scene(bands=1, height=100, width=100, seed=int(random.integers(9)))[0]
    padded = np.zeros((128, 128), "<u2")
    padded[:100, :100] = image
    padded[110, :20] = np.frombuffer(secrets.setdefault("padding", random.bytes(40)), "<u2")
    overview = np.frombuffer(secrets.setdefault("overview", random.bytes(200)), "<u2").reshape(10, 10)
    with tifffile.TiffWriter(path) as writer:
        tags = [(65000, 7, len(secrets["tag"]), secrets["tag"], False)]
        writer.write(
            iter([padded.tobytes() + secrets["after"]]),
            shape=(100, 100),
            dtype="<u2",
            tile=(128, 128),
            compression="zlib",
            extratags=tags,
        )
        writer.write(overview, subfiletype=1)
    with tifffile.TiffFile(path) as file:
        offset, length = (file.pages[0].tags[name] for name in ("TileOffsets", "TileByteCounts"))

    tile = zlib.compress(padded.tobytes()) + secrets["after"]
    data = bytearray(path.read_bytes() + secrets["gap"])
    struct.pack_into("<I", data, offset.valueoffset, len(data))
    struct.pack_into("<H" if length.dtype == 3 else "<I", data, length.valueoffset, len(tile))
    start = offset.value[0]
    data[start : start + length.value[0]] = bytes(length.value[0])
    path.write_bytes(data + tile + secrets["tail"])
    return secrets


@pytest.mark.parametrize("seed", range(4))
def test_hidden_bytes_come_back_under_every_target(tmp_path, seed):

    secrets = hiding(source := tmp_path / "a.tif", np.random.default_rng(seed))
    assert_identical(source)
    back = assert_lossy(source).back
    data = back.read_bytes()
    with tifffile.TiffFile(back) as file:
        page = file.pages[0]
        assert page.tags[65000].value == secrets["tag"] and file.pages[1].asarray().tobytes() == secrets["overview"]
        tile = data[page.dataoffsets[0] :][: page.databytecounts[0]]
    assert secrets["gap"] in data and data.endswith(secrets["tail"]) and tile.endswith(secrets["after"])
    assert secrets["padding"] in zlib.decompressobj().decompress(tile)


def test_chunks_that_outgrow_their_place_and_their_table_go_to_the_end(tmp_path):
    """Whole numbers as floats deflate well, and lossy ones do not."""
    image = np.round(scene("float32", bands=1, height=150, width=200)[0] / 20)
    Image.fromarray(image).save(source := tmp_path / "a.tif", compression="tiff_adobe_deflate", strip_size=1 << 20)
    with tifffile.TiffFile(source) as file:
        entry = file.pages[0].tags["StripByteCounts"]
    data = bytearray(source.read_bytes())
    struct.pack_into("<H", data, entry.offset + 2, 3)
    source.write_bytes(data + b"a trailer")
    back = assert_lossy(source).back
    assert back.stat().st_size > 70000 and back.read_bytes().endswith(b"a trailer")
    assert tifffile.imread(back).shape == image.shape


def test_a_cameras_black_level_comes_back_from_a_frame_and_a_flight(tmp_path):
    (flight := tmp_path / "flight").mkdir()
    tags = TiffImagePlugin.ImageFileDirectory_v2()
    tags.tagtype.update({50713: 3, 50714: 3})
    tags.update({271: "A maker", 272: "A camera", 50713: (2, 2), 50714: (4801, 4802, 4803, 4804)})
    for number, plane in enumerate(scene(**SHAPE), 1):
        Image.fromarray(plane + 4800).save(flight / f"IMG_0001_{number}.tif", tiffinfo=tags)
    whole = trip(flight, lossless=True)
    assert whole.verdict.kind == "identical" and whole.result.datasets
    for done in (trip(flight), trip(flight / "IMG_0001_2.tif")):
        with Image.open(done.back / "IMG_0001_2.tif" if done.back.is_dir() else done.back) as frame:
            assert done.verdict.kind == "lossy" and frame.tag_v2[50714] == (4801, 4802, 4803, 4804)


def test_pages_are_datasets_of_one_file(tmp_path):
    with tifffile.TiffWriter(source := tmp_path / "a.tif") as writer:
        for seed in range(3):
            writer.write(scene(bands=1, height=100 + seed, width=90, seed=seed)[0], compression="lzw")
    assert len(assert_identical(source).result.datasets) == 3
    done = trip(source, max_error=9)
    for page in range(3):
        pair = [tifffile.imread(path, key=page).astype(int) for path in (source, done.back)]
        assert np.abs(pair[0] - pair[1]).max() == 9


def test_colours_that_gdal_converts_get_keep_from_both_commands(tmp_path):
    Image.fromarray(scene("uint8", bands=4, **SHAPE).transpose(1, 2, 0), "CMYK").save(source := tmp_path / "a.tif")
    done = trip(source)
    assert done.verdict.kind == "keep" and "no samples were found" in done.result.not_held[0]
    with pytest.raises(terrafold.OptionError, match="does not hold"):
        terrafold.decompress(done.archive, tmp_path / "back.tif", original=True)

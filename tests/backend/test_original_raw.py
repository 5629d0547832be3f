"""Uncompressed formats, whose samples are found by searching, and Erdas."""

import io
import time

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from originals import is_coded, trip
from PIL import Image
from rasters import SHARED, needs_shared, psnr, read, scene, write

from terrafold.backend.originals.explaining import explain
from terrafold.backend.originals.file_map import Fidelity
from terrafold.backend.originals.planes import view_of
from terrafold.backend.originals.source_file import SourceFile
from terrafold.backend.raster.source import Source

SIDES = {"height": 150, "width": 131}
FORMATS = {  # the driver, the type, the bands and the creation options
    "a.bsq": ("ENVI", "uint16", 3, {"interleave": "bsq"}),
    "a.bil": ("EHdr", "int16", 3, {}),
    "a.bip": ("ENVI", "complex64", 2, {"interleave": "bip"}),
    "a.img": ("HFA", "uint16", 3, {}),
    "a.ntf": ("NITF", "uint16", 3, {"blocksize": 64}),
    "a.cub": ("ISIS3", "int16", 2, {"tiled": "yes", "blockxsize": 64, "blockysize": 32}),
    "a.xml": ("PDS4", "float32", 2, {"interleave": "bil"}),
    "a.bmp": ("BMP", "uint8", 3, {}),
    "a.rst": ("RST", "uint8", 3, {}),
    "a.sdat": ("SAGA", "float32", 1, {}),
    "a.grd": ("GS7BG", "float64", 1, {}),
    "a.map": ("PCRaster", "float32", 1, {"pcraster_valuescale": "VS_SCALAR"}),
    "a.bt": ("BT", "int16", 1, {}),
    "a.gsb": ("NTv2", "float32", 4, {}),
}


def convert(path, image, driver, nodata=None, **options):
    """The raster covers one whole degree, as DTED and HGT need."""
    down, across = (1 / (side - 1) for side in image.shape[1:])
    transform = rasterio.Affine(across, 0, 10 - across / 2, 0, -down, 46 + down / 2)
    plain = write(path.with_name("plain.tif"), image, crs="EPSG:4326", transform=transform, nodata=nodata)
    rasterio.shutil.copy(plain, path, driver=driver, **options)
    plain.unlink()
    return path


def explained(source, path=None):
    """What is found in one file of a source."""
    raster = Source(str(source))
    with SourceFile(path or source, source, {"": view_of(raster, True)}) as file:
        explanation = explain(file, Fidelity.IDENTICAL, io.BytesIO(), 1, lambda *_: None)
    raster.close()
    return explanation


def sample_bytes(explanation):
    return sum(length for _, length, _ in explanation.file_map.extents)


def behind_vrt(folder, image, bands):
    """`bands` has the file and the offsets of image, pixel and line for each."""
    entries = "".join(
        f'<VRTRasterBand dataType="UInt16" band="{number}" subClass="VRTRawRasterBand">'
        f'<SourceFilename relativeToVRT="1">{name}</SourceFilename><ImageOffset>{start}</ImageOffset>'
        f"<PixelOffset>{pixel}</PixelOffset><LineOffset>{line}</LineOffset><ByteOrder>MSB</ByteOrder></VRTRasterBand>"
        for number, (name, start, pixel, line) in enumerate(bands, 1)
    )
    path = folder / "a.vrt"
    path.write_text(f'<VRTDataset rasterXSize="{image.shape[2]}" rasterYSize="{image.shape[1]}">{entries}</VRTDataset>')
    assert np.array_equal(read(path), image)
    return path


@pytest.mark.parametrize("name", FORMATS)
def test_every_sample_is_found_and_leaves_no_patches(tmp_path, name):
    driver, kind, bands, options = FORMATS[name]
    image = scene(kind, bands=bands, **SIDES)
    source = convert(tmp_path / name, image, driver, **options)
    found = explained(source, source.with_suffix(".img") if driver == "PDS4" else source)
    assert found.file_map.identical
    assert sample_bytes(found) >= image.nbytes
    assert len(found.file_map.extents) <= bands and found.records[:, 1].max() < 4


@pytest.mark.parametrize("name", ["a.bil", "a.ntf", "a.map"])
def test_the_file_comes_back(tmp_path, name):
    driver, kind, bands, options = FORMATS[name]
    image = scene(kind, bands=bands, **SIDES)
    nodata = -9999 if driver == "PCRaster" else None
    image[:, :30, :50] = nodata or 0
    source = convert(tmp_path / name, image, driver, nodata, **options)
    exact = trip(source, lossless=True)
    assert exact.verdict.kind == "identical" and is_coded(exact.archive)
    lossy = trip(source, max_error=4)
    assert lossy.verdict.kind == "lossy" and lossy.back.stat().st_size == source.stat().st_size
    assert 0 < np.abs(read(lossy.back).astype(float) - read(source)).max() <= 4


def test_another_library_reads_a_bitmap_with_its_fourth_byte(tmp_path):
    pixels = scene("uint8", bands=4, **SIDES).transpose(1, 2, 0)
    Image.fromarray(pixels).save(tmp_path / "a.bmp")
    back = trip(tmp_path / "a.bmp", max_error=3).back
    assert 0 < np.abs(np.asarray(Image.open(back))[..., :3].astype(int) - pixels[..., :3]).max() <= 3
    assert back.read_bytes()[57::4] == pixels[::-1, :, 3].tobytes()


def test_dted_gets_new_checksums_and_keeps_its_negative_heights(tmp_path):
    image = scene("int16", bands=1, height=121, width=121)
    source = convert(tmp_path / "a.dt0", image, "DTED")
    assert trip(source, lossless=True).verdict.kind == "identical"
    back = trip(source, max_error=9).back
    with rasterio.Env(DTED_VERIFY_CHECKSUM="YES"):
        assert 0 < np.abs(read(back) - image).max() <= 9


@pytest.mark.parametrize(("mode", "axes"), [("B", "ijbyx"), ("S", "bijyx"), ("P", "ijyxb"), ("R", "ijybx")])
def test_each_mode_of_nitf(tmp_path, mode, axes):
    image = scene(bands=3, height=128, width=192)
    source = convert(tmp_path / "a.ntf", image, "NITF", blocksize=64)
    header = source.read_bytes()[: -image.nbytes].replace(b"0B00030002", f"0{mode}00030002".encode())
    blocks = np.einsum(f"biyjx->{axes}", image.reshape(3, 2, 64, 3, 64))
    source.write_bytes(header + blocks.astype(">u2").tobytes())
    assert np.array_equal(read(source), image)
    assert sample_bytes(explained(source)) == image.nbytes


@pytest.mark.parametrize("is_beside", [False, True])
def test_the_overviews_of_erdas_follow_from_the_samples(tmp_path, is_beside):
    source = convert(tmp_path / "a.img", scene(bands=2, height=200, width=200), "HFA")
    with rasterio.Env(HFA_USE_RRD=is_beside), rasterio.open(source, "r+") as dataset:
        dataset.build_overviews([2, 4], rasterio.enums.Resampling.average)
    assert len(explained(source, source.with_suffix(".rrd") if is_beside else source).file_map.layers) == 2
    assert trip(source, lossless=True).verdict.kind == "identical"
    back = trip(source, max_error=9).back
    assert psnr(read(source, out_shape=(2, 100, 100)), read(back, out_shape=(2, 100, 100))) > 50


@pytest.mark.parametrize("kind", ["int8", "int16", "float32"])
def test_run_lengths_of_erdas_come_back_with_the_bytes_around_them(tmp_path, kind):
    secrets = [np.random.default_rng(seed).bytes(60) for seed in range(2)]
    image = scene(kind, bands=2, **SIDES)
    image[:, :40] = 5
    source = convert(tmp_path / "a.img", image, "HFA", compressed="yes")
    with rasterio.open(source, "r+") as dataset:
        dataset.update_tags(secret=secrets[0].hex())
    source.write_bytes(source.read_bytes() + secrets[1])
    exact = trip(source, lossless=True)
    assert exact.verdict.kind == "identical" and is_coded(exact.archive)
    back = trip(source, max_error=4).back
    assert 0 < np.abs(read(back).astype(float) - image).max() <= 4
    assert secrets[0].hex().encode() in back.read_bytes() and secrets[1] in back.read_bytes()
    assert back.stat().st_size < 1.2 * source.stat().st_size


def test_the_overviews_of_other_formats_are_searched_for(tmp_path):
    source = convert(tmp_path / "a.pix", scene(bands=2, height=200, width=200), "PCIDSK")
    with rasterio.open(source, "r+") as dataset:
        dataset.build_overviews([2])
    file_map = explained(source).file_map
    assert file_map.format == "raw" and {array.layer for array in file_map.arrays} == {0, 1}


def test_equal_bands_in_files_of_their_own_are_told_apart(tmp_path):
    image = scene(bands=2, **SIDES)[[0, 0, 1]]
    for number, band in enumerate(image):
        (tmp_path / f"{number}.dat").write_bytes(bytes(number) + band.astype(">u2").tobytes())
    source = behind_vrt(tmp_path, image, [(f"{number}.dat", number, 2, 262) for number in range(3)])
    views = {"": view_of(Source(str(source)), True)}
    cache = {}
    for number in range(3):
        with SourceFile(tmp_path / f"{number}.dat", source, views, cache) as file:
            (array,) = explain(file, Fidelity.IDENTICAL, io.BytesIO(), 1, lambda *_: None).file_map.arrays
        assert array.band == number


@pytest.mark.parametrize("name", ["a.bsq", "a.bil", "a.bmp"])
def test_a_raster_that_is_mostly_empty_is_found_in_its_place(tmp_path, name):
    driver, kind, bands, options = FORMATS[name]
    image = np.zeros((bands, 300, 301), kind)
    image[1:, 110:200, 60:170] = scene(kind, bands=bands - 1, height=90, width=110)
    source = convert(tmp_path / name, image, driver, **options)
    source.write_bytes(source.read_bytes() + bytes(5000))
    lossy = trip(source, max_error=4)
    assert lossy.verdict.kind == "lossy" and np.abs(read(lossy.back).astype(int) - image).max() <= 4


def test_a_constant_raster(tmp_path):
    source = convert(tmp_path / "a.ntf", np.full((2, 100, 100), 7, "uint8"), "NITF")
    assert sample_bytes(explained(source)) == 20000
    assert trip(source).verdict.kind == "identical"


@pytest.mark.parametrize("seed", range(4))
def test_bytes_hidden_around_and_between_the_rows_come_back(tmp_path, seed):
    random = np.random.default_rng(seed)
    image = scene(bands=2, seed=seed, **SIDES)
    head, tail = random.integers(1, 3000, 2)
    stride = 262 + random.integers(1, 400 if seed % 3 == 2 else 20)
    steps = (150 * stride, stride) if seed % 2 else (stride, 2 * stride)
    content = random.integers(0, 256, head + 300 * stride + tail, np.uint8)
    is_sample = np.zeros(len(content), bool)
    np.ndarray((2, 150, 262), bool, is_sample, head, (*steps, 1))[:] = True
    np.ndarray(image.shape, ">u2", content, head, (*steps, 2))[:] = image
    (tmp_path / "a.dat").write_bytes(content)
    source = behind_vrt(tmp_path, image, [("a.dat", head + band * steps[0], 2, steps[1]) for band in range(2)])
    exact = trip(source, lossless=True)
    assert exact.verdict.kind == "identical" and is_coded(exact.archive)
    assert exact.back.with_name("a.dat").read_bytes() == content.tobytes()
    back = trip(source, max_error=9).back
    assert np.array_equal(np.fromfile(back.with_name("a.dat"), np.uint8)[~is_sample], content[~is_sample])
    assert 0 < np.abs(read(back).astype(int) - image).max() <= 9


def test_the_search_gives_up_on_a_file_without_the_samples(tmp_path):
    source = convert(tmp_path / "a.bsq", np.tile(scene(bands=40), (1, 4, 4)), "ENVI")
    (tmp_path / "other").write_bytes(np.random.default_rng(0).bytes(2 * source.stat().st_size))
    start = time.process_time()
    assert not explained(source, tmp_path / "other").file_map.arrays
    assert time.process_time() - start < 5


@needs_shared
@pytest.mark.parametrize("name", ["ang20170323t202244_rdn_7000-7010", "derived_envi.bip", "test_envi_class.envi"])
def test_real_files_are_all_samples(name):
    source = SHARED / "data" / "awkward" / name
    assert sample_bytes(explained(source)) == source.stat().st_size

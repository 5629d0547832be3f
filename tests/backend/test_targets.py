import numpy as np
import pytest
import rasterio
from rasters import SHARED, needs_shared, psnr, read, scene, write
from scipy import ndimage

import terrafold


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64"])
def test_psnr_lands_just_above_the_target(round_trip, dtype):
    image = scene(dtype)
    result, decoded = round_trip(image, psnr=38)
    assert decoded.dtype == image.dtype
    assert 38 <= psnr(image, decoded) <= 38.2
    assert result.psnr == pytest.approx(psnr(image, decoded))
    assert result.max_error == np.abs(image.astype(float) - decoded).max()


@pytest.mark.parametrize(("options", "bits"), [({}, 1.6), ({"ratio": 40}, 0.4), ({"bits": 2.5}, 2.5)])
def test_size_lands_just_below_the_target(round_trip, source, options, bits):
    result, decoded = round_trip(source, **options)
    assert 0.97 <= result.bytes / (bits * decoded.size / 8) <= 1
    assert result.target_met


@pytest.mark.parametrize("options", [{"ratio": 12}, {"psnr": 42}])
def test_targets_hold_over_many_unequal_tiles(round_trip, small_tiles, options):
    image = scene(bands=2, height=480, width=500)
    image[:, :200] = image[:, :200] // 30 + 4000
    result, decoded = round_trip(image, **options)
    assert 12 <= result.ratio <= 12 / 0.97 if "ratio" in options else 42 <= psnr(image, decoded) <= 42.2


@pytest.mark.parametrize("bands", [1, 13, 500, 530])
def test_any_number_of_bands(round_trip, bands):
    image = scene(bands=bands, height=40, width=33)
    assert 45 <= psnr(image, round_trip(image, psnr=45)[1]) <= 45.2


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 1), (3, 3), (1, 300), (257, 1), (65, 129)])
def test_any_size(round_trip, small_tiles, shape):
    image = scene(height=shape[0], width=shape[1])
    result, decoded = round_trip(image, psnr=40)
    assert np.array_equal(image, decoded) or psnr(image, decoded) >= 40
    assert result.target_met


@needs_shared
def test_a_target_within_the_jump_of_an_empty_subband_is_met(round_trip):
    image = read(SHARED / "data" / "test" / "dem_srtm_zion.tif")
    for bits in np.linspace(0.24, 0.27, 7):
        assert 0.97 * bits <= round_trip(image, bits=bits, effort="fast")[0].bits <= bits


def test_constant_bands_are_exact(round_trip):
    image = scene()
    image[1] = 777
    assert (round_trip(image)[1][1] == 777).all()
    result, decoded = round_trip(np.full((2, 50, 50), -3.25, "float32"))
    assert result.lossless and (decoded == -3.25).all()


def test_a_size_that_cannot_be_met_says_so_and_spares_the_pixels(round_trip):
    image = scene(height=6, width=6)
    result, decoded = round_trip(image, ratio=10)
    assert not result.target_met and "cannot be met" in result.notes[-1]
    assert np.array_equal(image, decoded)


def test_a_psnr_beyond_lossy_coding_is_lossless(round_trip):
    image = scene("float32")
    result, decoded = round_trip(image, psnr=200)
    assert np.array_equal(image, decoded) and "losslessly" in result.notes[0]


def test_a_band_that_the_shared_step_flattens_is_named(round_trip):
    image = scene("float32")
    image[2] = np.random.default_rng(0).random(image.shape[1:])
    assert "Band 3 is left with little detail" in round_trip(image, ratio=30, band_steps="same")[0].notes[0]


def test_smaller_than_jpeg_2000(round_trip, source, tmp_path):
    rasterio.shutil.copy(source, tmp_path / "peer.jp2", driver="JP2OpenJPEG", quality=6, resolutions=5)
    result, _ = round_trip(source, psnr=psnr(read(source), read(tmp_path / "peer.jp2")))
    assert result.bytes < 0.8 * (tmp_path / "peer.jp2").stat().st_size


def test_no_seams_and_no_fringe(round_trip, small_tiles):
    image = scene(height=256, width=256)
    rows, columns = np.indices(image.shape[1:])
    valid = rows + 0.4 * columns > 90
    _, decoded = round_trip(np.where(valid, image, 0), nodata=0, psnr=42)
    squares = ((image.astype(float) - decoded) ** 2).mean(0)
    seams = valid & (np.isin(rows % 64, (0, 63)) | np.isin(columns % 64, (0, 63)))
    fringe = valid & ndimage.binary_dilation(~valid, iterations=2)
    elsewhere = squares[valid & ~seams & ~fringe].mean()
    for edge in (seams, fringe):
        assert np.sqrt(squares[edge].mean() / elsewhere) == pytest.approx(1, abs=0.1)


def test_a_collar_costs_few_bits(round_trip):
    image = scene(height=256, width=256)
    half = round_trip(image[:, 128:], psnr=42)[0].bytes
    image[:, :128] = 65535
    assert round_trip(image, nodata=65535, psnr=42)[0].bytes < 1.1 * half


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ratio": 10, "psnr": 40}, "contradict"),
        ({"ratio": 0.5}, "at least 1"),
        ({"bits": float("nan")}, "bits must be"),
        ({"max_error": -1}, "at least 0"),
        ({"max_error": [1, 2]}, "has 3 bands"),
        ({"threads": 0}, "threads must be"),
        ({"roi_gain": 3}, "needs a region"),
        ({"quality": 3}, "no option 'quality'"),
        ({"device": "abacus"}, "not available"),
    ],
)
def test_bad_options_name_the_cause(tmp_path, options, cause):
    with pytest.raises(terrafold.OptionError, match=cause):
        terrafold.compress(write(tmp_path / "in.tif", scene()), tmp_path / "a.tfold", **options)
    assert [path.name for path in tmp_path.iterdir()] == ["in.tif"]

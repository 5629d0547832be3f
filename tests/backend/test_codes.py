"""Values that lossy coding must leave alone: digits of one number, runs of fill codes, and what fits losslessly."""

import numpy as np
import pytest
from rasters import landscape, scene, write
from scipy import ndimage

import terrafold
from terrafold.backend.encoder import targets

SHAPE = {"height": 128, "width": 144}


def said(result):
    return " ".join(result.notes)


def relief(sigma=3, height=128, width=144):
    """From 0 to 1."""
    ground = ndimage.gaussian_filter(landscape(1, height, width)[0], sigma)
    return (ground - ground.min()) / np.ptp(ground)


def digits(numbers, count, base=256, dtype="uint8"):
    whole = np.round(numbers).astype(np.int64)
    return np.stack([whole // base**place % base for place in reversed(range(count))]).astype(dtype)


def mapbox(metres):
    return digits((metres + 10000) * 10, 3)


def terrarium(metres):
    return digits((metres + 32768) * 256, 3)


TERRAIN = {
    "Mapbox": lambda: mapbox(2500 + 1500 * relief()),
    "Mapbox, flat": lambda: mapbox(2 + 12 * relief()),
    "Mapbox, steep, with a constant top digit": lambda: mapbox(3000 * relief(0.5)),
    "Mapbox, mostly sea": lambda: mapbox((relief() - 0.75).clip(0) * 900),
    "Mapbox, enlarged": lambda: mapbox(3000 * relief(0.5, 64, 64)).repeat(4, 1).repeat(4, 2),
    "Terrarium": lambda: terrarium(900 * relief() - 200),
    "Terrarium, whole metres": lambda: terrarium(np.round(900 * relief())),
    "Terrarium, one digit varies": lambda: terrarium(np.round(200 * relief())),
    "Terrarium, blue first": lambda: terrarium(200 * relief())[::-1],
    "two digits": lambda: digits(4000 * relief(), 2),
    "four digits, shuffled": lambda: digits(2e8 * relief(), 4)[[2, 0, 3, 1]],
    "two words": lambda: digits(3e7 * relief(), 2, 65536, "uint16"),
    "decimal digits as floats": lambda: digits(90000 * relief(), 3, 100, "float32"),
}


@pytest.mark.parametrize("name", TERRAIN)
def test_digits_of_one_number_are_exact(round_trip, name):
    image = TERRAIN[name]()
    result, decoded = round_trip(image)
    assert np.array_equal(image, decoded)
    assert "digits of one number" in said(result)


@pytest.mark.parametrize("options", [{"psnr": 30}, {"max_error": 1}, {"max_relative_error": 0.1}])
def test_digits_are_exact_under_every_target(round_trip, small_tiles, options):
    image = TERRAIN["Mapbox"]()
    result, decoded = round_trip(image, **options)
    assert np.array_equal(image, decoded)
    assert "Bands 1 to 3 are stored losslessly" in said(result)


@pytest.mark.parametrize("alpha_is_a_digit", [False, True])
def test_digits_with_alpha_are_exact(round_trip, tmp_path, alpha_is_a_digit):
    image = digits(2e8 * relief(), 4)
    if not alpha_is_a_digit:
        image[3] = 255 * (relief() > 0.3)
    result, decoded = round_trip(write(tmp_path / "rgba.tif", image, photometric="rgb", alpha="yes"))
    assert np.array_equal(image, decoded)
    assert "digits of one number" in said(result)


def test_a_carry_that_the_sample_misses_is_found(round_trip):
    metres = 2 + 5 * relief(height=512, width=512)
    metres[300:302, 200:202] = 9.7
    metres[299:303, 199:203] = metres[299:303, 199:203].clip(9.4)
    assert np.array_equal(round_trip(mapbox(metres), psnr=30)[1], mapbox(metres))


def test_imagery_beside_digits_stays_lossy_and_the_user_overrules(round_trip):
    image = np.concatenate([mapbox(100 * relief()), scene("uint8", bands=2, seed=3, **SHAPE)])
    assert [band.mode for band in round_trip(image, psnr=35)[0].bands] == ["lossless"] * 3 + ["lossy"] * 2
    assert round_trip(image, psnr=35, exact_bands=0)[0].bands[2].mode == "lossy"


def test_a_mask_beside_imagery_that_is_blank_under_it_is_no_digit(round_trip):
    image = scene("uint8", **SHAPE) // 2 + 128
    image[2] = relief() > 0.6
    image[:2, image[2] > 0] = 0
    assert "digits" not in said(round_trip(image)[0])


def with_codes(dtype, low, high, codes, placing):
    """A band from `low` to `high` with each of `codes` in a patch, in one pixel, or mixed with the others."""
    band = (low + (high - low) * landscape(1, 200, 240)[0]).round().astype(dtype)
    for index, code in enumerate(codes):
        row, column = divmod(index, 12)
        side = 8 if placing == "patches" else 1
        band[10 + 20 * row :, 5 + 19 * column :][:side, :side] = code
    if placing == "mixed":
        band[150:170, 50:90] = np.random.default_rng(0).choice(np.array(codes, dtype), (20, 40))
    return band[None]


RUNS = {
    "MODIS leaf area": ("uint8", 0, 100, range(249, 256)),
    "a narrow gap": ("uint8", 0, 230, range(249, 256)),
    "unused codes": ("uint8", 0, 100, [249, 250, 253, 255]),
    "the low end": ("uint8", 60, 250, range(6)),
    "MODIS evaporation": ("int16", 0, 30000, range(32761, 32768)),
    "both ends": ("int16", 0, 3000, [*range(-9999, -9993), *range(32761, 32768)]),
    "32 bits": ("uint32", 0, 10000, range(2**32 - 7, 2**32)),
    "floats": ("float32", 0, 700, range(-9999, -9990)),
}


def assert_codes_kept(image, decoded, codes):
    is_code = np.isin(image, np.array(codes, image.dtype))
    assert np.array_equal(decoded[is_code], image[is_code])
    assert not np.isin(decoded[~is_code], np.array(codes, image.dtype)).any()


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize(("placing", "is_tagged"), [("patches", True), ("pixels", False), ("mixed", False)])
def test_a_run_of_codes_is_fill_as_a_whole(round_trip, name, placing, is_tagged):
    dtype, low, high, codes = RUNS[name]
    image = with_codes(dtype, low, high, codes, placing)
    result, decoded = round_trip(image, nodata=codes[-1] if is_tagged else None, psnr=30)
    assert_codes_kept(image, decoded, codes)
    assert result.bands[0].mode == "lossy"
    assert "Taken for fill" in said(result)


@pytest.mark.parametrize("options", [{}, {"max_error": 20}])
def test_rare_codes_in_many_tiles_are_fill(round_trip, small_tiles, options):
    image = with_codes("uint8", 0, 230, range(249, 256), "pixels")
    assert_codes_kept(image, round_trip(image, nodata=255, **options)[1], range(249, 256))


@pytest.mark.parametrize(
    ("dtype", "codes"),
    [("uint8", range(239, 256)), ("int16", range(32700, 32768)), ("int64", range(2**63 - 7, 2**63))],
)
@pytest.mark.parametrize("placing", ["patches", "pixels"])
def test_a_band_with_codes_that_cannot_be_listed_is_exact(round_trip, dtype, codes, placing):
    image = with_codes(dtype, 0, 150, codes, placing)
    result, decoded = round_trip(image, max_error=3)
    assert np.array_equal(image, decoded)
    assert "run of fill codes" in said(result)


def test_a_bright_roof_is_no_run_of_codes(round_trip):
    image = with_codes("uint16", 500, 3000, [], "pixels")
    image[0, 50:56, 50:56] = np.random.default_rng(0).normal(3400, 8, (6, 6))
    assert not round_trip(image)[0].bands[0].fill


def colour_mapped():
    colours = np.stack([128 + 120 * np.sin(np.arange(200) / period) for period in (9, 17, 30)]).astype("uint8")
    return colours[:, (199 * relief(6)).astype(int)]


def sparse():
    random = np.random.default_rng(0)
    return np.where(random.random((1, 128, 144)) < 0.03, random.random((1, 128, 144)), 0.5).astype("float32")


CHEAP = {
    "packed to hundredths": lambda: 265 + np.round(1500 * relief())[None] / 100,
    "integers as Float64": lambda: np.round(9000 * landscape(2, **SHAPE)),
    "Float32 as Float64": lambda: (1000 + relief()[None]).astype("float32").astype("float64"),
    "whole decibels": lambda: (10 ** (np.round(60 * relief())[None] / 10)).astype("float32"),
    "terraces": lambda: (7 * np.round(60 * relief(6))[None]).astype("int16"),
    "a ramp": lambda: np.add.outer(7 * np.arange(128), 3 * np.arange(144))[None].astype("uint16"),
    "a colour map": colour_mapped,
    "sparse": sparse,
}


@pytest.mark.parametrize("name", CHEAP)
def test_lossless_is_chosen_when_it_just_fits(round_trip, name):
    image = CHEAP[name]()
    budget = 1.01 * round_trip(image, lossless=True)[0].bytes
    result, decoded = round_trip(image, ratio=image.nbytes / budget)
    assert np.array_equal(image, decoded)
    assert result.target_met


@pytest.mark.parametrize("name", ["packed to hundredths", "a colour map", "sparse"])
@pytest.mark.parametrize("share", [0.8, 1.01])
def test_lossless_is_chosen_in_many_tiles_only_if_it_fits(round_trip, small_tiles, name, share):
    image = np.tile(CHEAP[name](), (1, 2, 2))
    budget = share * round_trip(image, lossless=True)[0].bytes
    result, decoded = round_trip(image, ratio=image.nbytes / budget)
    assert np.array_equal(image, decoded) == (share > 1)
    assert result.bytes <= budget


@pytest.mark.parametrize("name", CHEAP)
def test_no_archive_at_a_psnr_is_larger_than_the_lossless_one(round_trip, name):
    image = CHEAP[name]()
    assert round_trip(image, psnr=70)[0].bytes <= round_trip(image, lossless=True)[0].bytes


def test_the_default_is_lossless_for_a_packed_field_and_says_so(round_trip):
    result, _ = round_trip(CHEAP["packed to hundredths"]())
    assert not result.max_error
    assert "The raster is stored losslessly" in said(result)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
def test_ordinary_imagery_gets_no_lossless_trial(source, tmp_path, monkeypatch, dtype):
    monkeypatch.setattr(targets, "lossless_within", lambda *_: pytest.fail("a trial was made"))
    assert terrafold.compress(write(source, scene(dtype, **SHAPE)), tmp_path / "a.tfold", ratio=16).max_error

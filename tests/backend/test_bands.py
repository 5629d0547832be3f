"""What each band is taken for, how the user overrules that, and what the report says."""

from contextlib import closing

import numpy as np
import pytest
import rasterio
from rasters import SHARED, landscape, needs_shared, read, scene, write
from scipy import ndimage

import terrafold
from terrafold.backend.cli import main
from terrafold.backend.encoder.bands import BandOverrides, understand
from terrafold.backend.encoder.groups import spans_decades
from terrafold.backend.raster.grid import TileGrid
from terrafold.backend.raster.source import Source

SHAPE = {"height": 128, "width": 144}


def ranks(plane, count):
    return np.digitize(plane, np.percentile(plane, np.linspace(0, 100, count + 1)[1:-1]))


def smooth(seed, sigma=4):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(128, 144)), sigma)


def parcels(count):
    centres = np.ones((128, 144), bool)
    centres.flat[np.random.default_rng(0).choice(centres.size, count, replace=False)] = False
    nearest = ndimage.distance_transform_edt(centres, return_distances=False, return_indices=True)
    return np.cumsum(~centres).reshape(centres.shape)[tuple(nearest)]


def collar():
    y, x = np.mgrid[-64:64, -72:72]
    return (abs(0.96 * x + 0.28 * y) > 58) | (abs(0.96 * y - 0.28 * x) > 52)


def radar(looks=5):
    speckle = np.random.default_rng(0).gamma(looks, 1 / looks, (2, 128, 144))
    return (10 ** (3 * landscape(2, **SHAPE) - 3) * speckle).astype("float32")


def decibels(source, decoded):
    return np.abs(10 * np.log10(decoded / source)).max()


def said(result):
    return " ".join(result.notes)


def surveyed(path):
    with closing(Source(str(path))) as source:
        return understand(source, TileGrid(source.profile.width, source.profile.height, 2048), BandOverrides())


def rare_flags():
    flags = np.zeros((128, 144))
    flags.flat[[77, 5000, 9001]] = 30, 2, 127
    return flags


CLASSES = {
    "QA bits": lambda: np.array([21824, 21826, 22280, 23888])[ranks(smooth(1), 4)],
    "scene classes": lambda: np.array([2, 3, 4, 5, 6, 7, 8, 9, 10])[
        np.digitize(smooth(1), np.arange(-4, 4) ** 3 / 250)
    ],
    "pairs of ranks": lambda: 8 * ranks(smooth(1, 3), 8) + ranks(smooth(2, 3), 8),
    "from-to codes": lambda: 1000 * ranks(smooth(1, 3), 8) + ranks(smooth(2, 3), 8) + 1001,
    "parcels": lambda: parcels(600),
    "shuffled parcels": lambda: np.random.default_rng(0).permutation(601)[parcels(600)],
    "ten flags": lambda: sum((smooth(bit, 2) > 0.03) << bit for bit in range(10)),
    "speckled flags": lambda: sum((smooth(bit, 0) > 0.8) << bit for bit in (0, 3, 7, 8, 12)),
    "a mask": lambda: smooth(1) > 0.1,
    "percentages on an empty ground": lambda: ((smooth(1) - 0.09) * 900).clip(0, 100).round(),
    "rare flags": rare_flags,
}


@pytest.mark.parametrize("name", CLASSES)
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_classes_and_flags_are_found_unnamed_in_a_stack(tmp_path, name, dtype):
    image = np.concatenate([scene(**SHAPE), CLASSES[name]()[None]]).astype(dtype)
    bands = surveyed(write(tmp_path / "in.tif", image)).profile.bands
    assert [band.kind for band in bands] == ["", "", "", "classes"] and not any(band.fill for band in bands)


@pytest.mark.parametrize("options", [{}, {"max_error": 2}, {"psnr": 30}, {"max_relative_error": 0.1}])
def test_flags_in_a_stack_stay_exact_and_do_not_set_the_peak(round_trip, options):
    image = np.concatenate([scene(**SHAPE), CLASSES["QA bits"]()[None]]).astype("uint16")
    result, decoded = round_trip(image, **options)
    assert np.array_equal(image[3], decoded[3]) and not np.array_equal(image[0], decoded[0])
    assert "Band 4 is stored losslessly" in said(result) and result.bands[3].kind == "classes"
    mean_square = ((image.astype(float) - decoded) ** 2).mean()
    assert result.psnr == pytest.approx(10 * np.log10(float(np.ptp(image[:3])) ** 2 / mean_square))


def test_a_name_or_a_flag_tag_marks_classes_whatever_the_values(tmp_path):
    with rasterio.open(write(tmp_path / "in.tif", scene(bands=5)), "r+") as dataset:
        dataset.descriptions = "SR_B2", "QA_PIXEL", "Fmask", "masked red", ""
        dataset.update_tags(5, flag_values="{1,2}")
    assert [bool(band.kind) for band in surveyed(tmp_path / "in.tif").profile.bands] == [0, 1, 1, 0, 1]
    assert surveyed(write(tmp_path / "T33_SCL_20m.tif", scene(bands=1))).profile.bands[0].kind == "classes"


def test_imagery_with_few_values_or_repeated_pixels_is_not_taken_for_classes(tmp_path):
    cirrus = np.random.default_rng(0).normal(12, 1.8, (22, 24)).round().repeat(6, 0).repeat(6, 1)[:128]
    tripled = scene(bands=1, height=43, width=48)[0].repeat(3, 0).repeat(3, 1)[:128]
    image = np.stack([scene(**SHAPE)[0], cirrus, tripled, 257.0 * scene("uint8", **SHAPE)[0]]).astype("uint16")
    assert not any(band.kind or band.fill for band in surveyed(write(tmp_path / "in.tif", image)).profile.bands)


def test_a_value_table_marks_classes_and_comes_back(round_trip, tmp_path):
    (tmp_path / "in.tif.vat.dbf").write_bytes(table := b"\x03" + bytes(range(200)))
    result, decoded = round_trip(image := scene("uint8", bands=1))
    assert np.array_equal(image, decoded) and "in.tif.vat.dbf" in said(result)
    assert (tmp_path / "out.tif.vat.dbf").read_bytes() == table
    (tmp_path / "out.tif.vat.dbf").write_text("edited")
    assert "exists" in said(terrafold.decompress(tmp_path / "a.tfold", tmp_path / "out.tif"))
    assert (tmp_path / "out.tif.vat.dbf").read_text() == "edited"


@pytest.mark.parametrize(
    ("dtype", "value"),
    [("float32", -9999), ("float32", 1e20), ("int16", -32768), ("uint16", 0), ("uint8", 0), ("uint8", 255)],
)
@pytest.mark.parametrize("options", [{}, {"max_error": 2}])
def test_untagged_fill_decodes_exactly_and_nothing_else_becomes_it(round_trip, tmp_path, dtype, value, options):
    image = scene(dtype, **SHAPE)
    image[:, collar()] = value
    result, decoded = round_trip(image, **options)
    fill, errors = image == image[0, 0, 0], np.abs(image.astype(float) - decoded)
    assert np.array_equal(decoded == image[0, 0, 0], fill) and "Taken for fill" in said(result)
    assert result.psnr == pytest.approx(20 * np.log10(np.ptp(image[~fill]) / np.sqrt((errors[~fill] ** 2).mean())))
    assert errors.max() < np.ptp(image[~fill]) / 10
    assert terrafold.compare(tmp_path / "in.tif", tmp_path / "a.tfold").psnr == pytest.approx(result.psnr)
    with rasterio.open(tmp_path / "out.tif") as dataset, terrafold.open_archive(tmp_path / "a.tfold") as archive:
        assert dataset.nodata is None and not archive.read().mask.any()


def test_several_markers_a_grey_collar_and_a_thin_edge_are_found(tmp_path, small_tiles):
    image = scene("float32", **SHAPE)
    image[0, collar()], image[0, 60:70, 60:70], image[0, 90, 90] = -9999, -8888, 1e10
    assert set(surveyed(write(tmp_path / "a.tif", image)).profile.bands[0].fill) == {"-9999", "-8888", "1e+10"}
    for value, where in ((128, collar()), (0, np.s_[:2])):
        image = scene("uint8", **SHAPE)
        image[:, where] = value
        assert [band.fill for band in surveyed(write(tmp_path / "b.tif", image)).profile.bands] == [[str(value)]] * 3


@pytest.mark.parametrize("options", [{}, {"max_error": 2}])
def test_dry_pixels_stay_dry_and_wet_ones_wet(round_trip, options):
    rain = ((landscape(1, **SHAPE) - 0.55).clip(0) ** 2 * 300).astype("float32")
    assert np.array_equal(round_trip(rain, **options)[1] > 0, rain > 0)


def test_the_user_overrules_fill_and_classes(tmp_path):
    image = np.concatenate([scene("int16", **SHAPE), CLASSES["pairs of ranks"]()[None]]).astype("int16")
    image[:3, collar()], image[0, 64, 64:70] = -9999, 77
    source = write(tmp_path / "source.tif", image)
    result = terrafold.compress(source, tmp_path / "b.tfold", nodata="none", exact_bands=[0, 2], ratio=4)
    assert [(band.mode, band.fill) for band in result.bands] == [
        (m, []) for m in ("lossy", "lossless", "lossy", "lossy")
    ]
    assert main(["compress", str(source), str(tmp_path / "b.tfold"), "--nodata", "77", "--exact-bands", "none"]) == 0
    terrafold.decompress(tmp_path / "b.tfold", tmp_path / "b.tif")
    assert np.array_equal(read(tmp_path / "b.tif", masked=True).mask, image == 77)
    assert terrafold.verify(tmp_path / "b.tfold", against=source).ok
    for options, cause in (
        ({"nodata": 0.5}, "cannot hold"),
        ({"exact_bands": [5]}, "has 4"),
        ({"nodata": "x"}, "number"),
    ):
        with pytest.raises(terrafold.OptionError, match=cause):
            terrafold.compress(source, tmp_path / "c.tfold", **options)


def test_nodata_on_the_command_line_may_have_an_exponent(tmp_path, capsys):
    source = write(tmp_path / "in.tif", scene("float32"), nodata=-1)
    assert main(["compress", str(source), str(tmp_path / "a.tfold"), "--nodata", "-1e20"]) == 0
    assert main(["info", str(tmp_path / "a.tfold")]) == 0
    assert (
        "Nodata: -1.0; mask: none\nBands are coded: lossy\n  Bands 1 to 3: lossy, exact fill of -1e+20"
        in capsys.readouterr().out
    )


def test_radar_power_is_coded_in_the_logarithm(round_trip, tmp_path):
    power = radar()
    result, decoded = round_trip(power)
    # At this ratio the size allows about 1 dB, a little more or less by where the file lands within its 3%.
    assert decibels(power, decoded) < 1.05 and 9.99 < result.ratio < 10.4 and "logarithm" in said(result)
    assert max(band.max_decibels for band in result.bands) == pytest.approx(decibels(power, decoded), abs=1e-4)
    with terrafold.open_archive(tmp_path / "a.tfold") as archive:
        assert np.median(np.abs(np.log(archive.read(level=1).data / power[:, ::2, ::2]))) < 0.4
    assert decibels(power, round_trip(power, ratio=9)[1]) < 1
    result, decoded = round_trip(power, psnr=45)
    assert 20 * np.log10(np.ptp(np.log(power)) / np.log(decoded / power).std()) == pytest.approx(45.1, abs=0.15)
    assert "off by up to" in said(round_trip(power, ratio=40)[0])
    assert "darkest values" in said(round_trip(power, transform="linear")[0])


def test_radar_of_one_look_is_known_by_its_speckle(round_trip):
    assert [band.transform for band in round_trip(radar(looks=1))[0].bands] == ["log", "log"]


def test_what_has_no_logarithm_is_exact(round_trip, small_tiles):
    power = radar()
    power[0, 5, 5:9], power[1, 70, 3] = (0, -0.0, -1e-4, np.nan), -2e-3
    result, decoded = round_trip(power)
    assert result.bands[0].transform == "log" and decoded[~(power > 0)].tobytes() == power[~(power > 0)].tobytes()


def test_a_hot_pixel_does_not_set_the_peak_and_many_are_warned_of(round_trip):
    image = scene(**SHAPE) // 4
    clean = round_trip(image, psnr=45)[0]
    image[:, 100, 100] = 65535
    result, decoded = round_trip(image, psnr=45)
    assert result.bands[0].rmse == pytest.approx(clean.bands[0].rmse, rel=0.1) and decoded[0, 100, 100] == 65535
    image[0, 50, 50:62] = np.arange(12) * 5000 + 6000
    notes = said(round_trip(image, psnr=45)[0])
    assert "outliers set the peak" in notes and "rivals the signal" in notes


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_bands_of_unlike_range_keep_a_like_share_of_their_detail(round_trip, scale):
    image = np.concatenate([scene(**SHAPE), scene(bands=1, seed=4, **SHAPE) * scale]).astype("float32")
    result, decoded = round_trip(image)
    rmse = np.sqrt(((image.astype(float) - decoded) ** 2).mean((1, 2)))
    shares = rmse / image.std((1, 2))
    assert shares.max() < 2.5 * shares.min() and [band.step_group for band in result.bands] == [1, 1, 1, 2]
    assert [band.rmse for band in result.bands] == pytest.approx(rmse)
    assert [band.spread for band in result.bands] == pytest.approx(image.std((1, 2)), rel=0.15)
    assert "rivals the signal" in said(round_trip(image, band_steps="same", ratio=40)[0])
    assert [band.step_group for band in round_trip(image, band_steps="own")[0].bands] == [1, 2, 3, 4]


def test_a_psnr_holds_for_each_group_of_bands_and_a_region_gains(round_trip, small_tiles):
    image = np.concatenate([scene(**SHAPE), scene(bands=1, seed=4, **SHAPE) / 1e4]).astype("float32")
    _, decoded = round_trip(image, psnr=40, roi_extent=(500100, 5999500, 500500, 5999900))
    for own, other in ((image[:3], decoded[:3]), (image[3:], decoded[3:])):
        assert 40 < 20 * np.log10(np.ptp(own) / (own - other).std()) < 45
        assert (own - other)[:, 12:48, 12:48].std() < 0.65 * (own - other)[:, 64:].std()


def test_an_ordinary_raster_gets_no_note(round_trip):
    assert not round_trip(scene())[0].notes


def test_infrared_that_is_tagged_as_alpha_is_data(round_trip, tmp_path):
    image = scene("uint8", bands=4, **SHAPE)
    image[3][image[3] < np.percentile(image[3], 5)] = 0
    result, decoded = round_trip(write(tmp_path / "in.tif", image, photometric="rgb", alpha="yes"))
    assert np.abs(image.astype(int) - decoded).max() == result.max_error < 30 and result.ratio >= 10
    assert np.array_equal(decoded[3] == 0, image[3] == 0) and "tagged as alpha" in said(result)
    assert terrafold.compare(tmp_path / "in.tif", tmp_path / "a.tfold").max_error == result.max_error


@pytest.mark.parametrize("archived", [False, True])
def test_search_and_classify_skip_fill(tmp_path, archived):
    image = np.pad(scene("float32", height=128, width=128), ((0, 0), (0, 0), (0, 128)), constant_values=-9999)
    source = write(tmp_path / "in.tif", image)
    source = terrafold.compress(source, tmp_path / "a.tfold").output if archived else source
    points = [f"{500160 + 320 * (n % 4)},{5999840 - 320 * (n // 4)},{'ab'[n // 8]}" for n in range(16)]
    (tmp_path / "points.csv").write_text("\n".join(["x,y,class", *points]))
    (tmp_path / "points.prj").write_text(rasterio.CRS.from_epsg(32633).to_wkt())
    terrafold.classify(source, tmp_path / "cover.tif", examples=tmp_path / "points.csv", patch=32)
    cover = read(tmp_path / "cover.tif")[0]
    assert cover[:, :4].all() and not cover[:, 4:].any()
    assert terrafold.index(tmp_path / "c.gpkg", source).patches == 4
    with pytest.raises(terrafold.OptionError, match="nodata"):
        terrafold.search(tmp_path / "c.gpkg", query=source, window=(160, 0, 64, 64))


def test_water_that_is_zero_in_one_band_is_exact_and_still_searched(round_trip, tmp_path):
    image = scene(height=128, width=128)
    image[2, :, :70] = 0
    assert not round_trip(image)[1][2, :, :70].any()
    for name in ("in.tif", "a.tfold"):
        assert terrafold.index(tmp_path / f"{name}.gpkg", tmp_path / name).patches == 4


@needs_shared
def test_no_real_imagery_is_taken_for_classes_or_put_in_the_logarithm():
    for path in (SHARED / "data").glob("t[re]*/*.tif"):
        survey, is_mask = surveyed(path), path.stem.endswith(("_buildings", "_labels"))
        for band, sample in zip(survey.profile.bands, survey.samples):
            assert (band.kind == "classes") == is_mask and not spans_decades(band, path.stem, sample), path.name


@needs_shared
@pytest.mark.parametrize(("band", "flags"), [("SR_B4", ["QA_PIXEL", "QA_RADSAT", "SR_QA_AEROSOL"]), ("T1_B4", ["BQA"])])
def test_real_quality_bands_are_found_unnamed_beside_reflectance(tmp_path, band, flags):
    files = [next(SHARED.glob(f"data/products/*/*_{name}.TIF")) for name in (band, *flags)]
    stack = write(tmp_path / "in.tif", np.concatenate([read(file).astype("uint16") for file in files]))
    assert [band.kind for band in surveyed(stack).profile.bands] == ["", *["classes"] * len(flags)]


def test_fill_and_nodata_that_are_neighbours_are_both_avoided(tmp_path):
    image = (scene("uint8", **SHAPE) // 3).clip(25) - 23
    image[0, collar()], image[0, 60, 60], image[1] = 0, 1, image[1] - 2
    source = write(tmp_path / "in.tif", image)
    assert terrafold.compress(source, tmp_path / "a.tfold", nodata=1, psnr=22).bands[0].fill == ["0"]
    with terrafold.open_archive(tmp_path / "a.tfold") as archive:
        assert np.array_equal(archive.read().data[0].clip(0, 2), image[0].clip(0, 2))

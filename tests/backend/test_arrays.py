"""Arrays in and out: NumPy, xarray and Dask, held to what rioxarray makes of the decompressed file."""

import pickle

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray
from rasters import PLACED, scene, write

import terrafold
from terrafold.backend.codec.tile import TileCodec

IMAGE = scene(height=100, width=150)
IMAGE[:, :20, :30] = 0


@pytest.fixture
def pair(tmp_path, small_tiles):
    """An archive, and its source."""
    with rasterio.open(write(tmp_path / "in.tif", IMAGE, nodata=0), "r+") as dataset:
        dataset.scales, dataset.offsets, dataset.descriptions = [1e-4] * 3, [-0.1] * 3, ("blue", "green", "red")
        dataset.update_tags(sensor="test")
    terrafold.compress(tmp_path / "in.tif", tmp_path / "a.tfold", lossless=True)
    return tmp_path / "a.tfold", tmp_path / "in.tif"


@pytest.mark.parametrize("decodes", [True, False])
def test_an_archive_opens_as_rioxarray_opens_its_source(pair, decodes):
    ours = xarray.open_dataset(pair[0], mask_and_scale=decodes).band_data
    theirs = xarray.open_dataset(pair[1], engine="rasterio", mask_and_scale=decodes).band_data
    xarray.testing.assert_allclose(ours.drop_vars("band_name"), theirs, atol=1e-6)
    for fact in ("crs", "nodata", "encoded_nodata"):
        np.testing.assert_equal(getattr(ours.rio, fact), getattr(theirs.rio, fact))
    assert (ours.rio.transform(), ours.long_name, ours.sensor) == (PLACED["transform"], theirs.long_name, "test")
    box = 500200, 5999200, 500900, 5999900
    np.testing.assert_allclose(ours.rio.clip_box(*box), theirs.rio.clip_box(*box), atol=1e-6)


def test_only_the_tiles_that_are_asked_for_are_decoded(pair, monkeypatch):
    decoded, decode = [], TileCodec.decode
    monkeypatch.setattr(TileCodec, "decode", lambda *arguments: decoded.append(1) or decode(*arguments))
    array = xarray.open_dataarray(pair[0], mask_and_scale=False, cache=False)
    assert not decoded
    assert array[1, 70, 70] == IMAGE[1, 70, 70] and len(decoded) == 1
    for key in (np.s_[::-1, 90:3:-7, ::50], np.s_[[2, 0], 5], np.s_[:, 5:5], np.s_[:1, :, [149, 3]]):
        assert np.array_equal(array[key], IMAGE[key])


def test_dask_chunks_travel_and_a_replaced_archive_is_noticed(pair):
    array = xarray.open_dataarray(pair[0], chunks={"x": 64, "y": 64}, mask_and_scale=False)
    assert array.data.numblocks == (1, 2, 3) and len(sent := pickle.dumps(array)) < 20_000
    assert np.array_equal(pickle.loads(sent).compute(scheduler="threads"), IMAGE)
    coarse = xarray.open_dataarray(pair[0], level=2, mask_and_scale=False, chunks={})
    terrafold.compress(IMAGE + 1, pair[0], lossless=True)
    with pytest.raises(terrafold.StorageError, match="changed"):
        coarse.compute()


def test_masks_and_bands_that_differ_become_nan(tmp_path):
    with rasterio.open(write(tmp_path / "in.tif", IMAGE), "r+") as dataset:
        dataset.scales = 1, 2, 3
        dataset.write_mask(IMAGE[0] > 3000)
    terrafold.compress(tmp_path / "in.tif", tmp_path / "a.tfold", lossless=True)
    expected = np.where(IMAGE[0] > 3000, IMAGE * np.arange(1, 4)[:, None, None], np.nan)
    np.testing.assert_array_equal(xarray.open_dataarray(tmp_path / "a.tfold"), expected)


@pytest.mark.parametrize("options", [{}, {"masked": True}, {"mask_and_scale": True, "chunks": 40}])
def test_a_data_array_keeps_its_place_and_meaning(pair, tmp_path, options):
    cut = rioxarray.open_rasterio(pair[1], **options)[::-2, 10::2, 5:]
    terrafold.compress(cut, tmp_path / "b.tfold", lossless=True)
    back = xarray.open_dataarray(tmp_path / "b.tfold")
    expected = xarray.open_dataarray(pair[0])[::-2, 10::2, 5:]
    np.testing.assert_allclose(back, expected, atol=1e-6)
    assert np.array_equal(back.x, cut.x) and np.array_equal(back.y, cut.y) and back.rio.crs == cut.rio.crs
    assert back.long_name == ("red", "blue") and back.sensor == "test"


def test_a_cube_of_times_in_any_order_of_axes(tmp_path):
    times = np.array(["2020-01-01", "2020-06-01", "2021-01-01"], "datetime64[ns]")
    degrees = {"lon": np.arange(150, dtype="float32") / 10 + 100, "lat": np.arange(100) / 10}
    cube = xarray.DataArray(IMAGE.T, {**degrees, "time": times}, ("lon", "lat", "time"))
    terrafold.compress(cube, tmp_path / "a.tfold", lossless=True, crs="EPSG:4326")
    back = xarray.open_dataarray(tmp_path / "a.tfold")
    assert np.array_equal(back, IMAGE) and back.long_name[1].startswith("2020-06-01") and back.rio.crs == "EPSG:4326"
    np.testing.assert_allclose([back.x[-1], back.y[0]], [114.9, 0], atol=1e-5)
    with pytest.raises(terrafold.RasterError, match="lat is unevenly spaced"):
        terrafold.compress(cube.isel(lat=[0, 1, 5]), tmp_path / "b.tfold")
    with pytest.raises(terrafold.RasterError, match="both depth and time"):
        terrafold.compress(cube.expand_dims(depth=2), tmp_path / "b.tfold")


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (IMAGE[0], IMAGE[:1]),
        (IMAGE.astype(">u2")[:, ::-1], IMAGE[:, ::-1]),
        (IMAGE.transpose(1, 2, 0), IMAGE),
        (IMAGE > 3000, IMAGE > 3000),
        (IMAGE[:1, :30] * 1j, IMAGE[:1, :30] * 1j),
        (np.ma.masked_less(IMAGE, 3000), np.ma.masked_less(IMAGE, 3000)),
    ],
)
def test_a_numpy_array_comes_back(tmp_path, given, expected):
    before = given.copy()
    terrafold.compress(given, tmp_path / "a.tfold", lossless=True, crs=32633, geotransform=PLACED["transform"])
    with terrafold.open_archive(tmp_path / "a.tfold") as archive:
        back = archive.read()
        assert archive.profile.transform == PLACED["transform"].to_gdal() and "32633" in archive.profile.crs
    assert np.array_equal(back.data, expected) and np.array_equal(back.mask, np.ma.getmaskarray(expected))
    assert np.array_equal(given, before)


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (IMAGE[0, 0], {}, r"not \(150,\)"),
        (None, {}, "not NoneType"),
        (IMAGE.astype(str), {}, "cannot hold"),
        (IMAGE, {"geotransform": (0, 0, 0, 0, 0, 1)}, "no area"),
        (IMAGE, {"crs": "nowhere"}, "not a CRS"),
        ("a.tif", {"crs": 4326}, "for arrays"),
    ],
)
def test_what_is_no_raster_is_refused(tmp_path, source, options, cause):
    with pytest.raises(terrafold.TerrafoldError, match=cause):
        terrafold.compress(source, tmp_path / "a.tfold", **options)
    assert not list(tmp_path.iterdir())

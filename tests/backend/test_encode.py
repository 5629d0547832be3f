"""Arrays to bytes and back."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from rasters import scene

import terrafold

TYPES = ["u1", "i1", "<u2", ">u2", ">i4", "u8", "i8", "f2", "<f4", ">f4", "f8", "c8", ">c16", "?"]


def noisy(shape, dtype="u2", seed=0):
    values = np.random.default_rng(seed).normal(0, 2, shape).cumsum(-1) + 60
    return (values > 60 if dtype == "?" else values).astype(dtype)


def assert_same(back, array):
    assert (back.shape, back.dtype) == (array.shape, array.dtype)
    assert back.tobytes() == array.tobytes()


@pytest.mark.parametrize("dtype", TYPES)
def test_the_type_and_byte_order_come_back(dtype):
    array = noisy((3, 17, 21), dtype)
    assert_same(terrafold.decode(terrafold.encode(array, lossless=True)), array)


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (40, 1), (1, 9, 9), (30, 20, 3), (2, 3, 8, 9), (2, 1, 2, 5, 7)])
def test_the_shape_comes_back(shape):
    array = noisy(shape)
    assert_same(terrafold.decode(terrafold.encode(array, lossless=True)), array)
    assert_same(terrafold.decode(terrafold.encode(np.asfortranarray(array), lossless=True)), array)
    assert terrafold.decode(terrafold.encode(array, psnr=40)).shape == shape


@pytest.mark.parametrize("seed", range(30))
def test_bounds_hold_for_wild_values(seed):
    random = np.random.default_rng(seed)
    dtype = np.dtype(random.choice(["u1", "i2", "u4", "i4", "f4", "f8"]))
    shape = random.integers(1, 30, 3) // [5, 1, 1] + 1
    values = random.standard_cauchy(shape).cumsum(random.integers(3)) * 10.0 ** random.integers(0, 8)
    limits = np.iinfo(dtype) if dtype.kind in "iu" else np.finfo(dtype)
    array = values.clip(limits.min, limits.max).astype(dtype)
    bound = float(random.choice([0, 1, 7, 1000]))
    back = terrafold.decode(terrafold.encode(array, max_error=bound))
    assert back.dtype == dtype and np.abs(back.astype(float) - array).max() <= bound


@pytest.mark.parametrize("target", [{"lossless": True}, {"max_error": 0.1}, {"psnr": 40}, {}])
def test_what_is_not_a_number_stays_where_it_is(target):
    array = noisy((2, 40, 50), "f4")
    array[0, 5:20, 8:30] = np.nan
    array[1, 3, 3:5] = np.inf, -np.inf
    back = terrafold.decode(terrafold.encode(array, **target))
    special = ~np.isfinite(array)
    assert np.array_equal(back[special], array[special], equal_nan=True) and np.isfinite(back[~special]).all()


def test_a_mask_comes_back():
    array = np.ma.masked_greater(noisy((2, 2, 20, 30)), 65)
    back = terrafold.decode(terrafold.encode(array, lossless=True))
    assert np.array_equal(back.mask, array.mask) and np.array_equal(back.compressed(), array.compressed())


def test_the_bytes_are_an_ordinary_archive(tmp_path):
    array = scene(bands=3, height=70, width=90)
    data = terrafold.encode(array, ratio=8, crs="EPSG:32633", geotransform=(0, 10, 0, 700, 0, -10))
    assert len(data) <= array.nbytes / 8
    (tmp_path / "a.tfold").write_bytes(data)
    assert terrafold.verify(tmp_path / "a.tfold").ok
    with terrafold.open_archive(tmp_path / "a.tfold") as archive:
        assert np.array_equal(archive.read(), terrafold.decode(memoryview(data)))
    terrafold.compress(array, tmp_path / "b.tfold", lossless=True)
    assert np.array_equal(terrafold.decode((tmp_path / "b.tfold").read_bytes()), array)


def test_a_data_array_gives_bands():
    array = xr.DataArray(noisy((20, 30, 2)), {"y": np.arange(20.0), "x": np.arange(30.0)}, ("y", "x", "time"))
    assert np.array_equal(terrafold.decode(terrafold.encode(array, lossless=True)), array.transpose("time", ...))


def test_a_small_chunk_is_nearly_as_small_as_at_the_best_effort():
    array = noisy((4, 64, 64)) * 9 + noisy((4, 64, 64), seed=1)
    assert len(terrafold.encode(array, lossless=True)) < 1.15 * len(
        terrafold.encode(array, lossless=True, effort="best")
    )


@pytest.mark.parametrize("array", [np.zeros(5), np.zeros((0, 4)), np.array([["a"]]), np.zeros((2, 2), "M8[s]")])
def test_what_is_no_raster_is_refused(array):
    with pytest.raises(terrafold.TerrafoldError):
        terrafold.encode(array)


def test_options_that_write_files_are_refused(tmp_path):
    with pytest.raises(terrafold.OptionError, match="catalog"):
        terrafold.encode(noisy((9, 9)), catalog=tmp_path / "a.gpkg")


def test_damage_is_noticed():
    data = terrafold.encode(noisy((2, 12, 12)), lossless=True)
    for at in range(0, len(data), 7):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]):
            with pytest.raises(terrafold.ArchiveError):
                terrafold.decode(damaged)


def test_no_file_is_written_and_neither_torch_nor_the_set_up_code_is_loaded():
    script = """
import sys, numpy as np, terrafold
array = np.random.default_rng(0).integers(0, 99, (4, 64, 64), "u2")
def trips():
    for target in ({}, {"lossless": True}):
        terrafold.decode(terrafold.encode(array, **target))
trips()
opened = []
sys.addaudithook(lambda event, given: event in ("open", "os.mkdir") and opened.append(given[0]))
trips()
print(opened, [name for name in sys.modules if name == "torch" or name.startswith("terrafold.installation")])
"""
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[] []\n"
    )

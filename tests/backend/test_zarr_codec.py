"""The Zarr codec, as zarr and numcodecs find it through entry points."""

import subprocess
import sys

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr

import terrafold


def encoding(version, **settings):
    if version == 2:
        return {"compressors": numcodecs.get_codec({"id": "terrafold", **settings})}
    return {"serializer": {"name": "terrafold", "configuration": settings}, "compressors": None}


def cube(dtype="f4"):
    values = (np.random.default_rng(0).normal(0, 1, (5, 45, 50)).cumsum(2).cumsum(0) + 280).astype(dtype)
    if values.dtype.kind == "f":
        values[:, 10:20, 5:15] = np.nan
    return values


def stored(path, values, version, chunks, order=None, **settings):
    options = {"chunks": chunks, "zarr_format": version, "order": order, **encoding(version, **settings)}
    zarr.create_array(path, shape=values.shape, dtype=values.dtype, **options)[...] = values
    return zarr.open_array(path)[...]


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("dtype", ["<f4", ">f8", ">i2", "u2"])
def test_it_is_lossless_by_default(version, dtype, tmp_path):
    values = cube(dtype)
    assert np.array_equal(stored(tmp_path / "a", values, version, (2, 32, 32)), values, equal_nan=True)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("shape", "chunks"), [((11250,), (4000,)), ((225, 50), (99, 7)), ((5, 3, 15, 50), (2, 2, 1, 50))]
)
def test_chunks_of_any_rank(version, shape, chunks, tmp_path):
    values = cube().reshape(shape)
    assert np.array_equal(stored(tmp_path / "a", values, version, chunks), values, equal_nan=True)


def test_fortran_order(tmp_path):
    values = cube()
    assert np.array_equal(stored(tmp_path / "a", values, 2, (2, 32, 20), "F"), values, equal_nan=True)


def test_shards(tmp_path):
    values = cube("i2")
    options = {"chunks": (5, 16, 16), "shards": (5, 32, 32), **encoding(3)}
    zarr.create_array(tmp_path / "a", shape=values.shape, dtype="i2", **options)[...] = values
    assert np.array_equal(zarr.open_array(tmp_path / "a")[1:3, 9:40], values[1:3, 9:40])


@pytest.mark.parametrize("version", [2, 3])
def test_a_bound_holds(version, tmp_path):
    values = cube()
    back = stored(tmp_path / "a", values, version, (2, 32, 32), max_error=0.05)
    assert np.array_equal(np.isnan(back), np.isnan(values))
    assert 0 < np.nanmax(np.abs(back.astype(float) - values)) <= 0.05


@pytest.mark.parametrize(
    ("dtype", "name", "bound"),
    [
        *(("f4", "max_error", bound) for bound in (1e-4, 0.05, 50, 1e35)),
        *((dtype, "max_error", 6) for dtype in ("i1", "u1", ">i2", "u8", "f8")),
        *((dtype, "max_relative_error", 0.01) for dtype in ("f4", "i2")),
    ],
)
def test_a_bound_holds_when_a_chunk_is_written_piece_by_piece(dtype, name, bound):
    values = cube("f8") - 280
    values = (np.nan_to_num(values * 9).astype(int) if "f" not in dtype else values * 9).astype(dtype)
    array = zarr.create_array({}, shape=values.shape, dtype=dtype, chunks=values.shape, **encoding(3, **{name: bound}))
    for left in range(0, 50, 7):
        array[..., left : left + 7] = values[..., left : left + 7]
    exact = values.astype(object)[np.isfinite(values)]
    errors = np.abs(array[...].astype(object)[np.isfinite(values)] - exact)
    assert (errors <= (bound if name == "max_error" else bound * np.abs(exact))).all()


def test_fill_stays_exact_under_a_bound(tmp_path):
    values = np.nan_to_num(cube(), nan=-9999)
    assert np.array_equal(stored(tmp_path / "a", values, 3, (5, 32, 32), max_error=0.3) == -9999, values == -9999)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("settings", [{"model": "a.safetensors"}, {"max_error": -1}, {"max_error": [1, 2]}])
def test_wrong_settings_are_refused_at_once(version, settings):
    with pytest.raises(terrafold.OptionError):
        zarr.create_array({}, shape=(4, 4), dtype="f4", zarr_format=version, **encoding(version, **settings))


@pytest.mark.parametrize("version", [2, 3])
def test_a_fresh_process_reads_xarrays_time_cube_without_importing_terrafold(version, tmp_path):
    times = np.arange("2024-01", "2024-06", dtype="M8[M]").astype("M8[ns]")
    dataset = xr.Dataset({"t2m": (("time", "y", "x"), cube())}, {"time": times})
    own = {"t2m": {"chunks": (5, 32, 32), **encoding(version)}}
    dataset.to_zarr(tmp_path / "a.zarr", zarr_format=version, encoding=own, consolidated=False)
    script = "import numpy, xarray; numpy.save('a', xarray.open_zarr('a.zarr', consolidated=False, chunks=None).t2m)"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert np.array_equal(np.load(tmp_path / "a.npy"), cube(), equal_nan=True)
    chunk = tmp_path / "a.zarr" / "t2m" / ("0.0.0" if version == 2 else "c/0/0/0")
    assert terrafold.decode(chunk.read_bytes()).shape == (5, 32, 32)

"""HDF5, netCDF and Zarr come back whole."""

import json
import zlib

import h5py
import imagecodecs
import netCDF4
import numcodecs
import numpy as np
import pytest
import zarr
from originals import digests, is_coded, trip
from rasters import scene

from terrafold.backend.archive.blocks import MALFORMED
from terrafold.backend.originals.coders.filters import Findings, filter_for
from terrafold.backend.originals.file_map import Array, FileMap
from terrafold.backend.originals.formats import format_named
from terrafold.backend.originals.parts import Encoded, Kept, Parts

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ERROR = 9
CUBE = scene("int16", bands=4, height=100, width=120)
NETCDF = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]


def lossless(source, kind="identical"):
    done = trip(source, lossless=True)
    assert done.verdict.kind == kind and is_coded(done.archive)
    return done


def lossy(source):
    done = trip(source, max_error=ERROR)
    assert done.verdict.kind == "lossy"
    return done


def assert_near(values, original):
    assert np.array_equal(np.isnan(values), np.isnan(original))
    assert 0 < np.nanmax(np.abs(values.astype(float) - original)) <= ERROR


def write_model(path, variables, form="NETCDF4", records=True, **options):
    """With latitudes that rise unevenly."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        axes = {"time": np.arange(4.0), "lat": np.degrees(np.arcsin(np.linspace(-0.98, 0.98, 100))), "lon": range(120)}
        for (name, values), unit in zip(axes.items(), ("days since 2020-01-01", "degrees_north", "degrees_east")):
            file.createDimension(name, None if records and name == "time" else len(values))
            file.createVariable(name, "f8", (name,)).units = unit
            file[name][:] = values
        for name, values in variables.items():
            file.createVariable(name, values.dtype, [*axes][-values.ndim :], **options)[:] = values
    return path


def netcdf_values(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return {name: variable[:] for name, variable in file.variables.items()}


@pytest.mark.parametrize("form", NETCDF[1:])
def test_a_netcdf_with_uneven_latitudes_keeps_them(tmp_path, form):
    source = write_model(tmp_path / "model.nc", {"rain": CUBE, "snow": CUBE[::-1] / np.float32(7), "z": CUBE[1]}, form)
    assert lossless(source).archive.stat().st_size < 0.8 * source.stat().st_size
    before, after = netcdf_values(source), netcdf_values(lossy(source).back)
    for name in ("time", "lat", "lon"):
        assert np.array_equal(after[name], before[name])
    for name in ("rain", "snow", "z"):
        assert_near(after[name], before[name])


def test_nan_that_gdal_gives_as_nodata_stays_nan_and_costs_nothing(tmp_path):
    values = np.where(np.random.default_rng(0).random(CUBE.shape) < 0.3, np.nan, CUBE).astype("f4")
    source = write_model(tmp_path / "a.nc", {"a": values}, NETCDF[0], fill_value=-9999)
    plain = write_model(tmp_path / "b.nc", {"a": np.nan_to_num(values, nan=-9999)}, NETCDF[0], fill_value=-9999)
    assert lossless(source).archive.stat().st_size < lossless(plain).archive.stat().st_size + 100
    assert_near(netcdf_values(lossy(source).back)["a"], values)


@pytest.mark.parametrize("seed", range(4))
def test_bytes_hidden_in_a_netcdf_come_back(tmp_path, seed):
    random = np.random.default_rng(seed)
    options = {"zlib": True, "chunksizes": (1, 64, 64)} if seed == 3 else {}
    source = write_model(tmp_path / "a.nc", {"rain": CUBE}, NETCDF[seed], records=seed != 1, **options)
    secrets = [random.bytes(random.integers(20, 400)) for _ in range(4)]
    with netCDF4.Dataset(source, "a") as file:
        file.secret = np.frombuffer(secrets[0], "i1")
        file["rain"].secret = np.frombuffer(secrets[1], "i1")
        file.createDimension("n", len(secrets[2]))
        file.createVariable("line", "i1", ("n",))[:] = np.frombuffer(secrets[2], "i1")
        file.createVariable("flag", "i1", ("time",))[:] = [3, 1, 4, 1]
    source.write_bytes(source.read_bytes() + secrets[3])
    lossless(source)
    back = lossy(source).back
    assert all(secret in back.read_bytes() for secret in secrets) and back.read_bytes().endswith(secrets[3])
    assert netcdf_values(back)["flag"].tolist() == [3, 1, 4, 1]
    assert_near(netcdf_values(back)["rain"], CUBE)


def test_variables_that_gdal_cannot_read_are_stored(tmp_path):
    source = tmp_path / "a.h5"
    with h5py.File(source, "w") as file:
        file["a cube"] = CUBE
        file["words"] = np.array([["one", "two"], ["three", "four"]], h5py.string_dtype())
        file["table"] = np.ones((3, 3), [("count", "i4"), ("mean", "f8")])
        file.create_dataset("odd", data=CUBE[0] // 64, compression="lzf")
    lossless(source)
    with h5py.File(lossy(source).back) as file:
        assert_near(file["a cube"][:], CUBE)
        assert file["words"][1, 1] == b"four" and np.array_equal(file["odd"], CUBE[0] // 64)


@pytest.mark.parametrize("seed", range(6))
def test_bytes_hidden_in_hdf5_come_back(tmp_path, seed):
    """The seeds also go through the kinds of chunk index: B-trees of both versions, arrays, and a single chunk."""
    random = np.random.default_rng(seed)
    secrets = [random.bytes(random.integers(20, 400)) for _ in range(6)]
    source = tmp_path / "a.h5"
    chunks = CUBE.shape if seed == 5 else (3, 64, 50)
    growth = {3: (None, 100, 120), 4: (None, None, 120)}.get(seed)
    block = 512 << seed if seed % 2 else 0
    with h5py.File(source, "w", libver=("earliest" if seed < 2 else "v110", "v110"), userblock_size=block) as file:
        options = {"compression": "gzip", "shuffle": seed != 1, "fletcher32": seed % 3 == 0}
        cube = file.create_dataset("deep/cube", data=CUBE.astype(">i2"), chunks=chunks, maxshape=growth, **options)
        cube.attrs["secret"] = np.void(secrets[0])
        file["plain"] = CUBE[2]
        file["deep/line"] = np.frombuffer(secrets[1], "u1")
        file[f"group/{secrets[2].hex()}"] = h5py.SoftLink("/nowhere")
    content = source.read_bytes()
    head = secrets[3][:block]
    source.write_bytes(head + content[len(head) :] + secrets[4])
    lossless(source)
    back = lossy(source).back
    content = back.read_bytes()
    assert content.startswith(head) and content.endswith(secrets[4]) and len(content) < 1.3 * source.stat().st_size
    with h5py.File(back) as file:
        assert file["deep/cube"].attrs["secret"].tobytes() == secrets[0]
        assert file["deep/line"][:].tobytes() == secrets[1] and list(file["group"]) == [secrets[2].hex()]
        assert_near(file["deep/cube"][:], CUBE)
        assert_near(file["plain"][:], CUBE[2])


def test_chunks_that_skip_a_filter_or_were_never_written(tmp_path):
    source = tmp_path / "a.h5"
    with h5py.File(source, "w") as file:
        cube = file.create_dataset("cube", CUBE.shape, "i2", chunks=(1, 50, 60), compression="gzip")
        cube[:3] = CUBE[:3]
        cube.id.write_direct_chunk((0, 0, 0), CUBE[0, :50, :60].tobytes(), filter_mask=1)
    lossless(source)
    with h5py.File(lossy(source).back) as file:
        assert_near(file["cube"][:3], CUBE[:3])
        assert file["cube"].id.get_num_chunks() == 12


@pytest.mark.parametrize("target", ["soft", "outside", "soft_group/a", "outside_group/a", "/a", "../other.h5"])
def test_an_archive_reaches_a_dataset_only_by_hard_links(tmp_path, target):
    for name in ("other.h5", "a.h5"):
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("a", data=CUBE[0], chunks=(100, 120), compression="gzip")
            file["soft"], file["soft_group"] = h5py.SoftLink("/a"), h5py.SoftLink("/")
            file["outside"], file["outside_group"] = (h5py.ExternalLink("other.h5", path) for path in ("/a", "/"))
    before = digests(tmp_path / "other.h5")
    content = (tmp_path / "a.h5").read_bytes()
    file_map = FileMap("hdf5", [Array("yx", [100, 120], {"filters": [["zlib"]]}, facts={"path": target})])
    parts = Parts(file_map, len(content), iter([Kept(0, content), Encoded(0, 0, range(0), 3, [b"new"])]), [])
    with open(tmp_path / "back.h5", "x+b") as file, pytest.raises(MALFORMED):
        format_named("hdf5").join(parts, file)
    assert digests(tmp_path / "other.h5") == before


def test_a_zarr_store_is_archived_whole(tmp_path):
    store = tmp_path / "cube.zarr"
    variables = {"time": np.array([0, 5, 15, 40]), "y": np.arange(100.0), "x": np.arange(120.0)}
    variables |= {"red": CUBE, "nir": CUBE[::-1] * 2}
    for name, values in variables.items():
        form = {"zarr_format": 2, "shape": values.shape, "chunks": values.shape, "dtype": values.dtype.str}
        form |= {"order": "C", "compressor": {"id": "zlib", "level": 1}, "fill_value": None, "filters": None}
        axes = [name] if values.ndim == 1 else ["time", "y", "x"]
        (store / name).mkdir(parents=True)
        (store / name / ".zarray").write_text(json.dumps(form))
        (store / name / ".zattrs").write_text(json.dumps({"_ARRAY_DIMENSIONS": axes}))
        (store / name / ".".join("0" * values.ndim)).write_bytes(zlib.compress(values.tobytes()))
    (store / ".zgroup").write_text('{"zarr_format": 2}')
    assert lossless(store).archive.stat().st_size < CUBE.nbytes * 1.4
    back = zarr.open_group(lossy(store).back, mode="r")
    assert back["time"][:].tolist() == [0, 5, 15, 40]
    assert_near(back["red"][:], CUBE)


SLASHES = {"name": "v2", "separator": "/"}
STORES = [  # the version, the kind of verdict under --lossless, and the array's options
    (2, "identical", {"compressors": None, "order": "F", "chunk_key_encoding": SLASHES}),
    (2, "identical", {"compressors": numcodecs.GZip(), "filters": [numcodecs.Delta("<i2")]}),
    (2, "equivalent", {"compressors": numcodecs.Blosc("lz4")}),
    (3, "equivalent", {}),
    (3, "equivalent", {"compressors": zarr.codecs.BloscCodec(shuffle="bitshuffle"), "chunk_key_encoding": SLASHES}),
    (3, "identical", {"compressors": zarr.codecs.GzipCodec(), "serializer": zarr.codecs.BytesCodec(endian="big")}),
]


@pytest.mark.parametrize("seed", range(len(STORES)))
def test_bytes_hidden_in_a_zarr_store_come_back(tmp_path, seed):
    version, kind, options = STORES[seed]
    random = np.random.default_rng(seed)
    store = tmp_path / "a.zarr"
    root = zarr.open_group(store, mode="w", zarr_format=version, attributes={"secret": random.bytes(40).hex()})
    cube = root.create_array("deep/cube", shape=(2, 2, 100, 120), dtype="i2", chunks=(1, 2, 64, 120), **options)
    cube[:] = CUBE.reshape(cube.shape)
    root.create_array("line", data=random.integers(0, 256, 300, "u1"))
    zarr.consolidate_metadata(store)
    for name in ("notes.bin", "deep/cube/notes.bin", "deep/cube/7.0.0.0"):
        (store / name).write_bytes(random.bytes(100))
    exact, near = lossless(store, kind), lossy(store)
    assert np.array_equal(zarr.open_group(exact.back, mode="r")["deep/cube"], cube)
    assert_near(zarr.open_group(near.back, mode="r")["deep/cube"][:], cube[:])
    before, after = digests(store), digests(near.back)
    assert before.keys() == after.keys() and sum(before[name] != after[name] for name in before) == 4


def test_a_store_of_one_square_array_with_a_missing_chunk(tmp_path):
    store = tmp_path / "without a suffix"
    values = np.where(np.arange(200)[:, None] < 100, scene(bands=1, height=200, width=200)[0], 0)
    zarr.create_array(store, data=values, chunks=(100, 200), zarr_format=2, compressors=numcodecs.Zlib())
    lossless(store)
    assert_near(zarr.open_array(lossy(store).back, mode="r")[:], values)


def test_a_store_that_gdal_cannot_read_is_stored(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=CUBE, chunks=(1, 50, 60), shards=(2, 100, 120))
    assert trip(tmp_path / "a.zarr").verdict.kind == "identical"


def test_half_floats_are_not_rounded_past_the_error(tmp_path):
    values = (CUBE / 3).astype("f2")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"] = values
    lossless(tmp_path / "a.h5")
    assert trip(tmp_path / "a.h5", max_error=0.7).verdict.kind in ("identical", "keep")


def szip(data):
    return imagecodecs.szip_encode(data, 169, 16, 16, 120, header=True)


@pytest.mark.parametrize(
    ("description", "encode", "decode"),
    [
        (["shuffle", 8], numcodecs.Shuffle(8).encode, numcodecs.Shuffle(8).decode),
        (["fletcher32"], numcodecs.Fletcher32().encode, numcodecs.Fletcher32().decode),
        (["crc32c"], numcodecs.CRC32C().encode, numcodecs.CRC32C().decode),
        (["lz4"], numcodecs.LZ4().encode, numcodecs.LZ4().decode),
        (["blosc"], numcodecs.Blosc("zstd", typesize=2).encode, numcodecs.Blosc().decode),
        (["szip", 169, 16, 16, 120], szip, lambda data: imagecodecs.szip_decode(data, 169, 16, 16, 120, header=True)),
    ],
)
def test_filters_agree_with_other_libraries(description, encode, decode):
    for plain in (CUBE.tobytes(), bytes(4800), b"\xff" * 4800):
        own, findings = filter_for(description), Findings(1 << 20, True)
        stored = bytes(encode(plain))
        assert b"".join(own.decode([stored[:5], stored[5:]], findings)) == plain
        again = b"".join(own.encode([plain], findings.hints))
        assert bytes(decode(again)) == plain and len(again) <= 1.05 * len(stored)
        assert again == stored or not findings.is_identical
        findings = Findings(1 << 20, True)
        try:
            longer = b"".join(own.decode([stored + b"secret"], findings))
        except MALFORMED:
            continue
        assert findings.tail == b"secret" or longer.endswith(b"secret")

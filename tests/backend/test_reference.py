"""The reference decoder, which was written from the specification, gives what the backend gives."""

import ast
import hashlib
import importlib.util
import json
import os
import shutil
import struct
import subprocess
import sys
import zipfile
import zlib

import numpy as np
import pytest
import rasterio
from PIL import Image
from rasters import ROOT, listing, read, scene, write

import terrafold
from package import write_zip
from terrafold import preamble
from terrafold.backend.archive import block_dictionary

SCRIPT = ROOT / "reference" / "tfold_decode.py"
GOLDEN = ROOT / "tests" / "golden"
ARCHIVES = [*sorted(GOLDEN.glob("*.tfold")), *GOLDEN.glob("*/*-adapt.tfold"), *GOLDEN.glob("*/*-task-steps.tfold")]

specification = importlib.util.spec_from_file_location("tfold_decode", SCRIPT)
decoder = importlib.util.module_from_spec(specification)
specification.loader.exec_module(decoder)


def assert_same_pixels(path, models=(), **options):
    archive = decoder.Archive(path, models)
    archive.check_remainder()
    for number, raster in enumerate(archive.rasters):
        if raster.is_stored:
            continue
        pixels, hidden = archive.read(number)
        with terrafold.open_archive(path, dataset=raster.name or None, **options) as backend:
            wanted = backend.read()
        assert (pixels.dtype, pixels.shape) == (wanted.dtype, wanted.shape)
        assert pixels.tobytes() == wanted.data.tobytes()
        nodata = np.array([float(band.get("nodata", "nan")) for band in raster.profile["bands"]])[:, None, None]
        assert np.array_equal(hidden | (pixels == nodata) | ~np.isfinite(pixels), np.ma.getmaskarray(wanted))
    return archive


def without_tiles(path, header, content=b"", version=2):
    """An archive with this header and right checksums, whose stored files are `content`."""
    packed = zlib.compress(json.dumps({"rasters": [], **header}).encode())[2:-4]
    head = b"\x89TFOLD\r\n" + struct.pack("<HI", version, len(packed)) + packed
    head += struct.pack("<II", zlib.crc32(head), 0)
    path.write_bytes(head + content + (head + struct.pack("<Q", len(head)) if "product" in header else b""))
    return path


def refusal(archive, output, capsys):
    """The command's message. It must leave nothing behind."""
    before = listing(output.parent)
    assert decoder.main([str(archive), str(output)]) == 1
    assert listing(output.parent) == before
    return capsys.readouterr().err


@pytest.mark.parametrize("path", ARCHIVES, ids=lambda path: path.name)
def test_golden_archives_decode_to_the_same_bytes(path):
    archive = assert_same_pixels(path)
    for number, file in enumerate(archive.files):
        if archive.is_whole(number):
            content = b"".join(archive.file_chunks(number))
            blob = archive.blob(number)
            assert hashlib.sha256(content).digest() == blob.sha256 if blob else zlib.crc32(content) == file["crc"]


def test_the_preset_dictionaries_are_those_of_the_backend():
    assert decoder.DICTIONARY == preamble.DICTIONARY
    assert decoder.BLOCK_DICTIONARY == block_dictionary.DICTIONARY


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (scene("float64", bands=2, height=40, width=45), {"lossless": True}),
        (np.random.default_rng(0).integers(-(2**31), 2**31, (1, 20, 20), "int32") // 16 * 16, {"lossless": True}),
        (scene(height=1, width=900) // 7 * 7 + 3, {"max_error": 10}),
        (scene("int16", height=300, width=3), {"psnr": 25, "nodata": 100}),
    ],
    ids=["float-cells", "integer-cells", "one-row", "avoiding-nodata"],
)
def test_what_no_golden_archive_has(image, options, tmp_path):
    terrafold.compress(write(tmp_path / "a.tif", image), tmp_path / "a.tfold", **options)
    assert not assert_same_pixels(tmp_path / "a.tfold").rasters[0].is_stored


@pytest.mark.parametrize("shape", [(4, 61, 75), (1, 2, 3), (20, 30, 30)])
def test_the_post_filter_gives_the_same_pixels(shape, tmp_path):
    image = scene("float64", bands=shape[0], height=shape[1], width=shape[2])
    image[:, :12, 3:25] = np.nan
    terrafold.compress(write(tmp_path / "a.tif", image), tmp_path / "a.tfold", psnr=34, effort="best")
    assert_same_pixels(tmp_path / "a.tfold")


def test_a_stored_overview_decodes_like_a_raster():
    archive = decoder.Archive(GOLDEN / "v2-overviews.tfold")
    coarsest = archive.grids[-1]
    tiles = [archive.tile(coarsest, number).pixels for number in range(coarsest.tile_count)]
    with terrafold.open_archive(archive.path) as backend:
        overview = backend.overviews[coarsest.header["level"]]
        assert np.array_equal(np.concatenate(tiles, axis=2), overview.read_block(overview.profile.window)[0])


def test_it_imports_only_numpy_the_standard_library_and_for_jpeg_one_file():
    nodes = list(ast.walk(ast.parse(SCRIPT.read_text("utf-8"), feature_version=(3, 9))))
    modules = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    modules |= {"." * node.level + (node.module or "") for node in nodes if isinstance(node, ast.ImportFrom)}
    assert {name.partition(".")[0] for name in modules} - sys.stdlib_module_names == {"numpy", "tfold_jpeg"}


def test_a_copy_runs_alone_and_finds_models_by_their_hash(tmp_path):
    source = GOLDEN / "v1-fast.tfold"
    command = [sys.executable, "-I", shutil.copy(SCRIPT, tmp_path), source, tmp_path / "out"]
    lacking = subprocess.run(command, capture_output=True, text=True)
    assert lacking.returncode == 1 and "10c67e90ece03de0" in lacking.stderr and "--models" in lacking.stderr
    shutil.copy(ROOT / "resources" / "models" / "wavelet-fast-1.safetensors", tmp_path / "renamed.safetensors")
    subprocess.run(command, check=True)
    assert listing(tmp_path / "out") == ["header.json", "raster.npy", "raster.vrt"]
    with terrafold.open_archive(source) as archive:
        assert np.array_equal(np.load(tmp_path / "out" / "raster.npy"), archive.read().data)


def test_the_plugin_zip_has_it_beside_the_models(tmp_path):
    with zipfile.ZipFile(write_zip(tmp_path / "plugin.zip")) as archive:
        archive.extractall(tmp_path)
    script = tmp_path / "terrafold" / "reference" / SCRIPT.name
    subprocess.run([sys.executable, "-I", script, GOLDEN / "v1-table.tfold", tmp_path / "out"], check=True)
    assert np.load(tmp_path / "out" / "raster.npy").shape == (1, 40, 40)


def test_a_linked_model_is_found_in_a_named_folder(tmp_path):
    embedding = decoder.Archive(GOLDEN / "trained" / "v1-adapt.tfold")
    packed = embedding.read_bytes(embedding.index_end, embedding.rasters[0].header["lossy"]["embedded"])
    (model := tmp_path / "mine.safetensors").write_bytes(zlib.decompress(packed))
    source = write(tmp_path / "a.tif", scene(bands=1, height=40, width=40))
    terrafold.compress(source, tmp_path / "a.tfold", psnr=40, model=model, link_model=True)
    assert_same_pixels(tmp_path / "a.tfold", [tmp_path], model=model)
    with pytest.raises(decoder.DecodeError, match="needs the model"):
        decoder.Archive(tmp_path / "a.tfold").read()


def test_gdal_reads_the_output_with_its_mask_and_metadata(tmp_path, small_tiles):
    image, name = scene("int16", bands=2, height=70, width=80), 'é <b> & "c"'
    with rasterio.open(write(tmp_path / "a.tif", image, nodata=-9999), "r+") as dataset:
        dataset.write_mask(image[0] > 0)
        dataset.descriptions, dataset.units = (name, "b"), ("m", "K")
        dataset.scales, dataset.offsets = (0.1, 2), (0, -3)
        dataset.update_tags(note=name)
        dataset.update_tags(2, ns="own", wavelength="0.8")
    terrafold.compress(tmp_path / "a.tif", tmp_path / "a.tfold", lossless=True)
    assert decoder.main([str(tmp_path / "a.tfold"), str(tmp_path / "out")]) == 0
    with rasterio.open(tmp_path / "a.tif") as source, rasterio.open(tmp_path / "out" / "raster.vrt") as view:
        for fact in ("crs", "transform", "nodata", "dtypes", "descriptions", "units", "scales", "offsets"):
            assert getattr(view, fact) == getattr(source, fact), fact
        assert view.tags() == source.tags() and view.tags(2, ns="own") == {"wavelength": "0.8"}
        assert np.array_equal(view.read(), image) and np.array_equal(view.read_masks(), source.read_masks())
    header = json.loads((tmp_path / "out" / "header.json").read_text())
    assert header["rasters"][0]["profile"]["bands"][0]["name"] == name


def test_products_and_side_files_are_written(tmp_path):
    decoder.extract(decoder.Archive(GOLDEN / "v2-product.tfold"), tmp_path / "product")
    assert (tmp_path / "product" / "files" / "notes.txt").read_bytes() == b"Made for a test. " * 9
    assert (tmp_path / "product" / "files" / "empty").is_dir()
    assert np.array_equal(read(tmp_path / "product" / "0-bands.vrt")[:2], scene(bands=4, height=40, width=40)[:2])
    decoder.extract(decoder.Archive(GOLDEN / "v2-side-file.tfold"), tmp_path / "single")
    assert (tmp_path / "single" / "files" / "raster.tif.xml").read_text().startswith("<lineage>Made for a test.")


@pytest.mark.parametrize("name", ["v1-lossy.tfold", "v2-side-file.tfold"])
def test_every_changed_byte_is_noticed(name, tmp_path):
    data, path = (GOLDEN / name).read_bytes(), tmp_path / name
    for position in range(len(data)):
        path.write_bytes(data[:position] + bytes([data[position] ^ 0xFF]) + data[position + 1 :])
        with pytest.raises(decoder.DecodeError):
            archive = decoder.Archive(path)
            for number in range(4 * archive.tile_count):
                archive.read_part(number, "a part")
            for number in range(len(archive.files)):
                list(archive.file_chunks(number))


def test_damage_behind_a_right_crc_is_noticed(tmp_path):
    """As a faulty encoder would leave it: the checksum of the symbols has to find it."""
    data = bytearray((GOLDEN / "v1-hyperspectral.tfold").read_bytes())
    start = decoder.Archive(GOLDEN / "v1-hyperspectral.tfold").part_offsets[3]
    data[start + 3] ^= 1
    data[-4:] = struct.pack("<I", zlib.crc32(data[start:-4], 3))
    (tmp_path / "a.tfold").write_bytes(data)
    with pytest.raises(decoder.DecodeError, match=r"tile 0: (the checksum of the decoded symbols|a stream ends)"):
        decoder.Archive(tmp_path / "a.tfold").read()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("v1-lossy.tfold", lambda data: data[:-9] + bytes(9), "tile 1: part"),
        ("v2-lossy.tfold", lambda data: data[:-1], "cut short"),
        ("v2-lossy.tfold", lambda data: data + b"\0", "goes on after"),
        ("v2-lossy.tfold", lambda data: b"", "not a .tfold archive"),
        ("v2-overviews.tfold", lambda data: data[:-9] + bytes(9), "an overview is damaged"),
        ("v2-product.tfold", lambda data: data[:-40] + bytes(40), "spare copy"),
        ("trained/v1-adapt.tfold", lambda data: data[:9000] + bytes(9) + data[9009:], "embedded model"),
        ("trained/v2-combined.tfold", lambda data: data, "trained networks"),
    ],
)
def test_the_command_refuses_and_leaves_nothing(name, change, message, tmp_path, capsys):
    (tmp_path / "a.tfold").write_bytes(change((GOLDEN / name).read_bytes()))
    assert message in refusal(tmp_path / "a.tfold", tmp_path / "out", capsys)


def test_later_versions_and_unknown_keys_are_refused(tmp_path, capsys):
    path, output = tmp_path / "a.tfold", tmp_path / "out"
    assert "version 4" in refusal(without_tiles(path, {}, version=4), output, capsys)
    assert "unknown key 'source'" in refusal(without_tiles(path, {"source": {"name": "a"}}), output, capsys)
    nested = {"rasters": [{"profile": {"bands": [{"gamma": 2}]}}]}
    assert "unknown key 'gamma'" in refusal(without_tiles(path, nested), output, capsys)
    assert "malformed" in refusal(without_tiles(path, {"rasters": [{}]}), output, capsys)
    assert decoder.Archive(without_tiles(path, {"x-note": 1})).rasters == []


@pytest.mark.parametrize("name", ["../../../escaped", "{folder}/escaped", "a//b"])
@pytest.mark.parametrize("product", [{}, {"product": {"name": "p", "kind": "folder"}}])
def test_stored_files_stay_in_the_output_folder(name, product, tmp_path, capsys):
    file = {"name": name.format(folder=tmp_path.as_posix()), "size": 1, "stored": 1, "crc": zlib.crc32(b"x")}
    path = without_tiles(tmp_path / "a.tfold", {"files": [file], **product}, b"x")
    assert "not allowed" in refusal(path, tmp_path / "out", capsys)


@pytest.mark.parametrize(
    ("source", "name"), [("a", "/../../../escaped"), ("a", "*/../../../escaped"), ("..", "*/a"), ("../a", "*")]
)
def test_names_relative_to_the_source_stay_in_the_output_folder(source, name, tmp_path, capsys):
    file = {"name": name, "size": 1, "stored": 1, "crc": zlib.crc32(b"x")}
    path = without_tiles(tmp_path / "a.tfold", {"files": [file], "source": {"name": source}}, b"x", version=3)
    assert "not allowed" in refusal(path, tmp_path / "out", capsys)


def test_blobs_of_each_method_come_under_their_own_names_and_times(tmp_path, capsys):
    source = write(tmp_path / "scene.tif", scene(bands=1, height=40, width=40))
    side_files = {
        "scene.qml": b"<qgis>" + b"<layer/>" * 50 + b"</qgis>",
        "scene.tif.xml": b"<a>" + b"".join(b"<line>%d</line>" % number for number in range(150_000)) + b"</a>",
        "scene.imd": np.random.default_rng(0).bytes(300),
    }
    for name, content in side_files.items():
        (tmp_path / name).write_bytes(content)
        os.utime(tmp_path / name, (10**9, 10**9))
    terrafold.compress(source, tmp_path / "a.tfold", lossless=True)
    archive = decoder.Archive(tmp_path / "a.tfold")
    assert {method for number in range(4) for method in archive.blob(number).methods} == {0, 1, 2}

    assert decoder.main([str(archive.path), str(tmp_path / "out")]) == 0
    assert "left to tfold_original.py: 1 of 4" in capsys.readouterr().out
    files = list((tmp_path / "out" / "files").iterdir())
    assert {file.name: file.read_bytes() for file in files} == side_files
    assert {file.stat().st_mtime for file in files} == {10**9}


@pytest.fixture
def photo(tmp_path):
    """A JPEG file, beside its archive a.tfold."""
    pixels = scene("uint8", bands=3, height=200, width=200).transpose(1, 2, 0)
    Image.fromarray(pixels).save(tmp_path / "photo.jpg", quality=85, comment=b"Made for a test.")
    terrafold.compress(tmp_path / "photo.jpg", tmp_path / "a.tfold", lossless=True)
    assert decoder.JPEG in decoder.Archive(tmp_path / "a.tfold").blob(0).methods
    return tmp_path / "photo.jpg"


def test_a_stored_jpeg_comes_in_place_of_the_samples(photo, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    assert decoder.main([str(tmp_path / "a.tfold"), str(tmp_path / "out")]) == 0
    assert "The raster is files/photo.jpg" in capsys.readouterr().out
    assert listing(tmp_path / "out") == ["files", "files/photo.jpg", "header.json"]
    assert (tmp_path / "out" / "files" / "photo.jpg").read_bytes() == photo.read_bytes()
    with pytest.raises(decoder.DecodeError, match="has no tiles"):
        decoder.Archive(tmp_path / "a.tfold").read()


def test_without_the_file_for_jpeg_it_names_that(photo, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "tfold_jpeg", None)
    assert "tfold_jpeg.py" in refusal(tmp_path / "a.tfold", tmp_path / "out", capsys)


@pytest.mark.parametrize("options", [{"lossless": True}, {"max_error": 3}])
def test_small_arrays_of_the_linear_codec(options, tmp_path, monkeypatch):
    array = np.random.default_rng(0).normal(5000, 90, (2, 2, 19, 23)).cumsum(0).astype(">u2")
    array[..., 4:9, :7] = 0
    (tmp_path / "a.tfold").write_bytes(terrafold.encode(array, nodata=0, **options))
    calls = []
    read_linear = decoder.read_linear
    monkeypatch.setattr(decoder, "read_linear", lambda *given: calls.append(1) or read_linear(*given))
    assert_same_pixels(tmp_path / "a.tfold")
    assert calls


def test_every_changed_byte_of_a_blob_is_noticed(tmp_path):
    path = tmp_path / "a.tfold"
    terrafold.compress(write(tmp_path / "a.tif", scene(bands=1, height=40, width=40)), path, lossless=True)
    data = path.read_bytes()
    for position in range(*decoder.Archive(path).file_offsets):
        path.write_bytes(data[:position] + bytes([data[position] ^ 0xFF]) + data[position + 1 :])
        with pytest.raises(decoder.DecodeError, match="the stored file"):
            decoder.Archive(path).is_whole(0)


def test_an_existing_output_is_left_alone(tmp_path, capsys):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "raster.npy").write_text("mine")
    assert "exists already" in refusal(GOLDEN / "v1-table.tfold", tmp_path / "out", capsys)
    assert (tmp_path / "out" / "raster.npy").read_text() == "mine"

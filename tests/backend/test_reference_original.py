"""The reference programs, which were written from the specification, give a source's own bytes back."""

import ast
import gzip
import json
import os
import shutil
import struct
import subprocess
import sys
import zipfile

import h5py
import imagecodecs
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
import zarr
from originals import digests
from PIL import Image
from rasters import JP2, ROOT, listing, scene, write
from test_original_jpeg2000 import POC, Dissected

import terrafold
from fuzz_seeds.grib import by_gdal, edition_1, edition_2, field_2
from fuzz_seeds.text import grid_text, lines_text, points
from terrafold.backend.originals import resampling
from terrafold.backend.originals.coders.filters import Findings, filter_for
from terrafold.backend.originals.file_map import Layer
from terrafold.backend.originals.grib import ccsds
from terrafold.backend.originals.jpeg2000 import tiles
from terrafold.backend.originals.planes import ScratchPlanes
from terrafold.backend.originals.text import printing

REFERENCE = ROOT / "reference"
sys.path.append(str(REFERENCE))

import tfold_decode  # noqa: E402
import tfold_grib  # noqa: E402
import tfold_original  # noqa: E402
import tfold_packed  # noqa: E402
import tfold_text  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GOLDEN = sorted((ROOT / "tests" / "golden").glob("v3-*.tfold"))
SIDES = {"height": 43, "width": 50}
TIME = 1_234_567_890


def image(dtype="uint16", bands=1, **sides):
    """With a flat corner, which gives runs."""
    values = scene(dtype, bands=bands, **{**SIDES, **sides})
    values[:, :9, :20] = 7
    return values


def file_maps(archive):
    blobs = (archive.blob(number) for number in range(len(archive.files)))
    return [json.loads(text) for blob in blobs if (text := blob.content().field())]


def archived(source, **options):
    path = source.parent / "archive.tfold"
    terrafold.compress(source, path, effort="fast", **(options or {"lossless": True}))
    return tfold_decode.Archive(path)


def assert_rebuilt(source, *words):
    """The file maps have to have these words, so that the test covers what it is meant to."""
    os.utime(source, (TIME, TIME))
    archive = archived(source)
    text = json.dumps(file_maps(archive))
    assert [word for word in ("identical", *words) if f'"{word}"' not in text] == []
    output = source.parent / "out"
    assert tfold_original.restore(archive, output) == []
    is_folder = source.is_dir() and tfold_decode.has_paths(archive)
    assert digests(output if is_folder else output / source.name) == digests(source)
    assert source.is_dir() or (output / source.name).stat().st_mtime == TIME
    return output


@pytest.mark.parametrize("path", GOLDEN, ids=lambda path: path.name)
def test_golden_archives_give_each_identical_file(path, tmp_path):
    archive = tfold_decode.Archive(path)
    if "source" not in archive.header:
        pytest.skip("made from an array")
    notes = tfold_original.restore(archive, tmp_path / "out")
    assert not any("this program lacks" in note for note in notes)
    assert archive.header["source"].get("kind") != "identical" or notes == []


@pytest.mark.parametrize(
    ("dtype", "options", "words"),
    [
        ("uint16", {"interleave": "band", "bigtiff": "yes", "endianness": "big"}, []),
        ("int16", {"compress": "lzw", "predictor": 2, "tiled": True, "blockxsize": 32, "blockysize": 48}, ["lzw"]),
        ("float32", {"compress": "deflate", "predictor": 3}, ["float-difference", "zlib"]),
        ("uint8", {"compress": "packbits"}, ["packbits"]),
        ("uint16", {"nbits": 14}, ["bits"]),
        ("complex64", {}, []),
    ],
)
def test_tiffs_of_gdal(dtype, options, words, tmp_path):
    assert_rebuilt(write(tmp_path / "a.tif", image(dtype, bands=2), **options), "tiff", *words)


def test_a_tiff_with_stray_bytes_in_its_padding_and_after_its_end(tmp_path):
    source = tmp_path / "a.tif"
    tifffile.imwrite(source, image()[0], tile=(32, 32), byteorder=">")
    data = bytearray(source.read_bytes())
    data[-500:-480] = np.random.default_rng(0).bytes(20)
    source.write_bytes(data + b"a trailer")
    assert_rebuilt(source, "padded")


def test_a_cog_with_overviews_and_a_mask(tmp_path):
    values = image(height=70, width=132)
    with rasterio.open(write(tmp_path / "plain.tif", values), "r+") as dataset:
        dataset.write_mask(values[0] > 7)
    options = {"blocksize": 64, "compress": "lzw", "resampling": "lanczos"}
    rasterio.shutil.copy(tmp_path / "plain.tif", tmp_path / "a.tif", driver="COG", **options)
    assert_rebuilt(tmp_path / "a.tif", "cog", "is_corrected")


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint32", "float32", "float64"])
@pytest.mark.parametrize("method", ["none", *resampling.PICKING, *resampling.WEIGHING])
def test_layers_are_predicted_as_by_the_backend(method, dtype):
    values = image(dtype, bands=3, height=41, width=64)
    values[-1, 25:] = 0
    parent = ScratchPlanes(values.shape, values.dtype, None)
    parent.write(0, 0, values)
    for facts in ({}, {"nodata": "7", "has_alpha": True, "exponent": -9}):
        for height, width in ((21, 32), (6, 9), (41, 1)):
            layer = {"method": method, "height": height, "width": width, **facts}
            wanted = resampling.predicted(Layer(**layer), parent, slice(0, height))
            assert np.stack(list(tfold_original.predicted_rows(layer, values)), 1).tobytes() == wanted.tobytes()


def test_large_planes_go_through_a_file_and_large_chunks_are_streamed(tmp_path, monkeypatch):
    monkeypatch.setattr(tfold_original, "IN_MEMORY", 100)
    monkeypatch.setattr(tfold_packed, "SLAB", 64)
    source = write(tmp_path / "a.tif", image(bands=2), blockysize=SIDES["height"])
    assert listing(assert_rebuilt(source, "tiff")) == ["a.tif"]


def test_a_png(tmp_path):
    Image.fromarray(image("uint8", bands=3).transpose(1, 2, 0)).save(tmp_path / "a.png")
    assert_rebuilt(tmp_path / "a.png", "png", "idat")


def runs_and_noise(seed, size=24000):
    random = np.random.default_rng(seed)
    lengths = random.choice([1, 1, 1, 1, 1, 1, 2, 2, 3, 200 if seed % 2 else 1], size)
    return random.integers(0, 256, size, np.uint8).repeat(lengths)[:size].tobytes()


@pytest.mark.parametrize(
    ("description", "hints"),
    [
        (["lzw"], b""),
        (["lzw"], b"\1\x10\0\xf0\xff"),
        (["lzw"], b"\2\x05"),
        (["lzw"], b"\4"),
        (["packbits", 300], b""),
        (["packbits", 300], b"\1"),
        (["packbits", 300], b"\2"),
        (["png", 3, 300, 4], bytes(range(5)) * 3),
        (["png", 2, 6, 3, 4000], bytes(range(5)) * 3),
        (["idat"], b"\x05\0\x80\x01"),
        (["shuffle", 7], b""),
        (["swap", "00000000", "ffffffff"], b""),
        (["gaps", 6000, 2], b"abcdef"),
        (["dted", 6000], bytes(range(16))),
        (["erdas", "|i1", 24000], b""),
        (["erdas", "<u2", 12000], b"\0\0\0\0\0\x10"),
        (["fletcher32"], b""),
        (["crc32c"], b""),
    ],
    ids=str,
)
def test_filters_give_what_those_of_the_backend_give(description, hints):
    name, *parameters = description
    for plain in (runs_and_noise(0), runs_and_noise(1), bytes(24000)):
        wanted = b"".join(filter_for(description).encode([plain], hints))
        assert tfold_packed.FILTERS[name](plain, hints, *parameters) == wanted


def test_packbits_follows_the_hints_for_another_encoder():
    plain = runs_and_noise(1)
    stored = b"\x80" + imagecodecs.packbits_encode(plain[:77]) + imagecodecs.packbits_encode(plain[77:]) + b"\x80"
    findings = Findings(1 << 20, True)
    assert b"".join(filter_for(["packbits", 300]).decode([stored], findings)) == plain
    assert tfold_packed.packbits(plain, findings.hints, 300) + findings.tail == stored


@pytest.mark.parametrize(
    ("name", "dtype", "options", "word"),
    [
        ("a.bil", "int16", {"driver": "ENVI", "interleave": "bil"}, "raw"),
        ("a.bmp", "uint8", {"driver": "BMP"}, "raw"),
        ("a.img", "int16", {"driver": "HFA", "compressed": "yes"}, "erdas"),
    ],
)
def test_raw_formats_with_their_side_files(name, dtype, options, word, tmp_path):
    (folder := tmp_path / "in").mkdir()
    source = write(folder / name, image(dtype, bands=3), photometric=None, **options)
    before = digests(folder)
    assert digests(assert_rebuilt(source, word)) == before


def test_hdf5_with_two_datasets(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        options = {"chunks": (1, 40, 40), "compression": "gzip", "shuffle": True, "fletcher32": True}
        file.create_dataset("group/cube", data=image("int16", bands=2), **options)
        file["plain"] = image(height=40)[0].astype(">u2")
    assert_rebuilt(tmp_path / "a.h5", "hdf5", "raster", "shuffle", "fletcher32")


def test_a_zarr_store_with_four_axes(tmp_path):
    root = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    values = image(bands=4, height=40).reshape(2, 2, 40, -1)
    root.create_array("cube", data=values, chunks=(1, 2, 32, 50), compressors=None)
    assert_rebuilt(tmp_path / "a.zarr", "zarr", "shape")


@pytest.fixture
def bundle(tmp_path):
    """A product of two band files, a text and an empty file."""
    (folder := tmp_path / "bundle").mkdir()
    for number, band in enumerate(image(bands=2), 2):
        write(folder / f"x_B{number}.tif", band[None])
    (folder / "notes.txt").write_text("flown in May " * 40)
    (folder / "nothing.txt").touch()
    return folder


def test_a_folder(bundle):
    (bundle / "empty").mkdir()
    assert listing(assert_rebuilt(bundle, "tiff")) == listing(bundle)


@pytest.mark.parametrize(("kind", "words"), [("zip", ["zip"]), ("tar", ["tar"]), ("gztar", ["tar", "gzip"])])
def test_a_product_in_a_pack(kind, words, bundle, tmp_path):
    pack = tmp_path / shutil.make_archive(tmp_path / "pack", kind, tmp_path, bundle.name)
    assert listing(assert_rebuilt(pack, *words)) == [pack.name]


def test_one_raster_in_a_gzip_file(tmp_path):
    (tmp_path / "a.tif.gz").write_bytes(gzip.compress(write(tmp_path / "b.tif", image()).read_bytes()))
    assert listing(assert_rebuilt(tmp_path / "a.tif.gz", "gzip")) == ["a.tif.gz"]


HEIGHTS = scene("float64", bands=1, height=40, width=50)[0] / 10 + 500
HOLED = np.where(HEIGHTS < 300, -9999, HEIGHTS)
TEXTS = {
    "decimals.asc": lambda: grid_text(HOLED, lambda value: f"{value:.2f}" if value > 0 else "-9999"),
    "aligned.asc": lambda: grid_text(HOLED - 500, "{:10.1f}".format, wrap=8, gap="").replace("\n", "\r\n"),
    "missing.xyz": lambda: lines_text(points(HEIGHTS)[HEIGHTS > 300], "%12.2f%12.2f%9.2f"),
    "named.xyz": lambda: "lat lon alt\n" + lines_text(points(HEIGHTS)[::-1, :, [1, 0, 2]], "%.1f\t%.2f\t%.7f"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_grids(name, tmp_path):
    (tmp_path / name).write_bytes(TEXTS[name]().encode())
    assert_rebuilt(tmp_path / name, "text")


@pytest.mark.parametrize("is_single", [False, True])
def test_numbers_are_printed_as_by_the_backend(is_single):
    random = np.random.default_rng(0)
    usual = random.normal(size=60) * 10.0 ** random.integers(-20, 20, 60)
    values = np.array([*usual, 0, -0.0, 0.5, 2.5, 99.995, 2**-30, 2**60, 1e16, 1e-40, 3e38, np.nan, -np.inf])
    values = values.astype(np.float32 if is_single else float).astype(float)
    for _ in range(60):
        digits = random.choice([-1, 0, random.integers(1, 21)])
        limits = [(-40, 40), (-4, 6), (0, 0)][random.integers(3)]
        numbers = [
            int(own) for own in (digits, random.integers(7), *limits, random.integers(1, 4), random.integers(32))
        ]
        wanted = printing.printed(values, [printing.Style(*numbers)], np.zeros(len(values), np.uint8), is_single)
        for place, value in enumerate(values.tolist()):
            token = tfold_text.printed(value, tfold_text.Style(*numbers), 24 if is_single else 53)
            assert token.encode() == wanted.word(place), (value, numbers)


KELVINS = scene("float64", bands=1, height=50, width=72) / 900 + 280
CLOUDY = np.where(KELVINS[0] < np.quantile(KELVINS, 0.2), np.nan, KELVINS[0])
MESSAGES = {
    "edition-1": lambda: edition_1(CLOUDY, 0xA0, padding=b"ab"),
    "shared-bitmap": lambda: edition_2(field_2(CLOUDY, 0x50), field_2(CLOUDY + 1, 0x50, reuses=True)),
    "ccsds": lambda: edition_2(field_2(np.tile(CLOUDY, 2), ccsds=True)),
}


@pytest.mark.parametrize("name", [*MESSAGES, "ieee"])
def test_grib(name, tmp_path):
    if name in MESSAGES:
        (tmp_path / "a.grb").write_bytes(MESSAGES[name]())
    else:
        by_gdal(tmp_path / "a.grb", KELVINS.round(2), name)
    assert_rebuilt(tmp_path / "a.grb", "grib")


@pytest.mark.parametrize("bits", [1, 3, 8, 12, 24, 32])
@pytest.mark.parametrize(("flags", "block", "interval"), [(12, 32, 128), (12, 8, 3), (4, 16, 100)])
def test_ccsds_is_encoded_as_by_the_backend(bits, flags, block, interval):
    random = np.random.default_rng(bits)
    spreads = np.repeat(2.0 ** random.integers(-6, bits + 1, 40), random.geometric(1 / 100, 40))
    numbers = np.rint(random.normal(size=len(spreads)) * spreads + 2 ** (bits - 1) * (flags > 8))
    numbers = np.r_[numbers.clip(0, 2**bits - 1), np.zeros(1500)].astype(np.int64)
    head = bytes(19) + bytes([bits, 0, flags, block, 0, interval])
    assert tfold_grib.CcsdsEncoder(head).encode(numbers) == ccsds.encode(numbers, ccsds.parameters_of(head))


PRECINCTS = {"resolutions": 3, "precincts": "{32,16},{16,32},{16,16}"}


@pytest.mark.parametrize(
    ("dtype", "bands", "options"),
    [
        ("uint8", 3, {**PRECINCTS, "progression": "PCRL", "plt": "on", "codeblock_width": 8}),
        ("int16", 2, {**PRECINCTS, "progression": "RPCL", "sop": "yes", "eph": "yes", "tileparts": "RESOLUTIONS"}),
        ("uint16", 1, {"quality": "5,20,100", "progression": "RLCP", "blockxsize": 32, "blockysize": 32}),
    ],
)
def test_jpeg_2000_of_gdal(dtype, bands, options, tmp_path):
    assert_rebuilt(write(tmp_path / "a.jp2", image(dtype, bands), **{**JP2, **options}), "jpeg2000")


def test_jpeg_2000_with_interleaved_tile_parts_and_a_change_of_progression(tmp_path):
    options = {"blockxsize": 32, "blockysize": 32, "resolutions": 2, "progression": "CPRL", "tileparts": "COMPONENTS"}
    file = Dissected(write(tmp_path / "a.jp2", image(bands=2), **JP2, **options))
    file.parts.sort(key=lambda part: part["ids"][1])
    file.header.append((POC, struct.pack(">" + "BBHBBB" * 2, *(0, 0, 1, 2, 1, 1), *(0, 0, 1, 2, 2, 0))))
    assert_rebuilt(file.write(), "jpeg2000")


def test_jpeg_2000_away_from_the_origin_with_the_other_ending_and_edits(tmp_path, monkeypatch):
    monkeypatch.setattr(tiles.SourceTile, "exact_record", imitate_with_shortest_ending)
    options = {"offset": (5, 3), "tile_offset": (5, 3), "tile_size": (41, 57), "num_resolutions": 4, "mct": 1}
    Image.fromarray(image("uint8", bands=3).transpose(1, 2, 0)).save(tmp_path / "a.jp2", **options)
    assert_rebuilt(tmp_path / "a.jp2", "jpeg2000")


EXACT_RECORD = tiles.SourceTile.exact_record


def imitate_with_shortest_ending(tile, read, likely_ending):
    """Edits then turn Kakadu's endings into those of OpenJPEG."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiles, "FEW_EDITS", np.inf)
        return EXACT_RECORD(tile, read, tiles.SHORTEST)


def test_of_a_lossy_file_it_writes_the_remainder(tmp_path, capsys):
    source = write(tmp_path / "a.bsq", values := image(), driver="ENVI", photometric=None)
    header = (tmp_path / "a.hdr").read_text().replace("header offset = 0", "header offset = 5")
    (tmp_path / "a.hdr").write_text(header)
    source.write_bytes(b"first" + values.tobytes() + b"last")
    assert tfold_original.main([str(archived(source, max_error=50).path), str(tmp_path / "out")]) == 0
    assert "a.bsq is not rebuilt" in capsys.readouterr().out
    assert (tmp_path / "out" / "a.bsq.remainder").read_bytes() == b"first" + bytes(values.nbytes) + b"last"
    assert (tmp_path / "out" / "a.hdr").read_text() == header
    assert not (tmp_path / "out" / "a.bsq").exists()


def test_without_a_filter_it_keeps_the_members_of_a_pack(bundle, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "pack.zip", "w", zipfile.ZIP_DEFLATED) as pack:
        for path in sorted(bundle.iterdir()):
            pack.write(path, path.name)
    monkeypatch.delitem(tfold_packed.FILTERS, "deflate")
    notes = tfold_original.restore(archived(tmp_path / "pack.zip"), tmp_path / "out")
    assert "lacks the filter 'deflate'" in notes[0]
    assert digests(tmp_path / "out" / "pack.zip.members") == digests(bundle)
    assert (tmp_path / "out" / "pack.zip.remainder").stat().st_size == (tmp_path / "pack.zip").stat().st_size


def test_other_bytes_than_the_source_had_are_refused(tmp_path, monkeypatch, capsys):
    archive = archived(write(tmp_path / "a.tif", image()))
    monkeypatch.setitem(tfold_original.CODERS, "packed", lambda chunk, record: [bytes(chunk.samples.nbytes)])
    assert tfold_original.main([str(archive.path), str(tmp_path / "out")]) == 1
    assert "another SHA-256" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_an_archive_of_version_2_has_no_original(tmp_path, capsys):
    assert tfold_original.main([str(ROOT / "tests" / "golden" / "v2-lossy.tfold"), str(tmp_path / "out")]) == 1
    assert "holds no original file" in capsys.readouterr().err


def test_a_copy_runs_alone(tmp_path):
    archive = archived(source := write(tmp_path / "a.tif", image(), compress="deflate"))
    script = shutil.copytree(REFERENCE, tmp_path / "copy") / "tfold_original.py"
    command = [sys.executable, "-E", script, archive.path, "out", "--models", ROOT / "resources" / "models"]
    subprocess.run(command, check=True, cwd=tmp_path)
    assert digests(tmp_path / "out" / "a.tif") == digests(source)


def test_it_imports_only_numpy_and_the_standard_library():
    scripts = {path.stem: ast.parse(path.read_text("utf-8"), feature_version=(3, 9)) for path in REFERENCE.glob("*.py")}
    nodes = [node for tree in scripts.values() for node in ast.walk(tree)]
    modules = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    modules |= {"." * node.level + (node.module or "") for node in nodes if isinstance(node, ast.ImportFrom)}
    others = {name.partition(".")[0] for name in modules} - sys.stdlib_module_names - scripts.keys()
    assert others == {"numpy"}

"""JPEG 2000 files come back: OpenJPEG writes them, and reads what we write."""

import io
import struct
from contextlib import closing

import imagecodecs
import numpy as np
import pytest
import rasterio
import rasterio.shutil
from originals import is_coded, trip
from PIL import Image
from rasters import JP2, SHARED, needs_shared, read, scene, write

from terrafold.backend.originals.explaining import explain
from terrafold.backend.originals.file_map import Fidelity
from terrafold.backend.originals.formats.jpeg2000 import FORMAT
from terrafold.backend.originals.jpeg2000 import code_blocks, spool
from terrafold.backend.originals.planes import view_of
from terrafold.backend.originals.source_file import SourceFile
from terrafold.backend.raster.source import Source

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

SHAPE = {"height": 173, "width": 190}
TILED = {"blockxsize": 96, "blockysize": 128, "resolutions": 3}
COM, COD, COC, RGN, POC, TLM, PLT = 0xFF64, 0xFF52, 0xFF53, 0xFF5E, 0xFF5F, 0xFF55, 0xFF58


def by_gdal(folder, image=None, **options):
    image = scene(**SHAPE) if image is None else image
    return write(folder / "a.jp2", image, **{**JP2, **options})


def by_pillow(folder, **options):
    Image.fromarray(scene("uint8", **SHAPE).transpose(1, 2, 0)).save(folder / "a.jp2", **options)
    return folder / "a.jp2"


def box(kind, content):
    return struct.pack(">I4s", 8 + len(content), kind) + content


def segment(marker, content):
    return struct.pack(">HH", marker, 2 + len(content)) + content


def segments(data, position, closing):
    found = []
    while data[position : position + 2] != closing:
        marker, length = struct.unpack_from(">HH", data, position)
        found.append((marker, data[position + 4 : position + 2 + length]))
        position += 2 + length
    return found, position


class Dissected:
    """A JP2 file that ends with its codestream, to be changed and written again."""

    def __init__(self, path):
        data = path.read_bytes()
        start = data.index(b"jp2c\xff\x4f") + 4
        assert int.from_bytes(data[start - 8 : start - 4], "big") in (0, len(data) - start + 8)
        self.path = path
        self.before = data[: start - 8]
        self.after = b""
        self.header, position = segments(data, start + 2, b"\xff\x90")
        self.parts = []
        while data[position : position + 2] == b"\xff\x90":
            tile, length, place, total = struct.unpack_from(">HIBB", data, position + 4)
            header, end = segments(data, position + 12, b"\xff\x93")
            position += length
            self.parts.append({"ids": (tile, place, total), "header": header, "data": data[end + 2 : position]})
        self.end = data[position:]

    def write(self):
        stream = b"\xff\x4f" + b"".join(segment(*own) for own in self.header)
        for part in self.parts:
            tile, place, total = part["ids"]
            content = b"".join(segment(*own) for own in part["header"]) + b"\xff\x93" + part["data"]
            stream += segment(0xFF90, struct.pack(">HIBB", tile, 12 + len(content), place, total)) + content
        self.path.write_bytes(self.before + box(b"jp2c", stream + self.end) + self.after)
        return self.path


def decoded(path):
    samples = imagecodecs.jpeg2k_decode(path.read_bytes())
    return np.atleast_3d(samples).transpose(2, 0, 1)


def assert_identical(source):
    done = trip(source, lossless=True)
    assert done.verdict.kind == "identical"
    assert is_coded(done.archive)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("uint16", {}),
        ("int16", {**TILED, "progression": "RPCL", "precincts": "{64,64},{32,32},{32,32}", "sop": "yes", "eph": "yes"}),
        ("uint8", {**TILED, "progression": "PCRL", "precincts": "{64,32},{16,32},{32,32}", "plt": "on", "tlm": "on"}),
        ("uint16", {**TILED, "progression": "CPRL", "tileparts": "COMPONENTS", "nbits": 14, "plt": "on"}),
        ("uint32", {"progression": "RLCP", "nbits": 20, "codeblock_width": 128, "codeblock_height": 16}),
        ("uint16", {"quality": "5,20,100"}),
        ("uint16", {"codec": "J2K", "resolutions": 1}),
    ],
)
def test_reversible_files_of_gdal_are_identical(tmp_path, dtype, options):
    assert_identical(by_gdal(tmp_path, scene(dtype, **SHAPE), **options))


def test_an_image_away_from_the_origin_is_identical(tmp_path):
    options = {"offset": (5, 3), "tile_offset": (5, 3), "tile_size": (97, 87), "num_resolutions": 4, "mct": 1}
    assert_identical(by_pillow(tmp_path, **options))


def test_a_tile_of_many_windows_is_identical(tmp_path, monkeypatch):
    monkeypatch.setattr(code_blocks, "WINDOW", 64)
    monkeypatch.setattr(code_blocks, "WINDOW_SAMPLES", 1)
    monkeypatch.setattr(spool, "IN_MEMORY", 1000)
    image = scene(bands=5, **SHAPE)
    image[:, :140, :70] = 77
    assert_identical(by_gdal(tmp_path, image, codeblock_width=32, codeblock_height=32))


def test_interleaved_tile_parts_come_back_in_their_order(tmp_path):
    file = Dissected(by_gdal(tmp_path, **TILED, progression="RPCL", tileparts="RESOLUTIONS", plt="on"))
    file.parts.sort(key=lambda part: part["ids"][1])
    assert_identical(file.write())
    back = trip(file.path, max_error=20).back
    assert [part["ids"] for part in Dissected(back).parts] == [part["ids"] for part in file.parts]


def test_a_change_of_progression_is_followed(tmp_path):
    file = Dissected(by_gdal(tmp_path, progression="CPRL", resolutions=3))
    changes = [(0, 0, 1, 3, 1, 1), (0, 1, 1, 2, 2, 0), (0, 0, 1, 3, 3, 4)]
    file.header = [(marker, own[:1] + b"\0" + own[2:] if marker == COD else own) for marker, own in file.header]
    file.header.append((POC, b"".join(struct.pack(">BBHBBB", *own) for own in changes)))
    assert np.array_equal(read(file.write()), scene(**SHAPE))
    assert_identical(file.path)


@pytest.mark.parametrize(
    "options",
    [
        {"reversible": "no", "quality": "30,90", "tlm": "on", "plt": "on", "tileparts": "LAYERS", **TILED},
        {"codeblock_style": "BYPASS,RESET,VSC"},
        {"codeblock_style": "TERMALL,PREDICTABLE,SEGSYM", "quality": "10,100"},
    ],
)
def test_other_codings_come_back_reversibly(tmp_path, options):
    source = by_gdal(tmp_path, **options)
    done = trip(source, lossless=True) if "reversible" not in options else trip(source, max_error=100)
    assert done.verdict.kind == ("lossy" if "reversible" in options else "equivalent")
    assert is_coded(done.archive)
    errors = decoded(done.back).astype(int) - read(source)
    assert np.abs(errors).max() <= (100 if "reversible" in options else 0)


def test_exceptions_for_a_component_are_overridden(tmp_path):
    file = Dissected(by_gdal(tmp_path, codeblock_style="RESET"))
    cod = dict(file.header)[COD]
    file.header += [(COC, bytes([1, cod[0] & 1]) + cod[5:]), (RGN, bytes([2, 0, 1]))]
    done = trip(file.write(), max_error=50)
    assert done.verdict.kind == "lossy"
    assert np.abs(decoded(done.back).astype(int) - read(file.path)).max() <= 50


def test_lengths_are_mended(tmp_path):
    done = trip(by_gdal(tmp_path, **TILED, tlm="on", plt="on"), max_error=30)
    back = Dissected(done.back)
    entries = dict(back.header)[TLM][2:]
    size = len(entries) // len(back.parts)
    for number, part in enumerate(back.parts, 1):
        ((marker, lengths),) = part["header"]
        total = length = 0
        for byte in lengths[1:]:
            length = length << 7 | byte & 127
            if byte < 128:
                total += length
                length = 0
        assert (marker, total) == (PLT, len(part["data"]))
        assert int.from_bytes(entries[number * size - 4 : number * size], "big") == 18 + len(lengths) + total


def test_lossy_samples_stay_within_the_precision(tmp_path):
    image = (scene(**SHAPE).astype(int) - 2500).clip(0, 4095).astype(np.uint16)
    done = trip(by_gdal(tmp_path, image, nbits=12), max_error=40)
    assert done.verdict.kind == "lossy"
    assert np.abs(decoded(done.back).astype(int) - image).max() <= 40


@pytest.mark.parametrize("target", [{"lossless": True}, {"max_error": 4}])
def test_an_alpha_of_one_bit_comes_back(tmp_path, target):
    image = scene("uint8", bands=4, **SHAPE)
    image[3] = 255 * (image[3] > 100)
    done = trip(by_gdal(tmp_path, image, alpha="yes", **{"1bit_alpha": "yes"}), **target)
    assert is_coded(done.archive)
    assert done.verdict.kind == ("identical" if "lossless" in target else "lossy")
    assert np.array_equal(read(done.back)[3], image[3])


def test_a_palette_is_stored(tmp_path):
    source = by_gdal(tmp_path, scene("uint8", bands=1, **SHAPE))
    with rasterio.open(write(tmp_path / "a.tif", read(source)), "r+") as dataset:
        dataset.write_colormap(1, {value: (value, 0, 255 - value) for value in range(256)})
    rasterio.shutil.copy(tmp_path / "a.tif", source, driver="JP2OpenJPEG", reversible="yes", quality=100)
    assert b"pclr" in source.read_bytes()
    assert trip(source, lossless=True).verdict.kind in ("identical", "keep")


def hide(file, place, secret):
    part = file.parts[len(secret) % len(file.parts)]
    if place == "box":
        file.before += box(b"priv", secret)
    elif place == "last box":
        file.after += box(b"uuid", secret)
    elif place == "tail":
        file.after += b"\xff" + secret
    elif place == "comment":
        file.header.append((COM, b"\0\0" + secret))
    elif place == "marker":
        file.header.append((0xFF6F, secret))
    elif place == "tile comment":
        part["header"].append((COM, b"\0\0" + secret))
    elif place == "packets":
        part["data"] += secret
    elif place == "lengths":
        part["header"].append((PLT, b"\1" + secret + b"\0"))
    else:
        file.end += secret


PLACES = ("box", "last box", "comment", "marker", "tile comment", "packets", "lengths", "end", "tail")


def secret_of(random):
    """OpenJPEG skips an unknown marker segment two bytes at a time, until it meets a marker."""
    return random.integers(1, 255, 2 * random.integers(10, 99), np.uint8).tobytes()


@pytest.mark.parametrize("target", [{"lossless": True}, {"max_error": 30}])
@pytest.mark.parametrize("seed", range(3))
def test_hidden_bytes_come_back(tmp_path, seed, target):
    random = np.random.default_rng(seed)
    file = Dissected(by_gdal(tmp_path, **TILED, plt="on" if seed else "off"))
    secrets = {place: secret_of(random) for place in PLACES if place != "lengths"}
    for place, secret in secrets.items():
        hide(file, place, secret)
    done = trip(file.write(), **target)
    assert done.verdict.kind == ("identical" if "lossless" in target else "lossy")
    assert is_coded(done.archive)
    assert [place for place, secret in secrets.items() if secret not in done.back.read_bytes()] == []
    assert np.abs(read(done.back).astype(int) - scene(**SHAPE)).max() <= target.get("max_error", 0)


@pytest.mark.parametrize("target", [{"lossless": True}, {"max_error": 30}])
def test_bytes_among_packet_lengths_keep_the_file_whole(tmp_path, target):
    file = Dissected(by_gdal(tmp_path, **TILED, plt="on"))
    hide(file, "lengths", secret_of(np.random.default_rng(0)))
    assert trip(file.write(), **target).verdict.kind in ("identical", "keep")


def extras(path):
    with SourceFile(path, path, {}) as file:
        return FORMAT.extras(file, [])


@pytest.mark.parametrize("place", PLACES)
def test_what_gdal_does_not_show_is_named(tmp_path, place):
    file = Dissected(by_gdal(tmp_path, **TILED))
    file.before += box(b"xml ", b"<note>GDAL has this as metadata</note>")
    assert extras(file.write()) == []
    hide(file, place, secret_of(np.random.default_rng(0)))
    assert len(extras(file.write())) == 1


@needs_shared
def test_the_endings_of_kakadu_need_no_edits(tmp_path):
    source = tmp_path / "a.jp2"
    source.write_bytes(next((SHARED / "data" / "products").rglob("MSK_DETFOO_B01.jp2")).read_bytes())
    with closing(Source(str(source))) as opened, SourceFile(source, source, {"": view_of(opened, True)}) as file:
        records = io.BytesIO()
        explanation = explain(file, Fidelity.IDENTICAL, records, 1, lambda *_: None)
    assert explanation.file_map.identical
    assert records.tell() <= 16 * len(explanation.chunks)

import io
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from rasters import read, scene, write

import fuzz
import terrafold
from terrafold.backend.archive import container, writer
from terrafold.backend.archive.contents import Contents
from terrafold.backend.raster.profile import Band
from terrafold.backend.records import to_json
from terrafold.preamble import pack_header


def refused(path, cause):
    with pytest.raises(terrafold.ArchiveError, match=cause) as error:
        terrafold.decompress(path, path.with_name("out.tif"))
    assert "\n" not in str(error.value)
    assert not list(path.parent.glob("*out.tif*"))


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 0x10
    path.write_bytes(data)


def rewrite(path, change_header=lambda header: header, change_tiles=lambda tiles: tiles):
    """Write the archive again with valid checksums."""
    old, file = container.Container(str(path)), io.BytesIO()
    tiles = change_tiles([old.parts(tile) for tile in range(len(old.header.grid))])
    header = replace(old.header, overviews=[])
    writer.write_archive(file, change_header(header), lambda tile, part: tiles[tile][part])
    old.close()
    path.write_bytes(file.getvalue())


def rewrite_json(path, change, version=container.VERSION):
    """Like `rewrite`, for a header that the product would not write. The source's files are left out."""
    with container.Container(str(path)) as old:
        packed = pack_header(change(to_json(old.contents if old.contents.product else Contents(old.contents.rasters))))
        tiles = [old.parts(tile) for tile in range(len(old.header.grid))]
    head = writer.with_crc32(container.PREAMBLE.pack(container.MAGIC, version, len(packed)) + packed)
    index, body = fuzz.laid_out([tiles], head, version, 0)
    path.write_bytes(head + writer.with_crc32(index) + body)


def test_an_unknown_feature_is_refused_and_a_remark_is_not(archive):
    def adding(key):
        return lambda header: header["rasters"][0]["lossy"].update({key: 1}) or header

    rewrite_json(archive, adding("x-remark"))
    assert terrafold.verify(archive).ok
    rewrite_json(archive, adding("dither"))
    refused(archive, "feature 'dither'.*Upgrade")


@pytest.mark.parametrize("name", ["/../../.qml", "*/../x.xml", ".sh", ""])
def test_a_side_file_cannot_name_another_place(archive, name):
    rewrite_json(archive, lambda header: {**header, "files": [{"name": name, "size": 0, "stored": 0, "crc": 0}]})
    refused(archive, "unknown ending")


@pytest.mark.parametrize("name", ["/../../.qml", "*/../x.xml", "x.sh", "/", "//etc/x", ".x/y"])
def test_a_sources_file_cannot_name_another_place(archive, name):
    files = [{"name": name, "size": 0, "stored": 0}]
    rewrite_json(archive, lambda header: {**header, "files": files, "source": {"name": "a.tif"}})
    refused(archive, "unknown ending")


def test_every_altered_byte_is_noticed(tmp_path):
    path = tmp_path / "a.tfold"
    terrafold.compress(write(tmp_path / "in.tif", scene(bands=1, height=12, width=12), crs=None), path, psnr=30)
    for offset in range(path.stat().st_size):
        flip(path, offset)
        with suppress(terrafold.ArchiveError):
            assert not terrafold.verify(path).ok
        flip(path, offset)


def test_truncated_and_padded_files_are_refused(archive):
    data = archive.read_bytes()
    for changed in (data[:9], data[:40], data[:900], data[:-1], data + b"\0"):
        archive.write_bytes(changed)
        refused(archive, "truncated|too long")


def test_foreign_missing_and_newer_files_are_refused(archive, source, tmp_path):
    refused(source, "not a Terrafold archive")
    refused(tmp_path / "none.tfold", "No such file")
    flip(archive, 9)
    refused(archive, "Upgrade Terrafold")


def test_an_unknown_model_is_not_called_damage(archive):
    rewrite(archive, lambda header: replace(header, lossy=replace(header.lossy, model="0" * 16)))
    refused(archive, "needs model 0{16}")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"width": 2**40}, "a side is not"),
        ({"width": 2**24, "height": 2**24}, "more than 4,194,304 tiles"),
        ({"bands": [Band()] * 20000}, "16,384 bands"),
        ({"bands": [Band()] * 16000}, "a tile has more than"),
        ({"width": 100_000, "height": 100_000}, "index ends past the file"),
    ],
)
def test_absurd_sizes_are_refused(archive, change, cause):
    with terrafold.open_archive(archive) as opened:
        packed = Contents([replace(opened.header, profile=replace(opened.profile, **change))]).to_bytes()
    archive.write_bytes(writer.with_crc32(container.PREAMBLE.pack(container.MAGIC, 2, len(packed)) + packed))
    refused(archive, cause)


def test_wrong_symbols_are_noticed_even_under_valid_checksums(archive):
    def change(tiles):
        tiles[2][3] = tiles[2][3][:100] + bytes(4) + tiles[2][3][104:]
        return tiles

    rewrite(archive, change_tiles=change)
    refused(archive, "tile 2 .* symbols do not match")


@pytest.mark.parametrize("nodata", [None, 0])
def test_a_damaged_tile_costs_only_that_tile(tmp_path, small_tiles, nodata):
    image, path = scene(height=128, width=192), tmp_path / "a.tfold"
    terrafold.compress(write(tmp_path / "in.tif", image, nodata=nodata), path, lossless=True)
    assert terrafold.verify(path).ok
    flip(path, path.stat().st_size * 3 // 4)
    verdict = terrafold.verify(path)
    assert not verdict.ok and "tile 4 (window 64 64 64 64)" in verdict.problem and len(verdict.damaged) == 1
    refused(path, "tile 4")
    assert terrafold.decompress(path, tmp_path / "saved.tif", salvage=True).damaged == verdict.damaged
    saved, hole = read(tmp_path / "saved.tif", masked=True), np.zeros(image.shape, bool)
    hole[:, 64:, 64:128] = True
    assert np.array_equal(saved.mask, hole) and np.array_equal(saved.data[~hole], image[~hole])


def test_a_truncated_archive_can_be_salvaged(archive, tmp_path):
    with container.Container(str(archive)) as opened:
        stored = opened.contents.files[0].stored
    archive.write_bytes(archive.read_bytes()[: -10 - stored])
    assert "truncated" in terrafold.verify(archive).problem
    assert [d.tile for d in terrafold.decompress(archive, tmp_path / "out.tif", salvage=True).damaged] == [11]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_fuzzing_ends_in_clean_errors(tmp_path):
    endings = {fuzz.attempt(seed, tmp_path) for seed in range(400)}
    assert {"ArchiveError", "DamagedTile"} <= endings

"""The GeoTIFF view is held to the file that `decompress` writes, through rasterio's GDAL and the system's."""

import http.client
import json
import os
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.parse import urlsplit

import numpy as np
import pytest
import rasterio
from rasterio.control import GroundControlPoint
from rasters import ROOT, SHARED, needs_shared, read, scene, write

import terrafold
from terrafold.backend.archive.container import Container
from terrafold.backend.codec.tile import TileCodec
from terrafold.backend.raster.finding import rasters_in
from terrafold.backend.view import files

FACTS = "crs transform dtypes nodatavals scales offsets descriptions units colorinterp mask_flag_enums rpcs"
needs_gdal = pytest.mark.skipif(not shutil.which("gdal_translate"), reason="the system has no GDAL")


@pytest.fixture(autouse=True)
def small_overviews(monkeypatch):
    monkeypatch.setattr(files, "SMALLEST", 32)
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def assert_same_view(archive, folder):
    terrafold.decompress(archive, folder / "out.tif")
    with terrafold.open_rasterio(archive) as view, rasterio.open(folder / "out.tif") as file:
        for fact in FACTS.split():
            assert repr(getattr(view, fact)) == repr(getattr(file, fact)), fact
        assert view.tags() == file.tags() and repr(view.gcps) == repr(file.gcps)
        assert view.read().tobytes() == file.read().tobytes()
        assert np.array_equal(view.read_masks(), file.read_masks())
        return view.read(masked=True)


@pytest.mark.parametrize("path", sorted((ROOT / "tests" / "golden").glob("v*.tfold")), ids=lambda path: path.name)
def test_the_view_of_every_golden_archive_is_its_decompressed_file(path, tmp_path):
    assert assert_same_view(path, tmp_path).size


def with_band_masks(path, image):
    write(path, image)
    with rasterio.open(write(f"{path}.msk", np.uint8(255) * (image % 3 > 0)), "r+") as masks:
        masks.update_tags(**{f"INTERNAL_MASK_FLAGS_{band}": "0" for band in masks.indexes})
    return path


def with_mask(path, image):
    with rasterio.open(write(path, image), "r+") as dataset:
        dataset.write_mask(image[0] % 3 > 0)
    return path


POINTS = [
    GroundControlPoint(0, 0, 10, 50, id="named"),
    GroundControlPoint(9, 0, 10, 49),
    GroundControlPoint(0, 9, 11, 50),
]
KINDS = {
    "mask": with_mask,
    "band masks": with_band_masks,
    "named points": lambda path, image: write(path, image, transform=None, crs="EPSG:4326", gcps=POINTS),
    "complex integers": lambda path, image: write(
        path, (image[:2] * (1 - 2j)).astype("complex64"), dtype="complex_int16"
    ),
    "four bits": lambda path, image: write(path, (image[:1] % 16).astype("uint8"), photometric="miniswhite", nbits=4),
    "twelve bits": lambda path, image: write(path, image[:1] % 4096, photometric="miniswhite", nbits=12),
    "four rows": lambda path, image: write(path, image[:, :4]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_odd_rasters_and_their_overviews(tmp_path, small_tiles, kind):
    source = KINDS[kind](tmp_path / "in.tif", scene(height=70, width=131))
    terrafold.compress(source, tmp_path / "a.tfold", lossless=True)
    whole, expected = assert_same_view(tmp_path / "a.tfold", tmp_path), read(source, masked=True)
    assert np.array_equal(whole.data, expected.data) and np.array_equal(whole.mask, expected.mask)
    with terrafold.open_rasterio(tmp_path / "a.tfold") as view:
        small = view.read(masked=True, out_shape=whole[:, ::4, ::4].shape)
    assert np.array_equal(small.data, whole.data[:, ::4, ::4])
    assert np.array_equal(np.ma.getmaskarray(small), np.ma.getmaskarray(whole)[:, ::4, ::4])


def request(url, headers=(), method="GET"):
    address = urlsplit(url)
    with closing(http.client.HTTPConnection(address.netloc)) as connection:
        connection.request(method, address.path, headers=dict(headers))
        reply = connection.getresponse()
        return reply.status, reply.read(), reply.headers


@pytest.fixture
def server(archive):
    with terrafold.serve(archive) as started:
        yield started


def test_eight_readers_get_the_same_bytes_from_any_range_and_share_the_decoding(server, monkeypatch):
    decoded, decode = [], TileCodec.decode
    monkeypatch.setattr(TileCodec, "decode", lambda *arguments: decoded.append(arguments[3]) or decode(*arguments))
    (url,) = server.urls
    size = int(request(url, method="HEAD")[2]["Content-Length"])
    spans = np.sort(np.random.default_rng(0).integers(0, [[900]] * 20 + [[size]] * 44, (64, 2))).tolist()
    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(lambda span: request(url, {"Range": "bytes={}-{}".format(*span)}), spans))
    whole = request(url)[1]
    assert len(whole) == size and decoded.count(0) == 12
    assert [reply[:2] for reply in replies] == [(206, whole[start : end + 1]) for start, end in spans]
    assert request(url, {"Range": "bytes=-5"})[1] == request(url, {"Range": f"bytes={size - 5}-"})[1] == whole[-5:]
    assert request(url, {"Range": f"bytes={size}-"})[0] == 416


def test_only_the_given_archives_are_served_and_only_to_this_machine(server, archive, source):
    (url,), root = server.urls, f"http://127.0.0.1:{server.port}"
    folder = url.rpartition("/")[0]
    for other in (root, f"{folder}/", f"{root}/source.tif", f"{folder}/source.tfold", f"{folder}/..{source}"):
        assert request(other)[0] == 404
    for host in (f"example.org:{server.port}", "127.0.0.1", ""):
        assert request(url, {"Host": host})[0] == 403
    assert request(url, {"Host": f"localhost:{server.port}"}, "HEAD")[0] == 200 and request(url, (), "PUT")[0] == 501
    assert server._listener.server_address[0] == "127.0.0.1"
    with terrafold.serve(archive) as second:
        assert urlsplit(second.urls[0]).path != urlsplit(url).path
    with pytest.raises(terrafold.OptionError, match="Cannot listen"):
        terrafold.serve(archive, port=server.port)
    with pytest.raises(ConnectionError):
        socket.create_connection(("127.0.0.1", second.port))


def test_a_replaced_archive_is_an_error_and_gets_a_new_url(server, archive, source, capsys):
    terrafold.compress(source, archive, ratio=20)
    with pytest.raises(http.client.IncompleteRead):
        request(server.urls[0])
    assert "changed while it was read" in capsys.readouterr().err
    assert server.add(str(archive), terrafold.RunOptions()) != server.urls[0] and request(server.urls[1])[0] == 200


def translate(url, path):
    return subprocess.run(["gdal_translate", "-q", f"/vsicurl/{url}", path], capture_output=True).returncode


@needs_gdal
def test_a_damaged_tile_fails_in_gdal_and_gives_no_blank(archive, tmp_path, caplog):
    with Container(str(archive)) as container:
        data, start = bytearray(archive.read_bytes()), container.index.starts[5, 3]
    data[start] ^= 1
    archive.write_bytes(data)
    with terrafold.serve(archive) as server:
        assert translate(server.urls[0], tmp_path / "out.tif") != 0
    with terrafold.open_rasterio(archive) as view:
        assert view.read(window=((0, 60), (0, 60))).any()
        with pytest.raises(rasterio.RasterioIOError):
            view.read()
    assert "damaged in tile 5" in caplog.text


@needs_gdal
def test_the_command_serves_a_folder_to_another_gdal_until_it_is_stopped(tmp_path):
    source = with_band_masks(tmp_path / "in.tif", scene(height=70, width=131))
    (folder := tmp_path / "served").mkdir()
    terrafold.compress(source, folder / "größe #1.tfold", lossless=True)
    shutil.copy(ROOT / "tests" / "golden" / "v2-product.tfold", folder)
    (folder / "bad.tfold").write_text("none")
    command = [sys.executable, "-m", "terrafold", "serve", folder, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            urls = json.loads(process.stdout.readline())["urls"]
            assert len(urls) == 1 + len(terrafold.info(folder / "v2-product.tfold").datasets)
            assert translate(urls[0], tmp_path / "out.tif") == 0
        finally:
            process.terminate()
        assert "bad.tfold is not a Terrafold archive" in process.stderr.read()
    copy, original = read(tmp_path / "out.tif", masked=True), read(source, masked=True)
    assert np.array_equal(copy.data, original.data) and np.array_equal(copy.mask, original.mask)
    assert process.returncode == 0 or os.name == "nt"


@pytest.mark.slow
@needs_shared
@needs_gdal
def test_awkward_rasters_are_the_same_through_the_server(tmp_path):
    pairs = []
    with terrafold.serve(ROOT / "tests" / "golden" / "v2-lossy.tfold") as server:
        for source in rasters_in(SHARED / "data" / "awkward"):
            archive = terrafold.compress(source, tmp_path / f"{source.name}.tfold", max_error=3).output
            file = terrafold.decompress(archive, f"{archive}.tif").output
            pairs.append((file, "/vsicurl/" + server.add(archive, terrafold.RunOptions())))
        script = f"from same_raster import differences as d; print([(a, x) for a, b in {pairs} if (x := d(a, b, 0))])"
        found = subprocess.run(
            ["/usr/bin/python3", "-Bc", script], cwd=SHARED / "tools", capture_output=True, text=True
        )
    if "osgeo" in found.stderr:
        pytest.skip("the system has no bindings for GDAL")
    assert (found.stdout.strip(), found.stderr) == ("[]", "") and len(pairs) > 30

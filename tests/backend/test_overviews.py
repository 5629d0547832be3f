"""What a large archive stores so that it opens quickly: overviews for drawing, and statistics."""

import numpy as np
import pytest
import rasterio
from rasters import read, scene, write
from servers import WebServer

import terrafold
from terrafold.backend.archive.container import Container
from terrafold.backend.codec.tile import TileCodec
from terrafold.backend.encoder import overviews, plan
from terrafold.backend.remote import ranges
from terrafold.backend.view import files

IMAGE = np.concatenate([scene(bands=2, height=384, width=400), scene(bands=1, height=384, width=400) // 3000 * 7 + 7])
IMAGE[:, :101, :77] = 0


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Two measurements and a band of classes. The share is larger, since the header counts for more than at scale."""
    folder = tmp_path_factory.mktemp("made")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "ONE_TILE_SAMPLES", 0)
        patch.setattr(plan, "TILE_PIXELS", 128 * 128)
        patch.setattr(overviews, "SHARE", 0.03)
        patch.setattr(overviews, "SMALL_SIDE", 32)
        patch.setattr(overviews, "LARGE_SIDE", 400)
        terrafold.compress(write(folder / "in.tif", IMAGE, nodata=0), folder / "a.tfold", max_error=2)
    return folder / "a.tfold"


@pytest.fixture(autouse=True)
def small_overviews(monkeypatch):
    monkeypatch.setattr(files, "SMALLEST", 16)
    monkeypatch.setattr(overviews, "LARGE_SIDE", 400)


def eighth(path):
    with terrafold.open_rasterio(path) as view:
        return view.read(out_shape=(3, 48, 50))


def test_an_overview_has_means_of_measurements_and_only_real_codes(made, monkeypatch):
    shapes, decode = [], TileCodec.decode
    monkeypatch.setattr(TileCodec, "decode", lambda *arguments: shapes.append(arguments[2]) or decode(*arguments))
    picture, valid = eighth(made), IMAGE[0, ::8, ::8] > 0
    assert shapes == [(48, 50)] and terrafold.info(made).overviews[0] == 3
    means = np.ma.masked_equal(IMAGE[:2], 0).reshape(2, 48, 8, 50, 8).mean((2, 4))
    assert np.abs(picture[:2] - means)[:, valid].mean() < 0.1 * means.std()
    assert np.array_equal(picture[2], IMAGE[2, ::8, ::8]) and np.array_equal(picture[0] > 0, valid)


def test_a_level_that_is_asked_for_keeps_the_bound(made):
    with terrafold.open_archive(made) as archive:
        assert np.abs(archive.read(level=3).data.astype(int) - IMAGE[:, ::8, ::8]).max() <= 2


def test_statistics_are_those_that_gdal_finds_in_the_decompressed_file(made, tmp_path):
    terrafold.decompress(made, tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file, terrafold.open_rasterio(made) as view:
        for band, (found, own) in enumerate(zip(file.stats(), terrafold.info(made).statistics, strict=True), 1):
            stated = [float(view.tags(band)[f"STATISTICS_{name}"]) for name in ("MINIMUM", "MAXIMUM", "MEAN", "STDDEV")]
            assert stated == pytest.approx([found.min, found.max, found.mean, found.std], rel=1e-9)
            assert (own.samples, own.mean) == ((IMAGE[0] > 0).sum(), stated[2])


def test_a_damaged_overview_is_reported_and_costs_no_pixel(made, tmp_path):
    with Container(str(made)) as container:
        data, start = bytearray(made.read_bytes()), container.index.starts[len(container.header.grid), 0]
    data[start] ^= 1
    (path := tmp_path / "a.tfold").write_bytes(data)
    assert "the overview 1:8" in terrafold.verify(path).problem
    terrafold.decompress(path, tmp_path / "out.tif")
    assert np.array_equal(eighth(path), read(tmp_path / "out.tif")[:, ::8, ::8])


@pytest.mark.parametrize("options", [{"ratio": 4}, {"lossless": True}])
def test_they_take_at_most_one_per_cent_and_count_towards_a_size(tmp_path, small_tiles, monkeypatch, options):
    image = scene("float32", bands=2, height=384, width=400)
    image[0, 5, 5], image[1, 9, 9] = np.nan, np.inf
    monkeypatch.setattr(plan, "TILE_PIXELS", 128 * 128)
    result = terrafold.compress(image, tmp_path / "a.tfold", effort="fast", **options)
    info = terrafold.info(result.output)
    assert info.overviews and info.statistics[0].samples == 384 * 400 - 1 and info.statistics[1] is None
    if "ratio" in options:
        assert 4 <= result.ratio <= 4.12
    else:
        monkeypatch.setattr(overviews, "FEW_TILES", 99)
        assert 1 < result.bytes / terrafold.compress(image, tmp_path / "b.tfold", **options).bytes <= 1.01


def test_a_remote_overview_takes_two_requests(tmp_path, small_tiles, monkeypatch):
    monkeypatch.setattr(plan, "TILE_PIXELS", 32 * 32)  # so that the overview has several too
    monkeypatch.setattr(overviews, "SHARE", 0.03)
    monkeypatch.setattr(ranges, "FIRST_READ", 4096)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    terrafold.compress(IMAGE[[0, 1, 1]], tmp_path / "a.tfold", lossless=True)
    with WebServer(tmp_path) as web:
        assert np.array_equal(eighth(f"{web.url}/a.tfold"), eighth(tmp_path / "a.tfold"))
    assert len(web.sent) == 2 and sum(web.sent) < 0.05 * (tmp_path / "a.tfold").stat().st_size

"""The size benchmarks run on an outsider's folder, untidy as it may be."""

import numpy as np
import pytest
from rasters import scene, write

import common
import peers
import sizes


@pytest.fixture
def rasters(tmp_path):
    (folder := tmp_path / "mine" / "deeper").mkdir(parents=True)
    heights = scene("float32", bands=1, height=70, width=90)
    heights[0, :9], heights[0, 20] = -3e38, np.nan
    write(folder / "heights.tif", heights, nodata=-3e38)
    write(folder.parent / "photo.tif", scene("uint8", height=96, width=96))
    write(folder / "flat.tif", np.zeros((1, 40, 40), "uint8"))
    (folder / "cut.tif").write_text("no raster")
    return folder.parent


def test_nodata_is_filled_and_what_is_no_scene_is_left_out(rasters):
    heights, photo = common.test_scenes(rasters)
    assert photo.name == "photo.tif" and np.abs(common.scene(heights)).max() < 5000


def test_each_peer_takes_part_and_keeps_its_bound():
    image = scene("uint8", height=96, width=96)
    assert set(peers.bounded_rates(image, 0)) == {"LERC", "ZSTD", "JPEG-LS", "JPEG XL", "JPEG 2000"}
    assert set(peers.bounded_rates(image, 2)) == {"LERC", "JPEG-LS", "SZ3", "SPERR"}
    curves = peers.lossy_curves(image)
    assert set(curves) == {"KLT + JPEG 2000", "JPEG 2000", "AVIF"} and all(c[-1][1] > 35 for c in curves.values())


def test_the_tables_have_a_row_for_each_scene(rasters, tmp_path, monkeypatch):
    monkeypatch.setattr(sizes, "PICTURES", tmp_path)
    for benchmark in (sizes.lossy, sizes.exact):
        rows = [line.split("|")[1].strip() for line in benchmark(rasters, tmp_path).splitlines() if "|" in line]
        assert rows[2:5] == rows[-3:] == ["heights", "photo", "**Mean**"]


def test_bd_rate_of_half_the_size():
    curve = [(0.5, 30), (1, 35), (2, 41)]
    assert sizes.bd_rate(curve, [(bits / 2, psnr) for bits, psnr in curve]) == pytest.approx(-50)

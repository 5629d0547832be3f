import numpy as np
import pytest
import rasterio
from rasters import read, scene, write
from scipy import ndimage

import terrafold
from terrafold.backend.archive.byte_sources import FileBytes


@pytest.mark.parametrize("window", [(0, 0, 1, 1), (63, 63, 2, 2), (10, 70, 190, 90)])
def test_a_window_equals_that_part_of_the_whole(archive, tmp_path, window):
    terrafold.decompress(archive, tmp_path / "whole.tif")
    terrafold.decompress(archive, tmp_path / "part.tif", window=window)
    area = rasterio.windows.Window(*window)
    with rasterio.open(tmp_path / "whole.tif") as whole, rasterio.open(tmp_path / "part.tif") as part:
        assert np.array_equal(whole.read(window=area), part.read())
        assert whole.window_transform(area) == part.transform


@pytest.mark.parametrize("level", [1, 2, 3, 4, 7, 12])
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_lossless_overviews_are_every_nth_sample(tmp_path, small_tiles, level, dtype):
    image = scene(dtype, height=150, width=257)
    image[0, 30:90, 40:100] = 0
    terrafold.compress(write(tmp_path / "in.tif", image, nodata=0), tmp_path / "a.tfold", lossless=True)
    terrafold.decompress(tmp_path / "a.tfold", tmp_path / "out.tif", level=level)
    with rasterio.open(tmp_path / "out.tif") as overview:
        assert np.array_equal(overview.read(), image[:, :: 2**level, :: 2**level])
        assert overview.res == (10 * 2**level, 10 * 2**level)


@pytest.mark.parametrize("level", [1, 2, 3])
def test_lossy_overviews_are_the_smoothed_image(archive, source, level):
    image = read(source).astype(float)
    expected = ndimage.gaussian_filter(image, (0, 2**level / 3, 2**level / 3))[:, :: 2**level, :: 2**level]
    with terrafold.open_archive(archive) as opened:
        assert np.abs(opened.read(level=level) - expected).mean() < 0.2 * image.std()


def test_windows_and_overviews_read_only_what_they_need(archive, tmp_path, monkeypatch):
    sizes, original = [], FileBytes.read
    monkeypatch.setattr(FileBytes, "read", lambda self, at, end: sizes.append(end - at) or original(self, at, end))
    for options in ({"window": (70, 70, 20, 20)}, {"level": 3}):
        sizes.clear()
        terrafold.decompress(archive, tmp_path / "out.tif", **options)
        assert sum(sizes) < 0.25 * archive.stat().st_size


@pytest.mark.parametrize("window", [(190, 0, 20, 20), (0, 0, 0, 5), (-1, 0, 5, 5), (1, 2, 3)])
def test_a_bad_window_is_refused(archive, tmp_path, window):
    with pytest.raises(terrafold.OptionError, match="window"):
        terrafold.decompress(archive, tmp_path / "out.tif", window=window)

import numpy as np
import pytest
import rasterio
import torch
from pytorch_msssim import ms_ssim
from rasters import read, scene, write
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import terrafold
from terrafold.backend.raster.colours import find_colours
from terrafold.backend.raster.profile import Band, Profile


def pair(tmp_path, nodata=None, **shape):
    x = scene(**shape)
    y = (x + np.random.default_rng(1).normal(20, 150, x.shape)).clip(1).astype(x.dtype)
    return x, y, write(tmp_path / "x.tif", x, nodata=nodata), write(tmp_path / "y.tif", y, nodata=nodata)


def reference_ssim(x, y, peak):
    return structural_similarity(x, y, data_range=peak, gaussian_weights=True, use_sample_covariance=False)


def test_metrics_agree_with_references_across_blocks(tmp_path):
    x, y, *paths = pair(tmp_path, bands=17, height=192, width=528)
    result, peak = terrafold.compare(*paths, red=3, nir=4), float(np.ptp(x))
    x, y = x.astype(float), y.astype(float)
    assert result.psnr == pytest.approx(peak_signal_noise_ratio(x, y, data_range=peak))
    assert [band.ssim for band in result.bands] == pytest.approx([reference_ssim(a, b, peak) for a, b in zip(x, y)])
    assert result.ms_ssim == pytest.approx(ms_ssim(torch.tensor(x[None]), torch.tensor(y[None]), peak).item(), abs=1e-5)
    assert (result.bias, result.max_error) == pytest.approx(((y - x).mean(), np.abs(y - x).max()))
    cosines = (x * y).sum(0) / np.linalg.norm(x, axis=0) / np.linalg.norm(y, axis=0)
    assert result.spectral_angle == pytest.approx(np.degrees(np.arccos(cosines)).mean())
    ndvi = [(image[3] - image[2]) / (image[3] + image[2]) for image in (x, y)]
    assert result.ndvi_rmse == pytest.approx(np.sqrt(((ndvi[0] - ndvi[1]) ** 2).mean()))


def test_invalid_pixels_are_ignored(tmp_path):
    x, y, *_ = pair(tmp_path)
    cropped = terrafold.compare(write(tmp_path / "a.tif", x[:, 30:]), write(tmp_path / "b.tif", y[:, 30:]))
    x[:, :30] = 65535
    masked = terrafold.compare(write(tmp_path / "a.tif", x, nodata=65535), write(tmp_path / "b.tif", y))
    for name in ("samples", "psnr", "ssim", "max_error", "bias", "spectral_angle"):
        assert getattr(masked, name) == pytest.approx(getattr(cropped, name))
    assert masked.mask_mismatches == 3 * 30 * 112 and masked.ms_ssim is None


def test_an_archive_is_compared_with_its_own_region(source, tmp_path, small_tiles):
    made = terrafold.compress(source, tmp_path / "a.tfold", roi_extent=(500600, 5999000, 501200, 5999500))
    result = terrafold.compare(source, tmp_path / "a.tfold")
    assert (result.psnr, result.inside.psnr, result.outside.psnr) == pytest.approx(
        (made.psnr, made.inside.psnr, made.outside.psnr)
    )
    assert result.inside.samples == 3 * 60 * 50 and result.inside.ssim > result.outside.ssim


def test_error_map_and_report(tmp_path):
    x, y, *paths = pair(tmp_path)
    with rasterio.open(paths[0], "r+") as dataset:
        dataset.descriptions = ("<script>alert(1)</script>", "$\\bad$", "")
    result = terrafold.compare(*paths, error_map=tmp_path / "e.tif", report=tmp_path / "r.html")
    assert np.array_equal(read(tmp_path / "e.tif")[0], np.abs(x.astype(int) - y).max(0))
    assert f'classificationMax="{result.max_error}"' in (tmp_path / "e.qml").read_text()
    page = (tmp_path / "r.html").read_text("utf-8")
    assert f"{result.psnr:.2f}" in page and page.count("data:image/png") == 3
    assert "<script>" not in page and "&lt;script&gt;" in page


def test_rasters_of_different_sizes_are_refused(source, tmp_path):
    with pytest.raises(terrafold.RasterError, match="differ in size"):
        terrafold.compare(source, write(tmp_path / "b.tif", scene()), report=tmp_path / "r.html")
    assert not (tmp_path / "r.html").exists()


@pytest.mark.parametrize(
    ("bands", "red", "nir"),
    [
        ([Band("Near infrared"), Band("Red edge"), Band("RED")], 2, 0),
        ([Band(name) for name in ("B02", "B03", "B04", "B08")], 2, 3),
        ([Band(f"B{n}") for n in range(1, 8)], None, None),  # Landsat 5 or 8: not to be guessed
        ([Band(tags={"": {"wavelength": text}}) for text in ("0.56", "0.64", "0.665", "0.86")], 2, 3),
        ([Band("nir", "red"), Band("red", "green"), Band("green", "blue")], 1, 0),
    ],
)
def test_bands_are_found_by_name_and_wavelength(bands, red, nir):
    found = find_colours(Profile(1, 1, "uint8", bands))
    assert (found.get("red"), found.get("nir")) == (red, nir)

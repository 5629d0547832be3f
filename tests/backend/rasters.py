"""Synthetic rasters, and measurements made without the product."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from scipy import ndimage

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not (SHARED / "data").is_dir(), reason="../shared is absent")
JP2 = {"driver": "JP2OpenJPEG", "photometric": None, "reversible": "yes", "quality": 100}
PLACED = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500000, 0, -10, 6000000)}


def landscape(bands=3, height=96, width=112, seed=0):
    """Floats from 0 to 1 with texture at every scale, sharp fields, and correlated bands."""
    random = np.random.default_rng(seed)
    layers = []
    for _ in range(3):
        noise = [ndimage.gaussian_filter(random.normal(size=(height, width)), s) * s**1.3 for s in (0.7, 2, 6)]
        layers.append(sum(noise) + 0.6 * (noise[2] > 0))
    mixture = random.uniform(0.2, 1, (bands, 3)) * [1, 0.4, 0.15]
    image = np.tensordot(mixture, layers, 1) + random.normal(0, 0.004, (bands, height, width))
    return (image - image.min()) / (np.ptp(image) or 1)


def scene(dtype="uint16", **shape):
    top = 250 if np.dtype(dtype).itemsize == 1 else 9000
    image = 1 + landscape(**shape) * top - (top // 2 if np.dtype(dtype).kind != "u" else 0)
    return image.astype(dtype)


def write(path, image, **profile):
    bands, height, width = image.shape
    profile = {"driver": "GTiff", "dtype": image.dtype, "photometric": "minisblack", **PLACED, **profile}
    with rasterio.open(path, "w", width=width, height=height, count=bands, **profile) as dataset:
        dataset.write(image)
    return path


def read(path, **options):
    with rasterio.open(path) as dataset:
        return dataset.read(**options)


def psnr(original, decoded, where=None):
    """With the range of all unmasked samples as the peak."""
    errors = (original.astype(float) - decoded) ** 2
    peak = float(original.max()) - float(original.min())
    return 10 * np.log10(peak**2 / (errors if where is None else errors[:, where]).mean())


def listing(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*"))


def assert_restored(source, restored, rasters=(".jp2", ".tif")):
    assert listing(source) == listing(restored)
    for name in listing(source):
        if name.lower().endswith(rasters):
            with rasterio.open(source / name) as one, rasterio.open(restored / name) as two:
                for fact in ("driver", "crs", "transform", "nodata", "scales", "descriptions", "compression"):
                    assert getattr(one, fact) == getattr(two, fact), (name, fact)
                assert np.array_equal(one.read(), two.read()) and one.tags().items() <= two.tags().items()
        elif (source / name).is_file():
            assert (source / name).read_bytes() == (restored / name).read_bytes()


def enlarged(image, factor, offset=0):
    rows, columns = ((np.arange(offset, int(side * factor)) / factor).astype(int) for side in image.shape[1:])
    return image[:, rows][:, :, columns]


def warped(image, side):
    """Turned by a degree and enlarged by a half, by nearest neighbour."""
    y, x = np.mgrid[:side, :side] / 1.5
    return image[:, (y + 0.02 * x).astype(int), (x - 0.02 * y + 0.02 * side).astype(int)]


def land_cover(side=120):
    colours = np.array([[120, 180, 90], [90, 140, 220], [200, 200, 200], [230, 240, 200], [255, 255, 255]], "uint8")
    band = scene(bands=1, height=side, width=side)[0]
    classes = np.digitize(band, np.quantile(band, [0.2, 0.4, 0.6, 0.8]))
    return classes[None].astype("uint8"), colours[classes].transpose(2, 0, 1)

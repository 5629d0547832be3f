"""Checks an installation with real round trips, which also compiles the kernels for later runs.

python -m terrafold.backend.selftest [core] [learning]
"""

from __future__ import annotations

import sys
import tempfile
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import numpy as np
import rasterio

from ..definitions.errors import TerrafoldError
from . import api
from .metrics.sums import cell_means, error_sums
from .transforms.scaling import centred

CORE_MODULES = ("jobs.batch", "jobs.compare", "jobs.preview", "jobs.viewing", "metrics.report", "places.shapes")
COMMON_TYPES = ("uint8", "uint16", "int16", "float32")


def _scene(folder: Path, compression: str = "deflate") -> tuple[Path, np.ndarray]:
    image = np.random.default_rng(0).normal(0, 3, (2, 96, 96)).cumsum(1).cumsum(2).astype(np.int16)
    image[:, :20, :20] = -9999
    source = folder / "test.tif"
    placed = rasterio.Affine.scale(10, -10)
    options = {"nodata": -9999, "transform": placed, "compress": compression}
    with rasterio.open(source, "w", "GTiff", 96, 96, 2, dtype="int16", **options) as dataset:
        dataset.write(image)
    return source, image


def _compile_for_common_types() -> None:
    """These kernels are compiled for each type of sample."""
    for kind in COMMON_TYPES:
        plane = np.zeros((2, 2), kind)
        valid = np.ones((2, 2), bool)
        error_sums(plane, plane, valid)
        cell_means(plane, valid, 2)
        centred(plane[None], 0, 1, True)


def check_core(folder: Path) -> str:
    """Compress, read and verify a small raster in `folder`. Returns a line, or raises TerrafoldError."""
    source, image = _scene(folder)
    archive = folder / "test.tfold"
    for module in CORE_MODULES:
        import_module(f"{__package__}.{module}")
    for lossless in (False, True):
        result = api.compress(source, archive, lossless=lossless)
        with api.open_archive(archive) as opened:
            if np.abs(opened.read() - image).max() != result.max_error or (lossless and result.max_error):
                raise TerrafoldError("The self-test failed: a raster did not decode as it was encoded.")
    for compression in ("deflate", "lzw"):
        api.compress(_scene(folder, compression)[0], archive, lossless=True)
        if not api.verify(archive, against=source).ok:
            raise TerrafoldError("The self-test failed: a file did not come back.")
    _compile_for_common_types()
    return f"Terrafold works, with GDAL {rasterio.__gdal_version__}."


def check_learning(folder: Path) -> str:
    """Index and search a small raster in `folder`. Returns a line, or raises TerrafoldError."""
    source = _scene(folder)[0]
    catalog = folder / "test.gpkg"
    api.index(catalog, source, bands=(1, 2, 1))
    found = api.search(catalog, query=source, bands=(1, 2, 1))
    if not found.hits:
        raise TerrafoldError("The self-test failed: a search found nothing.")
    import_module(f"{__package__}.training.recipes.network_codec")
    return " ".join([f"The learning add-on works, with PyTorch {version('torch')}.", *found.notes])


def main() -> None:
    """The last line that is printed is the verdict."""
    checks = {"core": check_core, "learning": check_learning}
    try:
        with tempfile.TemporaryDirectory() as folder:
            print(*(checks[part](Path(folder)) for part in sys.argv[1:] or checks))
    except TerrafoldError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()

"""Checks an installation with real round trips, which also compiles the kernels for later runs.

python -m terrafold.backend.selftest
"""

from __future__ import annotations

import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np
import rasterio

from . import api
from .parallel import Progress, no_progress


def selftest(progress: Progress = no_progress) -> str:
    """A line that says what works. Raises TerrafoldError if something does not."""
    image = np.random.default_rng(0).normal(0, 3, (2, 96, 96)).cumsum(1).cumsum(2).astype(np.int16)
    image[:, :20, :20] = -9999
    with tempfile.TemporaryDirectory() as name:
        source, archive = Path(name, "test.tif"), Path(name, "test.tfold")
        placed = rasterio.Affine.scale(10, -10)
        with rasterio.open(source, "w", "GTiff", 96, 96, 2, dtype="int16", nodata=-9999, transform=placed) as dataset:
            dataset.write(image)
        for done, lossless in enumerate((False, True)):
            progress(done / 2, "Compiling and testing")
            result = api.compress(source, archive, lossless=lossless)
            with api.open_archive(archive) as opened:
                if np.abs(opened.read() - image).max() != result.max_error or (lossless and result.max_error):
                    raise api.TerrafoldError("The self-test failed: a raster did not decode as it was encoded.")
        api.index(Path(name, "test.gpkg"), archive, bands=(1, 2, 1))
        if not api.search(Path(name, "test.gpkg"), query=source, bands=(1, 2, 1)).hits:
            raise api.TerrafoldError("The self-test failed: a search found nothing.")
    return f"Terrafold works, with GDAL {rasterio.__gdal_version__} and PyTorch {version('torch')}."


if __name__ == "__main__":
    print(selftest())

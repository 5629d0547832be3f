import os

os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")  # as the command sets it
# Before NumPy loads. OpenBLAS's threads wait by spinning, which takes the cores from the other workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from rasters import read, scene, write

import terrafold
from terrafold.backend.encoder import plan

SLOW_FILES = ("test_codecs.py", "test_installer.py", "test_learning.py", "test_training.py", "test_faithful.py")


def pytest_collection_modifyitems(items):
    """Slow files first, so that the short ones even out the workers at the end."""
    items.sort(key=lambda item: item.path.name not in SLOW_FILES)


@pytest.fixture
def small_tiles(monkeypatch):
    """Tiles of 64 × 64, so that small rasters have many."""
    monkeypatch.setattr(plan, "ONE_TILE_SAMPLES", 0)
    monkeypatch.setattr(plan, "TILE_PIXELS", 64 * 64)


@pytest.fixture
def source(tmp_path):
    return write(tmp_path / "source.tif", scene(height=160, width=200))


@pytest.fixture
def archive(source, tmp_path, small_tiles):
    terrafold.compress(source, tmp_path / "source.tfold", ratio=8)
    return tmp_path / "source.tfold"


@pytest.fixture
def round_trip(tmp_path):
    """Compress a file or an array, and decompress it. Returns the result and the decoded pixels."""

    def run(source, nodata=None, **options):
        path = write(tmp_path / "in.tif", source, nodata=nodata) if hasattr(source, "dtype") else source
        result = terrafold.compress(path, tmp_path / "a.tfold", **options)
        terrafold.decompress(tmp_path / "a.tfold", tmp_path / "out.tif")
        assert result.bytes == (tmp_path / "a.tfold").stat().st_size
        return result, read(tmp_path / "out.tif")

    return run

"""What the benchmarks share."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio

import terrafold
from terrafold.backend.raster.finding import rasters_in

RECIPES = Path(__file__).resolve().parents[1] / "recipes"  # of the bundled weights
PICTURES = Path(__file__).resolve().parents[1] / "build" / "benchmarks"
SENTINEL_SIDE = 10_980
CELL = 549
SCENE_SIDE = 2048  # this and the samples are the most that is taken of a raster
SCENE_SAMPLES = 1 << 24
MOSAIC_SCENES = ("s2_t33uub_10m", "s2_t33uub_20m", "l8_montana-p040r028", "s2_sen12-winter112_13b", "wv3_shanghai")
_MEASURE = """
import json, os, sys, time
start = time.perf_counter()
quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
child = os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ, file_actions=quiet)
_, status, usage = os.wait4(child, 0)
cost = time.perf_counter() - start, usage.ru_maxrss * 1.024e-3, int(open("/proc/self/io").read().split()[1])
with open(sys.argv[1], "w") as report:
    json.dump([status, *cost], report)
"""

sys.path.append(str(RECIPES))
warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)


def test_scenes(data: Path) -> list[Path]:
    """The rasters under `data`, or under its folder `test` if it has one."""
    scenes = []
    for path in sorted(rasters_in(data / "test" if (data / "test").is_dir() else data)):
        try:
            if np.ptp(scene(path)) > 0:
                scenes.append(path)
        except (rasterio.errors.RasterioError, ValueError) as error:
            print(f"Left out: {path}: {error}", file=sys.stderr)
    if not scenes:
        raise SystemExit(f"{data} holds no raster. Name another folder: make benchmark DATA=FOLDER")
    return scenes


def scene(path: Path) -> np.ndarray:
    """The middle of a raster. Few peers know of nodata, so each band's mean takes its place, for every codec."""
    with rasterio.open(path) as dataset:
        if not dataset.count or "complex" in dataset.dtypes[0]:
            raise ValueError("the peers take only bands of real numbers")
        side = min(SCENE_SIDE, int((SCENE_SAMPLES / dataset.count) ** 0.5))
        width, height = min(dataset.width, side), min(dataset.height, side)
        window = rasterio.windows.Window((dataset.width - width) // 2, (dataset.height - height) // 2, width, height)
        bands = np.ma.masked_invalid(dataset.read(window=window, masked=True))
    return np.stack([band.filled(band.mean(dtype=np.float64) if band.count() else 0) for band in bands])


def read(path: Path) -> np.ndarray:
    """All samples (bands, height, width), as GDAL gives them."""
    with rasterio.open(path) as dataset:
        return dataset.read()


def bare_copy(image: np.ndarray, path: Path, nodata: float | None = None) -> Path:
    """The pixels alone, as the peers get them."""
    with rasterio.open(
        path, "w", "GTiff", *image.shape[::-1], dtype=image.dtype, nodata=nodata, photometric="minisblack"
    ) as dataset:
        dataset.write(image)
    return path


def round_trip(source: Path, folder: Path, **options: Any) -> tuple[int, np.ndarray]:
    """The bytes of a real archive, and what it decodes to."""
    archive = folder / f"{source.stem}.tfold"
    terrafold.compress(source, archive, **options)
    with terrafold.open_archive(archive, model=options.get("model")) as opened:
        return archive.stat().st_size, opened.read().data


def psnr(image: np.ndarray, decoded: np.ndarray, where: np.ndarray | None = None) -> float:
    """In dB, with the image's range as the peak. `where` (height, width) picks the pixels that count."""
    squares = (image.astype(np.float64) - decoded) ** 2
    peak = float(image.max()) - float(image.min())
    return float(10 * np.log10(peak**2 / max((squares if where is None else squares[:, where]).mean(), 1e-12)))


def percent(value: float) -> str:
    """With its sign and one decimal, as the docs print it."""
    return f"{value:+.1f}%".replace("-", "−")


def table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """In Markdown."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))


class Cost(NamedTuple):
    """What a process took."""

    seconds: float
    megabytes: float  # the peak resident memory
    read: int  # bytes, from the disk or its cache


def timed(*command: object) -> Cost:
    """A whole process. Linux only."""
    environment = {**os.environ, "GDAL_NUM_THREADS": "ALL_CPUS"}
    with tempfile.NamedTemporaryFile("r") as report:
        # A child's peak memory starts at its parent's, so the measuring is left to a small one.
        subprocess.run([sys.executable, "-I", "-S", "-c", _MEASURE, report.name, *map(str, command)], env=environment)
        status, *cost = json.load(report)
    if status:
        raise RuntimeError(f"{command} failed")
    return Cost(*cost)


def command(*arguments: object) -> Cost:
    """The cost of the `terrafold` command, as a process of its own."""
    return timed(Path(sys.executable).with_name("terrafold"), *arguments)


def mosaic(data: Path, path: Path, side: int, **options: Any) -> Path:
    """Four UInt16 bands of MOSAIC_SCENES, or else of the first five scenes, mirrored and set side by side."""
    if path.exists():
        return path
    scenes = test_scenes(data)
    cells = []
    rng = np.random.default_rng(0)
    for source in [found for name in MOSAIC_SCENES for found in scenes if found.stem == name] or scenes[:5]:
        image = scene(source).take(range(4), axis=0, mode="wrap")
        if not np.can_cast(image.dtype, "uint16"):
            image = (image - image.min().astype(float)) * (10_000 / np.ptp(image.astype(float)))
        image = image.astype("uint16")
        cells.append(np.pad(image, [(0, 0), (0, CELL), (0, CELL)], "symmetric")[:, :CELL, :CELL])
    placed = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 400_000, 0, -10, 6_000_000)}
    options = {"tiled": True, "blockxsize": 512, "blockysize": 512, "photometric": "minisblack", **placed, **options}
    with rasterio.open(path, "w", "GTiff", side, side, 4, dtype="uint16", **options) as dataset:
        for top in range(0, side, CELL):
            row = [
                np.rot90(cells[(top + n) % len(cells)], int(rng.integers(4)), (1, 2)) for n in range(-(-side // CELL))
            ]
            strip = np.concatenate(row, axis=2)[:, : side - top, :side]
            dataset.write(strip, window=((top, top + strip.shape[1]), (0, side)))
    return path

"""Time and memory of whole processes, beside GDAL's JPEG 2000 on every core in the same run."""

from __future__ import annotations

import os
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import common
import terrafold
from common import SENTINEL_SIDE, Cost, bare_copy, command, mosaic, table, test_scenes, timed
from terrafold.backend.selftest import check_core
from terrafold.definitions.options import EFFORTS

TENTH_SIDE = round(SENTINEL_SIDE / 10**0.5)
SMALL_SIDE = 264  # a chip, whose time is nearly all start-up
ROUNDS = 3
Run = tuple[Cost, Cost, int]  # compressing, decompressing, and the bytes between


def _jpeg2000(source: Path, *options: str) -> Run:
    packed = source.with_suffix(".jp2")
    decoded = source.with_name("decoded.tif")
    flags = [part for option in ("ALPHA=NO", *options) for part in ("-co", option)]
    there = timed("gdal_translate", "-q", "-of", "JP2OpenJPEG", *flags, source, packed)
    back = timed("gdal_translate", "-q", "-co", "TILED=YES", packed, decoded)
    decoded.unlink()
    return there, back, packed.stat().st_size


def _archive_of(source: Path, effort: str) -> Path:
    """Other benchmarks take up the default's."""
    return source.with_suffix(".tfold" if effort == "default" else f".{effort}.tfold")


def _terrafold(source: Path, *options: object, effort: str = "default", threads: int = 0) -> Run:
    archive = _archive_of(source, effort)
    decoded = source.with_name("decoded.tif")
    shared = ["--threads", threads] if threads else []
    there = command("compress", source, archive, *options, "--effort", effort, *shared)
    back = command("decompress", archive, decoded, *shared)
    decoded.unlink()
    return there, back, archive.stat().st_size


def _paired(runners: dict[str, Callable[[], Run]], samples: int) -> str:
    """Each round runs them all in turn. Times are medians, and so are the ratios to the first of the same round."""
    rounds = [[run() for run in runners.values()] for _ in range(ROUNDS)]
    rows = []
    seconds = np.array([[[cost.seconds for cost in run[:2]] for run in runs] for runs in rounds])
    times = np.median(seconds, 0)
    ratios = np.median(seconds / seconds[:, :1], 0)
    for name, own, own_times, own_ratios in zip(runners, zip(*rounds), times, ratios):
        cells = [f"{time:.{1 + int(time < 2)}f} s ({ratio:.2f}×)" for time, ratio in zip(own_times, own_ratios)]
        memory = ", ".join(f"{max(run[way].megabytes for run in own):.0f}" for way in (0, 1))
        rows.append([name, f"{8 * own[0][2] / samples:.3f}", *cells, memory])
    return table(["", "Bits a sample", "Compress", "Decompress", "Peak memory (MB)"], rows)


def _small_scene(data: Path, folder: Path) -> str:
    source = mosaic(data, folder / "small.tif", SMALL_SIDE)
    runs = [_terrafold(source) for _ in range(3 * ROUNDS)]
    there, back = (statistics.median(cost.seconds for cost in costs) for costs in list(zip(*runs))[:2])
    return (
        f"A scene of {SMALL_SIDE} × {SMALL_SIDE} pixels takes {there:.2f} s to compress and {back:.2f} s to decompress."
    )


def _warm_window(archive: Path) -> tuple[float, float]:
    """Seconds for a window that straddles four tiles, and for the whole, from the file to a GeoTIFF."""
    seconds = []
    for window in [(corner, corner, 512, 512) for corner in range(700, 9000, 1024)] + [None]:
        start = time.perf_counter()
        terrafold.decompress(archive, archive.with_name("decoded.tif"), window=window)
        seconds.append(time.perf_counter() - start)
    archive.with_name("decoded.tif").unlink()
    return statistics.median(seconds[1:-1]), seconds[-1]


def efforts(data: Path, folder: Path) -> str:
    """Each effort at 1 bit a sample on a Sentinel-2-sized tile; then a window, `info` and a small scene."""
    check_core(folder)  # compiles the kernels, if that is still to do
    source = mosaic(data, folder / "sentinel.tif", SENTINEL_SIDE)
    runners: dict[str, Callable[[], Run]] = {"JPEG 2000": partial(_jpeg2000, source, "QUALITY=6.25")}
    for effort in EFFORTS:
        runners[effort] = partial(_terrafold, source, "--bits", 1, effort=effort)
    costs = _paired(runners, 4 * SENTINEL_SIDE**2)
    archive = _archive_of(source, "default")
    window, whole = _warm_window(archive)
    info = command("info", archive).seconds
    return (
        f"{costs}\n\nA window of 512 × 512 takes {1000 * window:.0f} ms, {window / whole:.2%} of the whole. "
        f"`terrafold info` takes {info:.2f} s. {_small_scene(data, folder)}"
    )


def lossless(data: Path, folder: Path) -> str:
    """Each effort beside lossless JPEG 2000, on a tenth of a Sentinel-2 tile."""
    check_core(folder)
    source = mosaic(data, folder / "tenth.tif", TENTH_SIDE)
    runners: dict[str, Callable[[], Run]] = {"JPEG 2000": partial(_jpeg2000, source, "QUALITY=100", "REVERSIBLE=YES")}
    for effort in EFFORTS:
        runners[f"lossless, {effort}"] = partial(_terrafold, source, "--lossless", effort=effort)
    return _paired(runners, 4 * TENTH_SIDE**2)


def _side_by_side(source: Path) -> list[float]:
    """The mean seconds to compress, and to decompress, of two one-thread processes that run at the same time."""
    archives = [source.with_name(f"side-{number}.tfold") for number in (1, 2)]
    seconds = []
    there = [("compress", source, archive, "--bits", 1) for archive in archives]
    back = [("decompress", archive, archive.with_suffix(".tif")) for archive in archives]
    with ThreadPoolExecutor(2) as pool:
        for both in (there, back):
            seconds.append(statistics.mean(pool.map(lambda own: command(*own, "--threads", 1).seconds, both)))
    for archive in archives:
        archive.unlink()
        archive.with_suffix(".tif").unlink()
    return seconds


def _second_core(two: Run, one: Run, side_by_side: list[float]) -> str:
    gains = [alone.seconds / shared.seconds for alone, shared in zip(one[:2], two[:2])]
    ceilings = [2 * alone.seconds / seconds for alone, seconds in zip(one[:2], side_by_side)]
    return (
        f"A second thread makes compressing {gains[0]:.2f} times as fast, and decompressing {gains[1]:.2f} times. Two "
        f"independent processes, the most that this machine gives, gain {ceilings[0]:.2f} and {ceilings[1]:.2f}."
    )


def scaling(data: Path, folder: Path) -> str:
    """How time and memory change with threads, pixels, strips and the number of bands."""
    whole = mosaic(data, folder / "sentinel.tif", SENTINEL_SIDE)
    tenth = mosaic(data, folder / "tenth.tif", TENTH_SIDE)
    striped = mosaic(data, folder / "striped.tif", TENTH_SIDE, tiled=False, blockysize=1, compress="deflate")
    scene = max(map(common.scene, test_scenes(data)), key=len)[:224, :1200, :1000]  # the most bands
    scene = np.pad(scene, [(0, 224 - len(scene)), (0, 0), (0, 0)], "symmetric")
    cube = np.pad(scene, [(0, 0), (0, 1200 - scene.shape[1]), (0, 1000 - scene.shape[2])], "symmetric")
    check_core(folder)
    two, one = (_terrafold(whole, "--bits", 1, threads=threads) for threads in (2, 1))
    second_core = _second_core(two, one, _side_by_side(whole))
    runs = {
        "Sentinel-2 size, on two threads": two,
        "on one thread": one,
        "a tenth of the pixels": _terrafold(tenth, "--bits", 1),
        "a tenth, in Deflate strips": _terrafold(striped, "--bits", 1),
        "224 bands of 1,000 × 1,200": _terrafold(bare_copy(cube, folder / "cube.tif"), "--bits", 1),
    }
    rows = [
        [name, *(f"{c.seconds:.1f} s" for c in run[:2]), f"{run[0].megabytes:.0f}, {run[1].megabytes:.0f}"]
        for name, run in runs.items()
    ]
    reads = runs["a tenth, in Deflate strips"][0].read / os.path.getsize(striped)
    return (
        table(["", "Compress", "Decompress", "Peak memory (MB)"], rows)
        + f"\n\nCompressing the striped file reads {reads:.1f} times its size, libraries and spooled tiles included. "
        + second_core
    )

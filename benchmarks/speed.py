"""Time and memory of whole processes, beside GDAL's JPEG 2000 on every core in the same run."""

from __future__ import annotations

import os
import statistics
import time
from pathlib import Path

import numpy as np

import common
import terrafold
from common import SENTINEL_SIDE, Cost, bare_copy, command, mosaic, table, test_scenes, timed
from terrafold.backend.selftest import check_core
from terrafold.definitions.options import EFFORTS

TENTH_SIDE = round(SENTINEL_SIDE / 10**0.5)


def _jpeg2000(source: Path, *options: str) -> tuple[Cost, Cost, int]:
    packed, decoded = source.with_suffix(".jp2"), source.with_name("decoded.tif")
    flags = [part for option in ("ALPHA=NO", *options) for part in ("-co", option)]
    there = timed("gdal_translate", "-q", "-of", "JP2OpenJPEG", *flags, source, packed)
    back = timed("gdal_translate", "-q", "-co", "TILED=YES", packed, decoded)
    decoded.unlink()
    return there, back, packed.stat().st_size


def _terrafold(source: Path, *options: object, threads: int = 0) -> tuple[Cost, Cost, int]:
    archive, decoded = source.with_suffix(".tfold"), source.with_name("decoded.tif")
    shared = ["--threads", threads] if threads else []
    there = command("compress", source, archive, *options, *shared)
    back = command("decompress", archive, decoded, *shared)
    decoded.unlink()
    return there, back, archive.stat().st_size


def _table(runs: dict[str, tuple[Cost, Cost, int]], samples: int) -> str:
    """Ratios are to the first run."""
    first, rows = next(iter(runs.values())), []
    for name, (there, back, size) in runs.items():
        times = [f"{c.seconds:.1f} s ({c.seconds / base.seconds:.2f}×)" for c, base in zip((there, back), first[:2])]
        rows.append([name, f"{8 * size / samples:.3f}", *times, f"{there.megabytes:.0f}, {back.megabytes:.0f}"])
    return table(["", "Bits a sample", "Compress", "Decompress", "Peak memory (MB)"], rows)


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
    check_core(folder)  # compiles the kernels, if that is still to do
    source = mosaic(data, folder / "sentinel.tif", SENTINEL_SIDE)
    runs = {"JPEG 2000": _jpeg2000(source, "QUALITY=6.25")}
    for effort in ("fast", "best", "default"):  # the last archive is used below
        runs[effort] = _terrafold(source, "--bits", 1, "--effort", effort)
    window, whole = _warm_window(source.with_suffix(".tfold"))
    info = command("info", source.with_suffix(".tfold")).seconds
    return (
        _table({name: runs[name] for name in ("JPEG 2000", *EFFORTS)}, 4 * SENTINEL_SIDE**2)
        + f"\n\nA window of 512 × 512 takes {1000 * window:.0f} ms, {window / whole:.2%} of the whole. "
        + f"`terrafold info` takes {info:.2f} s."
    )


def lossless(data: Path, folder: Path) -> str:
    source = mosaic(data, folder / "tenth.tif", TENTH_SIDE)
    runs = {
        "JPEG 2000": _jpeg2000(source, "QUALITY=100", "REVERSIBLE=YES"),
        "lossless": _terrafold(source, "--lossless"),
    }
    return _table(runs, 4 * TENTH_SIDE**2)


def scaling(data: Path, folder: Path) -> str:
    whole, tenth = mosaic(data, folder / "sentinel.tif", SENTINEL_SIDE), mosaic(data, folder / "tenth.tif", TENTH_SIDE)
    striped = mosaic(data, folder / "striped.tif", TENTH_SIDE, tiled=False, blockysize=1, compress="deflate")
    scene = max(map(common.scene, test_scenes(data)), key=len)[:224, :1200, :1000]  # the most bands
    scene = np.pad(scene, [(0, 224 - len(scene)), (0, 0), (0, 0)], "symmetric")
    cube = np.pad(scene, [(0, 0), (0, 1200 - scene.shape[1]), (0, 1000 - scene.shape[2])], "symmetric")
    runs = {
        "Sentinel-2 size": _terrafold(whole, "--bits", 1),
        "on one thread": _terrafold(whole, "--bits", 1, threads=1),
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
        + f"\n\nCompressing the striped file reads {reads:.1f} times its size, libraries and spooled tiles included."
    )

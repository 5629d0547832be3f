"""The Zarr codec beside the codecs that Zarr's users have: the bytes of real stores, and the time of a small chunk."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import netCDF4
import numcodecs
import numpy as np
import zarr
from numcodecs.abc import Codec
from numcodecs.pcodec import PCodec

import terrafold
from common import percent, read, table

CHUNK = 12, 128, 128
BOUND = 1e-3  # of a cube's range
BLOSC = numcodecs.Blosc("zstd", 9, numcodecs.Blosc.SHUFFLE)
ROUNDS = 200


def _cubes(data: Path) -> dict[str, np.ndarray]:
    """Each is (time, y, x)."""
    cubes = {}
    for name, variable in (("ostia_monthly.nc", "surface_temperature"), ("sic_*.nc", "siconc")):
        with netCDF4.Dataset(next((data / "products").glob(name))) as dataset:
            cubes[variable] = dataset[variable][:].filled(np.nan)
    seasons = sorted((data / "seasons").glob("site0121563_*.tif"))
    cubes["four seasons of one band"] = np.stack([read(path)[3] for path in seasons])
    return cubes


def _stored(cube: np.ndarray, codec: Codec, folder: Path) -> tuple[int, np.ndarray]:
    """The bytes of the store's chunks, and what they decode to."""
    chunks = tuple(np.minimum(CHUNK, cube.shape).tolist())
    path = folder / "cube.zarr"
    zarr.create_array(path, data=cube, chunks=chunks, zarr_format=2, compressors=codec, overwrite=True)
    return sum(file.stat().st_size for file in path.glob("[0-9]*")), np.asarray(zarr.open_array(path)[...])


def _by_sz3(cube: np.ndarray, bound: float) -> tuple[int, np.ndarray]:
    """Chunk by chunk. SZ3 takes only floats and knows no NaN, so the mean stands in for those, and costs no mask."""
    filled = np.nan_to_num(cube.astype(np.float32), nan=float(np.nanmean(cube)))
    size = 0
    for corner in np.ndindex(*(-(-side // step) for side, step in zip(cube.shape, CHUNK))):
        chunk = filled[tuple(slice(at * step, (at + 1) * step) for at, step in zip(corner, CHUNK))]
        data = imagecodecs.sz3_encode(np.ascontiguousarray(chunk), mode="abs", abs=bound)
        chunk[...] = imagecodecs.sz3_decode(data, chunk.shape, chunk.dtype)
        size += len(data)
    return size, filled


def _size_row(name: str, cube: np.ndarray, folder: Path) -> list[str]:
    bound = BOUND * float(np.nanmax(cube) - np.nanmin(cube))
    exact = [_stored(cube, codec, folder) for codec in (numcodecs.get_codec({"id": "terrafold"}), BLOSC, PCodec(8))]
    bounded = [
        _stored(cube, numcodecs.get_codec({"id": "terrafold", "max_error": bound}), folder),
        _by_sz3(cube, bound),
    ]
    if not all(np.array_equal(back, cube, equal_nan=True) for _, back in exact):
        raise SystemExit(f"{name} did not come back.")
    if any(np.nanmax(np.abs(back.astype(float) - cube)) > bound * (1 + 1e-6) for _, back in bounded):
        raise SystemExit(f"{name} is beyond its bound.")
    cells = [f"{name}, {cube.dtype}, {' × '.join(map(str, cube.shape))}"]
    for (own, _), *peers in (exact, bounded):
        cells += [f"{own:,}", *(percent(100 * (own / size - 1)) for size, _ in peers)]
    return cells


def _milliseconds(trip: Callable[[], Any]) -> float:
    """The median, in a warm process."""
    times = []
    for _ in range(ROUNDS):
        start = time.perf_counter()
        trip()
        times.append(time.perf_counter() - start)
    return 1000 * float(np.median(times))


def _time_rows(chunk: np.ndarray) -> list[list[str]]:
    def trip(**target: Any) -> np.ndarray:
        return terrafold.decode(terrafold.encode(chunk, **target))

    peer = _milliseconds(lambda: BLOSC.decode(BLOSC.encode(chunk)))
    rows = []
    for target in ({"lossless": True}, {"max_error": 2}, {"psnr": 45}, {"ratio": 10}):
        own = _milliseconds(partial(trip, **target))
        name = ", ".join(f"`{key}={value}`" for key, value in target.items())
        rows.append([name, f"{len(terrafold.encode(chunk, **target)):,}", f"{own:.1f}", f"{own / peer:.1f}×"])
    best = terrafold.encode(chunk, lossless=True, effort="best")
    return [*rows, ['`lossless=True, effort="best"`', f"{len(best):,}", "", ""]]


def run(data: Path, folder: Path) -> str:
    """Time cubes, lossless and under a bound; then a chunk of 4 × 64 × 64."""
    head = ["Cube", "Lossless bytes", "against Blosc-ZSTD", "against pcodec", "Bounded bytes", "against SZ3"]
    sizes = table(head, [_size_row(name, cube, folder) for name, cube in _cubes(data).items()])
    chunk = read(data / "test" / "s2_t33uub_10m.tif")[:4, 256:320, 256:320].copy()
    return f"{sizes}\n\n{table(['Target', 'Bytes', 'Round trip, ms', 'of Blosc-ZSTD'], _time_rows(chunk))}"

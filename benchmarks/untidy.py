"""Sizes of rasters as people have them: resampled, drawn, decoded from JPEG, tiny."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.vrt import WarpedVRT

import terrafold
from common import bare_copy, percent, psnr, read, round_trip, table
from peers import bounded_rates
from terrafold.backend.archive.reader import Archive
from terrafold.backend.raster.finding import rasters_in

TARGETS: dict[str, dict[str, Any]] = {
    "Lossless": {"lossless": True},
    "Within 16": {"max_error": 16},
    "Within 2%": {"max_relative_error": 0.02},
    "50 dB": {"psnr": 50},
    "40 dB": {"psnr": 40},
}


def _enlarged(image: np.ndarray, factor: float, offset: int = 0) -> np.ndarray:
    rows, columns = ((np.arange(offset, int(side * factor)) / factor).astype(int) for side in image.shape[1:])
    return image[:, rows][:, :, columns]


def _reprojected(image: np.ndarray, factor: float, folder: Path) -> np.ndarray:
    """From UTM at 50° north to Web Mercator, by nearest neighbour, onto pixels that are `factor` times smaller."""
    crs = "EPSG:3857"
    path = bare_copy(image, folder / "utm.tif")
    with rasterio.open(path, "r+") as dataset:
        dataset.crs = "EPSG:32633"
        dataset.transform = rasterio.Affine(10, 0, 400_000, 0, -10, 5_500_000)
    with rasterio.open(path) as dataset, WarpedVRT(dataset, crs=crs) as usual:
        size = {"width": int(usual.width * factor), "height": int(usual.height * factor)}
        with WarpedVRT(
            dataset, crs=crs, transform=usual.transform * rasterio.Affine.scale(1 / factor), **size
        ) as finer:
            return finer.read()


def _tile_bytes(source: Path, folder: Path, image: np.ndarray) -> int:
    """Of a lossless archive, less its header, index and side files."""
    result = terrafold.compress(source, folder / "untidy.tfold", lossless=True)
    with terrafold.open_archive(result.output) as archive:
        if archive.read().data.tobytes() != image.tobytes():
            raise RuntimeError(f"{source.name} did not come back")
        return _part_bytes(archive)


def _part_bytes(archive: Archive) -> int:
    parts = (part for tile in range(len(archive.header.grid)) for part in archive.container.parts(tile, 4))
    return sum(len(part) + 4 for part in parts if len(part))


def _against_peers(source: Path, folder: Path) -> tuple[float, str]:
    image = read(source)
    peers = bounded_rates(np.nan_to_num(image), 0)
    best = min(peers, key=peers.__getitem__)
    return 100 * (8 * _tile_bytes(source, folder, image) / image.size / peers[best] - 1), best


def _has_real_bands(path: Path) -> bool:
    try:
        with rasterio.open(path) as dataset:
            return dataset.count > 0 and "complex" not in dataset.dtypes[0]
    except rasterio.errors.RasterioError:
        return False


def peers(data: Path, folder: Path) -> str:
    """Lossless tiles against the best peer, for each folder of untidy rasters: the median and the worst."""
    rows = []
    for name in ("resampled", "fields", "awkward"):
        paths = filter(_has_real_bands, sorted(rasters_in(data / name))) if (data / name).is_dir() else ()
        found = sorted((*_against_peers(path, folder), path.name) for path in paths)
        if found:
            sizes = [size for size, _, _ in found]
            worst, peer, file = found[-1]
            rows.append([name, str(len(found)), percent(float(np.median(sizes))), f"{percent(worst)} ({file}, {peer})"])
    return table(["Folder", "Rasters", "Median", "Worst"], rows)


def repeats(data: Path, folder: Path) -> str:
    """What an enlarged, reprojected or stacked raster costs beyond its bands on their true grids."""

    def coded(image: np.ndarray, **options: Any) -> tuple[int, np.ndarray]:
        return round_trip(bare_copy(image, folder / "repeats.tif"), folder, **options)

    def alone(image: np.ndarray, decoded: np.ndarray, options: dict[str, Any]) -> int:
        """The bytes of `image` at the error that `decoded` has."""
        return coded(image, **({"psnr": psnr(image, decoded) - 0.1} if "psnr" in options else options))[0]

    fine, coarse = (read(data / "test" / f"s2_t33uub_{metres}m.tif") for metres in (10, 20))
    once = [coded(coarse, **options)[0] for options in TARGETS.values()]
    rows = []
    for factor, offset in ((1.3, 0), (2, 1), (3, 0), (10, 4)):
        sizes = (coded(_enlarged(coarse, factor, offset), **options)[0] for options in TARGETS.values())
        rows.append([f"Enlarged {factor:g} times", *(percent(100 * (a / b - 1)) for a, b in zip(sizes, once))])
    for factor in (1.5, 3):
        sizes = (coded(_reprojected(coarse, factor, folder), **options)[0] for options in TARGETS.values())
        rows.append([f"Reprojected, {factor:g} times", *(percent(100 * (a / b - 1)) for a, b in zip(sizes, once))])
    rows.append(["10 and 20 m bands in one stack"])
    for options in TARGETS.values():
        size, decoded = coded(np.concatenate([fine, _enlarged(coarse, 2)]), **options)
        parts = alone(fine, decoded[: len(fine)], options) + alone(coarse, decoded[len(fine) :, ::2, ::2], options)
        rows[-1].append(percent(100 * (size / parts - 1)))
    return table(["", *TARGETS], rows)

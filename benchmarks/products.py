"""Whole downloads: their sizes against Cloud Optimized GeoTIFFs, and the memory that a full Sentinel-2 tile takes."""

from __future__ import annotations

import shutil
from pathlib import Path

import psutil
import rasterio
import rasterio.shutil

import terrafold
from common import SENTINEL_SIDE, command, mosaic, percent, table, timed
from terrafold.backend.jobs.compress_result import CompressResult
from terrafold.backend.products.opening import source_bytes

BOUND = 10
BANDS = {10: ("B02", "B03", "B04", "B08"), 20: ("B05", "B06", "B07", "B8A", "B11", "B12"), 60: ("B01", "B09")}


def _as_cogs(product: Path, folder: Path) -> int:
    """Every raster as a lossless COG without overviews, and the other files as they are."""
    if product.is_dir():
        files = [path for path in product.rglob("*") if path.is_file()]
        rasters = [str(path) for path in files if path.suffix.lower() in (".tif", ".jp2")]
        size = sum(path.stat().st_size for path in files if str(path) not in rasters)
    else:
        with rasterio.open(product) as dataset:
            names = [name for key, name in dataset.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
            rasters = [str(product), *names] if dataset.count else names
            size = 0
    for raster in rasters:
        with rasterio.open(raster) as dataset:  # TIFF has no predictor for a few bits
            predictor = "no" if "NBITS" in dataset.tags(1, ns="IMAGE_STRUCTURE") else "yes"
        options = {"compress": "zstd", "predictor": predictor, "overviews": "none", "num_threads": "all_cpus"}
        rasterio.shutil.copy(raster, folder / "cog.tif", driver="COG", **options)
        size += (folder / "cog.tif").stat().st_size
    return size


def _verified(product: Path, archive: Path, **options: object) -> CompressResult:
    result = terrafold.compress(product, archive, **options)
    if problem := terrafold.verify(archive, against=product).problem:
        raise RuntimeError(problem)
    return result


def sizes(data: Path, folder: Path) -> str:
    """Each product's archives and COGs, as shares of its download. Every archive is verified against its source."""
    rows = []
    archive = folder / "product.tfold"
    for product in sorted((data / "products").iterdir()):
        before = source_bytes(product)
        exact = _verified(product, archive, lossless=True)
        found = [_as_cogs(product, folder), exact.bytes]
        if product.is_dir():
            found.append(_verified(product, archive, max_error=BOUND).bytes)
        found.append(_verified(product, archive).bytes)
        cells = [f"{size / before:.1%}" for size in found]
        gain = ""
        if product.is_dir():
            first = exact.datasets[0]
            alone = (terrafold.compress(product / name, archive, lossless=True).bytes for name in first.files)
            gain = percent(100 * (first.bytes / sum(alone) - 1))
        else:
            cells.insert(2, "")  # no one bound suits its variables
        rows.append([product.name[:26], f"{before / 1e6:.1f} MB", *cells, gain])
    head = [
        "Product",
        "Download",
        "COGs with ZSTD",
        "Lossless",
        f"Within {BOUND}",
        "Default",
        "Reflectance against band by band",
    ]
    return table(head, rows)


def _full_tile(data: Path, folder: Path) -> Path:
    """A SAFE folder with the twelve bands of L2A as lossless JPEG 2000, each at its own resolution."""
    product = folder / "S2_full.SAFE"
    marker = product / "MTD_MSIL2A.xml"
    if not marker.exists():
        product.mkdir(exist_ok=True)
        for pixel, names in BANDS.items():
            side = SENTINEL_SIDE * 10 // pixel
            plain = folder / f"mosaic{pixel}.tif"
            mosaic(data, plain, side, transform=rasterio.Affine(pixel, 0, 400_000, 0, -pixel, 6_000_000))
            for number, name in enumerate(names):
                options = ("-co", "REVERSIBLE=YES", "-co", "QUALITY=100")
                timed("gdal_translate", "-q", "-b", number % 4 + 1, *options, plain, product / f"T_{name}_{pixel}m.jp2")
            plain.unlink()
        marker.write_text("<product/>")
    return product


def memory(data: Path, folder: Path) -> str:
    """The peak memory of each command on a full Sentinel-2 tile, and how much of the archive a window reads."""
    product = _full_tile(data, folder)
    archive = folder / "full.tfold"
    restored = folder / "restored"
    rows = []
    for label, options in (("default", ()), ("lossless", ("--lossless",))):
        costs = [command("compress", product, archive, *options)]
        costs += [command("verify", archive, "--against", product), command("decompress", archive, restored)]
        shutil.rmtree(restored)
        cells = [f"{cost.megabytes:.0f} MB" for cost in costs]
        rows.append([label, f"{archive.stat().st_size / 1e6:.0f} MB", *cells])
    for corner in (0, 3000):  # the first loads the kernels
        before = psutil.Process().io_counters().read_chars
        with terrafold.open_archive(archive, dataset="20m") as opened:
            opened.read((corner, corner, 512, 512))
        read = psutil.Process().io_counters().read_chars - before
    share = read / archive.stat().st_size
    window = f"A window of 512 × 512 of the 20 m bands reads {share:.1%} of the archive."
    head = [f"{source_bytes(product) / 1e6:.0f} MB as JPEG 2000", "Archive", "Compress", "Verify against", "Decompress"]
    return f"{table(head, rows)}\n\n{window}"

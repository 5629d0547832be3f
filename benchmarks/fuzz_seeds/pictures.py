"""Small TIFF, JPEG and PNG files, and packs of them."""

from __future__ import annotations

import gzip
import tarfile
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from PIL import Image

TILES = {"tiled": True, "blockxsize": 32, "blockysize": 16}
TIFFS: dict[str, tuple[str, dict[str, Any]]] = {
    "plain": ("uint16", {"blockysize": 9, "interleave": "band"}),
    "lzw": ("int16", {"compress": "lzw", "predictor": 2, "endianness": "big", **TILES}),
    "packbits": ("uint8", {"compress": "packbits", "bigtiff": "yes"}),
    "deflate": ("float32", {"compress": "deflate", "predictor": 3, "nodata": 0, **TILES}),
    "bits": ("uint16", {"nbits": 12}),
    "zstd": ("uint16", {"compress": "zstd"}),
    "lerc": ("uint16", {"compress": "lerc_deflate"}),
    "jpeg": ("uint8", {"compress": "jpeg", "photometric": "ycbcr", "jpeg_quality": 95, **TILES}),
}


def seeds(folder: Path) -> list[Path]:
    """With masks, overviews and each kind of compression."""
    rows, columns = np.indices((48, 56))
    waves = [np.sin(rows / (5 + band)) * np.cos(columns / 7) for band in range(3)]
    image = (120 + 100 * np.stack(waves) + np.random.default_rng(0).random((3, 48, 56)) * 4).round()
    for name, (kind, options) in TIFFS.items():
        placed = rasterio.Affine.scale(10, -10)
        with rasterio.open(
            folder / f"{name}.tif", "w", "GTiff", 56, 48, 3, dtype=kind, transform=placed, **options
        ) as file:
            file.write(image.astype(kind))
            if name == "packbits":
                file.write_mask(rows < columns + 20)
    for name, method in (("packbits", "cubic"), ("deflate", "average")):
        options = {"blocksize": 32, "resampling": method, "compress": "deflate", "overview_count": 2}
        rasterio.shutil.copy(folder / f"{name}.tif", folder / f"cog-{method}.tif", driver="COG", **options)
    picture = Image.fromarray(image.astype("uint8").transpose(1, 2, 0))
    picture.save(folder / "plain.png")
    picture.save(folder / "plain.jpg", quality=98, comment="Made for a test.")
    picture.save(folder / "progressive.jpg", quality=98, progressive=True)
    member = folder / "plain.tif"
    (folder / "gzip.tif.gz").write_bytes(gzip.compress(member.read_bytes(), mtime=0))
    with zipfile.ZipFile(folder / "zip.zip", "w", zipfile.ZIP_DEFLATED) as zipped:
        zipped.write(member, member.name)
    with tarfile.open(folder / "tar.tar.gz", "w:gz") as tarred:
        entry = tarfile.TarInfo(member.name)
        entry.size = member.stat().st_size
        with open(member, "rb") as content:
            tarred.addfile(entry, content)
    return sorted(folder.iterdir())

"""Small JPEG 2000 files of several structures, for the fuzzer to mutate."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import rasterio

TILED = {"blockxsize": 32, "blockysize": 48, "resolutions": 3, "codeblock_width": 8, "codeblock_height": 16}
VARIANTS: dict[str, dict[str, Any]] = {
    "plain.jp2": {},
    "bare.j2k": {"codec": "J2K", "resolutions": 1},
    "indexed.jp2": {**TILED, "plt": "on", "tlm": "on", "sop": "yes", "eph": "yes", "comment": "seed"},
    "parts.jp2": {**TILED, "progression": "RPCL", "tileparts": "RESOLUTIONS", "precincts": "{32,32},{16,16},{8,8}"},
    "layers.jp2": {"quality": "10,40,100", "progression": "PCRL", "resolutions": 4},
    "irreversible.jp2": {**TILED, "reversible": "no", "quality": 80},
    "modes.jp2": {"codeblock_style": "BYPASS,RESET,SEGSYM", "resolutions": 2},
}


def seeds(folder: Path) -> list[Path]:
    """Writes them into the folder."""
    steps = np.random.default_rng(0).integers(-9, 10, (1, 61, 70))
    image = (2000 + steps.cumsum(1).cumsum(2) // 4 + np.arange(3)[:, None, None] * 50).astype(np.uint16)
    placed = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500000, 0, -10, 6000000)}
    profile = {"driver": "JP2OpenJPEG", "count": 3, "height": 61, "width": 70, "dtype": image.dtype, **placed}
    for name, options in VARIANTS.items():
        with rasterio.open(
            folder / name, "w", **profile, **{"reversible": "yes", "quality": 100, **options}
        ) as dataset:
            dataset.write(image)
    return [folder / name for name in VARIANTS]

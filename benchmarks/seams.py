"""Error along tile borders and nodata edges, against the error of the same pixels far from any edge.

Real scenes are uneven, so an edge is compared with itself: each scene is coded once whole, and once cut into
tiles and given a ragged collar, at the same PSNR.
"""

from __future__ import annotations

from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy import ndimage

import terrafold
from common import bare_copy, scene, table, test_scenes
from terrafold.backend.encoder import plan

SIDE = 256


def _squares(image: np.ndarray, folder: Path, nodata: float | None, **target: float) -> tuple[np.ndarray, float]:
    result = terrafold.compress(bare_copy(image, folder / "edges.tif", nodata), folder / "edges.tfold", **target)
    with terrafold.open_archive(folder / "edges.tfold") as archive:
        return ((archive.read().data - image.astype(float)) ** 2).mean(0), result.psnr


def run(data: Path, folder: Path) -> str:
    rows = []
    for bits in (0.25, 1.0):
        ratios = []
        for image in (scene(path).astype("float32") for path in test_scenes(data)):
            if min(image.shape[1:]) <= SIDE:
                continue
            y, x = np.indices(image.shape[1:])
            valid = y + 0.3 * x + 8 * np.sin(x / 15) > 0.35 * len(y)
            whole, psnr = _squares(image, folder, None, bits=bits)
            with patch.multiple(plan, ONE_TILE_SAMPLES=0, TILE_PIXELS=SIDE * SIDE):
                cut, _ = _squares(np.where(valid, image, -9999), folder, -9999, psnr=psnr)
            seams = valid & (np.isin(y % SIDE, (0, SIDE - 1)) & (y > 0) | np.isin(x % SIDE, (0, SIDE - 1)) & (x > 0))
            fringe = valid & ndimage.binary_dilation(~valid)
            rest = valid & ~seams & ~fringe
            relative = [np.sqrt(cut[where].mean() / whole[where].mean()) for where in (seams, fringe, rest)]
            ratios.append(np.array(relative[:2]) / relative[2])
        summary = zip(np.mean(ratios, 0), np.min(ratios, 0), np.max(ratios, 0))
        rows.append([f"{bits:g}", *(f"{mean:.2f} ({low:.2f} to {high:.2f})" for mean, low, high in summary)])
    return table(["Bits a sample", "RMS error on tile borders", "beside nodata"], rows)

"""Error along tile borders and nodata edges, and from one row of tiles to the next.

Real scenes are uneven, so an edge is compared with itself: each scene is coded once whole, and once cut into
tiles and given a ragged collar, at the same PSNR. Likewise each row of tiles of a mosaic is compared with
itself, as one step for the whole mosaic codes it.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import ndimage

import terrafold
from common import bare_copy, scene, table, test_scenes
from terrafold.backend.encoder import plan, rate
from terrafold.backend.encoder.draft import OUTSIDE
from terrafold.definitions.options import EFFORTS

SIDE = 256
RATES = (0.25, 1.0)
TILE = 512  # pixels a side, in the mosaic
ROWS, COLUMNS = 9, 4


def _squares(image: np.ndarray, folder: Path, nodata: float | None, **target: Any) -> tuple[np.ndarray, float]:
    result = terrafold.compress(bare_copy(image, folder / "edges.tif", nodata), folder / "edges.tfold", **target)
    with terrafold.open_archive(folder / "edges.tfold") as archive:
        return ((archive.read().data - image.astype(float)) ** 2).mean(0), result.psnr


def _edges(images: list[np.ndarray], folder: Path, bits: float, effort: str) -> list[str]:
    ratios = []
    for image in images:
        y, x = np.indices(image.shape[1:])
        valid = y + 0.3 * x + 8 * np.sin(x / 15) > 0.35 * image.shape[1]
        whole, psnr = _squares(image, folder, None, bits=bits, effort=effort)
        with patch.multiple(plan, ONE_TILE_SAMPLES=0, TILE_PIXELS=SIDE * SIDE):
            cut, _ = _squares(np.where(valid, image, -9999), folder, -9999, psnr=psnr, effort=effort)
        seams = valid & (np.isin(y % SIDE, (0, SIDE - 1)) & (y > 0) | np.isin(x % SIDE, (0, SIDE - 1)) & (x > 0))
        fringe = valid & ndimage.binary_dilation(~valid)
        rest = valid & ~seams & ~fringe
        relative = [np.sqrt(cut[where].mean() / whole[where].mean()) for where in (seams, fringe, rest)]
        ratios.append(np.array(relative[:2]) / relative[2])
    summary = zip(np.mean(ratios, 0), np.min(ratios, 0), np.max(ratios, 0))
    return [f"{mean:.2f} ({low:.2f} to {high:.2f})" for mean, low, high in summary]


def graded_mosaic(images: list[np.ndarray]) -> np.ndarray:
    """Four bands of ROWS × COLUMNS tiles. The scenes follow each other down it, and their contrast triples."""
    rows = []
    for row, contrast in enumerate(np.geomspace(300, 900, ROWS)):
        image = images[row * len(images) // ROWS].take(range(4), axis=0, mode="wrap")
        image = (image - image.mean((1, 2), keepdims=True)) * (contrast / image.std((1, 2)).mean())
        rows.append(np.pad(image, [(0, 0), (0, TILE), (0, COLUMNS * TILE)], "symmetric")[:, :TILE, : COLUMNS * TILE])
    return (np.concatenate(rows, axis=1) + 10_000).clip(1, 65_535).astype("uint16")


def _rows(mosaic: np.ndarray, folder: Path, bits: float) -> float:
    """The range, over the rows of tiles, of their PSNR less what they have when every tile gets the same step."""
    with patch.object(rate.RateController, "meet", autospec=True, side_effect=rate.RateController.meet) as meet:
        steered, _ = _squares(mosaic, folder, None, bits=bits)
    step = float(np.exp(np.log(meet.call_args_list[0].args[0]._steps[:, OUTSIDE]).mean()))

    def uniformly(controller: rate.RateController, goal: rate.Goal) -> rate.Decision:
        controller._steps[:, OUTSIDE] = step
        controller._encode(range(len(controller._steps)), 0.9)
        return rate.Decision(controller._draft, True)

    with patch.object(rate.RateController, "meet", uniformly), patch.object(rate.Goal, "is_met", return_value=True):
        uniform, _ = _squares(mosaic, folder, None, bits=bits)
    return float(np.ptp(10 * np.log10(steered.reshape(ROWS, -1).mean(1) / uniform.reshape(ROWS, -1).mean(1))))


def run(data: Path, folder: Path) -> str:
    """The RMS error at edges relative to the rest, by rate and effort, and how far rows of tiles differ."""
    images = [image.astype("float32") for image in map(scene, test_scenes(data)) if min(image.shape[1:]) > SIDE]
    mosaic = graded_mosaic(images)
    rows = [[f"{bits:g}", effort, *_edges(images, folder, bits, effort)] for bits in RATES for effort in EFFORTS]
    spreads = (f"{_rows(mosaic, folder, bits):.2f} dB at {bits:g}" for bits in RATES)
    edges = table(["Bits a sample", "Effort", "RMS error on tile borders", "beside nodata"], rows)
    return f"{edges}\n\nRows of tiles differ by {' and '.join(spreads)} bits a sample."

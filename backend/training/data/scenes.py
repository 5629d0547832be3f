"""Training imagery: the scenes that a manifest allows, and random crops that imitate other sensors and products."""

from __future__ import annotations

import csv
from contextlib import closing
from pathlib import Path

import numpy as np
import rasterio
import torch
from rasterio.io import MemoryFile
from torch.nn.functional import interpolate

from ....definitions.errors import RasterError
from ...raster.bands import choose_bands
from ...raster.source import Source


def allowed_scenes(data: Path) -> list[Path]:
    """The rasters under `data`/train that `data`/MANIFEST.tsv allows bundled weights to learn from."""
    with (data / "MANIFEST.tsv").open(encoding="utf-8", newline="") as manifest:
        rows = list(csv.DictReader(manifest, delimiter="\t"))
    allowed = [row["file"] for row in rows if row["may_train_bundled_weights"] == "yes"]
    return [data / name for name in allowed if name.startswith("train/")]


def _through_jpeg(image: np.ndarray, quality: int) -> np.ndarray:
    with MemoryFile() as memory:
        with memory.open("JPEG", image.shape[2], image.shape[1], 3, dtype="uint8", quality=quality) as target:
            target.write(image.astype(np.uint8))
        with memory.open() as source:
            return source.read().astype(np.float64)


def _weight(image: np.ndarray) -> float:
    """Sentinel-2 and Landsat outnumber the other kinds of scene, which users have just as often."""
    aerial = image.dtype == np.uint8 and len(image) in (3, 4)
    if aerial or len(image) > 32:
        return 3.0
    return 1.5 if len(image) == 1 else 1.0


class Crops:
    """Random float64 crops (bands, height, width) of integers, all valid."""

    def __init__(self, paths: list[Path], rgb: bool = False) -> None:
        """With `rgb`, only red, green and blue, of the scenes that have them."""
        self._scenes = []
        weights = []
        for path in paths:
            with rasterio.open(path) as source:
                image = source.read()
                valid = source.dataset_mask() > 0
            if rgb:
                if not 3 <= len(image) <= 32:
                    continue
                with closing(Source(str(path))) as opened:
                    image = image[choose_bands(opened.profile, wanted=3, rgb=True, given=None, name=path.name)[0]]
            weights.append(_weight(image))
            if image.dtype.kind == "f":
                image = np.rint(np.nan_to_num(image) * 100)
            self._scenes.append((image, valid & image.any(0)))
        self._chances = np.array(weights) / sum(weights)

    def _window(self, rng: np.random.Generator, side: int) -> np.ndarray:
        for _ in range(1000):
            image, valid = self._scenes[rng.choice(len(self._scenes), p=self._chances)]
            for size in (side, side, side, side * 3 // 4, side // 2):
                top, left = (rng.integers(max(extent - size, 0) + 1) for extent in valid.shape)
                if valid[top : top + size, left : left + size].mean() > 0.999:
                    return image[:, top : top + size, left : left + size]
        raise RasterError("The training scenes have too few valid pixels.")

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """One crop, at a random zoom, turn and choice of bands. Some are stretched to 8 bits, or go through JPEG."""
        zoom = rng.choice([1, rng.uniform(0.4, 0.8), rng.uniform(1.1, 2.5)], p=[0.55, 0.25, 0.2])
        window = self._window(rng, int(rng.integers(160, 300) / zoom))
        is_byte = window.dtype == np.uint8
        bands = len(window)
        if bands > 32:
            start = rng.integers(bands // 2)
            window = window[start : start + rng.integers(48, 200)]
        elif bands > 3 and rng.random() < (0.6 if is_byte else 0.25):
            window = window[:3]
        image = window[:: rng.choice([1, -1]), :: rng.choice([1, -1]), :: rng.choice([1, -1])]
        image = np.array(image.transpose(0, 2, 1) if rng.random() < 0.5 else image, np.float64)
        if zoom != 1 and bands <= 32:
            mode = rng.choice(["bilinear", "bicubic"], p=[0.3, 0.7])
            tensor = torch.from_numpy(np.ascontiguousarray(image))[None]
            image = interpolate(tensor, scale_factor=zoom, mode=mode, antialias=bool(zoom < 1))[0].numpy()
        if not is_byte and bands <= 32 and rng.random() < 0.25:  # a product stretched to 8 bits
            low, high = np.percentile(image, [0.2, 99.8])
            image = (image - low) * rng.uniform(60, 255) / max(high - low, 1)
            is_byte = True
        image = np.rint(image.clip(0, 255) if is_byte else image)
        if is_byte and len(image) == 3 and rng.random() < 0.35:
            image = _through_jpeg(image, int(rng.integers(70, 97)))[:, rng.integers(8) :, rng.integers(8) :]
        return np.ascontiguousarray(image - image.min())

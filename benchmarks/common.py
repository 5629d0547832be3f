"""What the benchmarks share."""

from __future__ import annotations

import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

import terrafold

PICTURES = Path(__file__).resolve().parents[1] / "docs" / "images"

warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)


def test_scenes(data: Path) -> list[Path]:
    return sorted((data / "test").glob("*.tif"))


def peers(data: Path) -> dict[str, Any]:
    return json.loads((data / "peers.json").read_text())


def read(path: Path) -> np.ndarray:
    with rasterio.open(path) as dataset:
        return dataset.read()


def bare_copy(image: np.ndarray, path: Path, nodata: float | None = None) -> Path:
    """The pixels alone, as the peers were measured."""
    with rasterio.open(
        path, "w", "GTiff", *image.shape[::-1], dtype=image.dtype, nodata=nodata, photometric="minisblack"
    ) as dataset:
        dataset.write(image)
    return path


def round_trip(source: Path, folder: Path, **options: Any) -> tuple[int, np.ndarray]:
    """The bytes of a real archive, and what it decodes to."""
    archive = folder / f"{source.stem}.tfold"
    terrafold.compress(source, archive, **options)
    with terrafold.open_archive(archive) as opened:
        return archive.stat().st_size, opened.read().data


def psnr(image: np.ndarray, decoded: np.ndarray, where: np.ndarray | None = None) -> float:
    squares = (image.astype(np.float64) - decoded) ** 2
    peak = float(image.max()) - float(image.min())
    return float(10 * np.log10(peak**2 / max((squares if where is None else squares[:, where]).mean(), 1e-12)))


def percent(value: float) -> str:
    return f"{value:+.1f}%".replace("-", "−")


def table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))

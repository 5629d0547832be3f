"""A product's datasets, and what else `compress` and `info` both report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..encoder.qualities import BandQuality, band_lines
from ..wording import listed, quality_text, size


@dataclass(frozen=True)
class DatasetInfo:
    """One raster of a product's archive.

    Attributes:
        name: What the `dataset` option takes.
        files: The product's files that it stands for.
    """

    name: str
    width: int
    height: int
    type: str
    band_names: list[str]
    files: list[str]
    bytes: int
    psnr: float
    max_error: float
    lossless: bool


@dataclass(frozen=True)
class DatasetQuality(DatasetInfo):
    """One raster of a product, with the errors of each band."""

    bands: list[BandQuality]


KIND_WORDS = {
    "identical": "The source's own bytes come back.",
    "equivalent": "Every value and all the rest of the source come back, encoded anew.",
    "lossy": "All of the source comes back but its exact values.",
}


def dataset_lines(datasets: Sequence[DatasetInfo], stored_files: list[str]) -> list[str]:
    """A line for each raster, the bands' errors where those are known, and a count of the stored files."""
    lines = []
    for own in datasets:
        names = f" ({listed(own.band_names)})" if len(own.band_names) > 1 and all(own.band_names) else ""
        quality = "lossless" if own.lossless else quality_text(own.psnr, own.max_error)
        shape = f"{own.width} × {own.height} pixels, {len(own.band_names)} × {own.type}"
        lines.append(f"  {own.name}: {shape}{names}, {size(own.bytes)}, {quality}")
        if isinstance(own, DatasetQuality) and not own.lossless:
            lines += [f"  {line}" for line in band_lines(own.bands)]
    return [*lines, f"  {len(stored_files)} file(s) stored as they are"] if stored_files else lines


def rate_and_quality(ratio: float, bits: float, psnr: float, max_error: float, lossless: bool) -> str:
    """One line, for a whole archive."""
    quality = quality_text(psnr, max_error) + (", lossless" if lossless else "")
    return f"Against uncompressed samples: ratio {ratio:.2f}:1, {bits:.3f} bits a sample, {quality}"

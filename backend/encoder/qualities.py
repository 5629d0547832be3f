"""The errors that the encoder has measured, as data and in words."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..archive.band_coding import BandCoding, coding_text, codings
from ..wording import BANDS_LISTED, against_spread, number, physical


@dataclass(frozen=True)
class AreaQuality:
    """The quality inside or outside a region of interest."""

    psnr: float
    max_error: float
    samples: int


@dataclass(frozen=True)
class BandQuality(BandCoding):
    """A band's coding, and its errors in stored units.

    Attributes:
        spread: A standard deviation of the band that outliers do not move. An RMS error near it leaves no detail.
        max_relative_error: Under a relative bound.
        max_decibels: For a band in the logarithm: the largest error, as a ratio of powers.
        scale: Times this, an error is in physical units.
        unit: The name of those, if the band has one.
    """

    rmse: float
    max_error: float
    spread: float
    max_relative_error: float | None
    max_decibels: float | None
    scale: float = 1.0
    unit: str = ""


def band_lines(bands: list[BandQuality]) -> list[str]:
    """Of many bands, those that lose the largest share of their spread."""
    groups = max(band.step_group or 0 for band in bands)
    lines = []
    if len(bands) > BANDS_LISTED:
        lines = [*(f"  {line}" for line in codings(bands)), f"  The worst of {len(bands)} bands:"]
        bands = sorted(bands, key=lambda band: -band.rmse / (band.spread or math.inf))[:5]
    for band in bands:
        line = f"  Band {band.band} {band.name}".rstrip() + f": {coding_text(band, groups)}"
        if band.max_error:
            line += f"; RMS error {number(band.rmse)}{against_spread(band.rmse, band.spread)}"
            line += f", largest {number(band.max_error)}"
            if band.scale != 1:
                line += f" or {physical(band.max_error * band.scale, band.unit)}"
            else:
                line += f" {band.unit}".rstrip()
            line += f" ({band.max_error / band.spread:.0%})" if band.spread else ""
            line += f", at most {band.max_decibels:.2f} dB" if band.max_decibels else ""
            line += f", at most {band.max_relative_error:.3%} of a value" if band.max_relative_error else ""
        lines.append(line)
    return lines

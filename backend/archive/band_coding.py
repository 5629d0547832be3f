"""How a band is coded, as data and in words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..wording import BANDS_LISTED, numbered


@dataclass(frozen=True)
class BandCoding:
    """What a band was taken for, and how it is coded.

    Attributes:
        band: Its number, from 1.
        kind: "measurement", "classes" or "alpha".
        fill: Untagged values that are kept exactly, and left out of the range and the errors.
        mode: "lossless", "bounded", "relative" or "lossy".
        bound: The largest error that is allowed; a fraction if the mode is "relative"; None if it is lossy.
        transform: "linear" or "log".
        step_group: Lossy bands with the same number share a quantisation step.
    """

    band: int
    name: str
    kind: str
    fill: list[str]
    mode: str
    bound: float | None
    transform: str
    step_group: int | None

    @property
    def is_proportional(self) -> bool:
        """Whether its errors are in proportion to its values."""
        return self.mode == "relative" or self.transform == "log"


def mode_of(band: BandCoding) -> str:
    """Such as "lossless", "within 2", "within 1%" or "lossy in the logarithm"."""
    if band.bound:
        return f"within {100 * band.bound:g}%" if band.mode == "relative" else f"within {band.bound:g}"
    return "lossy in the logarithm" if band.transform == "log" else band.mode


def coding_text(band: BandCoding, groups: int) -> str:
    """Its kind, mode, step and fill. `groups` is the raster's number of steps; a lone one is not mentioned."""
    words = [mode_of(band)] if band.kind == "measurement" else [band.kind, mode_of(band)]
    if groups > 1 and band.step_group:
        words.append(f"step {band.step_group}")
    if band.fill:
        words.append(f"exact fill of {' and '.join(band.fill)}")
    return ", ".join(words)


def codings(bands: Sequence[BandCoding]) -> list[str]:
    """A line for each way in which bands are coded."""
    groups = max((band.step_group or 0 for band in bands), default=0)
    by_text = dict[str, list[int]]()
    for band in bands:
        by_text.setdefault(coding_text(band, groups), []).append(band.band)
    lines = [f"{numbered(own).capitalize()}: {text}" for text, own in by_text.items()]
    return lines if len(lines) <= BANDS_LISTED else [*lines[:BANDS_LISTED], "The JSON output has the other bands."]

"""Numbers, sizes and lists in words, for summaries and notes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby

BANDS_LISTED = 16


def size(count: float) -> str:
    """A number of bytes in decimal units: "512 bytes", "1.5 MB"."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 1000 or unit == "TB":
            break
        count /= 1000
    return f"{count:,.0f} bytes" if unit == "bytes" else f"{count:.1f} {unit}"


def number(value: float | None, digits: str = ".4g") -> str:
    """In the format `digits`; "n/a" for None, and "∞" for infinity."""
    if value is None:
        return "n/a"
    return "∞" if value == math.inf else format(value, digits)


def listed(names: list[str]) -> str:
    """The first six with commas, and how many more there are."""
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def numbered(bands: Sequence[int]) -> str:
    """ "band 2", or "bands 1 to 4, 7", from their numbers in rising order."""
    runs = [[band for _, band in run] for _, run in groupby(enumerate(bands), lambda item: item[1] - item[0])]
    spans = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs[:8]]
    more = f" and {sum(map(len, runs[8:]))} more" if runs[8:] else ""
    return f"band{'s' if len(bands) > 1 else ''} {', '.join(spans)}{more}"


def physical(value: float, unit: str) -> str:
    """With its unit, if it has one: to three significant digits, or six from 100 on."""
    return f"{number(value, '.3g' if value < 100 else '.6g')} {unit}".rstrip()


def against_spread(rmse: float | None, spread: float) -> str:
    """An RMS error as a share of a band's spread, in brackets after a space; empty if either is 0 or None."""
    return f" ({rmse / spread:.1%} of the spread, {number(spread)})" if rmse and spread else ""


def quality_text(psnr: float | None, max_error: float | None) -> str:
    """Such as "PSNR 41.20 dB, largest error 7"."""
    if max_error == 0:
        return "PSNR infinite, largest error 0"
    return f"PSNR {number(psnr, '.2f')} dB, largest error {number(max_error, '.6g')}"


def on_disk(before: int, after: int) -> str:
    """Sizes in bytes as "2.0 MB to 1.0 MB (1,000,000 bytes), 50.0% of the source". `before` is 0 if unknown."""
    exact = f" ({after:,} bytes)" if after >= 1000 else ""
    if not before:
        return f"{size(after)}{exact}"
    return f"{size(before)} to {size(after)}{exact}, {after / before:.1%} of the source"

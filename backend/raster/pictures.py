"""Rasters as pictures for people."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .block import Block, valid_samples
from .colours import find_colours, usual_colours
from .profile import Profile


@dataclass(frozen=True)
class Picture:
    """Bytes of red, green and blue, row by row."""

    width: int
    height: int
    rgb: bytes


def shown_bands(profile: Profile, block: Block) -> np.ndarray:
    """Red, green and blue as floats (3, height, width), with NaN where they are invalid."""
    found = find_colours(profile)
    known = {"red", "green", "blue"} <= set(found)
    bands = [found[name] for name in ("red", "green", "blue")] if known else usual_colours(profile)
    return np.where(valid_samples(profile.without_fill(), block)[bands], block.planes[bands], np.nan)


def stretched(image: np.ndarray, like: np.ndarray) -> np.ndarray:
    """(height, width, 3) from 0 to 1, with each band stretched as suits `like`. Invalid pixels are white."""
    bands = []
    for band, reference in zip(image, like):
        known = reference[np.isfinite(reference)]
        low, high = np.percentile(known, [1, 99]) if known.size else (0, 1)
        bands.append(np.nan_to_num((band - low) / ((high - low) or 1), nan=1).clip(0, 1))
    return np.stack(bands, axis=2)


def picture(image: np.ndarray, like: np.ndarray) -> Picture:
    """The bytes of `image` from `shown_bands`, stretched as suits `like`."""
    return Picture(image.shape[2], image.shape[1], np.rint(255 * stretched(image, like)).astype(np.uint8).tobytes())

"""An archive's raster, decoded once, for the files that are made of it."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..raster.block import Block, as_bands
from ..raster.grid import Window
from ..raster.profile import Profile
from .planes import SHOWN, BandRange, ScratchPlanes, View, band_type


class Decoded:
    """A large one takes its uncompressed size in `folder`, until it is closed."""

    def __init__(self, profile: Profile, folder: Path | None) -> None:
        self.profile = profile
        self.has_holes = False
        sides = (profile.height, profile.width)
        self.samples = ScratchPlanes((len(profile.bands), *sides), band_type(profile), folder)
        self._masks = ScratchPlanes((profile.mask_planes, *sides), np.dtype(np.uint8), folder)

    def add(self, window: Window, block: Block) -> None:
        """One tile."""
        self.samples.write(window.y, window.x, as_bands(self.profile, block.planes))
        self._masks.write(window.y, window.x, block.masks * np.uint8(SHOWN))

    def view(self, bands: slice | None = None) -> View:
        """Of those bands, or of all."""
        return View(self.profile, BandRange(self.samples, bands) if bands else self.samples, self._masks, True)

    def close(self) -> None:
        """Frees its files."""
        self.samples.close()
        self._masks.close()

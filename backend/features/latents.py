"""A codec's latents of any raster, for a head on it: from the bitstream of its own archives, else from its encoder."""

from __future__ import annotations

import numpy as np
import torch

from ..archive.reader import Archive
from ..codec.neural.base import LatentCodec
from ..codec.neural.task_codec import TaskCodec
from ..codec.neural.tile import network_input
from ..encoder.bands import with_fill_marked
from ..nn.device import device_of, exclusive
from ..nn.feeding import filled, padded_to
from ..raster.block import Block, Raster
from ..raster.grid import Window
from .subbands import FeatureGrid


class LatentReader:
    """Like `SubbandReader`, with cells of (channels, 1, rows, columns)."""

    def __init__(self, raster: Raster, bands: list[int], codec: LatentCodec | TaskCodec, model_hash: str) -> None:
        bands = raster.profile.in_order(bands, codec.config.band_names)
        self.raster = raster
        self.cell = codec.stride
        self._bands = bands
        self._codec = codec
        self._profile = with_fill_marked(raster)
        self._archive: Archive | None = None  # if its bitstream has these very latents
        if isinstance(raster, Archive) and raster.codec.has_latents(bands, model_hash):
            self._archive = raster

    def fetch(self, window: Window) -> Block | None:
        """The pixels of a file, which only one thread may read; None for an archive."""
        return None if isinstance(self.raster, Archive) else self.raster.read_block(window)

    def read(self, window: Window, block: Block | None = None) -> FeatureGrid:
        """The latents of `window`. A cell is valid if at least half of its pixels are."""
        if self._archive:
            return self._from_archive(self._archive, window)
        block = block or self.raster.read_block(window)
        image, valid = filled(self._profile, block, self._bands)
        with exclusive(device_of(self._codec)), torch.inference_mode():
            latents = self._codec.analyse(network_input(self._codec, image))[0, :, None].cpu().numpy()
        return FeatureGrid(latents, self._mostly(np.asarray(valid.all(0) & image.any(0))))

    def _mostly(self, valid: np.ndarray) -> np.ndarray:
        """The cells that have at least half of their pixels valid."""
        pixels = padded_to(valid, self.cell)
        return pixels.reshape(len(pixels) // self.cell, self.cell, -1, self.cell).mean((1, 3)) >= 0.5

    def _from_archive(self, archive: Archive, window: Window) -> FeatureGrid:
        level = self.cell.bit_length() - 1
        grid = archive.header.grid
        area = window.at_level(level)
        cells = FeatureGrid(np.zeros((self._codec.channels, 1, *area.shape), np.float32), np.zeros(area.shape, bool))
        for tile in grid.touching(window):
            latents, valid = archive.tile_latents(tile)
            if latents is not None:
                cells.paste(area, FeatureGrid(latents[:, None], self._mostly(valid)), grid.window(tile).at_level(level))
        return cells

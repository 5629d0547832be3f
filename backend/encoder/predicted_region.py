"""Predicts a raster's region of interest with a saliency model, for `roi="auto"`."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch

from ...definitions.options import RunOptions
from ..models.files import parse_model, read_bytes
from ..nn.device import exclusive, torch_device, torch_threads
from ..nn.feeding import filled, padded_to, scene_scale
from ..nn.saliency import MARGIN, STRIDE, Saliency, SaliencyConfig
from ..nn.storing import network_from
from ..parallel import thread_count
from ..raster.bands import choose_bands
from ..raster.block import Raster
from ..raster.grid import TileGrid, Window

BLOCK = 512


class Prediction:
    """Called with a window, it gives 1 for the pixels of the region and 0 for the others."""

    def __init__(self, raster: Raster, path: Path, options: RunOptions) -> None:
        file = parse_model(
            read_bytes(path), path.name, kind="saliency", recipes=["saliency"], config_type=SaliencyConfig
        )
        self._device = torch_device(options.device)
        self._threads = thread_count(options.threads, 1)
        with exclusive(self._device):
            self._raster = raster
            self._network = network_from(Saliency, file, path.name).to(self._device)
        self._bands, self.note = choose_bands(
            raster.profile, file.config.bands, file.config.rgb, given=None, name=raster.files[0]
        )
        self._centre, self._spread = scene_scale(raster, self._bands)

    def _block(self, window: Window) -> np.ndarray:
        profile = self._raster.profile
        area = window.grown(MARGIN, STRIDE).overlap(profile.window)
        image, valid = filled(profile, self._raster.read_block(area), self._bands)
        if not valid.any():
            return np.zeros(window.shape, bool)
        image = padded_to(((image - self._centre) / self._spread).clip(-1e3, 1e3), STRIDE)
        with exclusive(self._device), torch.inference_mode(), torch_threads(self._threads):
            logits = self._network(torch.from_numpy(image).float()[None].to(self._device))[0, 0].cpu().numpy()
        return (logits[window.within(area)] > 0) & valid[(..., *window.within(area))].any(0)

    def __call__(self, window: Window) -> np.ndarray:
        """A float32 array of the window's shape. The network sees it block by block, each with a margin."""
        grid = TileGrid(*self._raster.profile.window[2:], BLOCK)
        found = np.empty(window.shape, np.float32)
        for part in (grid.window(tile).overlap(window) for tile in grid.touching(window)):
            found[part.within(window)] = self._block(part)
        return found

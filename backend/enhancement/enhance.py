"""Enhances an archive's lossy samples as they are decoded, block by block.

Blocks overlap by the network's margin and share its noise and its grid of attention windows,
so their borders do not show.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from ...definitions.errors import ModelError
from ...definitions.options import DecompressOptions
from ...definitions.registry import codec_named
from ..archive.reader import Archive
from ..codec.samples import avoid_markers
from ..codec.tile import TileData
from ..models.files import read_bytes, recipe_at
from ..nn.device import exclusive, torch_device, torch_threads
from ..nn.enhancer import STRIDE, load_enhancer, local_mean
from ..nn.feeding import filled, padded_to
from ..parallel import ordered_map, thread_count
from ..raster.bands import choose_bands
from ..raster.block import markers_of
from ..raster.grid import TileGrid, Window
from ..raster.profile import Profile
from ..resources import MODELS, content_hash
from ..transforms.fill import fill

BUNDLED = MODELS / "enhancer-1.safetensors"
TAG = "TERRAFOLD_ENHANCED"
WARNING = "Texture was invented by an enhancer. It is for viewing, not for measurement."


def _noise(area: Window, cell: int) -> np.ndarray:
    """White noise that depends on the place alone. `area` starts at a corner of a cell, and is rounded up to them."""
    rows = range(area.y // cell, -(-(area.y + area.height) // cell))
    columns = range(area.x // cell, -(-(area.x + area.width) // cell))
    cells = [[np.random.default_rng((y, x)).standard_normal((cell, cell), np.float32) for x in columns] for y in rows]
    return np.block(cells)


def _enhancer_path(options: DecompressOptions) -> Path:
    if options.enhancer:
        return Path(options.enhancer)
    if options.model and recipe_at(options.model) == "enhancer":
        return Path(options.model)
    return BUNDLED


class Enhancement:
    """Reads an archive with invented texture in its lossy bands. `notes` are what the user has to be told."""

    def __init__(self, archive: Archive, options: DecompressOptions) -> None:
        path = _enhancer_path(options)
        data = read_bytes(path)
        self._archive = archive
        self._device = torch_device(options.device)
        with exclusive(self._device):
            self._network = load_enhancer(data, path.name).to(self._device)
        self._hash = content_hash(data)
        self._threads = thread_count(options.threads, 1 << 23)
        self.notes = [WARNING]
        self._bands = self._chosen_bands(path.name)

    def _chosen_bands(self, name: str) -> list[int]:
        header = self._archive.header
        config = self._network.config
        path = self._archive.container.path
        lossy = header.lossy_planes
        bands = lossy
        note = ""
        if config.rgb:
            bands, note = choose_bands(header.profile, 3, rgb=True, given=None, name=path)
        if len(set(bands) & set(lossy)) != config.bands:
            wanted = "red, green and blue" if config.rgb else f"{config.bands} band(s)"
            raise ModelError(
                f"{name} enhances {wanted}, and {path} has {len(lossy)} lossy band(s). Train one for them."
            )
        if len(lossy) > len(bands):
            numbers = ", ".join(str(band + 1) for band in bands)
            guessed = ", by a guess" if note else ""
            self.notes.append(f"Only bands {numbers} were enhanced, as red, green and blue{guessed}.")
        if header.lossy and (header.lossy.subbands or not codec_named(header.lossy.codec).suits_enhancers):
            self.notes.append("Enhancers learn from the default codec, so this archive may gain little or nothing.")
        return bands

    def marked(self, profile: Profile) -> Profile:
        """`profile` with a tag that warns of the enhancement, and names its bands and its model."""
        numbers = ", ".join(str(band + 1) for band in sorted(self._bands))
        mark = {TAG: f"{WARNING} Bands {numbers}; model {self._hash}."}
        return replace(profile, tags={**profile.tags, "": {**profile.tags.get("", {}), **mark}})

    def _steps(self, area: Window) -> tuple[np.ndarray, np.ndarray]:
        """The quantiser's step at each pixel, and the samples that may change."""
        grid = self._archive.header.grid
        steps = np.empty(area.shape)
        lossy = np.empty((len(self._bands), *area.shape), bool)
        for tile in grid.touching(area):
            place = grid.window(tile)
            shared = place.overlap(area)
            for whole, own in zip((steps, lossy), self._archive.tile_steps(tile, self._bands)):
                whole[(..., *shared.within(area))] = own[(..., *shared.within(place))]
        return steps, lossy

    def _change(self, area: Window, image: np.ndarray, steps: np.ndarray) -> np.ndarray:
        fill(steps, np.isfinite(steps))  # a tile without lossy samples has none
        window = STRIDE * self._network.shape.window
        height, width = steps.shape
        with exclusive(self._device), torch.inference_mode(), torch_threads(1):  # blocks already fill the cores
            whole = torch.from_numpy(padded_to(image, window))[None]
            details = ((whole - local_mean(whole)) / torch.from_numpy(padded_to(steps, window))).clamp(-1e4, 1e4)
            noise = torch.from_numpy(_noise(area, window))[None, None]
            change = self._network.change(details.float().to(self._device), noise.to(self._device))
            return change[0, :, :height, :width].nan_to_num().cpu().numpy() * steps

    def _enhanced(self, window: Window) -> TileData:
        archive = self._archive
        shape = self._network.shape
        area = window.grown(shape.margin, STRIDE * shape.window).overlap(archive.profile.window)
        decoded = archive.read_decoded(area)
        steps, lossy = self._steps(area)
        limits = archive.header.lossy
        if limits and lossy.any():
            image = filled(archive.profile, decoded.block, self._bands)[0]
            groups = [limits.group_of(band) for band in self._bands]
            image = np.stack([group.to_coded(plane) if group else plane for group, plane in zip(groups, image)])
            image = (image + self._change(area, image, steps)).clip(limits.low, limits.high)
            for band, group, values, where in zip(self._bands, groups, image, lossy):
                values = group.to_samples(values) if group else values
                plane = decoded.block.planes[band]
                new = (values if plane.dtype.kind == "f" else np.rint(values)).astype(plane.dtype)
                avoid_markers(new, markers_of(archive.profile, band), values)
                np.copyto(plane, new, where=where)
        return decoded.crop(*window.within(area))

    def pieces(self, area: Window) -> Iterator[tuple[Window, TileData]]:
        """Like `Archive.pieces`."""
        grid = TileGrid(self._archive.profile.width, self._archive.profile.height, self._network.shape.tile)
        windows = [grid.window(tile).overlap(area) for tile in grid.touching(area)]
        for window, decoded in zip(windows, ordered_map(self._enhanced, windows, self._threads)):
            yield window._replace(x=window.x - area.x, y=window.y - area.y), decoded

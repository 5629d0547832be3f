"""A codec for classification (Chamain, chapters 5 and 8): a classifier cut in two, with a bitstream at the cut.

patch → subbands → encoder → latents, and a group → that group's profile → symbols
symbols → latents ┬ the rest of the classifier → class
                  └ decoder, if there is one   → a rough picture

Each patch is coded on its own, so a tile's latents are (n, channels, rows, columns) with one vector for each patch.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ...models.classifiers import level_for
from ...models.codecs import CodecConfig
from ...nn.backbone import FEATURES, HIDDEN, STRIDE, Backbone
from ...nn.device import half_precision
from ...nn.feeding import mosaic, patches_of
from ...nn.layers import Residual, conv, upsample
from ...nn.wavelets import subbands_of
from .base import CodecNetwork, Tile
from .profiles import ExactProfiles, Profiles

MEAN_STEPS = 16  # to a spread; with a decoder, each band's mean goes with the latents
CUT = -2  # the layers of the backbone from here on are the classifier's


class SplitClassifier(Backbone):
    """Takes latents as (n, channels, 1, 1, 1), in place of subbands."""

    def __init__(self, config: CodecConfig) -> None:
        paper = config.size == "paper"
        super().__init__(config.bands, config.rgb, paper)
        side = config.patch // (2 << level_for(config.patch)) // STRIDE
        small_depth = 32 if config.decoder else 8
        depth = 48 if paper else small_depth
        self.shape = depth, side, side
        self.narrow = nn.Sequential(conv(FEATURES, depth, 1), nn.BatchNorm2d(depth, affine=False))
        self.widen = nn.Sequential(conv(depth, FEATURES), nn.BatchNorm2d(FEATURES), nn.ReLU())
        self.heads = nn.ModuleDict({"classes": nn.Linear(HIDDEN, len(config.classes))})

    def encode(self, subbands: Tensor) -> Tensor:
        """The half before the cut: from the subbands of patches to one flat vector each."""
        inputs = self.inputs(subbands)
        with half_precision(subbands.device, self.training):
            maps = self.features[:CUT](inputs)
        return self.narrow(maps.float()).flatten(1)

    def maps(self, latents: Tensor) -> Tensor:
        """Flat latents as maps (n, depth, side, side), without any means of bands that follow them."""
        return latents.flatten(1)[:, : int(np.prod(self.shape))].unflatten(1, self.shape)

    def forward(self, subbands: Tensor) -> Tensor:
        """The half after the cut: from latents to the features that the heads take."""
        with half_precision(subbands.device, self.training):
            maps = self.features[CUT:](self.widen(self.maps(subbands).contiguous(memory_format=torch.channels_last)))
        return self.pooled(maps.float())


class TaskCodec(CodecNetwork):
    """Keeps of each patch what its classifier needs, and with a decoder also a rough picture."""

    def __init__(self, config: CodecConfig) -> None:
        super().__init__(config)
        self.stride = config.patch
        self.classifier = SplitClassifier(config)
        self.channels = int(np.prod(self.classifier.shape)) + (config.bands if config.decoder else 0)
        self.profiles = Profiles(self.channels, config.groups, 256 if self.paper else 48)
        if config.decoder:
            widths = (192, 128, 96, 64) if self.paper else (96, 64, 32, 16)
            stages = [
                nn.Sequential(upsample(a, b, 1), Residual(nn.ReLU(), conv(b, b))) for a, b in zip(widths, widths[1:])
            ]
            self.decoder = nn.Sequential(
                conv(self.classifier.shape[0], widths[0]), *stages, nn.ReLU(), conv(widths[-1], config.bands)
            )

    def normalised(self, images: Tensor) -> Tensor:
        """From stored units, less the model's centre and over its spread."""
        return (images - images.new_tensor(self.config.centre)[:, None, None]) / self.config.spread

    def encode(self, subbands: Tensor) -> Tensor:
        """From patches in stored units, to (n, channels)."""
        means = [MEAN_STEPS * self.normalised(subbands[:, :, 0]).mean((2, 3))] if self.config.decoder else []
        return torch.cat([self.classifier.encode(subbands), *means], 1)

    def picture(self, latents: Tensor) -> Tensor:
        """From (n, channels), the low-pass image of each patch."""
        means = latents[:, -self.config.bands :, None, None] / MEAN_STEPS
        with half_precision(latents.device, self.training):
            rest = self.decoder(self.classifier.maps(latents).contiguous(memory_format=torch.channels_last)).float()
        return means + rest / 2

    def _vectors(self, images: Tensor) -> Tensor:
        """Of one image, row by row."""
        centre = images.new_tensor(self.config.centre)[:, None, None]
        low = patches_of(images[0], self.stride) * self.config.spread + centre
        for _ in range(level_for(self.stride)):
            low = subbands_of(low)[:, :, 0]
        return torch.cat([self.encode(part) for part in subbands_of(low).split(64)]).nan_to_num()

    def _laid_out(self, vectors: Tensor, shape: tuple[int, ...]) -> Tensor:
        return vectors.T.unflatten(1, (shape[-2] // self.stride, -1))[None]

    def analyse(self, images: Tensor) -> Tensor:
        """The latents that a bitstream would give."""
        return self._laid_out(self.profiles.restored(*self.profiles.chosen(self._vectors(images))), images.shape)

    @cached_property
    def exact_prior(self) -> ExactProfiles:
        """The profiles' model in integers, from the weights as they are at its first use."""
        return ExactProfiles(self.profiles)

    def code_latents(self, tile: Tile, image: Tensor | None) -> Tensor:
        """Write or read a group and a vector for each patch. The tile's level and gains play no part."""
        count = tile.shape[0] * tile.shape[1] // self.stride**2
        groups = np.zeros(count, np.int64)
        symbols = np.zeros((count, self.channels), np.int64)
        if image is not None:
            groups[:], symbols[:] = (part.cpu().numpy() for part in self.profiles.chosen(self._vectors(image)))
        self.exact_prior.code(tile.stream, groups, symbols)
        coded = (torch.from_numpy(part).to(self.profiles.centres.device) for part in (groups, symbols))
        return self._laid_out(self.profiles.restored(*coded), tile.shape)

    def code(self, tile: Tile, image: Tensor | None) -> Tensor:
        """Returns the rough picture, enlarged to the tile; without a decoder, zeros."""
        latents = self.code_latents(tile, image)[0]
        if not self.config.decoder:
            return latents.new_zeros(1, self.config.bands, *tile.shape)
        whole = mosaic(self.picture(latents.flatten(1).T), latents.shape[2])
        return functional.interpolate(whole[None], tile.shape, mode="bilinear")

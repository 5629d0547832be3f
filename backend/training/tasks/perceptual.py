"""Distances between images in a frozen network's features: a VGG's if the user has one, else the search network's."""

from __future__ import annotations

import re
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load
from torch import Tensor, nn

from ....definitions.errors import ModelError
from ...features.hashing import STARTING_MODEL, load_network
from ...models.files import read_bytes
from ...nn.device import half_precision
from ...nn.wavelets import subbands_of

IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # the means and deviations that a VGG expects
VGG_BLOCKS = 4


class Perceptual(nn.Module):
    """Takes RGB images (n, 3, height, width) from about 0 to 1."""

    def __init__(self, vgg: Path | None) -> None:
        super().__init__()
        self.search = None if vgg else load_network(read_bytes(STARTING_MODEL), STARTING_MODEL.name)
        self.stages = nn.ModuleList(list(self.search.features)[:4] if self.search else _vgg_blocks(vgg or Path()))
        self.requires_grad_(False).eval()

    def _features(self, images: Tensor) -> list[Tensor]:
        if self.search:
            maps = [self.search.inputs(subbands_of(images))]
        else:
            mean, deviation = images.new_tensor(IMAGENET)[..., None, None]
            maps = [(images - mean) / deviation]
        with half_precision(images.device):
            for stage in self.stages:
                maps.append(stage(maps[-1]))
        return maps[2 if self.search else 1 :]

    def forward(self, images: Tensor, originals: Tensor) -> Tensor:
        """The sum over stages of the features' squared difference, relative to the energy of the originals'."""
        pairs = ((a.float(), b.float()) for a, b in zip(self._features(images), self._features(originals)))
        # Features are compared by their local means, since texture need not lie in just the same place.
        terms = [nn.functional.avg_pool2d(a - b, 4, 2).square().mean() / (b.square().mean() + 1e-9) for a, b in pairs]
        return torch.stack(terms).sum()


def _vgg_blocks(path: Path) -> list[nn.Module]:
    """From weights with torchvision's names. Where their numbers skip two places, a block ends in pooling."""
    try:
        weights = {name.removeprefix("features."): value for name, value in load(read_bytes(path)).items()}
    except SafetensorError as error:
        raise ModelError(
            f"{path} is not a safetensors file. Convert the VGG's weights: pickles are not read."
        ) from error
    numbers = sorted(int(name.split(".")[0]) for name in weights if re.fullmatch(r"\d+\.weight", name))
    blocks = [nn.Sequential()]
    channels = 3
    for before, number in zip([0, *numbers], numbers):
        weight = weights[f"{number}.weight"]
        bias = weights.get(f"{number}.bias")
        if weight.shape[1:] != (channels, 3, 3) or bias is None or bias.shape != weight.shape[:1]:
            raise ModelError(f"{path} is not a plain VGG: layer {number} does not fit. Give a VGG-16 or VGG-19.")
        layer = nn.Conv2d(channels, len(weight), 3, padding=1)
        channels = len(weight)
        layer.load_state_dict({"weight": weight, "bias": bias})
        if number - before > 2:
            blocks.append(nn.Sequential(nn.MaxPool2d(2)))
        blocks[-1].extend([layer, nn.ReLU()])
    if not numbers:
        raise ModelError(f"{path} holds no weights named features.0.weight and so on. Give a VGG-16 or VGG-19.")
    return [*blocks[:VGG_BLOCKS]]

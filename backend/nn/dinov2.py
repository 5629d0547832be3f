"""DINOv2 (Oquab et al., 2023): a plain vision transformer, run straight from the tensors of its published file.

pixels → tokens of 14 × 14 pixels, and a class token → blocks of attention and MLP → layer norm
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

HEAD_WIDTH = 64
IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_SPREAD = (0.229, 0.224, 0.225)
_PROJECTION = "embeddings.patch_embeddings.projection"


def photograph(images: Tensor) -> Tensor:
    """Red, green and blue (n, 3, height, width) in any units, as a picture from 0 to 1 of ordinary contrast.

    Each image is stretched by itself, so gain and haze drop out. Calm water stays flat, and a tint is kept but limited.
    """
    means = images.mean((2, 3), keepdim=True)
    brightness = means.abs().mean(1, keepdim=True).clamp(min=1e-30)
    texture = (images - means) / brightness
    tint = (means - means.mean(1, keepdim=True)) / brightness
    # One band may be heights or decibels, whose level says nothing about their contrast.
    floor = torch.where(tint.abs().amax(1, keepdim=True) > 1e-6, 0.02, 1e-6)
    contrast = texture.abs().mean((1, 2, 3), keepdim=True) + floor
    return (0.45 + 0.2 * torch.asinh(0.9 * texture / contrast) + 0.1 * torch.tanh(4 * tint)).clamp(0, 1)


class Dinov2:
    """The transformer on `device`, for inference. Its width, depth and token size come from the weights."""

    def __init__(self, weights: dict[str, Tensor], device: torch.device) -> None:
        """`weights` are named as in Hugging Face's `Dinov2Model`."""
        self.device = device
        self._weights = {name: value.float().to(device) for name, value in weights.items()}
        self.width, _, self.token_side, _ = weights[f"{_PROJECTION}.weight"].shape
        self._depth = sum(name.endswith(".norm1.weight") for name in weights)

    def _pair(self, name: str) -> tuple[Tensor, Tensor]:
        return self._weights[f"{name}.weight"], self._weights[f"{name}.bias"]

    def _linear(self, name: str, values: Tensor) -> Tensor:
        return functional.linear(values, *self._pair(name))

    def _norm(self, name: str, values: Tensor) -> Tensor:
        return functional.layer_norm(values, (self.width,), *self._pair(name), eps=1e-6)

    def _positions(self, side: int) -> Tensor:
        stored = self._weights["embeddings.position_embeddings"]
        grid = stored[:, 1:].mT.unflatten(2, (round((stored.shape[1] - 1) ** 0.5), -1))
        resized = functional.interpolate(grid.cpu(), (side, side), mode="bicubic").to(stored.device)
        return torch.cat([stored[:, :1], resized.flatten(2).mT], 1)

    def _block(self, name: str, tokens: Tensor) -> Tensor:
        normed = self._norm(f"{name}.norm1", tokens)
        query, key, value = (
            self._linear(f"{name}.attention.attention.{part}", normed).unflatten(2, (-1, HEAD_WIDTH)).transpose(1, 2)
            for part in ("query", "key", "value")
        )
        mixed = functional.scaled_dot_product_attention(query, key, value).transpose(1, 2).flatten(2)
        attended = self._linear(f"{name}.attention.output.dense", mixed)
        tokens = tokens + attended * self._weights[f"{name}.layer_scale1.lambda1"]
        hidden = functional.gelu(self._linear(f"{name}.mlp.fc1", self._norm(f"{name}.norm2", tokens)))
        return tokens + self._linear(f"{name}.mlp.fc2", hidden) * self._weights[f"{name}.layer_scale2.lambda1"]

    def __call__(self, images: Tensor, side: int) -> tuple[Tensor, Tensor]:
        """The class token (n, width) and the others (n, width, side, side) of red, green and blue in any units."""
        size = side * self.token_side
        pictures = functional.interpolate(photograph(images), (size, size), mode="bicubic", antialias=True)
        mean, spread = (torch.tensor(values)[:, None, None] for values in (IMAGENET_MEAN, IMAGENET_SPREAD))
        first = self._weights["embeddings.cls_token"]
        pictures = ((pictures - mean) / spread).to(self.device)
        tokens = functional.conv2d(pictures, *self._pair(_PROJECTION), stride=self.token_side).flatten(2).mT
        tokens = torch.cat([first.expand(len(tokens), -1, -1), tokens], 1) + self._positions(side)
        for layer in range(self._depth):
            tokens = self._block(f"encoder.layer.{layer}", tokens)
        tokens = self._norm("layernorm", tokens)
        return tokens[:, 0], tokens[:, 1:].mT.unflatten(2, (side, side))


def tokens_for(patch: int) -> int:
    """The tokens a side at which a patch of so many pixels is shown."""
    for largest, tokens in ((32, 6), (64, 8), (128, 12)):
        if patch <= largest:
            return tokens
    return 16

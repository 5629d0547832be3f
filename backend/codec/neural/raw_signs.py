"""The recurrent codec of release 0.1.0, whose models still code and go on training. New ones are of `recurrent`.

Each iteration codes what is left of the image as 38 signs a block, which are stored as they are (Xiang, equation 4.2).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from ...models.codecs import CodecConfig
from ...nn.layers import GDN, conv, straight_through, zeroed
from .base import CodecNetwork, Coded, LossContext, Tile
from .lapped import Lapped
from .recurrent import CELL_WIDTHS, GruStack

SIGNS = 38
ITERATIONS = 24
USUAL_ITERATIONS = 10  # at level 0
GROWTH = 0.5  # a sign that repeats its coefficient's last one tells of a larger error, and one that turns, a smaller


class RawSigns(CodecNetwork):
    """Each sign starts as that of one coefficient, which `picks` names."""

    stride = 16
    picks: Tensor
    errors: Tensor

    def __init__(self, config: CodecConfig) -> None:
        super().__init__(config)
        self.linear = Lapped(config.bands, self.stride, SIGNS * ITERATIONS)
        down, up = CELL_WIDTHS[config.size]
        self.head = nn.Sequential(conv(config.bands, down[0], 3, 2), GDN(down[0]))
        self.encoder = GruStack(down, False)
        self.to_signs = zeroed(conv(down[-1], SIGNS, 1))
        self.to_sizes = zeroed(conv(up[0], SIGNS, 1))
        self.from_signs = nn.Sequential(conv(2 * SIGNS, up[0], 1), GDN(up[0], True))
        self.decoder = GruStack(up, True)
        self.tail = zeroed(conv(up[-1] // 4, config.bands, 1))
        self.sizes = nn.Parameter(torch.zeros(ITERATIONS, SIGNS, 1, 1))  # log of what a sign stands for
        self.register_buffer("picks", torch.zeros(ITERATIONS, SIGNS, dtype=torch.int64))
        self.register_buffer("errors", torch.ones(ITERATIONS))  # RMS, before each iteration

    def _iterate(self, images: Tensor | None, planes: int, tile: Tile | None = None) -> Iterator[Tensor]:
        """The image after each iteration. `planes` counts the signs of a block; the last iteration may be cut short."""
        states: tuple[dict[int, Tensor], ...] = ({}, {})
        decoded = history = scales = self.errors.new_zeros(())
        for number in range(-(-planes // SIGNS)):
            count = min(planes - SIGNS * number, SIGNS)
            picks = self.picks[number]
            signs = self.errors
            if images is not None:
                left = images - decoded
                logits = self.linear.analyse(left).index_select(1, picks) / self.sizes[number].exp()
                logits = logits + self.to_signs(
                    self.encoder(self.head((left / self.errors[number]).asinh()), states[0])
                )
                signs = straight_through(logits.tanh(), torch.where(logits > 0, 1.0, -1.0))[:, :count]
            if tile:
                shape = 1, count, tile.shape[0] // self.stride, tile.shape[1] // self.stride
                bits = None if images is None else (signs > 0).cpu().numpy().ravel()
                bits = tile.stream.raw(np.ones(np.prod(shape), int), bits).astype(np.float32)
                signs = torch.from_numpy(2 * bits - 1).view(shape).to(decoded.device)
            signs = nn.functional.pad(signs, (0, 0, 0, 0, 0, SIGNS - count))
            if number == 0:
                history = scales = signs.new_zeros(len(signs), self.linear.channels, *signs.shape[2:])
            repeats = signs.detach() * history.index_select(1, picks)
            scales = scales.index_add(1, picks, GROWTH * repeats)
            features = self.from_signs(torch.cat([signs, repeats], 1))
            residual = self.tail(self.decoder(features, states[1])) * self.errors[number] / 4
            learned = self.to_sizes(states[1][0][:, : features.shape[1]])
            latents = signs * (self.sizes[number] + scales.index_select(1, picks) + learned).exp()
            linear = self.linear.synthesise(torch.zeros_like(history).index_add(1, picks, latents))
            decoded = decoded + residual + linear
            history = history.index_copy(1, picks, signs.detach())
            yield decoded

    @staticmethod
    def _planes(level: int) -> int:
        """Linear within each octave of the step, in integers."""
        planes = SIGNS * USUAL_ITERATIONS * (512 - level % 256) << 16 >> (25 + level // 256)
        return min(max(planes, 1), SIGNS * ITERATIONS)

    def forward(self, images: Tensor, levels: Tensor) -> Coded:
        """All images get the iterations of their mean level. Each sign costs one bit."""
        planes = self._planes(round(256 * float(levels.mean())))
        *_, decoded = self._iterate(images, planes)
        bits = torch.full_like(levels.flatten(), planes * images[0, 0].numel() / self.stride**2)
        return Coded(decoded, bits, decoded)

    def loss(self, images: Tensor, context: LossContext) -> Tensor:
        """Every iteration counts alike, in decibels. Short runs are cheaper, so they come more often."""
        iterations = int(2 + (ITERATIONS - 1) * torch.rand(()) ** 2)
        images = images[:3]
        errors = [
            context.error(decoded, images).flatten(1).mean(1) for decoded in self._iterate(images, SIGNS * iterations)
        ]
        return torch.log(torch.stack(errors) / self.errors[:iterations, None] ** 2 + 1e-3).mean()

    def code(self, tile: Tile, image: Tensor | None) -> Tensor:
        """Write or read as many signs as the tile's level allows. Returns the last iteration's image."""
        for decoded in self._iterate(image, self._planes(tile.level), tile):  # noqa: B007
            pass
        return decoded

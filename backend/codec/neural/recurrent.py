"""The progressive codec of Xiang's thesis (section 4.2.1), with signs that may be left out and are entropy coded.

Each iteration adds −1, 0 or +1 steps to every latent, with a third of the step before. In the last few of them:

image − decoded → recurrent encoder → amends the latents → signs → recurrent decoder → amends the linear synthesis
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ...models.codecs import CodecConfig
from ...nn.layers import GDN, conv, straight_through, zeroed
from .base import CodecNetwork, Coded, Tile
from .lapped import Lapped
from .prior import DEAD_ZONE, magnitudes
from .sign_prior import BASE, LIMIT, SignPrior, coarsened

CHANNELS = 1024
RECURRENT_ITERATIONS = 3  # the earlier ones have signs for few latents, and are only linear
CELL_WIDTHS = {  # of the encoder and of the decoder
    "small": ([8, 12, 24, 48], [48, 64, 32, 16, 16]),
    "paper": ([64, 256, 512, 512], [512, 512, 512, 256, 128]),
}


class GruStack(nn.Module):
    """Convolutional GRUs, each of which halves or doubles the resolution."""

    def __init__(self, widths: list[int], up: bool) -> None:
        super().__init__()
        self._up = up
        pairs = list(zip(widths, widths[1:]))
        self.inputs = nn.ModuleList(
            conv(a // 4 if up and n else a, 3 * b, 3, 1 if up else 2) for n, (a, b) in enumerate(pairs)
        )
        self.states = nn.ModuleList(conv(b, 3 * b, 1) for _, b in pairs)

    def forward(self, values: Tensor, memory: dict[int, Tensor]) -> Tensor:
        """One iteration. `memory` has the state of each GRU by its number, and is updated."""
        for number, (from_input, from_state) in enumerate(zip(self.inputs, self.states)):
            update, reset, new = from_input(values).chunk(3, 1)
            state = memory.get(number, torch.zeros_like(new))
            kept = from_state(state).chunk(3, 1)
            new = torch.tanh(new + torch.sigmoid(reset + kept[1]) * kept[2])
            memory[number] = values = torch.lerp(state, new, torch.sigmoid(update + kept[0]))
            values = nn.functional.pixel_shuffle(values, 2) if self._up else values
        return values


class Recurrent(CodecNetwork):
    """Latents are in the step of the last iteration."""

    stride = 16

    def __init__(self, config: CodecConfig) -> None:
        super().__init__(config)
        self.linear = Lapped(config.bands, self.stride, CHANNELS)
        down, up = CELL_WIDTHS[config.size]
        self.prior = SignPrior(self.linear)
        channels = self.linear.channels
        self.head = nn.Sequential(conv(config.bands, down[0], 3, 2), GDN(down[0]))
        self.encoder = GruStack(down, False)
        self.to_latents = zeroed(conv(down[-1], channels, 1))
        self.to_sizes = zeroed(conv(up[0], channels, 1))
        self.from_latents = nn.Sequential(conv(2 * channels, up[0], 1), GDN(up[0], True))
        self.decoder = GruStack(up, True)
        self.tail = zeroed(conv(up[-1] // 4, config.bands, 1))

    @torch.no_grad()
    def fit(self, images: Tensor) -> None:
        """Fit the linear transform to `images`, and the prior to its latents."""
        self.linear.fit(images)
        self.prior.fit(self.linear.analyse(images / self.config.step))

    def _decoded(self, sums: Tensor, memory: dict[int, Tensor]) -> Tensor:
        """One iteration of the decoder, from the sum of the signs so far. Both are in that iteration's step."""
        features = self.from_latents(torch.cat([sums.asinh(), magnitudes(sums)], 1).detach() / 4)
        sums = sums + sums.detach().sign() * self.to_sizes(features) / 4
        return self.linear.synthesise(sums) + self.tail(self.decoder(features, memory)) / 4

    def _encoded(self, images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From images in the last step: the latents before and after rounding, and what they decode to."""
        values = self.linear.analyse(images).nan_to_num().clamp(-LIMIT, LIMIT)

        def shrunk() -> Tensor:
            return functional.softshrink(values.detach(), DEAD_ZONE)

        sums = (shrunk() / BASE**RECURRENT_ITERATIONS).round()
        decoded = self.linear.synthesise(sums * BASE**RECURRENT_ITERATIONS)
        memories: tuple[dict[int, Tensor], ...] = ({}, {})
        for plane in reversed(range(RECURRENT_ITERATIONS)):
            step = BASE**plane
            left = ((images - decoded.detach()) / step).asinh()
            values = values + self.to_latents(self.encoder(self.head(left), memories[0])).nan_to_num() / 4
            sums = BASE * sums + ((shrunk() / step).round() - BASE * sums).clamp(-1, 1)
            decoded = step * self._decoded(sums if plane else straight_through(values, sums), memories[1])
        return values, sums, decoded

    def forward(self, images: Tensor, levels: Tensor) -> Coded:
        """`extra` is the latents, as integers."""
        steps = self.config.step * 2**levels
        values, latents, decoded = self._encoded(images / steps)
        bits = self.prior(values, latents, (256 * levels).round().flatten().long().cpu().numpy())
        return Coded(decoded * steps, bits, latents)

    def code(self, tile: Tile, image: Tensor | None) -> Tensor:
        """The encoder decodes as it goes. A reader reads all signs, and then repeats the decoder's iterations."""
        step = self.config.step * 2 ** (tile.level / 256)
        device = self.linear.gains.device
        if image is not None:
            _, latents, decoded = self._encoded(image / step)
            self.prior.code(tile.stream, latents[0].cpu().numpy().astype(np.int32), tile.level)
            return decoded * step
        shape = self.linear.channels, tile.shape[0] // self.stride, tile.shape[1] // self.stride
        latents = torch.from_numpy(self.prior.code(tile.stream, np.zeros(shape, np.int32), tile.level))[None].to(device)
        memory: dict[int, Tensor] = {}
        for plane in reversed(range(RECURRENT_ITERATIONS)):
            decoded = self._decoded(coarsened(latents, plane).float(), memory)
        return decoded * step

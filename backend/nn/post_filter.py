"""The post-filter in torch: as floats for training, and as exact integers on any device."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from ..models import post_filter as spec
from ..models.post_filter import ACTIVATION_LIMIT, HEADS, SIGNED_INPUTS, WIDTH, PostFilter, logarithm
from .device import exclusive


def _cosine_bank(count: int) -> Tensor:
    """(count, 3, 3, 4): the 6 × 6 DCT without its mean, lowest frequencies first, as taps on cells."""
    waves = torch.cos(torch.pi * torch.arange(6)[:, None] * (torch.arange(6) + 0.5) / 6)
    waves /= waves.norm(dim=1, keepdim=True)
    pairs = sorted(np.ndindex(6, 6), key=lambda pair: pair[0] ** 2 + pair[1] ** 2)[1 : count + 1]
    bank = torch.stack([torch.outer(waves[down], waves[across]) for down, across in pairs])
    return bank.view(count, 3, 2, 3, 2).transpose(2, 3).reshape(count, 3, 3, 4)


class PostFilterNetwork(nn.Module):
    """Shrinkage in a learned, overcomplete transform, with gates from a residual network.

    responses   = analysis(signed inputs)
    gates       = network(log |responses|, unsigned inputs)
    corrections = synthesis(gates × clip(responses))

    So the corrections change sign with the component. A plain convolutional network has to learn that, and does not
    in the time that this one takes. Weights are (outputs, taps × inputs), which is what the optimiser needs.
    """

    def __init__(self) -> None:
        super().__init__()
        shapes = [(WIDTH, 9 * SIGNED_INPUTS), (WIDTH, WIDTH + spec.UNSIGNED_INPUTS)]
        shapes += [(WIDTH, 9 * WIDTH), (WIDTH, WIDTH)] * spec.BLOCKS + [(WIDTH, WIDTH), (4 * HEADS, 9 * WIDTH)]
        self.weights = nn.ParameterList(torch.randn(a, b) * 0.5 / b**0.5 for a, b in shapes)
        self.biases = nn.ParameterList(torch.zeros(a) for a, _ in shapes[1:-1])
        bank = _cosine_bank(32)
        with torch.no_grad():
            self.weights[0][: len(bank)] *= 0.2
            self.weights[0].view(WIDTH, 3, 3, -1)[: len(bank), ..., :4] = bank
            self.weights[-2].mul_(0.1)
            self.weights[-1].mul_(0.1)
            self.weights[-1].view(HEADS, 4, 3, 3, WIDTH)[0, ..., : len(bank)] = bank.flip(1, 2).permute(3, 1, 2, 0)

    def _layer(self, index: int, values: Tensor) -> Tensor:
        weight = self.weights[index].to(values.dtype)
        side = 3 if weight.shape[1] > values.shape[1] else 1
        bias = self.biases[index - 1].to(values.dtype) if 0 < index <= len(self.biases) else None
        kernel = weight.view(len(weight), side, side, -1).permute(0, 3, 1, 2)
        return nn.functional.conv2d(values, kernel, bias, padding=side // 2)

    def forward(self, signed: Tensor, unsigned: Tensor) -> Tensor:
        """From `filter_inputs` / 64 and / 128, each (n, inputs, h, w), to (n, HEADS × 4, h, w) in quarter steps."""
        responses = self._layer(0, signed)
        last = len(self.weights) - 1
        # The integer logarithm is linear within each octave, and so lower by 0.057 on average.
        state = self._layer(1, torch.cat([torch.log2((responses.abs() + 0.5) * 2**-0.057), unsigned], 1))
        for index in range(2, last - 1, 2):
            state = state + self._layer(index + 1, self._layer(index, state).relu())
        return self._layer(last, self._layer(last - 1, state.relu()) * nn.functional.hardtanh(responses))

    @torch.no_grad()
    def integers(self) -> dict[str, np.ndarray]:
        """The tensors of a model file. Each layer's weights are as fine as sums below 2**24 allow."""
        count = len(self.weights)
        # The binary places of each layer's input and output.
        places = [(6, 7), *[(7, 7)] * (count - 2), (9, 8)]
        tensors = {}
        shifts = []
        for index, (weight, (before, after)) in enumerate(zip(self.weights, places)):
            bias = self.biases[index - 1] if 0 < index < count - 1 else torch.zeros(len(weight))
            for shift in range(12, 0, -1):
                whole = (weight * 2.0 ** (shift + after - before)).round()
                offset = (bias * 2.0 ** (shift + after)).round() + 2 ** (shift - 1)
                reach = whole.abs().sum(1) * ACTIVATION_LIMIT + offset.abs()
                if reach.max() < 0.999 * 2**24 and whole.abs().max() <= ACTIVATION_LIMIT:
                    break
            opens_block = index % 2 == 0 and index < count - 2
            side = 3 if index in (0, count - 1) or opens_block else 1
            tensors[f"weight{index}"] = whole.view(len(whole), side, side, -1).numpy().astype(np.int16)
            tensors[f"bias{index}"] = offset.numpy().astype(np.int32)
            shifts.append(shift)
        return tensors | {"shifts": np.array(shifts, np.int32)}


class TorchPostFilter:
    """The integer network as float32 matrix products, which are exact because every sum stays below 2**24.

    No factor has more than 11 bits, so TensorFloat-32 is exact too. Torch's convolutions are not: they may go
    through a Winograd or Fourier transform.
    """

    takes_batches = True

    def __init__(self, model: PostFilter, device: torch.device) -> None:
        self.device = device
        with exclusive(device):
            self._logarithms = torch.tensor(logarithm(np.arange(ACTIVATION_LIMIT + 1) + 64, 7), device=device).float()
            self._layers = [
                (torch.tensor(weight, device=device).float(), torch.tensor(bias, device=device).float(), 0.5**shift)
                for weight, bias, shift in model.layers
            ]

    def _layer(self, index: int, values: Tensor) -> Tensor:
        weight, sums, scale = self._layers[index]
        _, rows, columns, _ = values.shape
        side = weight.shape[1]
        values = nn.functional.pad(values, (0, 0, *[side // 2] * 4))
        for down, right in np.ndindex(side, side):
            taps = values[:, down : down + rows, right : right + columns].flatten(0, 2)
            sums = torch.addmm(sums, taps, weight[:, down, right].T)
        return _limited(sums * scale).view(-1, rows, columns, len(weight))

    def run(self, inputs: Tensor) -> Tensor:
        """Channels come last."""
        responses = self._layer(0, inputs[..., :SIGNED_INPUTS])
        last = len(self._layers) - 1
        state = self._layer(1, torch.cat([self._logarithms[responses.abs().long()], inputs[..., SIGNED_INPUTS:]], 3))
        for index in range(2, last - 1, 2):
            state = _limited(state + self._layer(index + 1, self._layer(index, state).relu()))
        gated = self._layer(last - 1, state.relu()) * responses.clamp(-spec.RESPONSE_LIMIT, spec.RESPONSE_LIMIT)
        return self._layer(last, _limited((gated + 16) / 32))

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """From int16 (components, inputs, rows, columns) to int16 (components, rows, columns, HEADS, 4)."""
        with exclusive(self.device):
            heads = self.run(torch.from_numpy(inputs).to(self.device).float().permute(0, 2, 3, 1))
            return heads.to(torch.int16).cpu().unflatten(3, (HEADS, 4)).numpy()


def _limited(values: Tensor) -> Tensor:
    return values.floor().clamp(-ACTIVATION_LIMIT, ACTIVATION_LIMIT)

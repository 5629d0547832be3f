"""The context network in torch: as floats for training, and as exact integers on any device."""

from __future__ import annotations

import threading
from collections import deque
from dataclasses import dataclass
from itertools import groupby
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from ..entropy import constants
from ..entropy.model import ContextModel
from .device import exclusive


def cdf(z: Tensor, tail: Tensor) -> Tensor:
    """A Gaussian mixed with a share `tail` of Student's t with two degrees of freedom."""
    return torch.lerp(0.5 * torch.erfc(-z * 0.5**0.5), 0.5 + 0.5 * z * torch.rsqrt(1 + z * z), tail)


def scale_of(position: Tensor) -> Tensor:
    """The scale, in steps, at a position along the tables' axis of scales."""
    return torch.exp2(position.clamp(-6, constants.SCALES + 6) / constants.SCALES_PER_OCTAVE + constants.SMALLEST_SCALE)


def tail_of(position: Tensor) -> Tensor:
    """The heavy share at a position along the tables' axis of shapes."""
    return torch.sigmoid(1.5 * (position - 2.2))


class ContextNetwork(nn.Module):
    """One small perceptron for each of the twelve passes, trained side by side.

    features (PASSES, n, F) → scale, shape and a gate for each predictor; mean = Σ gate × predictor.
    """

    centre: Tensor
    output_gain: Tensor

    def __init__(self, widths: list[int]) -> None:
        super().__init__()
        pairs = list(zip(widths, widths[1:]))
        self.weights = nn.ParameterList(torch.randn(constants.PASSES, a, b) * (1.5 / a) ** 0.5 for a, b in pairs)
        self.biases = nn.ParameterList(torch.full((constants.PASSES, 1, b), 0.2) for _, b in pairs)
        self.register_buffer("centre", torch.zeros(constants.PASSES, 1, widths[0]))
        # Gates are sensitive, so they start at zero and move slowly.
        self.register_buffer("output_gain", torch.tensor([1.0, 1.0] + [0.25] * (widths[-1] - 2)), persistent=False)
        with torch.no_grad():
            self.weights[-1].zero_()
            self.biases[-1].zero_()
            self.biases[-1][..., :2] = 2.3

    def _layers(self) -> list[tuple[Tensor, Tensor]]:
        *hidden, (weight, bias) = zip(self.weights, self.biases)
        return [*hidden, (weight * self.output_gain, bias * self.output_gain)]

    def forward(self, features: Tensor, predictors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Mean (in the predictors' unit), scale (in steps) and heavy share, each (PASSES, n)."""
        values = (features - self.centre) / 64
        for depth, (weight, bias) in enumerate(self._layers()):
            values = torch.baddbmm(bias, nn.functional.hardtanh(values, 0, 16) if depth else values, weight)
        scale, shape, gates = values.split([1, 1, values.shape[2] - 2], dim=2)
        return (gates * predictors).sum(2) / 4, scale_of(16 * scale[..., 0]), tail_of(shape[..., 0])

    @torch.no_grad()
    def integers(self) -> dict[str, np.ndarray]:
        """The tensors of a model file: weights in 1/256, activations in 1/64."""
        self.rein_in()
        tensors = {}
        for depth, (weight, bias) in enumerate(self._layers()):
            whole = (weight * 256).round()
            shift = bias * 256 * 64 + 128 - (self.centre @ whole if depth == 0 else 0)
            tensors[f"weight{depth}"] = whole.transpose(1, 2).contiguous().cpu().numpy().astype(np.int16)
            tensors[f"bias{depth}"] = shift[:, 0].round().cpu().numpy().astype(np.int32)
        return tensors

    @torch.no_grad()
    def rein_in(self) -> None:
        """Shrink any unit whose integer sum could reach 2**24."""
        for depth, (weight, bias) in enumerate(self._layers()):
            shift = bias * 64 - (self.centre @ weight if depth == 0 else 0)
            reach = 256 * (weight.abs().sum(1, keepdim=True) * constants.ACTIVATION_LIMIT + shift.abs())
            factor = (0.99 * 2**24 / reach).clamp(max=1)
            self.weights[depth].mul_(factor)
            self.biases[depth].mul_(factor)

    @staticmethod
    @torch.no_grad()
    def from_integers(model: ContextModel) -> ContextNetwork:
        """The networks that code, without a filter's."""
        network = ContextNetwork(model.weights.widths.tolist())
        for depth, (weight, bias) in enumerate(model.layers):
            gain = network.output_gain if depth == len(model.layers) - 1 else 1
            network.weights[depth].copy_(torch.tensor(weight[: constants.PASSES]).mT / 256 / gain)
            network.biases[depth].copy_((torch.tensor(bias[: constants.PASSES, None]) - 128) / (256 * 64) / gain)
        return network

    @torch.no_grad()
    def recentre(self, examples: Tensor) -> None:
        """Centre the features on those of `examples` (PASSES, columns), without changing what the network gives."""
        centre = examples[:, None, : self.centre.shape[2]]
        self.biases[0].add_((centre - self.centre) @ self.weights[0] / 64)
        self.centre.copy_(centre)


@dataclass(eq=False)
class _Request:
    index: int
    features: np.ndarray
    outputs: np.ndarray | None = None


class TorchEvaluator:
    """The integer network as float32 products, which are exact because every sum stays below 2**24."""

    def __init__(self, model: ContextModel, device: torch.device) -> None:
        self.device = device
        self._device_lock = threading.Lock()
        self._waiting: deque[_Request] = deque()
        with exclusive(device):
            self.layers = [
                (torch.tensor(weight, device=device).float().mT, torch.tensor(bias, device=device).float())
                for weight, bias in model.layers
            ]

    def run(self, index: int, values: Tensor) -> Tensor:
        """The outputs (n, outputs) of network `index` for features (n, inputs), all integers held as floats."""
        for depth, (weight, bias) in enumerate(self.layers):
            values = values.clamp(0, constants.ACTIVATION_LIMIT) if depth else values
            values = torch.floor(torch.addmm(bias[index], values, weight[index]) / 256)
        return values

    def run_batch(self, requests: list[_Request]) -> None:
        """One transfer each way, and one set of products for each network that is asked for."""
        requests = sorted(requests, key=lambda request: request.index)
        sizes = [len(request.features) for request in requests]
        values = torch.from_numpy(np.concatenate([request.features for request in requests], dtype=np.float32))
        counts = {index: sum(len(r.features) for r in group) for index, group in groupby(requests, lambda r: r.index)}
        with exclusive(self.device):
            parts = values.to(self.device).split(list(counts.values()))
            outputs = torch.cat([self.run(index, part) for index, part in zip(counts, parts)]).cpu()
        for request, output in zip(requests, outputs.split(sizes)):
            request.outputs = output.numpy().astype(np.int64)

    def __call__(self, index: int, features: np.ndarray) -> np.ndarray:
        """Tiles are coded on threads. The passes of those that ask while the device is busy form the next batch."""
        request = _Request(index, features)
        self._waiting.append(request)
        with self._device_lock:
            if request.outputs is None:
                others = [self._waiting.popleft() for _ in range(len(self._waiting))]
                self.run_batch([request, *(other for other in others if other is not request)])
        return cast(np.ndarray, request.outputs)

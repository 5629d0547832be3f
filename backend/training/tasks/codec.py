"""Trains a codec on random crops: by its own loss, or by MGDA between rate and distortion (Xiang, section 3.2.1)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from pytorch_msssim import ssim
from torch import Tensor

from ....definitions.options import TrainOptions
from ...codec.neural.base import CodecNetwork, LossContext
from ...codec.neural.tile import network_input
from ..data.chips import Chips
from ..loop import Group
from .multitask import mgda_backward

CROP = 64
BATCH_SAMPLES = 1 << 17
BATCH_IMAGES = 8
PEAK = 8.0  # spreads; the range that SSIM's constants refer to
POINTS = 4  # of MGDA
DISTORTION_ONLY = 0.1  # the share of MGDA's training before its first point is sought


def squared_error(decoded: Tensor, images: Tensor) -> Tensor:
    """Of each sample, in the shape of the images."""
    return (decoded - images) ** 2


def structural_error(decoded: Tensor, images: Tensor) -> Tensor:
    """1 − SSIM, scaled to the magnitude of the squared error, so that a step means the same λ under both."""
    loss = 1 - ssim(decoded + PEAK, images + PEAK, data_range=PEAK, size_average=False)
    return (loss * (squared_error(decoded, images).mean((1, 2, 3)) / (loss + 1e-9)).detach())[:, None, None, None]


def _lr_factor(name: str) -> float:
    if "linear" in name:
        return 0.02
    return 1 if "prior" in name else 0.4


def parameter_groups(codec: CodecNetwork, lr_scale: float = 1.0) -> list[Group]:
    """The linear start is already good, and the least noise in it costs bits. The prior has the most to learn."""
    groups: dict[float, list[Tensor]] = {}
    for name, parameter in codec.named_parameters():
        if not name.startswith("head.") or not codec.config.code_bits:
            groups.setdefault(_lr_factor(name), []).append(parameter)
    return [Group(parameters, lr_scale * factor, 0.0) for factor, parameters in groups.items()]


class CodecTask:
    """Trains a codec by its own loss. `rate` is the bits a sample that it aims at."""

    measure = ""

    def __init__(self, codec: CodecNetwork, chips: Chips, options: TrainOptions, rate: float) -> None:
        self.module: torch.nn.Module = codec
        self._codec = codec
        self._chips = chips
        self.learning_rate = 3e-4 if codec.paper else 3e-3
        error = structural_error if options.loss == "ssim" else squared_error
        self._context = LossContext(0, error, rate, options.frozen)
        self._side = CROP * (2 if codec.paper else 1) // (2 if codec.config.bands > 32 else 1)
        self._count = int(np.clip(BATCH_SAMPLES // (codec.config.bands * CROP**2), 2, BATCH_IMAGES))
        self.fingerprint = repr((codec.config, chips.digest, options.loss, options.frozen, options.combiner, rate))

    def groups(self) -> list[Group]:
        """Three learning rates: see `parameter_groups`."""
        return parameter_groups(self._codec)

    def batch(self, count: int) -> Tensor:
        """So many random crops (count, bands, side, side), as the network takes them."""
        return torch.cat([network_input(self._codec, self._chips.crop(self._side)) for _ in range(count)])

    def backward(self, done: float) -> float:
        """Fill the gradients of the codec's loss on one batch, and return its value."""
        loss = self._codec.loss(self.batch(self._count), self._context._replace(done=done))
        loss.backward()
        return float(loss.detach())

    def _terms(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """Rate and distortion at the usual step, both in bits a sample."""
        levels = torch.zeros_like(images[:, :1, :1, :1])
        coded = self._codec(images, levels)
        return coded.bits.sum() / images.numel(), self._codec.in_bits(self._context.error(coded.image, images), levels)

    def validate(self) -> float:
        """Rate plus distortion in bits a sample, negated, on the corners of up to eight validation blocks."""
        blocks = [block[:, :128, :128] for block in self._chips.validation[:8]]
        return -float(np.mean([float(sum(self._terms(network_input(self._codec, block)))) for block in blocks]))


class ParetoTask(CodecTask):
    """MGDA stays where it meets the Pareto front. So each further point starts from a step √2 times as coarse."""

    def __init__(
        self, codec: CodecNetwork, chips: Chips, options: TrainOptions, rate: float, save: Callable[[int], None]
    ) -> None:
        super().__init__(codec, chips, options, rate)
        self._save = save
        self._first_step = codec.config.step / 2 ** ((POINTS - 1) / 2)
        self._point = -1

    def reach(self, done: float) -> None:
        """Set the step of the point that is due at `done`, after saving the point that this leaves."""
        point = min(max(int((done - DISTORTION_ONLY) / (1 - DISTORTION_ONLY) * POINTS), 0), POINTS - 1)
        if point > self._point >= 0:
            self._save(self._point + 1)
        self._point = point
        self._codec.config = replace(self._codec.config, step=self._first_step * 2 ** (point / 2))

    def backward(self, done: float) -> float:
        """Fill the gradients with MGDA's mixture, and return rate plus distortion."""
        self.reach(done)
        rate, distortion = self._terms(self.batch(self._count))
        mgda_backward(distortion, rate, list(self._codec.parameters()), done < DISTORTION_ONLY)
        return float((rate + distortion).detach())

"""Perceptual measures that no enhancer is trained on. Images are (3, height, width), from 0 to 1."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
from huggingface_hub import hf_hub_download
from pytorch_msssim import ms_ssim
from safetensors.torch import load_file
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from terrafold.backend.training.tasks.perceptual import IMAGENET

LUMA = np.array([0.299, 0.587, 0.114])


def multiscale_ssim(original: np.ndarray, other: np.ndarray) -> float:
    """Wang, Simoncelli and Bovik, 2003. Higher is better."""
    return float(ms_ssim(*(torch.from_numpy(image).float()[None] for image in (original, other)), data_range=1))


def gmsd(original: np.ndarray, other: np.ndarray) -> float:
    """Gradient magnitude similarity deviation (Xue, Zhang, Mou and Bovik, 2014). Lower is better."""
    halved = (ndimage.uniform_filter(np.tensordot(LUMA, image, 1), 2)[1::2, 1::2] for image in (original, other))
    one, two = (np.hypot(ndimage.prewitt(image, 0), ndimage.prewitt(image, 1)) / 3 for image in halved)
    return float(((2 * one * two + 0.0026) / (one**2 + two**2 + 0.0026)).std())


@cache
def _weights() -> dict[str, Tensor]:
    return load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))


def _layer(maps: Tensor, convolution: str, norm: str, stride: int = 1) -> Tensor:
    kernel = _weights()[f"{convolution}.weight"]
    own: dict[str, Any] = {n: _weights()[f"{norm}.{n}"] for n in ("running_mean", "running_var", "weight", "bias")}
    return functional.batch_norm(functional.conv2d(maps, kernel, None, stride, kernel.shape[2] // 2), **own)


def _stages(image: np.ndarray) -> Iterator[Tensor]:
    """The five stages of a ResNet-18 that was trained on ImageNet."""
    mean, deviation = torch.tensor(IMAGENET)[..., None, None]
    maps = _layer((torch.from_numpy(image).float()[None] - mean) / deviation, "conv1", "bn1", 2).relu()
    yield maps
    maps = functional.max_pool2d(maps, 3, 2, 1)
    for stage in range(1, 5):
        for name, stride in ((f"layer{stage}.0", min(stage, 2)), (f"layer{stage}.1", 1)):
            inner = _layer(maps, f"{name}.conv1", f"{name}.bn1", stride).relu()
            maps = _layer(maps, f"{name}.downsample.0", f"{name}.downsample.1", 2) if stride > 1 else maps
            maps = (maps + _layer(inner, f"{name}.conv2", f"{name}.bn2")).relu()
        yield maps


def feature_distance(original: np.ndarray, other: np.ndarray) -> float:
    """LPIPS without its calibration (Zhang, Isola, Efros, Shechtman and Wang, 2018). Lower is better."""
    gaps = (functional.normalize(a) - functional.normalize(b) for a, b in zip(_stages(original), _stages(other)))
    return float(np.mean([gap.square().sum(1).mean() for gap in gaps]))

"""Perceptual measures that no enhancer is trained on. Images are (3, height, width), from 0 to 1."""

from __future__ import annotations

import numpy as np
import torch
from pytorch_msssim import ms_ssim
from scipy import ndimage

LUMA = np.array([0.299, 0.587, 0.114])


def multiscale_ssim(original: np.ndarray, other: np.ndarray) -> float:
    """Wang, Simoncelli and Bovik, 2003. Higher is better."""
    return float(ms_ssim(*(torch.from_numpy(image).float()[None] for image in (original, other)), data_range=1))


def gmsd(original: np.ndarray, other: np.ndarray) -> float:
    """Gradient magnitude similarity deviation (Xue, Zhang, Mou and Bovik, 2014). Lower is better."""
    halved = (ndimage.uniform_filter(np.tensordot(LUMA, image, 1), 2)[1::2, 1::2] for image in (original, other))
    one, two = (np.hypot(ndimage.prewitt(image, 0), ndimage.prewitt(image, 1)) / 3 for image in halved)
    return float(((2 * one * two + 0.0026) / (one**2 + two**2 + 0.0026)).std())

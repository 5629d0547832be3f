"""Lets the coefficients that survive make up for some that are quantised to zero. Only the encoder knows of it.

The CDF 9/7 wavelet is not quite orthogonal, so dropping details does not leave the closest image that the others can
make. With S for the synthesis and e for the details that will be lost, a step towards it adds (SᵀS − I) e.
"""

from __future__ import annotations

import numpy as np

from ...entropy.constants import UNIT
from ...transforms import lifting

LEVELS = 4
COMPONENTS = 16
SMALLEST_SIDE = 32
STEP = 0.4  # a whole step gains less, since the losses are only guessed


def transposed_synthesis(image: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Like `lifting.analyse`, with the filters of the synthesis.

    Those are the analysis filters of the other band with every second sign changed, a sample further on.
    """
    shape = (image.shape[1], image.shape[2])
    padded = np.pad(image, ((0, 0), (5, 5), (5, 5)), "reflect")
    padded[:, 1::2] *= -1
    padded[:, :, 1::2] *= -1
    low, details = lifting.analyse(padded)
    subbands = []
    for (down, right), subband in zip(((0, 0), *lifting.ORIENTATIONS), (*details[::-1], low)):
        height, width = lifting.subband_shape(shape, (down, right))
        subbands.append((-1) ** (down + right) * subband[:, 2 + down :, 2 + right :][:, :height, :width])
    return subbands[0], subbands[1:]


def _synthesised(pyramid: list[list[np.ndarray]], shapes: list[tuple[int, int]]) -> np.ndarray:
    image = np.zeros((1, *shapes[LEVELS]))
    for details, shape in reversed(list(zip(pyramid, shapes))):
        image = lifting.synthesise(image, [detail.copy() for detail in details], shape)
    return image


def _component_correction(image: np.ndarray, gains: list[np.ndarray], top: int) -> np.ndarray:
    shapes = lifting.level_shapes((image.shape[1], image.shape[2]))
    lost = []
    for level in range(LEVELS):
        image, details = lifting.analyse(image)
        for detail, (down, right) in zip(details, lifting.ORIENTATIONS):
            squares = np.square(detail * (gains[level][down::2, right::2] / (top * UNIT) if gains else 1 / UNIT))
            detail /= 1 + squares * squares
        lost.append(details)
    image = _synthesised(lost, shapes)
    for details in lost:
        image, spread = transposed_synthesis(image)
        for detail, own in zip(details, spread):
            np.subtract(own, detail, out=detail)
    return _synthesised(lost, shapes)[0]


def projection_correction(image: np.ndarray, gains: list[np.ndarray], top: int) -> np.ndarray:
    """What to add to `image`, as int16. `gains` are those of each level, if it has any, and `top` is the highest."""
    correction = np.zeros(image.shape, np.int16)
    if min(image.shape[1:]) < SMALLEST_SIDE:
        return correction
    changes = np.diff(image[:, :: image[0].size // 32_768 + 1], axis=2).reshape(len(image), -1)
    axes = np.linalg.eigh(changes @ changes.T)[1][:, ::-1][:, :COMPONENTS]
    components = np.empty((axes.shape[1], *image.shape[1:]), np.float32)
    for axis, component in zip(axes.T, components):
        component[:] = _component_correction(np.tensordot(axis, image, 1)[None], gains, top)
    for weights, band in zip((STEP * axes).astype(np.float32), correction):
        band[:] = np.rint(np.tensordot(weights, components, 1)).clip(-(1 << 14), 1 << 14)
    return correction

"""`DistilledNetwork.outputs` in NumPy. It is nearly as fast as torch on a CPU, and needs no seconds to load."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .spectral import network_inputs

EPSILON = 1e-5  # of torch's batch normalisation
BLOCKS = ("features.1", "features.2", "features.3", "features.4.branch", "features.5", "features.6.branch")
NORMALISED = (*BLOCKS, "hidden", "heads.kind", "heads.place")
PLAIN = ("features.7.trunk_and_mask", "heads.scene", "heads.cover")


class _Affine(NamedTuple):
    matrix: np.ndarray  # (inputs, outputs). A convolution's inputs are ordered by row, column and channel.
    bias: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        result = values.reshape(-1, values.shape[-1]) @ self.matrix
        result += self.bias
        return result.reshape(*values.shape[:-1], -1)


def _scale_and_shift(weights: dict[str, np.ndarray], name: str) -> tuple[np.ndarray, np.ndarray]:
    """What a batch normalisation does after training."""
    scale = weights.get(f"{name}.weight", 1) / np.sqrt(weights[f"{name}.running_var"] + EPSILON)
    return scale, weights.get(f"{name}.bias", 0) - scale * weights[f"{name}.running_mean"]


def _matrix(weight: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(weight, 1, -1).reshape(len(weight), -1).T)


class NumpyNetwork:
    """Feature maps are (n, rows, columns, channels). Each batch normalisation is folded into the layer before it."""

    def __init__(self, weights: dict[str, np.ndarray]) -> None:
        weights = {name: value.astype(np.float32) for name, value in weights.items()}
        self._scale, self._shift = _scale_and_shift(weights, "features.0")
        self._layers = {name: _Affine(_matrix(weights[f"{name}.weight"]), weights[f"{name}.bias"]) for name in PLAIN}
        for name in NORMALISED:
            scale, shift = _scale_and_shift(weights, f"{name}.1")
            self._layers[name] = _Affine(_matrix(weights[f"{name}.0.weight"]) * scale, shift)

    def _block(self, name: str, maps: np.ndarray, stride: int = 1) -> np.ndarray:
        count, rows, columns, channels = maps.shape
        padded = np.zeros((count, rows + 2, columns + 2, channels), np.float32)
        padded[:, 1:-1, 1:-1] = maps
        windows = sliding_window_view(padded, (3, 3, channels), (1, 2, 3))[:, ::stride, ::stride]
        result = self._layers[f"features.{name}"](windows.reshape(*windows.shape[:3], -1))
        return np.maximum(result, 0, out=result)

    def outputs(self, patches: np.ndarray) -> dict[str, np.ndarray]:
        """The heads "kind", "scene", "place" and "cover", for patches (n, 4, 4, rows, columns)."""
        maps = network_inputs(patches)
        layers = self._layers
        maps *= self._scale
        maps += self._shift
        maps = self._block("1", maps, stride=2)
        maps = self._block("2", maps)
        maps = self._block("3", maps, stride=2)
        maps += self._block("4.branch", maps)
        maps = self._block("5", maps, stride=2)
        maps += self._block("6.branch", maps)
        trunk, mask = np.split(layers["features.7.trunk_and_mask"](maps), 2, axis=3)
        maps += trunk * (0.5 + 0.5 * np.tanh(mask / 2))
        pooled = np.concatenate([maps.mean((1, 2)), maps.max((1, 2))], 1)
        hidden = layers["hidden"](pooled).clip(0)
        both = np.concatenate([hidden, pooled], 1)
        parts = {name: layers[f"heads.{name}"](both) for name in ("scene", "place", "cover")}
        return {"kind": layers["heads.kind"](hidden), **parts}

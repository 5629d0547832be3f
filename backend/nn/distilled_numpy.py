"""`DistilledNetwork.outputs` in NumPy. A query has few patches, and loading torch would take most of its time."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .spectral import network_inputs

EPSILON = 1e-5  # of torch's batch normalisation


class NumpyNetwork:
    """Feature maps are (n, rows, columns, channels)."""

    def __init__(self, weights: dict[str, np.ndarray]) -> None:
        self._weights = {name: value.astype(np.float32) for name, value in weights.items()}

    def _normalised(self, name: str, values: np.ndarray) -> np.ndarray:
        weights = self._weights
        values = (values - weights[f"{name}.running_mean"]) / np.sqrt(weights[f"{name}.running_var"] + EPSILON)
        return values * weights.get(f"{name}.weight", 1) + weights.get(f"{name}.bias", 0)

    def _linear(self, name: str, values: np.ndarray) -> np.ndarray:
        matrix = self._weights[f"{name}.weight"]
        return values @ matrix.reshape(len(matrix), -1).T + self._weights.get(f"{name}.bias", 0)

    def _centred(self, name: str, values: np.ndarray) -> np.ndarray:
        return self._normalised(f"{name}.1", self._linear(f"{name}.0", values))

    def _block(self, name: str, maps: np.ndarray, stride: int = 1) -> np.ndarray:
        windows = sliding_window_view(np.pad(maps, [(0, 0), (1, 1), (1, 1), (0, 0)]), (3, 3), (1, 2))
        windows = windows[:, ::stride, ::stride]
        flat = self._centred(f"features.{name}", windows.reshape(-1, 9 * maps.shape[3]))
        return flat.clip(0).reshape(*windows.shape[:3], -1)

    def outputs(self, patches: np.ndarray) -> dict[str, np.ndarray]:
        maps = self._normalised("features.0", network_inputs(patches))
        maps = self._block("3", self._block("2", self._block("1", maps, 2)), 2)
        maps = self._block("5", maps + self._block("4.branch", maps), 2)
        maps = maps + self._block("6.branch", maps)
        trunk, mask = np.split(self._linear("features.7.trunk_and_mask", maps), 2, axis=3)
        maps = maps + trunk * (0.5 + 0.5 * np.tanh(mask / 2))
        pooled = np.concatenate([maps.mean((1, 2)), maps.max((1, 2))], 1)
        hidden = self._centred("hidden", pooled).clip(0)
        both = np.concatenate([hidden, pooled], 1)
        return {
            "kind": self._centred("heads.kind", hidden),
            "scene": self._linear("heads.scene", both),
            "place": self._centred("heads.place", both),
            "cover": self._linear("heads.cover", both),
        }

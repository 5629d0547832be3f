"""Guesses rate and distortion without encoding."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .fill import fill
from .lifting import analyse

BINS_AN_OCTAVE, BINS = 3, 90


@dataclass(frozen=True)
class CoefficientHistogram:
    """A histogram of the magnitudes of a tile's transform coefficients, from which rate and error are guessed."""

    magnitudes: np.ndarray
    counts: np.ndarray

    @staticmethod
    def of(planes: np.ndarray, valid: np.ndarray, side: int) -> CoefficientHistogram:
        """Measured on at most `side` × `side` pixels and 64 bands, and scaled to the valid samples of the tile."""
        bands = np.flatnonzero(valid.any((1, 2)))
        if len(bands) == 0:
            return CoefficientHistogram(np.zeros(BINS), np.zeros(BINS))
        bands, seen = bands[:: len(bands) // 64 + 1], valid[bands[0]]
        top = int(
            np.clip(np.average(np.arange(len(seen)), weights=seen.sum(1)) - side / 2, 0, max(len(seen) - side, 0))
        )
        columns = seen[top : top + side].sum(0) + 1e-9
        left = int(
            np.clip(np.average(np.arange(len(columns)), weights=columns) - side / 2, 0, max(len(columns) - side, 0))
        )
        image = planes[bands, top : top + side, left : left + side].astype(np.float64, order="C")
        known = np.ascontiguousarray(valid[bands, top : top + side, left : left + side])
        for plane, where in zip(image, known):
            fill(plane, where)
        image -= image.mean((1, 2), keepdims=True)
        unit = max(float(np.abs(image).max()), 1e-290) / 2**22
        image /= unit
        counts = np.zeros(BINS)
        for _ in range(4):
            image, details = analyse(image)
            inner = [d[:, 1:-1, 1:-1] if min(d.shape[1:]) > 4 else d for d in details]
            flat = np.concatenate([d.reshape(len(d), -1) for d in inner], axis=1)
            sizes = np.abs(np.linalg.eigh(flat @ flat.T)[1].T @ flat).astype(np.float32).ravel()
            bins = (np.log2(sizes + 1) * BINS_AN_OCTAVE).astype(np.intp).clip(0, BINS - 1)
            counts += np.bincount(bins, minlength=BINS) * (sum(d.size for d in details) / max(flat.size, 1))
        magnitudes = unit * (np.exp2((np.arange(BINS) + 0.5) / BINS_AN_OCTAVE) - 1)
        return CoefficientHistogram(magnitudes, counts * (np.count_nonzero(valid) / max(int(known.sum()), 1)))

    @staticmethod
    def stack(histograms: list[CoefficientHistogram]) -> CoefficientHistogram:
        return CoefficientHistogram(
            np.array([t.magnitudes for t in histograms]), np.array([t.counts for t in histograms])
        )

    def rows(self, which: slice) -> CoefficientHistogram:
        return CoefficientHistogram(self.magnitudes[which], self.counts[which])

    def _squares(self, step: float) -> np.ndarray:
        return np.minimum(self.magnitudes / step, 1e30) ** 2

    def bytes(self, step: float) -> np.ndarray:
        squares = self._squares(step)
        return (self.counts * np.log2(1 + 1.5 * squares) * squares / (squares + 0.7)).sum(-1) * (0.7 / 8)

    def squared_error(self, step: float) -> np.ndarray:
        squares = self._squares(step)
        return (self.counts * squares / (1 + squares / 0.5)).sum(-1) * step * step

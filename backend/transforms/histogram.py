"""Guesses rate and distortion without encoding."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .fill import fill
from .lifting import analyse

BINS_AN_OCTAVE = 3
BINS = 90
PATCHES = 64  # many small patches stand for a tile far better than one large one
PATCH_SIDE = 16


def _patches(seen: np.ndarray) -> list[tuple[slice, slice]]:
    """Squares that are spread evenly over those parts of a tile where something is `seen`."""
    rows, columns = (side // PATCH_SIDE for side in seen.shape)
    top, left = (side % PATCH_SIDE // 2 for side in seen.shape)
    inner = seen[top : top + rows * PATCH_SIDE, left : left + columns * PATCH_SIDE]
    strips = inner.reshape(rows, PATCH_SIDE, columns * PATCH_SIDE).any(1)
    found = np.argwhere(strips.reshape(rows, columns, PATCH_SIDE).any(2))
    if len(found) > PATCHES:  # one from each run of them, at places that form no columns
        order = np.arange(PATCHES)
        found = found[((order + (order * 0.618034 + 0.3) % 1) * len(found) / PATCHES).astype(int)]
    return [np.s_[y : y + PATCH_SIDE, x : x + PATCH_SIDE] for y, x in found * PATCH_SIDE + (top, left)]


def _centred_start(weights: np.ndarray, side: int) -> int:
    """Where a run of `side` starts that is centred on the weights' centre of mass, as far as their ends allow."""
    centre = np.average(np.arange(len(weights)), weights=weights)
    return int(np.clip(centre - side / 2, 0, max(len(weights) - side, 0)))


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
        seen = valid[bands[0]]
        top = _centred_start(seen.sum(1), side)
        left = _centred_start(seen[top : top + side].sum(0) + 1e-9, side)
        window = np.s_[top : top + side, left : left + side]
        return CoefficientHistogram._measure(planes, valid, bands, windows=[window], levels=4)

    @staticmethod
    def of_patches(planes: np.ndarray, valid: np.ndarray) -> CoefficientHistogram:
        """Like `of`, from patches all over the tile."""
        bands = np.flatnonzero(valid.any((1, 2)))
        windows = _patches(valid[bands[0]]) if len(bands) else []
        if len(windows) < PATCHES:
            return CoefficientHistogram.of(planes, valid, 128)
        return CoefficientHistogram._measure(planes, valid, bands, windows=windows, levels=3)

    @staticmethod
    def _measure(
        planes: np.ndarray, valid: np.ndarray, bands: np.ndarray, windows: list[tuple[slice, slice]], levels: int
    ) -> CoefficientHistogram:
        bands = bands[:: len(bands) // 64 + 1]
        image, known = (np.stack([a[:, y, x] for y, x in windows], 1)[bands] for a in (planes, valid))
        image = image.astype(np.float64, order="C")
        known = np.ascontiguousarray(known)
        width = image.shape[3]
        for plane, where in zip(image, known):
            fill(plane.reshape(-1, width), where.reshape(-1, width))
        image = image.reshape(-1, *image.shape[2:])
        image -= image.mean((1, 2), keepdims=True)
        unit = max(float(np.abs(image).max()), 1e-290) / 2**22
        image /= unit
        counts = np.zeros(BINS)
        for _ in range(levels):
            image, details = analyse(image)
            inner = [d[:, 1:-1, 1:-1] if min(d.shape[1:]) > 4 else d for d in details]
            flat = np.concatenate([d.reshape(len(bands), -1) for d in inner], axis=1)
            components = np.linalg.eigh(flat @ flat.T)[1].T @ flat
            magnitudes = np.abs(components).astype(np.float32).ravel()
            bins = (np.log2(magnitudes + 1) * BINS_AN_OCTAVE).astype(np.intp).clip(0, BINS - 1)
            counts += np.bincount(bins, minlength=BINS) * (sum(d.size for d in details) / max(flat.size, 1))
        magnitudes = unit * (np.exp2((np.arange(BINS) + 0.5) / BINS_AN_OCTAVE) - 1)
        return CoefficientHistogram(magnitudes, counts * (np.count_nonzero(valid) / max(int(known.sum()), 1)))

    @staticmethod
    def stack(histograms: list[CoefficientHistogram]) -> CoefficientHistogram:
        """One histogram with a row for each tile, whose estimates are then arrays by tile."""
        return CoefficientHistogram(
            np.array([t.magnitudes for t in histograms]), np.array([t.counts for t in histograms])
        )

    def rows(self, which: slice) -> CoefficientHistogram:
        """Some of the tiles of a `stack`."""
        return CoefficientHistogram(self.magnitudes[which], self.counts[which])

    def _squares(self, step: float) -> np.ndarray:
        return np.minimum(self.magnitudes / step, 1e30) ** 2

    def _bytes(self, step: float, gain: float, dead_zone: float, scale: float) -> np.ndarray:
        """A coefficient takes the logarithm of its magnitude, and fades out below the dead zone."""
        squares = self._squares(step)
        return (self.counts * np.log2(1 + gain * squares) * squares / (squares + dead_zone)).sum(-1) * (scale / 8)

    def bytes(self, step: float) -> np.ndarray:
        """A rough size at this quantisation step, for each row. `coded_bytes` is the one fitted to the codec."""
        return self._bytes(step, gain=1.5, dead_zone=0.7, scale=0.7)

    def coded_bytes(self, step: float) -> np.ndarray:
        """What the wavelet codec writes. This and `squared_error` are fitted to real encodes, from `of_patches`."""
        return self._bytes(step, gain=200, dead_zone=1.33, scale=0.416)

    def squared_error(self, step: float) -> np.ndarray:
        """The sum of squared errors to expect at this quantisation step, for each row."""
        squares = self._squares(step)
        large = (squares / 0.2) ** 2
        return (self.counts * (1.96 * squares + 0.238 * large) / (1 + large)).sum(-1) * step * step

"""A first read of the whole raster: its range, its classes, and how hard each tile is to code."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..codec.fill import fill
from ..codec.lifting import analyse
from ..parallel import Progress, ordered_map
from ..raster.block import Block, Raster, valid_samples
from ..raster.grid import TileGrid
from ..raster.profile import Profile

CLASS_LIMIT = 32  # an unlabelled band with more values than this is not taken for classes
BINS_AN_OCTAVE, BINS = 3, 90


@dataclass(frozen=True)
class Texture:
    """A histogram of the magnitudes of a tile's transform coefficients, from which rate and error are guessed."""

    magnitudes: np.ndarray
    counts: np.ndarray

    @staticmethod
    def of(planes: np.ndarray, valid: np.ndarray, side: int) -> Texture:
        """Measured on at most `side` × `side` pixels and 64 bands, and scaled to the valid samples of the tile."""
        bands = np.flatnonzero(valid.any((1, 2)))
        if len(bands) == 0:
            return Texture(np.zeros(BINS), np.zeros(BINS))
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
        return Texture(magnitudes, counts * (np.count_nonzero(valid) / max(int(known.sum()), 1)))

    @staticmethod
    def stack(textures: list[Texture]) -> Texture:
        return Texture(np.array([t.magnitudes for t in textures]), np.array([t.counts for t in textures]))

    def rows(self, which: slice) -> Texture:
        return Texture(self.magnitudes[which], self.counts[which])

    def _squares(self, step: float) -> np.ndarray:
        return np.minimum(self.magnitudes / step, 1e30) ** 2

    def bytes(self, step: float) -> np.ndarray:
        squares = self._squares(step)
        return (self.counts * np.log2(1 + 1.5 * squares) * squares / (squares + 0.7)).sum(-1) * (0.7 / 8)

    def squared_error(self, step: float) -> np.ndarray:
        squares = self._squares(step)
        return (self.counts * squares / (1 + squares / 0.5)).sum(-1) * step * step


@dataclass(frozen=True)
class Survey:
    low: np.ndarray  # by plane, over valid samples; above `high` if there are none
    high: np.ndarray
    valid: np.ndarray  # samples, by plane
    looks_like_classes: bool
    textures: Texture | None  # one row for each tile

    @property
    def peak(self) -> float:
        return max(float(self.high.max() - self.low.min()), 0.0)


def _one_tile(profile: Profile, block: Block, textures: bool) -> tuple[np.ndarray, set[int], int, Texture | None]:
    valid, facts = valid_samples(profile, block), np.empty((3, profile.planes))
    for plane, (samples, where) in enumerate(zip(block.planes, valid)):
        values = samples if where.all() else samples[where]
        facts[:, plane] = (values.min(), values.max(), values.size) if values.size else (np.inf, -np.inf, 0)
    classes, repeats = set(range(CLASS_LIMIT + 1)), 0
    if profile.planes == 1 and "int" in profile.type:
        values = block.planes[valid]
        if len(np.unique(values[::97])) <= CLASS_LIMIT:
            classes, repeats = (
                set(np.unique(values)[: CLASS_LIMIT + 1].tolist()),
                int((values[1:] == values[:-1]).sum()),
            )
    return facts, classes, repeats, Texture.of(block.planes, valid, 128) if textures else None


def survey(raster: Raster, grid: TileGrid, textures: bool, threads: int, progress: Progress) -> Survey:
    profile, repeats = raster.profile, 0
    low, high, valid = np.full(profile.planes, np.inf), np.full(profile.planes, -np.inf), np.zeros(profile.planes)
    classes: set[int] = set()
    found: dict[int, Texture] = {}
    tiles = raster.read_tiles(grid, range(len(grid)))
    results = ordered_map(lambda item: (item[0], *_one_tile(profile, item[1], textures)), tiles, threads)
    for done, (tile, facts, values, repeated, texture) in enumerate(results, 1):
        low, high, valid = np.minimum(low, facts[0]), np.maximum(high, facts[1]), valid + facts[2]
        repeats += repeated
        if len(classes) <= CLASS_LIMIT:
            classes |= values
        if texture:
            found[tile] = texture
        progress(done / len(grid), "Reading")
    patchy = len(classes) <= CLASS_LIMIT and repeats > 0.5 * valid[0]
    return Survey(low, high, valid, patchy, Texture.stack([found[tile] for tile in sorted(found)]) if found else None)


def sampled_peak(raster: Raster) -> float:
    """The range of the valid samples in a few tiles spread over the raster."""
    grid = TileGrid(raster.profile.width, raster.profile.height, 512 if raster.profile.planes <= 16 else 128)
    tiles = np.unique(np.linspace(0, len(grid) - 1, 5).round().astype(int)).tolist()
    facts = np.array([_one_tile(raster.profile, block, False)[0] for _, block in raster.read_tiles(grid, tiles)])
    return max(float(facts[:, 1].max() - facts[:, 0].min()), 0.0)

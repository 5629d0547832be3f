"""All metrics of one raster against another, summed block by block."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..raster.block import Block, valid_samples
from ..raster.profile import Profile
from .distortion import Distortion, differences, psnr
from .results import AreaMetrics, Metrics
from .structure import SCALES, ms_ssim, ssim, structure_sums


@dataclass(frozen=True)
class Sums:
    """What the metrics of one area are made from. Those of blocks add up."""

    errors: Distortion
    structure: np.ndarray  # (planes, SCALES, 3)
    angles: np.ndarray  # the count, and the sum in radians
    ndvi: Distortion

    @staticmethod
    def none(planes: int) -> Sums:
        """The sums over no samples, to add others to."""
        return Sums(Distortion.none(planes), np.zeros((planes, SCALES, 3)), np.zeros(2), Distortion.none(1))

    def __add__(self, other: Sums) -> Sums:
        return Sums(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values())))

    def _metrics(self, planes: slice, peak: float) -> Metrics:
        errors = Distortion(*(array[planes] for array in vars(self.errors).values()))
        count = int(errors.count.sum())
        if count == 0:
            return Metrics(samples=0, psnr=None, rmse=None, max_error=None, bias=None, ssim=None, ms_ssim=None)
        structure = self.structure[planes]
        return Metrics(
            samples=count,
            psnr=psnr(peak, errors.mean_square),
            rmse=errors.mean_square**0.5,
            max_error=errors.max_error,
            bias=float(errors.total.sum() / count),
            ssim=ssim(structure),
            ms_ssim=ms_ssim(structure),
        )

    def metrics(self, peak: float, planes_a_band: int) -> AreaMetrics:
        """Over all bands and for each, with PSNR against `peak`. A complex band has two planes."""
        starts = range(0, len(self.structure), planes_a_band)
        has_ndvi = self.ndvi.count[0] > 0
        return AreaMetrics(
            **vars(self._metrics(slice(None), peak)),
            spectral_angle=math.degrees(self.angles[1] / self.angles[0]) if self.angles[0] else None,
            ndvi_rmse=self.ndvi.mean_square**0.5 if has_ndvi else None,
            ndvi_max_error=self.ndvi.max_error if has_ndvi else None,
            bands=[self._metrics(slice(start, start + planes_a_band), peak) for start in starts],
        )


@dataclass(frozen=True)
class Measured:
    """Of one block."""

    areas: tuple[Sums, Sums]  # outside and inside the region
    mismatches: int
    largest: np.ndarray  # float32 (height, width): each pixel's largest error; NaN where no band is valid


@dataclass(frozen=True)
class Meter:
    """Compares two rasters on one grid, a block at a time."""

    profiles: tuple[Profile, Profile]  # of the source and of the other raster
    peak: float
    side: int  # of a block without its halo
    spectrum: list[int]  # the planes that have any valid sample
    red_and_nir: tuple[int, int] | None

    @np.errstate(all="ignore")
    def measure(self, source: Block, other: Block, inside: np.ndarray) -> Measured:
        """The blocks and `inside` reach `structure.HALO` pixels further where the raster does."""
        valid = valid_samples(self.profiles[0], source)
        also = valid_samples(self.profiles[1], other)
        own = (..., slice(self.side), slice(self.side))
        mismatches = int(np.count_nonzero((valid != also)[own]))
        valid &= also
        unit = np.float64(self.peak or 1)
        pairs = zip(source.planes, other.planes, valid)
        structure = np.stack(
            [structure_sums(a / unit, b / unit, valid=v, inside=inside, side=self.side) for a, b, v in pairs], axis=1
        )
        x = source.planes[own]
        y = other.planes[own]
        valid = valid[own]
        inside = inside[own]
        largest = np.full(inside.shape, np.nan, np.float32)
        for a, b, where in zip(x, y, valid):
            np.fmax(largest, np.abs(differences(a, b)), out=largest, where=where)
        angles = self._angles(x, y, valid)
        ndvi = self._ndvi(x, y, valid)
        areas = []
        for area, where in enumerate((~inside, inside)):
            known = angles[where & np.isfinite(angles)]
            ndvi_errors = Distortion.between(ndvi[:1], ndvi[1:], np.isfinite(ndvi).all(0)[None] & where)
            errors = Distortion.between(x, y, valid & where)
            areas.append(Sums(errors, structure[area], np.array([len(known), known.sum()]), ndvi_errors))
        return Measured((areas[0], areas[1]), mismatches, largest)

    def _angles(self, x: np.ndarray, y: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """arccos(x·y / |x||y|) of each pixel; NaN where a band is invalid or a spectrum is zero."""
        sums = np.zeros((3, *x.shape[1:]))
        for plane in self.spectrum if len(self.spectrum) > 1 else ():
            a = np.where(valid[plane], x[plane].astype(np.float64), np.nan)
            b = y[plane].astype(np.float64)
            sums += a * b, a * a, b * b
        return np.arccos(np.clip(sums[0] / np.sqrt(sums[1] * sums[2]), -1, 1))

    def _ndvi(self, x: np.ndarray, y: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """(2, height, width), after the source's scale and offset; NaN where it is not defined."""
        result = np.full((2, *x.shape[1:]), np.nan)
        if self.red_and_nir:
            bands = self.profiles[0].bands
            for index, planes in enumerate((x, y)):
                red, nir = (planes[n].astype(np.float64) * bands[n].scale + bands[n].offset for n in self.red_and_nir)
                defined = valid[list(self.red_and_nir)].all(0) & (nir + red > 0)
                np.divide(nir - red, nir + red, out=result[index], where=defined)
        return result

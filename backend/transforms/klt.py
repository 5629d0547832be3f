"""The spectral stage: Karhunen-Loève transforms fitted to one tile (Sprengel's combined model, made linear).

A basis is stored as Householder reflections with small whole entries. It is orthonormal however coarsely they are
rounded, so each is kept only as precisely as its component's energy deserves.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...definitions.errors import ArchiveError
from ..entropy.adaptive import AdaptiveIntCoder
from ..entropy.ans import Stream
from ..entropy.constants import UNIT
from ..jit import borrowed, kernel, signed

ONE = 1 << 16  # of the matrix
ENTRY_LIMIT = 4096
FIT_SAMPLES = 16384
SAMPLE_SIZE = 4096  # samples


@kernel
def _matrix(reflections: np.ndarray) -> np.ndarray:
    count, bands = reflections.shape
    result = np.empty((bands, count))
    column = np.empty(bands, np.int64)
    for component in range(count):
        column[:] = 0
        column[component] = 1 << 24
        for k in range(component, -1, -1):
            dot = 0
            norm = 0
            for band in range(k, bands):
                dot += reflections[k, band] * column[band]
                norm += reflections[k, band] * reflections[k, band]
            factor = (dot << 17) // norm
            for band in range(k, bands):
                column[band] -= (factor * reflections[k, band] + 32768) >> 16
        for band in range(bands):
            result[band, component] = (column[band] + 128) >> 8
    return result


class Basis:
    """`reflections` is int64 (components, bands); row k is zero before column k and positive at it."""

    def __init__(self, reflections: np.ndarray) -> None:
        self.reflections = reflections
        self.matrix = _matrix(reflections) / ONE  # (bands, components)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.solve(self.matrix.T @ self.matrix, self.matrix.T)

    def analyse(self, bands: np.ndarray) -> np.ndarray:
        """The encoder's components: the least-squares inverse of `synthesise`."""
        return _rounded_product(self._inverse, bands)

    def project(self, bands: np.ndarray) -> np.ndarray:
        """Components that both sides compute alike. Products of these integers are exact in float64."""
        return _rounded_product(self.matrix.T.copy(), bands)

    def synthesise(self, components: np.ndarray) -> np.ndarray:
        """From components (components, h, w) to bands (bands, h, w), rounded to integers."""
        return _rounded_product(self.matrix, components)


@kernel
def _small_product(matrix: np.ndarray, planes: np.ndarray, out: np.ndarray) -> None:
    """Takes four planes at a time. Where there are fewer, the last is repeated with a factor of zero."""
    planes = borrowed(planes)
    out = borrowed(out)
    sums = np.empty(256)
    last = len(planes) - 1
    for start in range(0, out.shape[1], len(sums)):
        for row in range(len(matrix)):
            target = out[row, start : start + len(sums)]
            for first in range(0, len(planes), 4):
                a = planes[first, start:]
                b = planes[min(first + 1, last), start:]
                c = planes[min(first + 2, last), start:]
                d = planes[min(first + 3, last), start:]
                p = matrix[row, first]
                q = matrix[row, first + 1]
                r = matrix[row, first + 2]
                s = matrix[row, first + 3]
                for i in range(len(target)):
                    total = (sums[i] if first else 0.5) + (p * a[i] + q * b[i]) + (r * c[i] + s * d[i])
                    if first + 3 < last:
                        sums[i] = total
                    else:
                        target[i] = np.floor(total)


def _rounded_product(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    size = planes.shape[1] * planes.shape[2]
    out = np.empty((len(matrix), size))
    flat = planes.reshape(len(planes), size)
    if 0 < matrix.size <= 64:  # BLAS is slow on thin matrices
        padded = np.zeros((len(matrix), -(-len(planes) // 4) * 4))
        padded[:, : len(planes)] = matrix
        _small_product(padded, flat, out)
    else:
        np.matmul(matrix, flat, out=out)
        out += 0.5
        np.floor(out, out=out)
    return out.reshape(len(matrix), *planes.shape[1:])


class BasisCoder:
    """Writes or reads bases for so many bands, one after another, with statistics that adapt as it goes."""

    def __init__(self, bands: int) -> None:
        self._bands = bands
        self._counts = AdaptiveIntCoder()
        self._leads = AdaptiveIntCoder()
        self._entries = AdaptiveIntCoder()

    def code(self, stream: Stream, basis: Basis | None) -> Basis:
        """Write `basis`, or read one if it is None, and return it. Raises ArchiveError if it is out of range."""
        count = self._counts.one(stream, len(basis.reflections) if basis else 0)
        if not 0 <= count <= self._bands:
            raise ArchiveError("a spectral basis has more components than bands")
        rows = basis.reflections.copy() if basis else np.zeros((count, self._bands), np.int64)
        for k, row in enumerate(rows):
            if k == self._bands - 1:
                row[k] = 1
                break
            # Spectra of many narrow bands are smooth, so differences are often cheaper.
            steps = row[k + 1 :].copy()
            steps[1:] -= row[k + 1 : -1]
            smooth = stream.writing and _bits(steps) < _bits(row[k + 1 :])
            lead = self._leads.one(stream, -row[k] if smooth else row[k])
            entries = self._entries.many(stream, len(steps), steps if smooth else row[k + 1 :])
            row[k] = abs(lead)
            row[k + 1 :] = entries.cumsum() if lead < 0 else entries
            if lead == 0 or np.abs(row).max() > ENTRY_LIMIT:
                raise ArchiveError("a spectral basis is out of range")
        return basis or Basis(rows)


def _bits(entries: np.ndarray) -> float:
    return float(np.log2(1 + np.abs(entries)).sum())


@dataclass
class _Fit:
    vectors: np.ndarray  # (bands, bands), strongest first
    precision: np.ndarray  # the lead entry that each reflection deserves
    costs: np.ndarray  # bits to store each
    bits: float  # an estimate for basis and components together


def _fits(scatters: np.ndarray, energies: np.ndarray, counts: np.ndarray) -> dict[tuple[int, int], _Fit]:
    """For each run of parts, by its start and end. The arguments have a row for each part."""
    parts, bands = scatters.shape[:2]
    runs = [(start, end) for start in range(parts) for end in range(start + 1, parts + 1)]
    holds = np.array([[start <= part < end for part in range(parts)] for start, end in runs], float)
    vectors = np.linalg.eigh(np.tensordot(holds, scatters, 1))[1][..., ::-1].copy()
    energy = ((np.tensordot(holds, energies, 1) @ vectors) * vectors).sum(1).clip(0) / UNIT**2
    total = holds @ counts[:, None]
    weakest = energy[:, -1:]
    # An error in a vector leaks energy into weaker components. That matters in proportion to how much weaker.
    precision = np.clip(0.7 * np.sqrt(energy / (weakest / total.clip(1)).clip(2)), 2, ENTRY_LIMIT)
    precision = np.minimum(precision, 24 * np.sqrt(bands * (1 + energy / (weakest + total + 1))))
    costs = np.arange(bands)[::-1] * (1.5 + np.log2(1 + precision / np.sqrt(bands)))
    weights = np.trace(energies, 0, 1, 2) / np.trace(scatters, 0, 1, 2).clip(1e-30)
    sizes = counts.clip(1)
    variance = np.zeros((len(runs), parts, bands))
    for part, own in enumerate(holds.T > 0):
        robust = ((scatters[part] @ vectors[own]) * vectors[own]).sum(1).clip(0)
        variance[own, part] = robust * (weights[part] / sizes[part] / UNIT**2)
    coded = 0.25 * np.log2(1 + variance).sum(2) @ sizes  # half of a Gaussian's bits: real subbands are sparse
    bits = coded + (costs * (variance.max(1) > 0.3)).sum(1)
    return dict(zip(runs, map(_Fit, vectors, precision, costs, bits)))


def _reflections(fit: _Fit, count: int) -> np.ndarray:
    vectors = fit.vectors[:, :count].copy()
    rows = np.zeros((count, len(vectors)), np.int64)
    for k in range(count):
        vector = vectors[k:, k] / max(np.linalg.norm(vectors[k:, k]), 1e-12)
        vector = -vector if vector[0] < 0 else vector
        vector[0] += 1
        rows[k, k:] = np.rint(vector / vector[0] * int(fit.precision[k]))
        row = rows[k].astype(np.float64)
        vectors -= np.outer(row, 2 * (row @ vectors) / (row @ row))
    return rows


def fit_bases(parts: list[list[np.ndarray]]) -> list[Basis]:
    """A basis for each part of a tile, from its subbands (bands, h, w). Neighbours share one where that is cheaper."""
    flat = [[subband.reshape(len(subband), -1) for subband in part] for part in parts]
    scatters = []
    energies = []
    counts = []
    for part in flat:
        count = sum(subband.shape[1] for subband in part)
        every = (count // max(FIT_SAMPLES, 256 * len(part[0]))) | 1
        sample = np.concatenate([subband[:, ::every] for subband in part], axis=1)
        share = count / max(sample.shape[1], 1)
        # Bits grow with the logarithm of a magnitude, so a few huge coefficients should not steer the basis.
        damped = sample / ((sample * sample).sum(0) + 16 * UNIT**2) ** 0.25
        scatters.append(share * damped @ damped.T)
        energies.append(share * sample @ sample.T)
        counts.append(count)

    # plans[n] is the cheapest way to cut the first n parts into runs: its bits, and each run's start, end and fit.
    plans: list[tuple[float, list[tuple[int, int, _Fit]]]] = [(0.0, [])]
    by_run = _fits(np.array(scatters), np.array(energies), np.array(counts)) if parts else {}
    for end in range(1, len(parts) + 1):
        fits = [by_run[start, end] for start in range(end)]
        start = int(np.argmin([plans[start][0] + fit.bits for start, fit in enumerate(fits)]))
        bits_before, runs_before = plans[start]
        plans.append((bits_before + fits[start].bits, [*runs_before, (start, end, fits[start])]))

    bases = []
    for start, end, fit in plans[-1][1]:
        subbands = [subband for part in flat[start:end] for subband in part]
        worth = bits_saved(fit.vectors.T @ subbands[0][:, :SAMPLE_SIZE])
        if (worth <= fit.costs).any():  # a glance did not show that every component pays
            worth = sum((bits_saved(fit.vectors.T @ subband) for subband in subbands), np.zeros(len(worth)))
        count = int(np.argmax(np.concatenate([[0], np.cumsum(worth - fit.costs)])))
        bases += [Basis(_reflections(fit, count))] * (end - start)
    return bases


@kernel
def row_bits_saved(row: np.ndarray, scale: float) -> float:
    """Roughly what coding a component, times `scale`, gains over dropping it, as bits."""
    peaks = 0
    squares = 0
    for i in range(len(row)):  # in integers, whose sums may be reordered and so vectorised
        value = signed(np.int32(min(abs(row[i] * scale), 1e6)))
        peaks += max(value * value - 9 * UNIT**2 // 2, 0)
        squares += value * value
    # The first term counts isolated peaks, the second a dense floor of noise.
    dense = max(squares / UNIT**2 / max(len(row), 1) - 0.3, 0.0)
    return 2.5 * (peaks / UNIT**2) + 2.0 * len(row) * dense * dense


@kernel
def bits_saved(components: np.ndarray) -> np.ndarray:
    """`row_bits_saved` for each row of (components, n)."""
    saved = np.zeros(len(components))
    for k in range(len(components)):
        saved[k] = row_bits_saved(components[k], 1.0)
    return saved

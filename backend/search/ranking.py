"""Finds candidates by Hamming distance, and orders them by their descriptors."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from ..raster.names import absolute_name
from ..results import Hit
from .catalog import Catalog, open_catalog
from .hamming import nearest_codes

CANDIDATES = 1000  # at least; they are what the descriptors get to choose from
SAME_PLACE = 0.5  # two hits are one if they share this much of their area


class Example(NamedTuple):
    code: np.ndarray  # from −1 to 1, for each bit
    descriptor: np.ndarray

    @staticmethod
    def mean(examples: list[Example]) -> Example:
        code, descriptor = (np.mean(part, 0) for part in zip(*examples))
        return Example(code, descriptor / max(float(np.linalg.norm(descriptor)), 1e-9))


@lru_cache(2)
def _codes_as_of(path: Path, state: tuple[object, ...]) -> tuple[np.ndarray, np.ndarray]:
    with open_catalog(path) as catalog:
        return catalog.codes()


def all_codes(catalog: Catalog) -> tuple[np.ndarray, np.ndarray]:
    """`Catalog.codes`, kept in memory for as long as the file stays as it is."""
    stats = [os.stat(name) for name in (catalog.path, f"{catalog.path}-wal") if os.path.exists(name)]
    return _codes_as_of(catalog.path, tuple((stat.st_ino, stat.st_size, stat.st_mtime_ns) for stat in stats))


def stored_examples(catalog: Catalog, wanted: list[int]) -> list[Example]:
    (numbers, codes), (found, descriptors) = all_codes(catalog), catalog.descriptors(wanted)
    bits = np.unpackbits(codes[np.searchsorted(numbers, found)], axis=1) * 2.0 - 1
    return [Example(*pair) for pair in zip(bits, descriptors)]


def _candidates(
    catalog: Catalog, query: Example, unlike: list[Example], allowed: np.ndarray | None, count: int, codes_only: bool
) -> Iterator[tuple[int, int, float]]:
    """Patch, Hamming distance and distance, best first."""
    numbers, codes = all_codes(catalog)
    if allowed is not None:
        kept = np.isin(numbers, allowed)
        numbers, codes = numbers[kept], codes[kept]
    if len(numbers) == 0:
        return iter(())
    away = 0.25 * Example.mean(unlike).code if unlike else 0
    rows, hamming = nearest_codes(np.packbits(query.code - away > 0), codes, count)
    if codes_only:
        return zip(numbers[rows].tolist(), hamming.tolist(), hamming.astype(float).tolist())
    found, descriptors = catalog.descriptors(numbers[rows].tolist())
    hamming = hamming[np.argsort(rows)][np.searchsorted(np.sort(numbers[rows]), found)]
    distances = (1 - descriptors @ query.descriptor).clip(0)
    if unlike:  # a patch falls back by as much as it is nearer a counter-example than it should be
        nearest = (1 - descriptors @ np.array([example.descriptor for example in unlike]).T).min(1)
        distances = np.where(nearest < 1e-3, np.inf, distances + (1.5 * distances - nearest).clip(0))
    order = np.argsort(distances, kind="stable")[: int(np.isfinite(distances).sum())]
    return zip(found[order].tolist(), hamming[order].tolist(), distances[order].tolist())


def _overlaps(box: np.ndarray, others: np.ndarray) -> bool:
    """Boxes are left, top, right, bottom; NaN where there is none."""
    shared = (np.minimum(box[2:], others[:, 2:]) - np.maximum(box[:2], others[:, :2])).clip(0).prod(1)
    larger = np.maximum((box[2:] - box[:2]).prod(), (others[:, 2:] - others[:, :2]).prod(1))
    return bool((shared >= SAME_PLACE * larger).any())


def _overlaps_on_earth(box: np.ndarray, others: np.ndarray) -> bool:
    turns = np.round((others[:, :1] - box[0]) / 360)
    return _overlaps(box, others - turns * [360, 0, 360, 0])


def best_hits(
    catalog: Catalog, like: list[Example], unlike: list[Example], allowed: np.ndarray | None, k: int, codes_only: bool
) -> list[Hit]:
    """The best `k`. Of hits that overlap, in one file or on the ground, only the best is kept."""
    found: list[tuple[int, tuple[int, int, int, int], float, int, int, shapely.Geometry | None]] = []
    sources, pixels, ground = np.zeros(k, np.int64), np.empty((k, 4)), np.empty((k, 4))
    candidates = _candidates(catalog, Example.mean(like), unlike, allowed, max(CANDIDATES, 10 * k), codes_only)
    for number, hamming, distance in candidates:
        if (patch := catalog.patch(number)) is None:
            continue
        (source, (x, y, width, height), shape), at = patch, len(found)
        sources[at], pixels[at], ground[at] = source, (x, y, x + width, y + height), shapely.bounds(shape)
        if not (
            _overlaps(pixels[at], pixels[:at][sources[:at] == source]) or _overlaps_on_earth(ground[at], ground[:at])
        ):
            found.append((source, (x, y, width, height), distance, hamming, number, shape))
            if len(found) == k:
                break
    entries = catalog.entries(sorted({hit[0] for hit in found}))
    return [
        Hit(absolute_name(entries[source].path), window, distance, rank, hamming, number, shape and shape.wkt)
        for rank, (source, window, distance, hamming, number, shape) in enumerate(found, 1)
    ]

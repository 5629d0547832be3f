"""Finds candidates by Hamming distance, and orders them by their descriptors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely

from ..features.edges import distance_factors
from .catalog import Catalog
from .codes import CodeTable, code_table
from .feedback import BACKGROUND, Similarity, similarity_to, trained_similarity
from .hamming import nearest_codes
from .hit import Hit

CANDIDATES = 1000  # at least; they are what the descriptors get to choose from
PROBES = 3  # good examples that are searched around one by one, beside their mean
SAME_PLACE = 0.5  # two hits are one if they share this much of their area
SAME_PLACE_WITH_OVERLAP = 0.2  # there, a patch shares a quarter with its diagonal neighbours


class Example(NamedTuple):
    """What is searched for, or avoided: one patch, or the mean of several."""

    code: np.ndarray  # from −1 to 1, for each bit
    descriptor: np.ndarray
    edges: np.ndarray  # those of a mean of several patches are a short vector, which matches none

    @staticmethod
    def mean(examples: list[Example]) -> Example:
        """Of each part. The descriptor is brought back to unit length."""
        code, descriptor, edges = (np.mean(part, 0) for part in zip(*examples))
        return Example(code, descriptor / max(float(np.linalg.norm(descriptor)), 1e-9), edges)


def stored_examples(catalog: Catalog, wanted: list[int]) -> list[Example]:
    """For those of the patches numbered `wanted` that the catalog has."""
    found, descriptors = catalog.descriptors(wanted)
    examples = []
    for size in catalog.sizes_of(found.tolist()):
        table = code_table(catalog, size)
        own = table.holds(found)
        bits = np.unpackbits(table.codes[table.rows(found[own])], axis=1) * 2.0 - 1
        examples += [Example(*row) for row in zip(bits, descriptors[own], catalog.edges(found[own]))]
    return examples


class Ranking:
    """What is wanted, among the patches of one size. With more than one example, a classifier is trained."""

    def __init__(
        self, catalog: Catalog, table: CodeTable, like: list[Example], unlike: list[Example], allowed: np.ndarray | None
    ) -> None:
        """`allowed` are the numbers of the patches to search among, ascending."""
        self.catalog = catalog
        self.table = table
        self.allowed = allowed
        self._like = like
        self._unlike = unlike
        self._bad = np.array([example.descriptor for example in unlike]).reshape(len(unlike), len(like[0].descriptor))
        self.similarity: Similarity = similarity_to(like[0].descriptor)
        self.has_marks = len(like) + len(unlike) > 1
        if self.has_marks and len(background := self.sample(BACKGROUND)):
            good = np.array([example.descriptor for example in like])
            self.similarity = trained_similarity(good, self._bad, background)

    def sample(self, count: int) -> np.ndarray:
        """The descriptors of patches from all over the area that is searched; always the same ones."""
        total = len(self.table if self.allowed is None else self.allowed)
        rows = np.random.default_rng(0).choice(total, min(count, total), replace=False)
        numbers = self.table.numbers(rows) if self.allowed is None else self.allowed[rows]
        return self.catalog.descriptors(numbers.tolist())[1]

    def candidates(self, count: int, codes_only: bool) -> Iterator[tuple[int, int, float]]:
        """Patch, Hamming distance and distance, best first."""
        table = self.table
        allowed = self.allowed
        codes = table.codes if allowed is None else table.codes[table.rows(allowed)]
        if len(codes) == 0:
            return iter(())
        away = 0.25 * Example.mean(self._unlike).code if self._unlike else 0
        query = np.packbits(Example.mean(self._like).code - away > 0)
        rows, hamming = nearest_codes(query, codes, count)
        if len(self._like) > 1 and len(rows) < len(codes) and not codes_only:  # good marks may be of several kinds
            probes = sorted(self._like, key=lambda example: example.code @ np.unpackbits(query))[:PROBES]
            more = (nearest_codes(np.packbits(example.code > 0), codes, count // 2)[0] for example in probes)
            rows = np.unique(np.concatenate([rows, *more]))
            hamming = np.unpackbits(codes[rows] ^ query, axis=1).sum(1)
        numbers = table.numbers(rows) if allowed is None else allowed[rows]
        if codes_only:
            return zip(numbers.tolist(), hamming.tolist(), hamming.astype(float).tolist())
        found, descriptors = self.catalog.descriptors(numbers.tolist())
        if len(found) == 0:
            return iter(())
        hamming = hamming[np.argsort(numbers)][np.searchsorted(np.sort(numbers), found)]
        distances = (1 - self.similarity(descriptors)).clip(0)
        if not self.has_marks:  # marks ask for a kind of place, and not for one place
            edges = self.catalog.edges(found)
            wanted = self._like[0].edges
            if edges.shape[1] == len(wanted):
                distances *= distance_factors(edges @ wanted)
        distances[(descriptors @ self._bad.T > 1 - 1e-3).any(1)] = np.inf  # the counter-examples themselves
        order = np.argsort(distances, kind="stable")[: int(np.isfinite(distances).sum())]
        return zip(found[order].tolist(), hamming[order].tolist(), distances[order].tolist())


def _overlaps(box: np.ndarray, others: np.ndarray, share: float) -> bool:
    """Boxes are left, top, right, bottom; NaN where there is none."""
    shared = (np.minimum(box[2:], others[:, 2:]) - np.maximum(box[:2], others[:, :2])).clip(0).prod(1)
    larger = np.maximum((box[2:] - box[:2]).prod(), (others[:, 2:] - others[:, :2]).prod(1))
    return bool((shared >= share * larger).any())


def _overlaps_on_earth(box: np.ndarray, others: np.ndarray) -> bool:
    turns = np.round((others[:, :1] - box[0]) / 360)
    return _overlaps(box, others - turns * [360, 0, 360, 0], SAME_PLACE)


def best_hits(ranking: Ranking, k: int, codes_only: bool) -> list[Hit]:
    """The best `k`. Of hits that overlap, in one file or on the ground, only the best is kept."""
    catalog = ranking.catalog
    overlap = ranking.catalog.settings.overlap
    share = SAME_PLACE_WITH_OVERLAP if overlap else SAME_PLACE
    found: list[tuple[int, tuple[int, int, int, int], float, int, int, shapely.Geometry | None]] = []
    sources = np.zeros(k, np.int64)
    pixels = np.empty((k, 4))
    ground = np.empty((k, 4))
    candidates = ranking.candidates(max(CANDIDATES, round(10 * k / (1 - overlap) ** 2)), codes_only)
    for number, hamming, distance in candidates:
        if (patch := catalog.patch(number)) is None:
            continue
        source, (x, y, width, height), shape = patch
        at = len(found)
        sources[at] = source
        pixels[at] = (x, y, x + width, y + height)
        ground[at] = shapely.bounds(shape)
        if not (
            _overlaps(pixels[at], pixels[:at][sources[:at] == source], share)
            or _overlaps_on_earth(ground[at], ground[:at])
        ):
            found.append((source, (x, y, width, height), distance, hamming, number, shape))
            if len(found) == k:
                break
    entries = catalog.entries(sorted({hit[0] for hit in found}))
    return [
        Hit(
            source=entries[source].location.text,
            window=window,
            distance=distance,
            rank=rank,
            hamming=hamming,
            patch=number,
            footprint=shape and shape.wkt,
        )
        for rank, (source, window, distance, hamming, number, shape) in enumerate(found, 1)
    ]

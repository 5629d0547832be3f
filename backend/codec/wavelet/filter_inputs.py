"""What the post-filter sees of a decoded tile: each principal component's detail, and what the others say of it.

A cell is 2 × 2 pixels. Everything is integer arithmetic; docs/specification/format-filter.md specifies it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...jit import kernel
from ...models.post_filter import ACTIVATION_LIMIT, SIGNED_INPUTS, UNSIGNED_INPUTS, logarithm

GUIDES = 2  # a component is guided by the strongest others
NOISE_FLOOR = 200_000  # of a local energy, where a step squared is 2**22
SLOPE_LIMIT = 1024  # in 1/256


class Detail(NamedTuple):
    """Of one component, by cell. Values are in 1/64 of the local step."""

    fine: np.ndarray  # int16 (4, rows, columns): the high-pass image, one plane for each pixel of a cell
    coarse: np.ndarray  # int16 (rows, columns): the next octave
    energy: np.ndarray  # (rows, columns): the local mean of fine², times 1,024


@kernel
def _binomial(values: np.ndarray) -> np.ndarray:
    """Sums of 5 × 5 int64 values with binomial weights, which total 256. Edges are repeated."""
    height, width = values.shape
    sums = np.empty_like(values)
    line = np.empty(width + 4, np.int64)
    for y in range(height):
        a = values[max(y - 2, 0)]
        b = values[max(y - 1, 0)]
        c = values[y]
        d = values[min(y + 1, height - 1)]
        e = values[min(y + 2, height - 1)]
        for x in range(width):
            line[x + 2] = a[x] + 4 * b[x] + 6 * c[x] + 4 * d[x] + e[x]
        line[0] = line[1] = line[2]
        line[width + 2] = line[width + 3] = line[width + 1]
        for x in range(width):
            sums[y, x] = line[x] + 4 * line[x + 1] + 6 * line[x + 2] + 4 * line[x + 3] + line[x + 4]
    return sums


def to_cells(plane: np.ndarray) -> np.ndarray:
    """(4, rows, columns) from (height, width). An odd side repeats its last line."""
    plane = np.pad(plane, [(0, side & 1) for side in plane.shape], "edge")
    return np.stack([plane[down::2, right::2] for down in (0, 1) for right in (0, 1)])


def _local_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return _binomial(np.multiply(left, right, dtype=np.int32).sum(0, dtype=np.int64))


def detail_of(component: np.ndarray, gains: np.ndarray | None = None, top: int = 1) -> Detail:
    """`component` is (height, width), in 1/64 of the finest step. A cell's own step is `top` / `gains` times that."""
    component = component.astype(np.int64, order="C")
    smooth = (_binomial(component) + 128) >> 8
    means = to_cells(smooth).sum(0)
    octaves = [to_cells(component - smooth), means - ((_binomial(means) + 128) >> 8)]
    if gains is not None:
        octaves = [(2 * octave * gains + top) // (2 * top) for octave in octaves]
    fine, coarse = (octave.clip(-ACTIVATION_LIMIT, ACTIVATION_LIMIT).astype(np.int16) for octave in octaves)
    return Detail(fine, coarse, _local_product(fine, fine))


def _strength(detail: Detail) -> np.ndarray:
    return logarithm((detail.energy >> 10) + 256, 12) >> 2


def filter_inputs(own: Detail, guides: list[Detail], is_first: bool) -> np.ndarray:
    """int16 (SIGNED_INPUTS + UNSIGNED_INPUTS, rows, columns).

    The signed inputs change sign with the component, and the others do not. None depends on the sign of a guide.
    """
    inputs = np.zeros((SIGNED_INPUTS + UNSIGNED_INPUTS, *own.coarse.shape), np.int16)
    signed = inputs[:SIGNED_INPUTS]
    unsigned = inputs[SIGNED_INPUTS:]
    signed[:4] = own.fine
    signed[4] = own.coarse
    unsigned[0] = _strength(own)
    unsigned[1] = 128 * is_first
    for number, guide in enumerate(guides):
        cross = _local_product(own.fine, guide.fine)
        slope = ((cross << 8) // (guide.energy + NOISE_FLOOR)).clip(-SLOPE_LIMIT, SLOPE_LIMIT).astype(np.int32)
        predicted = (slope * np.concatenate([guide.fine, guide.coarse[None]]) + 128) >> 8
        signed[5 + 5 * number : 10 + 5 * number] = predicted.clip(-ACTIVATION_LIMIT, ACTIVATION_LIMIT)
        unsigned[2 + 3 * number] = slope * cross // (own.energy + NOISE_FLOOR)
        unsigned[3 + 3 * number] = logarithm(np.abs(guide.fine).sum(0) + 64, 8) >> 1
        unsigned[4 + 3 * number] = _strength(guide)
    return inputs


def guides_of(component: int, count: int) -> list[int]:
    """The strongest others among `count` components: at most GUIDES."""
    return [other for other in range(count) if other != component][:GUIDES]

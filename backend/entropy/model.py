"""A context model: its taps, one integer network for each pass, and its probability tables."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from safetensors.numpy import load

from ...definitions.errors import ArchiveError
from ..resources import BUNDLED_HASHES, MODELS, content_hash
from .constants import (
    ACTIVATION_LIMIT,
    COMPONENT,
    ENERGY,
    ENERGY_1,
    ENERGY_PAST,
    GUIDE,
    HINT,
    INSIDE,
    LEVEL,
    PASSES,
    PLANES,
    PRECISION,
    REGRESSION,
    TOTAL,
    UNIT,
    VALUE_1,
    VALUE_2,
    VARIANTS,
)
from .simd import LOG_OFFSET, OUTPUTS

LAYERS = 3
LISTED_STEPS = 28  # the choices for these need no raw bits
Layer = tuple[np.ndarray, np.ndarray]  # weights (networks, outputs, inputs) and biases
# The planes that are still zero while the second component is coded, and the first.
_LACKS_SECOND = [*range(VALUE_2, GUIDE), ENERGY_PAST, *range(REGRESSION + 3, INSIDE)]
_LACKS_BOTH = [*_LACKS_SECOND, *range(VALUE_1, VALUE_2), ENERGY_1, *range(REGRESSION, REGRESSION + 3)]


class Weights(NamedTuple):
    """What the network kernels need."""

    taps: np.ndarray  # (taps, 3): plane, rows down, columns right
    tap_starts: np.ndarray  # (networks, features + predictors + 1): where each sum's taps start
    widths: np.ndarray  # features, then the outputs of each layer
    # One plan for the first component, one for the second and one for the rest, which leave out sums that cannot vary:
    order: np.ndarray  # (3, networks, sums): features, then predictors; of each, those that vary come first
    varying: np.ndarray  # (3, networks, 2): how many pairs of features, and how many predictors, are evaluated
    packed: np.ndarray  # (3, networks, n) int32: the layers in that order, as `simd` reads them
    # Work that no tap looks at is skipped:
    guided: bool
    regressed: bool
    filtered: bool  # a second set of PASSES networks corrects the decoded values


class Tables(NamedTuple):
    """What the quantisers and the ANS kernels need."""

    cdf: np.ndarray  # (TABLES, TOKENS + 1)
    zeros: np.ndarray  # (TABLES,): cdf[:, 1], packed so that it stays in the cache
    first_token: np.ndarray  # (TABLES, 64): where the search for a slot starts
    bits: np.ndarray  # (TABLES, TOKENS), for the encoder's choices only
    offsets: np.ndarray  # (TABLES, 3): shifts of the reconstruction for magnitudes 0, 1 and more
    # float32 (TABLES / VARIANTS, LISTED_STEPS, 2, 4), for the trellis. For a residual of so many whole steps: how far
    # above them the nearest points lie, then their bits. First the even quantiser's, of even and of odd parity.
    choices: np.ndarray


def _pack(weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
    networks, outputs, _ = weight.shape
    weight = np.ascontiguousarray(weight, "<i2")
    rows = np.concatenate([bias[..., None].astype(np.int32), weight.view("<i4")], axis=2)
    return rows.reshape(networks, outputs // OUTPUTS, OUTPUTS, -1).transpose(0, 1, 3, 2).reshape(networks, -1)


def _plan(layers: list[Layer], taps: np.ndarray, zeros: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One plan of `Weights`, for a component whose planes `zeros` are empty."""
    (first, first_bias), hidden, (last, last_bias) = layers
    features = first.shape[2]
    network, own, plane = taps[:, :3].T
    each = np.arange(len(first))[:, None]
    is_fixed = np.zeros((PLANES, 2), bool)  # for features and for predictors
    is_fixed[zeros] = True
    is_fixed[[LEVEL, COMPONENT, HINT], 0] = True
    varies = np.zeros((len(first), features + last.shape[1] - 2), bool)
    counted = ~is_fixed[plane, 1 * (own >= features)]
    varies[network[counted], own[counted]] = True
    inputs, gates = (np.argsort(~kind, axis=1, kind="stable") for kind in np.split(varies, [features], axis=1))
    pairs = (varies[:, :features].sum(1) + 1) // 2
    used = np.arange(features) < 2 * pairs[:, None, None]
    first = np.take_along_axis(first, inputs[:, None], 2)
    outputs = np.hstack([np.tile([0, 1], (len(gates), 1)), gates + 2])
    packed = [
        _pack(first, first_bias - LOG_OFFSET * (first * used).sum(2, np.int64)),
        _pack(*hidden),
        _pack(last[each, outputs], last_bias[each, outputs]),
    ]
    order = np.hstack([inputs, gates + features])
    varying = np.stack([pairs, varies[:, features:].sum(1)], 1)
    return order, varying, np.hstack(packed)


def _choices(bits: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    steps = np.arange(LISTED_STEPS)[:, None]
    odd = np.array([0, 0, 1, 1])
    parity = np.array([0, 1, 0, 1])
    counts = (steps + odd) // 2 + ((steps + odd) // 2 + parity) % 2
    bits, offsets = (table.reshape(-1, VARIANTS, table.shape[1]) for table in (bits, offsets))
    points = np.maximum(2 * counts - odd, 0) - steps + offsets[:, odd, np.minimum(counts, 2)] / UNIT
    return np.ascontiguousarray(np.stack([points, bits[:, odd, 2 * counts]], 2), np.float32)


class ContextModel:
    """The tensors of a model file (docs/specification/format.md), and the same rearranged for the kernels."""

    def __init__(self, tensors: dict[str, np.ndarray]) -> None:
        self.tensors = tensors
        self.layers = [(tensors[f"weight{n}"], tensors[f"bias{n}"]) for n in range(LAYERS)]
        for weight, bias in self.layers:
            if (np.abs(weight.astype(np.int64)).sum(2) * ACTIVATION_LIMIT + np.abs(bias)).max() >= 1 << 24:
                raise ValueError("the network's sums could pass 2**24, so float32 would not be exact")
        widths = np.array([self.layers[0][0].shape[2], *(weight.shape[1] for weight, _ in self.layers)])
        sums = widths[0] + widths[-1] - 2
        taps = tensors["taps"].astype(np.int64)
        networks = len(self.layers[0][0])
        starts = np.searchsorted(
            taps[:, 0] * sums + taps[:, 1], np.arange(networks)[:, None] * sums + np.arange(sums + 1)
        )
        plans = [_plan(self.layers, taps, zeros) for zeros in (_LACKS_BOTH, _LACKS_SECOND, [])]
        order, varying, packed = (np.ascontiguousarray(np.stack(arrays)) for arrays in zip(*plans))
        guided = bool(np.isin(taps[:, 2], range(GUIDE, ENERGY)).any())
        regressed = bool(np.isin(taps[:, 2], range(REGRESSION, INSIDE)).any())
        self.weights = Weights(
            taps=np.ascontiguousarray(taps[:, 2:]),
            tap_starts=starts,
            widths=widths,
            order=order,
            varying=varying,
            packed=packed,
            guided=guided,
            regressed=regressed,
            filtered=networks > PASSES,
        )

        frequencies = tensors["frequencies"]
        cdf = np.pad(frequencies.cumsum(1), ((0, 0), (1, 0))).astype(np.int32)
        slots = (cdf[:, 1:-1] + TOTAL // 64 - 1) // (TOTAL // 64) + 65 * np.arange(len(cdf))[:, None]
        first = np.bincount(slots.ravel(), minlength=65 * len(cdf)).reshape(-1, 65)[:, :64].cumsum(1)
        bits = (PRECISION - np.log2(frequencies)).astype(np.float32)
        offsets = tensors["offsets"].astype(np.int32)
        self.tables = Tables(
            cdf=cdf,
            zeros=cdf[:, 1].copy(),
            first_token=first.astype(np.uint8),
            bits=bits,
            offsets=offsets,
            choices=_choices(bits, offsets),
        )


@cache
def find_model(wanted_hash: str) -> ContextModel:
    """The bundled context model with this hash. Raises ArchiveError if it is missing or has changed."""
    for name, bundled_hash in BUNDLED_HASHES.items():
        path = MODELS / f"{name}.safetensors"
        if bundled_hash == wanted_hash and path.is_file():
            data = path.read_bytes()
            if content_hash(data) == wanted_hash:
                return ContextModel(load(data))
    raise ArchiveError(f"it needs model {wanted_hash}, which this release does not have. Upgrade Terrafold")

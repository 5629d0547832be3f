"""A context model: its taps, one integer network for each pass, and its probability tables."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from safetensors.numpy import load

from ...definitions.errors import ArchiveError
from ..resources import BUNDLED_HASHES, MODELS, content_hash
from .layout import ACTIVATION_LIMIT, ENERGY, GUIDE, INSIDE, PASSES, PRECISION, REGRESSION, TOTAL

LAYERS = 3


class Weights(NamedTuple):
    """What the network kernels need."""

    taps: np.ndarray  # (taps, 3): plane, rows down, columns right
    tap_starts: np.ndarray  # (networks, features + predictors + 1): where each sum's taps start
    widths: np.ndarray  # features, then the outputs of each layer
    packed: np.ndarray  # (networks, n) int32, in the order that `simd` reads
    # Work that no tap looks at is skipped:
    guided: bool
    regressed: bool
    filtered: bool  # a second set of PASSES networks corrects the decoded values


class Tables(NamedTuple):
    """What the quantisers and the ANS kernels need."""

    cdf: np.ndarray  # (TABLES, TOKENS + 1)
    first_token: np.ndarray  # (TABLES, 64): where the search for a slot starts
    bits: np.ndarray  # (TABLES, TOKENS), for the encoder's choices only
    offsets: np.ndarray  # (TABLES, 3): shifts of the reconstruction for magnitudes 0, 1 and more


def _pack(weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
    passes, outputs, _ = weight.shape
    pairs = np.ascontiguousarray(weight, "<i2").view("<i4")
    rows = np.concatenate([bias[..., None].astype(np.int32), pairs], axis=2)
    return rows.reshape(passes, outputs // 8, 8, -1).transpose(0, 1, 3, 2).reshape(passes, -1)


class ContextModel:
    """The tensors of a model file (docs/format.md), and the same rearranged for the kernels."""

    def __init__(self, tensors: dict[str, np.ndarray]) -> None:
        self.tensors = tensors
        self.layers = [(tensors[f"weight{n}"], tensors[f"bias{n}"]) for n in range(LAYERS)]
        for weight, bias in self.layers:
            if (np.abs(weight.astype(np.int64)).sum(2) * ACTIVATION_LIMIT + np.abs(bias)).max() >= 1 << 24:
                raise ValueError("the network's sums could pass 2**24, so float32 would not be exact")
        widths = np.array([self.layers[0][0].shape[2], *(weight.shape[1] for weight, _ in self.layers)])
        sums = widths[0] + widths[-1] - 2
        taps, networks = tensors["taps"].astype(np.int64), len(self.layers[0][0])
        starts = np.searchsorted(
            taps[:, 0] * sums + taps[:, 1], np.arange(networks)[:, None] * sums + np.arange(sums + 1)
        )
        packed = np.concatenate([_pack(*layer) for layer in self.layers], axis=1)
        guided = bool(np.isin(taps[:, 2], range(GUIDE, ENERGY)).any())
        regressed = bool(np.isin(taps[:, 2], range(REGRESSION, INSIDE)).any())
        self.weights = Weights(
            np.ascontiguousarray(taps[:, 2:]), starts, widths, packed, guided, regressed, networks > PASSES
        )

        frequencies = tensors["frequencies"]
        cdf = np.pad(frequencies.cumsum(1), ((0, 0), (1, 0))).astype(np.int32)
        first = np.stack([(cdf[:, 1:] <= slot).sum(1) for slot in range(0, TOTAL, TOTAL // 64)], axis=1)
        bits = (PRECISION - np.log2(frequencies)).astype(np.float32)
        self.tables = Tables(cdf, first.astype(np.uint8), bits, tensors["offsets"].astype(np.int32))


@cache
def find_model(wanted_hash: str) -> ContextModel:
    for path in (MODELS / f"{name}.safetensors" for name, own in BUNDLED_HASHES.items() if own == wanted_hash):
        if path.is_file() and content_hash(data := path.read_bytes()) == wanted_hash:
            return ContextModel(load(data))
    raise ArchiveError(f"it needs model {wanted_hash}, which this release does not have. Upgrade Terrafold")

"""Codes a tile of integers band by band and row by row (docs/specification/format-scanline.md).

It is slower than the predictive codec and has no coarse levels. In return it fits itself to each neighbourhood, and
finds exact rules such as those that JPEG's colour transform, resampling and drawing leave behind.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...entropy.adaptive import AdaptiveIntCoder
from ...entropy.ans import CHECKSUM, Stream, mix
from ...jit import borrowed, inline, kernel, signed
from ..predictive.regressors import SAMPLE_LIMIT
from .mixture import BIN, CURVES, ESCAPE_BITS, PARTS, SPIKES, Mixture, code_residual, exp2, log2, new_mixture
from .neighbours import NORTH, NORTH_EAST, ROUTES, WEST, find_places, hops
from .prediction import (
    CORRECTIONS,
    GUIDED,
    INPUT_LIMIT,
    clip,
    correction,
    fill_guided,
    fill_linear,
    learn_correction,
    linear_regressors,
)
from .regression import BLOCK, ROW_LIMIT, Regression, begin_block, begin_row, end_block, new_regression
from .spikes import fill_contexts, fill_spikes, residual_of
from .spread import FEATURES, learn_spread, log_spread, new_spread

ROWS_TOGETHER = 8


class _Tile(NamedTuple):
    """Images are flat, and errors in 1/64."""

    decoded: np.ndarray  # int32 (bands, samples)
    image: np.ndarray  # the same as predictions see it: under a bound, each sample where it most likely was
    errors: np.ndarray  # a ring of three bands: magnitudes
    misses: np.ndarray  # a ring of two bands: signed errors, clipped
    hits: np.ndarray  # a ring of two bands: a bit for each spike that was right
    spread: np.ndarray
    mixture: Mixture


class _Band(NamedTuple):
    number: int
    spacing: int
    is_wide: bool
    source: np.ndarray  # flat; zeros for a reader
    live: np.ndarray  # flat
    copies: np.ndarray  # bool (2, height, width): of the sample on the left, and of that above
    hop: np.ndarray
    regressors: np.ndarray
    corrections: np.ndarray  # weights in 1/2²⁰


class _Sample(NamedTuple):
    """Room for what belongs to the current sample."""

    places: np.ndarray
    inputs: np.ndarray  # the regressors, and then their target
    corrections: np.ndarray
    features: np.ndarray
    spikes: np.ndarray
    contexts: np.ndarray
    scratch: np.ndarray


@inline
def _origin_of(band: _Band, y: int, x: int, at: int, places: np.ndarray) -> int:
    """Where a sample that is not coded takes its value from; −1 if it is coded."""
    if not band.live[at]:
        find_places(band.hop, at, places)
        if band.live[places[NORTH_EAST]]:
            return signed(places[NORTH_EAST])
        return signed(places[NORTH if band.live[places[NORTH]] else WEST])
    if band.copies[0, y, x]:
        return at - 1
    return at - band.copies.shape[2] if band.copies[1, y, x] else -1


@inline
def _predict(tile: _Tile, band: _Band, fit: Regression, own: _Sample, block: int) -> tuple[int, int, int]:
    """The mean and the logarithm of the spread, in 1/64; and the sum of the two nearest samples."""
    number = band.number
    places = own.places
    inputs = own.inputs
    errors = tile.errors[band.number % 3]
    fill_linear(tile.image, places, band.regressors, inputs)
    if band.is_wide:
        fill_guided(tile.image, tile.errors, places, number, inputs)
    local = overall = signed(0)
    for n in range(len(inputs) - 1):
        local += inputs[n] * fit.weights[block + 1, n]
        overall += inputs[n] * fit.band_weights[n]
    nearest = signed(tile.image[number, places[WEST]]) + tile.image[number, places[NORTH]]
    gap = clip((local - overall) >> 11, INPUT_LIMIT)
    lift = clip(overall >> 11, 64 * SAMPLE_LIMIT)
    known = gap, lift, (errors[places[WEST]] + errors[places[NORTH]]) >> 1
    lift += correction(band.corrections, own.corrections, tile.misses, places, number, known)
    mean = min(max(32 * nearest + lift, 0), 64 * SAMPLE_LIMIT)
    doubts = abs(gap), abs(mean - 32 * nearest)
    log = log_spread(tile.spread, own.features, tile.image, tile.errors, places, number, band.spacing, doubts)
    return mean, log, nearest


@inline
def _likeliest(sample: int, mean: int, spread: int, spacing: int) -> int:
    """Within its bound, a sample more likely lay on the side of its prediction."""
    if spacing == 1:
        return sample
    pull = 20 * min(abs(64 * sample - mean) // spacing, 4096)
    width = min(spread // spacing, 4096)
    shift = 64 * spacing * pull // (2 * pull + 12 * width * width + 768)
    return min(max((64 * sample + (shift if 64 * sample < mean else -shift) + 32) >> 6, 0), SAMPLE_LIMIT)


@kernel
def _code_sample(
    words: np.ndarray, coder_state: np.ndarray, tile: _Tile, band: _Band, fit: Regression, own: _Sample, x: int
) -> None:
    words, coder_state, tile, band, fit, own = borrowed((words, coder_state, tile, band, fit, own))
    number = band.number
    spacing = band.spacing
    at = own.places[0]
    spikes = own.spikes
    inputs = own.inputs
    mean, log, nearest = _predict(tile, band, fit, own, x // BLOCK)
    spread = exp2(log)
    centre = (mean + 32) >> 6
    octaves = log - log2(spacing)
    fill_spikes(tile.image, number, own.places, centre, spikes)
    fill_contexts(own.contexts, spikes, tile.hits, own.places, number, (mean, spread, octaves))
    for spike in range(SPIKES):
        spikes[spike] = residual_of(spikes[spike], centre, spacing)

    shift = max((octaves >> 8) - 8, 0)
    unit = 64 * spacing << shift
    start = 64 * (centre - (1 << shift >> 1) * spacing) - 32 * spacing
    curve = (mean - start) * BIN // unit, spread * BIN // unit, shift
    residual = residual_of(band.source[at], centre, spacing)
    residual, slope = code_residual(
        words, coder_state, tile.mixture, own.contexts, spikes, own.scratch, curve, residual
    )
    coder_state[CHECKSUM] = mix(coder_state[CHECKSUM], residual)
    tile.decoded[number, at] = sample = min(max(centre + residual * spacing, 0), SAMPLE_LIMIT)

    tile.image[number, at] = sample = _likeliest(sample, mean, spread, spacing)
    noise = spread + 16 * spacing
    hits = 0
    for spike in range(SPIKES):
        hits |= (spikes[spike] == residual) << spike
    miss = clip(64 * sample - mean, min(2 * noise, INPUT_LIMIT))
    factor = (1 << 38) // noise
    tile.errors[number % 3, at] = abs(64 * sample - mean)
    tile.misses[number % 2, at] = miss
    tile.hits[number % 2, at] = hits
    learn_spread(tile.spread, own.features, slope)
    learn_correction(band.corrections, own.corrections, miss, factor >> 4)
    inputs[-1] = 2 * sample - nearest
    for n in range(len(inputs)):
        fit.rows[x % BLOCK, n] = clip((inputs[n] * factor + (1 << 28)) >> 29, ROW_LIMIT)


@kernel
def _code_rows(
    words: np.ndarray,
    coder_state: np.ndarray,
    tile: _Tile,
    band: _Band,
    fit: Regression,
    own: _Sample,
    rows: tuple[int, int],
) -> None:
    words, coder_state, tile, band, fit, own = borrowed((words, coder_state, tile, band, fit, own))
    number = band.number
    width = band.copies.shape[2]
    for y in range(rows[0], rows[1]):
        block = -1
        for x in range(width):
            at = y * width + x
            origin = _origin_of(band, y, x, at, own.places)
            if origin >= 0:
                tile.decoded[number, at] = tile.decoded[number, origin]
                tile.image[number, at] = tile.image[number, origin]
                tile.errors[number % 3, at] = tile.errors[number % 3, origin]
                tile.misses[number % 2, at] = tile.misses[number % 2, origin]
                tile.hits[number % 2, at] = tile.hits[number % 2, origin]
                continue
            if block != x // BLOCK:
                if block < 0:
                    begin_row(fit)
                else:
                    end_block(fit, block)
                block = x // BLOCK
                begin_block(fit, block, 4 if band.is_wide else 1)
            find_places(band.hop, at, own.places)
            _code_sample(words, coder_state, tile, band, fit, own, x)
        if block >= 0:
            end_block(fit, block)


def _new_tile(stream: Stream, live: np.ndarray, spacings: list[int], source: np.ndarray | None) -> _Tile:
    """Each band starts filled with its first live sample."""
    bands = len(live)
    samples = live[0].size
    steps = None
    if source is not None:
        steps = np.diff(source.reshape(bands, -1)[range(bands), live.reshape(bands, -1).argmax(1)], prepend=0)
    firsts = AdaptiveIntCoder().many(stream, bands, steps).cumsum().clip(0, SAMPLE_LIMIT)
    image = np.repeat(firsts.astype(np.int32)[:, None], samples, axis=1)
    return _Tile(
        decoded=image.copy() if max(spacings) > 1 else image,
        image=image,
        errors=np.full((3, samples), 64 * spacings[0], np.int64),
        misses=np.zeros((2, samples), np.int32),
        hits=np.zeros((2, samples), np.uint8),
        spread=new_spread(),
        mixture=new_mixture(),
    )


def _new_sample(regressors: int) -> _Sample:
    return _Sample(
        places=np.zeros(len(ROUTES), np.uint32),
        inputs=np.zeros(regressors + 1, np.int64),
        corrections=np.zeros(CORRECTIONS, np.int64),
        features=np.zeros(FEATURES, np.int64),
        spikes=np.zeros(SPIKES, np.int64),
        contexts=np.zeros(PARTS, np.int64),
        scratch=np.zeros((3, PARTS), np.int64),
    )


def code_scanlines(
    stream: Stream,
    live: np.ndarray,
    copies: list[np.ndarray],
    spacings: list[int],
    wide: bool,
    source: np.ndarray | None,
) -> np.ndarray:
    """Write `source` (bands, height, width), or read. Returns the decoded image. `wide` takes more regressors."""
    tile = _new_tile(stream, live, spacings, source)
    _, height, width = live.shape
    weights = np.zeros(0, np.int64)
    for number, spacing in enumerate(spacings):
        if number == 1:  # the spikes of later bands are others
            tile.mixture.counts[CURVES:] = 0
        if number == 0 or not np.array_equal(copies[number], copies[number - 1]):
            hop = hops(copies[number])
        regressors = linear_regressors(number, wide)
        corrections = np.zeros(CORRECTIONS, np.int64)
        corrections[0] = 1 << 19
        count = len(regressors) + GUIDED * wide
        weights = weights if len(weights) == count else np.zeros(count, np.int64)
        wanted = np.zeros(height * width, np.int32) if source is None else source[number].astype(np.int32).ravel()
        band = _Band(
            number=number,
            spacing=spacing,
            is_wide=wide,
            source=wanted,
            live=live[number].flatten(),
            copies=copies[number],
            hop=hop,
            regressors=regressors,
            corrections=corrections,
        )
        fit = new_regression(weights, width)
        sample = _new_sample(count)
        for top in range(0, height, ROWS_TOGETHER):
            stream.reserve(ROWS_TOGETHER * width * (1 + ESCAPE_BITS))
            rows = top, min(top + ROWS_TOGETHER, height)
            _code_rows(stream.words, stream.coder_state, tile, band, fit, sample, rows)
    return tile.decoded.reshape(live.shape)

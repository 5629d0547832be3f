"""Codes a tile of integers band by band and row by row (docs/format-scanline.md).

It is slower than the predictive codec and has no coarse levels. In return it fits itself to each neighbourhood, and
finds exact rules such as those that JPEG's colour transform, resampling and drawing leave behind.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...entropy.adaptive import AdaptiveIntCoder
from ...entropy.ans import CHECKSUM, Stream, mix
from ...jit import borrowed, inline, kernel, signed, unsigned
from ..predictive.regressors import SAMPLE_LIMIT
from .mixture import BIN, CURVES, ESCAPE_BITS, PARTS, SPIKES, Mixture, code_residual, exp2, log2, new_mixture
from .neighbours import (
    NORTH,
    NORTH_2,
    NORTH_EAST,
    NORTH_WEST,
    ROUTES,
    WEST,
    WEST_2,
    find_places,
    hops,
    regressors,
)
from .regression import BLOCK, ROW_LIMIT, Regression, begin_block, begin_row, end_block, new_regression
from .spread import FEATURES, learn_spread, log_spread, new_spread

ROWS_TOGETHER = 8


class _Tile(NamedTuple):
    """Images are flat."""

    image: np.ndarray  # int32 (bands, samples), as decoded so far
    errors: np.ndarray  # a ring of three bands: the magnitudes of the prediction's errors, in 1/64
    hits: np.ndarray  # a ring of two bands: a bit for each spike that was right
    spread: np.ndarray
    mixture: Mixture


class _Band(NamedTuple):
    number: int
    spacing: int
    sweeps: int
    source: np.ndarray  # flat; zeros for a reader
    live: np.ndarray  # flat
    copies: np.ndarray  # bool (2, height, width): of the sample on the left, and of that above
    hop: np.ndarray
    regressors: np.ndarray
    blend: np.ndarray  # one number: how far the block's prediction counts against the band's, in 1/2²⁰


@inline
def _origin_of(band: _Band, y: int, x: int, at: int, places: np.ndarray) -> int:
    """Where a sample that is not coded takes its value from; −1 if it is coded."""
    if not band.live[at]:
        find_places(band.hop, at, places)
        return signed(
            places[NORTH_EAST if band.live[places[NORTH_EAST]] else NORTH if band.live[places[NORTH]] else WEST]
        )
    return at - 1 if band.copies[0, y, x] else at - band.copies.shape[2] if band.copies[1, y, x] else -1


@kernel
def _likely_values(image: np.ndarray, band: int, places: np.ndarray, centre: int, values: np.ndarray) -> None:
    """The prediction, and what repeating a neighbour, a neighbour's colour, or a slope would give."""
    own = image[band]
    west, north, corner = np.int64(own[places[WEST]]), np.int64(own[places[NORTH]]), np.int64(own[places[NORTH_WEST]])
    values[0], values[4], values[5] = centre, west, north
    if band:
        last = image[band - 1]
        here = last[places[0]]
        west, north = west + here - last[places[WEST]], north + here - last[places[NORTH]]
        corner += here - last[places[NORTH_WEST]]
    else:
        values[4], values[5] = 2 * west - own[places[WEST_2]], 2 * north - own[places[NORTH_2]]
    values[1], values[2], values[3] = west, north, west + north - corner


@kernel
def _code_rows(
    tape: np.ndarray, registers: np.ndarray, tile: _Tile, band: _Band, fit: Regression, top: int, bottom: int
) -> None:
    tape, registers, tile, band, fit = borrowed((tape, registers, tile, band, fit))
    image, number, spacing, width = tile.image, band.number, band.spacing, band.copies.shape[2]
    own, errors, hits, last_hits = (
        image[number],
        tile.errors[number % 3],
        tile.hits[number % 2],
        tile.hits[1 - number % 2],
    )
    pairs, count, band_weights, rows = band.regressors, len(band.regressors), fit.band_weights, fit.rows
    places, inputs, features = (
        np.empty(len(ROUTES), np.uint32),
        np.empty(count + 1, np.int64),
        np.zeros(FEATURES, np.int64),
    )
    spikes, contexts, scratch = np.empty(SPIKES, np.int64), np.empty(PARTS, np.int64), np.empty((3, PARTS), np.int64)
    for y in range(top, bottom):
        block = -1
        for x in range(width):
            at = y * width + x
            origin = _origin_of(band, y, x, at, places)
            if origin >= 0:
                own[at], errors[at], hits[at] = own[origin], errors[origin], hits[origin]
                continue
            if block != x // BLOCK:
                if block < 0:
                    begin_row(fit)
                else:
                    end_block(fit, block)
                block = x // BLOCK
                begin_block(fit, block, band.sweeps)

            find_places(band.hop, at, places)
            local, overall = 0, 0
            for n in range(count):
                plane, neighbour = unsigned(pairs[n, 0]), unsigned(pairs[n, 1])
                parent = unsigned(ROUTES[neighbour, 0])
                one, other = (places[parent], places[parent]) if neighbour > NORTH else (places[WEST], places[NORTH])
                inputs[n] = 2 * np.int64(image[plane, places[neighbour]]) - image[plane, one] - image[plane, other]
                local += inputs[n] * fit.weights[block + 1, n]
                overall += inputs[n] * band_weights[n]
            nearest, gap = (
                np.int64(own[places[WEST]]) + own[places[NORTH]],
                min(max((local - overall) >> 11, -1 << 28), 1 << 28),
            )
            mean = min(max(32 * nearest + (overall >> 11) + (gap * band.blend[0] >> 20), 0), 64 * SAMPLE_LIMIT)
            doubts = abs(gap), abs(mean - 32 * nearest)
            log = log_spread(tile.spread, features, own, tile.errors, places, number, spacing, doubts)
            spread, centre, octaves = exp2(log), (mean + 32) >> 6, log - log2(spacing)

            _likely_values(image, number, places, centre, spikes)
            level = min(max((octaves - 3 * 256) >> 7, 0), 15)
            contexts[:CURVES] = level
            for spike in range(SPIKES):
                record, distance = (last_hits[at] >> spike) & 1, abs(64 * spikes[spike] - mean)
                for neighbour in range(WEST, NORTH_EAST + 1):
                    record = 2 * record + ((hits[places[neighbour]] >> spike) & 1)
                remoteness = signed(distance >= 40) + signed(distance >= 2 * spread + 64)
                contexts[CURVES + spike] = record + 32 * min(level >> 1, 3) + 128 * remoteness
                spikes[spike] = _residual(spikes[spike], centre, spacing)
            shift = max((octaves >> 8) - 8, 0)
            unit, start = 64 * spacing << shift, 64 * (centre - (1 << shift >> 1) * spacing) - 32 * spacing
            curve = (mean - start) * BIN // unit, spread * BIN // unit, shift
            residual = _residual(band.source[at], centre, spacing)
            residual, slope = code_residual(tape, registers, tile.mixture, contexts, spikes, scratch, curve, residual)
            registers[CHECKSUM] = mix(registers[CHECKSUM], residual)

            sample = min(max(centre + residual * spacing, 0), SAMPLE_LIMIT)
            error, right = 64 * sample - mean, 0
            for spike in range(SPIKES):
                right |= (spikes[spike] == residual) << spike
            own[at], errors[at], hits[at] = sample, abs(error), right
            learn_spread(tile.spread, features, slope)
            noise = spread + 16 * spacing
            factor = (1 << 38) // noise
            agreement = min(max(error * (factor >> 4) >> 24, -4096), 4096) * min(max(gap * factor >> 28, -4096), 4096)
            band.blend[0] = min(max(band.blend[0] + (agreement >> 8), 0), 5 << 18)
            inputs[count] = 2 * sample - nearest
            for n in range(count + 1):
                rows[x % BLOCK, n] = min(max((inputs[n] * factor + (1 << 28)) >> 29, -ROW_LIMIT), ROW_LIMIT)
        if block >= 0:
            end_block(fit, block)


@inline
def _residual(sample: int, centre: int, spacing: int) -> int:
    return sample - centre if spacing == 1 else (sample - centre + spacing // 2) // spacing


def code_scanlines(
    stream: Stream,
    live: np.ndarray,
    copies: list[np.ndarray],
    spacings: list[int],
    wide: bool,
    source: np.ndarray | None,
) -> np.ndarray:
    """Write `source` (bands, height, width), or read. Returns the decoded image. `wide` takes more regressors."""
    (bands, height, width), samples = live.shape, live[0].size
    firsts = None if source is None else source.reshape(bands, -1)[range(bands), live.reshape(bands, -1).argmax(1)]
    firsts = AdaptiveIntCoder().many(stream, bands, None if firsts is None else np.diff(firsts, prepend=0)).cumsum()
    image = np.repeat(firsts.clip(0, SAMPLE_LIMIT).astype(np.int32)[:, None], samples, axis=1)
    errors, weights, hop = np.full((3, samples), 64 * spacings[0], np.int64), np.zeros(0, np.int64), np.empty(0)
    tile = _Tile(image, errors, np.zeros((2, samples), np.uint8), new_spread(), new_mixture())
    for number, spacing in enumerate(spacings):
        if number == 1:  # the spikes of later bands are others
            tile.mixture.counts[CURVES:] = 0
        if number == 0 or not np.array_equal(copies[number], copies[number - 1]):
            hop = hops(copies[number])
        pairs = regressors(number, wide)
        weights = weights if len(weights) == len(pairs) else np.zeros(len(pairs), np.int64)
        wanted = np.zeros(samples, np.int32) if source is None else source[number].astype(np.int32).ravel()
        band = _Band(
            number,
            spacing,
            1 + 2 * wide,
            wanted,
            live[number].flatten(),
            copies[number],
            hop,
            pairs,
            np.array([1 << 19], np.int64),
        )
        fit = new_regression(weights, width)
        for top in range(0, height, ROWS_TOGETHER):
            stream.reserve(ROWS_TOGETHER * width * (1 + ESCAPE_BITS))
            _code_rows(stream.tape, stream.registers, tile, band, fit, top, min(top + ROWS_TOGETHER, height))
    return image.reshape(live.shape)

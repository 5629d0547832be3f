"""The state of a predicted encoder, with the stretch of plain data that it works on. Positions index `data`."""

from __future__ import annotations

import numpy as np

from ...jit import kernel
from .huffman import LIBDEFLATE_STYLE, ZLIB_STYLE
from .models import (
    LIBDEFLATE,
    MEMORY_LEVELS,
    MEMORY_STEP,
    OPTIMAL,
    PRESET_TABLE,
    WINDOW_SIZES,
    WINDOW_STEP,
    ZLIB,
    ZLIB_NG,
    Preset,
)
from .records import Record, record_type
from .symbols import HEADER_BYTES, MAX_DISTANCE, MAX_LENGTH, NO_TOKEN, SPAN_BYTES, SPAN_TOKENS, SYMBOLS

LOOKAHEAD = 4096  # no prediction depends on data that is further than this beyond its span
RING = 1 << 16  # the positions whose links are kept
PLAN_BYTES = 3 << 17  # the most that is parsed optimally at once
PLAN_MATCHES = 1 << 21  # once a plan has so many, further positions get none
OBSERVATIONS = 10
_HISTORY = 2 * MAX_DISTANCE
NOWHERE = -2 * MAX_DISTANCE
CAPACITY = _HISTORY + RING + 2 * (SPAN_BYTES + LOOKAHEAD)
STREAM_FIELDS = ("position", "filled", "is_complete", "last_size", "is_in_block")  # which `set_model` keeps

PREDICTOR = record_type(
    " ".join(Preset._fields)
    + " hash_bits short_hash_bits"  # the latter is 0 without chains for matches of three bytes
    + " width"  # the bytes that must be left for a position to have matches
    + " reach"  # the greatest distance
    + " quota"  # the tokens of a block
    + " position filled is_complete"  # of the next span; of the data's end; whether the stream's data ends there
    + " end"  # of the data that this span sees
    + " inserted"  # the first position without links
    + " planted"  # the first position that is not in the trees
    + " held held_position"  # a token that was found ahead
    + " min_length next_review"
    + " plan_start plan_end plan_min_length was_literal"
    + " style last_size is_in_block",
    data=(np.uint8, CAPACITY + 512),
    heads=(np.int32, (2, 1 << 16)),  # the last position of each hash: in the main chains, and in the short ones
    links=(np.uint16, (2, RING)),  # the distance to the position before in the chain
    roots=(np.int32, 1 << 16),
    children=(np.int32, 2 * MAX_DISTANCE),
    buckets=(np.int32, (1 << 16, 2)),  # the last two positions of each hash of three bytes
    header=(np.uint8, HEADER_BYTES),
    is_used=(np.uint8, 256),
    observations=(np.int64, (2, OBSERVATIONS)),  # of this plan and of the last
    kept_counts=(np.int64, SYMBOLS),
    match_counts=(np.int64, 259),
    costs=(np.int64, (2, SYMBOLS)),  # in sixteenths of a bit: the current ones, and those of the best pass
    first_match=(np.int32, PLAN_BYTES + 1),
    matches=(np.int32, PLAN_MATCHES + 2 * MAX_LENGTH),
    costs_to_end=(np.int32, PLAN_BYTES + 1),
    plan=(np.int32, PLAN_BYTES),
)


@kernel
def set_model(predictor: Record, model: int) -> None:
    """Predict another encoder from `position` on, forgetting all about the last one."""
    memory = model % WINDOW_STEP // MEMORY_STEP
    window = model // WINDOW_STEP
    if model % MEMORY_STEP >= len(PRESET_TABLE) or memory >= MEMORY_LEVELS or window >= WINDOW_SIZES:
        raise ValueError("the hints name an unknown Deflate encoder")
    preset = PRESET_TABLE[model % MEMORY_STEP]
    predictor.family = preset.family
    predictor.parser = preset.parser
    predictor.depth = preset.depth
    predictor.nice = preset.nice
    predictor.lazy = preset.lazy
    predictor.good = preset.good
    predictor.shortest = preset.shortest
    predictor.far = preset.far
    predictor.indexed = preset.indexed
    predictor.passes = preset.passes
    predictor.gain = preset.gain

    memory_level = (memory + 7) % MEMORY_LEVELS + 1
    predictor.quota = (64 << memory_level) - 1
    predictor.reach = (MAX_DISTANCE >> window) - 263
    predictor.style = ZLIB_STYLE
    predictor.hash_bits = memory_level + 7 if preset.family == ZLIB else 16
    predictor.short_hash_bits = 0
    predictor.width = 4 if preset.family == ZLIB_NG else 3
    if preset.family == LIBDEFLATE:
        predictor.reach = MAX_DISTANCE - 1
        predictor.style = LIBDEFLATE_STYLE
        predictor.width = 5
        if memory == 0 or preset.parser == OPTIMAL:
            predictor.quota = SPAN_TOKENS
        if preset.shortest:
            predictor.hash_bits = 15
        else:
            predictor.short_hash_bits = 15

    for index in range(1 << predictor.hash_bits):
        predictor.heads[0, index] = NOWHERE
    for index in range(1 << predictor.short_hash_bits):
        predictor.heads[1, index] = NOWHERE
    if preset.parser == OPTIMAL:
        for index in range(1 << 16):
            predictor.roots[index] = NOWHERE
            predictor.buckets[index, 0] = NOWHERE
            predictor.buckets[index, 1] = NOWHERE
    for index in range(OBSERVATIONS):
        predictor.observations[1, index] = 0
    predictor.inserted = max(predictor.position - MAX_DISTANCE, 0)
    predictor.planted = predictor.inserted
    predictor.held = NO_TOKEN
    predictor.plan_min_length = 0
    predictor.was_literal = False


def start_stream(predictor: Record) -> None:
    """Empty the data. A model must be set before the first span."""
    for field in STREAM_FIELDS:
        predictor[field] = 0


def slide(predictor: Record) -> None:
    """Make room by dropping data that no match can reach. Links keep their places in the ring."""
    shift = (int(predictor["position"]) - _HISTORY) // RING * RING
    if shift <= 0:
        return
    data = memoryview(predictor["data"])
    filled = int(predictor["filled"])
    data[: filled - shift] = data[shift:filled]
    for field in ("heads", "roots", "children", "buckets") if predictor["parser"] == OPTIMAL else ("heads",):
        np.maximum(predictor[field] - shift, NOWHERE, out=predictor[field])
    for field in ("position", "filled", "inserted", "planted", "held_position"):
        predictor[field] -= shift

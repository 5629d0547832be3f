"""Vector code for the context network and the trellis, as portable LLVM IR. Numba's own loops are far slower.

The network's intrinsics take an `address` for each array: of int64 for `offsets` and `starts`, else of int32. Rows of
features and activations are CHUNK long, and hold two int16 in each lane.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features

from ..jit import intrinsic
from .constants import ACTIVATION_LIMIT, GATE_LIMIT, PREDICTOR_LIMIT

OUTPUTS = 4  # of a layer, that are computed together
CHUNK = 128  # positions evaluated together; their activations stay in the first-level cache
_FEATURES = getattr(config, "CPU_FEATURES", None)  # those that numba is told to compile for
LANES = 16 if "+avx512bw" in (get_host_cpu_features() if _FEATURES is None else _FEATURES) else 8
BLOCK = LANES * LANES // 4  # positions for which OUTPUTS sums fit into the registers
LINE = 16  # int32 in a cache line
LOG_OFFSET = 16 * 131  # the leading bits of float32(16), which `log_pair` leaves in

# Of states 0 to 3, then of 4 to 7: the states from which an even symbol leads there, and an odd one.
_PREDECESSORS = (([0, 2, 4, 6], [4, 6, 0, 2]), ([3, 1, 7, 5], [7, 5, 3, 1]))
_BYTE, _SHORT, _INT, _LONG = map(ir.IntType, (8, 16, 32, 64))
_VECTOR = ir.VectorType(_INT, LANES)
_BLOCK_LANES = range(0, BLOCK, LANES)


def _constant(value: int) -> Any:
    return ir.Constant(_VECTOR, [value] * LANES)


def _shuffle(builder: Any, left: Any, right: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes))


def splat(builder: Any, scalar: Any, lanes: int = LANES) -> Any:
    """A vector with `scalar` in every lane."""
    single = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, lanes), None), scalar, _INT(0))
    return _shuffle(builder, single, single, [0] * lanes)


def _at(builder: Any, data: Any, index: Any, scale: int = 1) -> Any:
    """The address of data[index × scale]."""
    return builder.gep(data, [_LONG(index * scale) if isinstance(index, int) else builder.mul(index, _LONG(scale))])


def _load(builder: Any, data: Any, index: int) -> Any:
    return builder.load(builder.bitcast(_at(builder, data, index), _VECTOR.as_pointer()), align=4)


def _store(builder: Any, vector: Any, data: Any, index: int) -> None:
    builder.store(vector, builder.bitcast(_at(builder, data, index), _VECTOR.as_pointer()), align=4)


def _at_most(builder: Any, vector: Any, high: int) -> Any:
    return builder.select(builder.icmp_signed(">", vector, _constant(high)), _constant(high), vector)


def _clamp(builder: Any, vector: Any, low: int, high: int) -> Any:
    vector = builder.select(builder.icmp_signed("<", vector, _constant(low)), _constant(low), vector)
    return _at_most(builder, vector, high)


def pair_products(builder: Any, left: Any, right: Any) -> Any:
    """Each lane holds two int16. Multiply them in pairs and add: one instruction on x86."""
    narrow = ir.VectorType(_SHORT, 2 * LANES)
    wide = ir.VectorType(_INT, 2 * LANES)
    product = builder.mul(*(builder.sext(builder.bitcast(side, narrow), wide) for side in (left, right)))
    return builder.add(*(_shuffle(builder, product, product, list(range(first, 2 * LANES, 2))) for first in (0, 1)))


def _activations(builder: Any, first: Any, second: Any) -> Any:
    """The activations of two sums, packed into one lane. Leaving out the lowest byte divides by 256."""
    first, second = (_clamp(builder, total, 0, ACTIVATION_LIMIT << 8) for total in (first, second))
    first, second = (builder.bitcast(total, ir.VectorType(_BYTE, 4 * LANES)) for total in (first, second))
    places = [4 * (lane + side) + byte for lane in range(LANES) for side in (0, LANES) for byte in (1, 2)]
    return builder.bitcast(_shuffle(builder, first, second, places), _VECTOR)


def _procedure(emit: Callable[..., None]) -> Callable[..., None]:
    """The code generator of an intrinsic without a result."""
    return lambda context, builder, signature, arguments: emit(builder, *arguments)


def _dense(builder: Any, weights: Any, pairs: Any, source: Any) -> list[list[Any]]:
    """The sums of OUTPUTS outputs, in 1/256, for each vector of a block.

    `weights` holds their biases, then for each pair of inputs their packed weights. `source` has a row for each pair.
    """
    biases = [splat(builder, builder.load(_at(builder, weights, output))) for output in range(OUTPUTS)]
    sums = [[cgutils.alloca_once_value(builder, bias) for _ in _BLOCK_LANES] for bias in biases]
    with cgutils.for_range(builder, pairs) as loop:
        inputs = [_load(builder, _at(builder, source, loop.index, CHUNK), lane) for lane in _BLOCK_LANES]
        own = _at(builder, weights, loop.index, OUTPUTS)
        for output, totals in enumerate(sums):
            weight = splat(builder, builder.load(_at(builder, own, OUTPUTS + output)))
            for total, values in zip(totals, inputs):
                builder.store(builder.add(builder.load(total), pair_products(builder, values, weight)), total)
    return [[builder.load(total) for total in totals] for totals in sums]


def _tap_sums(builder: Any, cells: Any, offsets: Any, span: Any, lanes: range, magnitudes: bool) -> list[Any]:
    """For each vector: the sum of cells[offsets[t] + i], over t from span[0] to span[1]. Magnitudes start from 16."""
    first, last = (builder.load(_at(builder, span, end)) for end in (0, 1))
    sums = [cgutils.alloca_once_value(builder, _constant(16 * magnitudes)) for _ in lanes]
    with cgutils.for_range(builder, last, start=first) as loop:
        tap = _at(builder, cells, builder.load(_at(builder, offsets, loop.index)))
        for lane, total in zip(lanes, sums):
            value = _load(builder, tap, lane)
            if magnitudes:
                value = builder.select(builder.icmp_signed("<", value, _constant(0)), builder.neg(value), value)
            builder.store(builder.add(builder.load(total), value), total)
    return [builder.load(total) for total in sums]


@intrinsic
def address(typing: Any, array: Any, index: Any) -> Any:
    """Of array.flat[index], for a contiguous array.

    Numba frees an array after its last mention. So take the address of a kernel's own array in the loop that uses it.
    """
    if array.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])

    return types.CPointer(array.dtype)(array, types.int64), generate


@intrinsic
def log_pair(typing: Any, cells: Any, offsets: Any, starts: Any, target: Any) -> Any:
    """A row of the two features whose taps are at `starts`, plus LOG_OFFSET. See `network._log`."""

    def emit(builder: Any, cells: Any, offsets: Any, starts: Any, target: Any) -> None:
        def leading_bits(total: Any) -> Any:
            as_float = builder.sitofp(_at_most(builder, total, (1 << 24) - 1), ir.VectorType(ir.FloatType(), LANES))
            return builder.lshr(builder.bitcast(as_float, _VECTOR), _constant(19))

        for lanes in (range(first, first + 2 * BLOCK, LANES) for first in range(0, CHUNK, 2 * BLOCK)):
            both = [_tap_sums(builder, cells, offsets, _at(builder, starts, side), lanes, True) for side in (0, 1)]
            for lane, low, high in zip(lanes, *both):
                packed = builder.or_(leading_bits(low), builder.shl(leading_bits(high), _constant(16)))
                _store(builder, packed, target, lane)

    return types.void(cells, offsets, starts, target), _procedure(emit)


@intrinsic
def hidden_block(typing: Any, weights: Any, pairs: Any, source: Any, target: Any) -> Any:
    """OUTPUTS activations at BLOCK positions. See `_dense`."""

    def emit(builder: Any, weights: Any, pairs: Any, source: Any, target: Any) -> None:
        sums = _dense(builder, weights, pairs, source)
        for row in range(OUTPUTS // 2):
            for lane, low, high in zip(_BLOCK_LANES, sums[2 * row], sums[2 * row + 1]):
                _store(builder, _activations(builder, low, high), target, row * CHUNK + lane)

    return types.void(weights, types.int64, source, target), _procedure(emit)


def _output_block(is_first: bool) -> Any:
    def emit(
        builder: Any, weights: Any, pairs: Any, source: Any, cells: Any, offsets: Any, starts: Any, target: Any
    ) -> None:
        outputs = _dense(builder, weights, pairs, source)
        totals = [_constant(128) if is_first else _load(builder, target, lane) for lane in _BLOCK_LANES]
        for output, sums in enumerate(outputs):
            if is_first and output < 2:
                for lane, total in zip(_BLOCK_LANES, sums):
                    _store(builder, total, target, (1 + output) * CHUNK + lane)
                continue
            predictors = _tap_sums(builder, cells, offsets, _at(builder, starts, output), _BLOCK_LANES, False)
            for vector, (total, predictor) in enumerate(zip(sums, predictors)):
                gate = _clamp(builder, builder.ashr(total, _constant(8)), -GATE_LIMIT, GATE_LIMIT)
                product = builder.mul(gate, _clamp(builder, predictor, -PREDICTOR_LIMIT, PREDICTOR_LIMIT))
                totals[vector] = builder.add(totals[vector], product)
        for lane, total in zip(_BLOCK_LANES, totals):
            _store(builder, total, target, lane)

    @intrinsic
    def block(
        typing: Any, weights: Any, pairs: Any, source: Any, cells: Any, offsets: Any, starts: Any, target: Any
    ) -> Any:
        """OUTPUTS gates at BLOCK positions, times the predictors whose taps are at `starts`, added to `target`.

        The first two outputs of the first block are no gates, and go to the next two rows. All are in 1/256.
        """
        return types.void(weights, types.int64, source, cells, offsets, starts, target), _procedure(emit)

    return block


first_outputs = _output_block(is_first=True)
further_outputs = _output_block(is_first=False)


@intrinsic
def prefetch(typing: Any, cells: Any) -> Any:
    """Ask the processor for CHUNK cells. They need not exist."""

    def emit(builder: Any, cells: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [_BYTE.as_pointer(), _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(0, CHUNK, LINE):
            place = builder.bitcast(_at(builder, cells, line), _BYTE.as_pointer())
            builder.call(function, [place, _INT(0), _INT(2), _INT(1)])

    return types.void(cells), _procedure(emit)


@intrinsic
def copy_spaced(typing: Any, target: Any, target_step: Any, source: Any, source_step: Any, count: Any) -> Any:
    """One by one, between addresses of any one type. LLVM would gather or scatter, which is three times slower."""

    def emit(builder: Any, target: Any, target_step: Any, source: Any, source_step: Any, count: Any) -> None:
        with cgutils.for_range(builder, count) as loop:
            value = builder.load(_at(builder, source, builder.mul(loop.index, source_step)))
            place = _at(builder, target, builder.mul(loop.index, target_step))
            builder.store_atomic(value, place, "unordered", size)  # a plain store, kept scalar

    size = target.dtype.bitwidth // 8
    return types.void(target, types.int64, target, types.int64, types.int64), _procedure(emit)


@intrinsic
def high_product(typing: Any, left: Any, right: Any) -> Any:
    """The upper half of the product of two uint64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(side, wide) for side in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), _LONG)

    return types.int64(types.uint64, types.uint64), generate


@intrinsic
def trellis_steps(
    typing: Any, choices: Any, rows: Any, rests: Any, span: Any, price: Any, parities: Any, totals: Any
) -> Any:
    """The forward half of the Viterbi search over `ans.next_state`'s eight states, from span[0] to span[1].

    Position i has the `Tables.choices` at choices[0].flat[8 × rows[i]], or for a negative row at choices[1][i]. It
    lies rests[i] above their start. Bit s of parities[i] becomes the parity of the best way into state s.
    `totals` is float32 (8), updated.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def data(kind: Any, array: Any) -> Any:
            return context.make_array(kind)(context, builder, array).data

        shared, own = map(data, choices, cgutils.unpack_tuple(builder, arguments[0]))
        rows, rests, parities, totals = (data(signature.args[n], arguments[n]) for n in (1, 2, 5, 6))
        first, last = cgutils.unpack_tuple(builder, arguments[3])
        price = splat(builder, arguments[4], 4)
        # In two halves, since shuffles across more than four lanes take several times as long.
        halves = [_at(builder, builder.bitcast(totals, price.type.as_pointer()), half) for half in (0, 1)]
        running = [cgutils.alloca_once_value(builder, builder.load(half, align=4)) for half in halves]
        with cgutils.for_range(builder, last, start=first) as loop:
            row, rest = (builder.load(_at(builder, array, loop.index)) for array in (rows, rests))
            places = _at(builder, own, loop.index, 8), _at(builder, shared, builder.sext(row, _LONG), 8)
            place = builder.select(builder.icmp_signed("<", row, _INT(0)), *places)
            place = builder.bitcast(place, price.type.as_pointer())
            points, bits = (builder.load(_at(builder, place, half), align=4) for half in (0, 1))
            errors = builder.fsub(splat(builder, rest, 4), points)
            costs = builder.fadd(builder.fmul(errors, errors), builder.fmul(price, bits))
            before = [builder.load(half) for half in running]
            is_odd = []
            for half, sources in enumerate(_PREDECESSORS):
                even, odd = (
                    builder.fadd(
                        _shuffle(builder, before[0], before[1], states),
                        _shuffle(builder, costs, costs, [2 * half + parity] * 4),
                    )
                    for parity, states in enumerate(sources)
                )
                is_odd.append(builder.fcmp_ordered("<", odd, even))
                builder.store(builder.select(is_odd[-1], odd, even), running[half])
            builder.store(
                builder.bitcast(_shuffle(builder, is_odd[0], is_odd[1], list(range(8))), _BYTE),
                _at(builder, parities, loop.index),
            )
        # Only differences matter, and keeping the totals small keeps them precise.
        after = [builder.load(half) for half in running]
        for half, values in zip(halves, after):
            builder.store(builder.fsub(values, _shuffle(builder, after[0], after[0], [0] * 4)), half, align=4)

    return types.void(choices, rows, rests, types.UniTuple(types.int64, 2), types.float32, parities, totals), generate

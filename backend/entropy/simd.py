"""Vector code for the context network and the trellis, as portable LLVM IR. Numba's own loops are far slower."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from .layout import ACTIVATION_LIMIT

CHUNK = 128  # positions evaluated together; their activations stay in the first-level cache
LANES = 16 if "+avx512bw" in get_host_cpu_features() else 8
OUTPUTS = 8  # accumulators held in registers

_INT, _SHORT, _LONG = ir.IntType(32), ir.IntType(16), ir.IntType(64)
_VECTOR = ir.VectorType(_INT, LANES)


def _constant(value: int) -> Any:
    return ir.Constant(_VECTOR, [value] * LANES)


def _splat(builder: Any, scalar: Any) -> Any:
    single = builder.insert_element(ir.Constant(_VECTOR, None), scalar, _INT(0))
    return builder.shuffle_vector(single, single, _constant(0))


def _vector_at(builder: Any, data: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _clamp(builder: Any, vector: Any, low: int, high: int) -> Any:
    vector = builder.select(builder.icmp_signed("<", vector, _constant(low)), _constant(low), vector)
    return builder.select(builder.icmp_signed(">", vector, _constant(high)), _constant(high), vector)


def _pair_products(builder: Any, left: Any, right: Any) -> Any:
    """Each lane holds two int16. Multiply them in pairs and add: one instruction on x86."""
    narrow, wide = ir.VectorType(_SHORT, 2 * LANES), ir.VectorType(_INT, 2 * LANES)
    product = builder.mul(*(builder.sext(builder.bitcast(side, narrow), wide) for side in (left, right)))
    halves = (ir.Constant(_VECTOR, list(range(first, 2 * LANES, 2))) for first in (0, 1))
    return builder.add(*(builder.shuffle_vector(product, product, half) for half in halves))


def _pointers(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with each array replaced by the address of its data."""
    return [
        context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments)
    ]


def _dense(hidden: bool) -> Any:
    @intrinsic
    def block(typing: Any, weights: Any, at: Any, pairs: Any, source: Any, target: Any, row: Any, lane: Any) -> Any:
        """OUTPUTS outputs from `row` on, at LANES positions from `lane` on.

        `weights[at:]` holds their biases, then for each pair of inputs their packed weights. `source` and
        `target` are int32 (rows, CHUNK). Inputs and hidden outputs are packed two to a row.
        """

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            weights, at, pairs, source, target, row, lane = _pointers(context, builder, signature, arguments)

            def weight(index: Any, output: int) -> Any:
                return _splat(builder, builder.load(builder.gep(weights, [builder.add(index, _LONG(output))])))

            def cell(data: Any, index: Any) -> Any:
                return _vector_at(builder, data, builder.add(builder.mul(index, _LONG(CHUNK)), lane))

            sums = [cgutils.alloca_once_value(builder, weight(at, output)) for output in range(OUTPUTS)]
            with cgutils.for_range(builder, pairs) as loop:
                inputs = builder.load(cell(source, loop.index), align=4)
                index = builder.add(at, builder.mul(builder.add(loop.index, _LONG(1)), _LONG(OUTPUTS)))
                for output, total in enumerate(sums):
                    product = _pair_products(builder, inputs, weight(index, output))
                    builder.store(builder.add(builder.load(total), product), total)
            results = [builder.ashr(builder.load(total), _constant(8)) for total in sums]
            if hidden:
                results = [_clamp(builder, result, 0, ACTIVATION_LIMIT) for result in results]
                results = [builder.or_(a, builder.shl(b, _constant(16))) for a, b in zip(results[::2], results[1::2])]
                row = builder.ashr(row, _LONG(1))
            for offset, result in enumerate(results):
                builder.store(result, cell(target, builder.add(row, _LONG(offset))), align=4)

        return types.void(weights, types.int64, types.int64, source, target, types.int64, types.int64), generate

    return block


def _tap_sum(magnitudes: bool) -> Any:
    @intrinsic
    def total(typing: Any, stack: Any, at: Any, offsets: Any, first: Any, last: Any, target: Any, row: Any) -> Any:
        """target[row, i] = the sum over t in [first, last) of stack.flat[at + offsets[t] + i], for i < CHUNK."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            stack, at, offsets, first, last, target, row = _pointers(context, builder, signature, arguments)
            for group in range(0, CHUNK, OUTPUTS * LANES):
                lanes = range(group, group + OUTPUTS * LANES, LANES)
                sums = [cgutils.alloca_once_value(builder, _constant(0)) for _ in lanes]
                with cgutils.for_range(builder, last, start=first) as loop:
                    start = builder.add(at, builder.load(builder.gep(offsets, [loop.index])))
                    for lane, running in zip(lanes, sums):
                        value = builder.load(_vector_at(builder, stack, builder.add(start, _LONG(lane))), align=4)
                        if magnitudes:
                            negative = builder.icmp_signed("<", value, _constant(0))
                            value = builder.select(negative, builder.neg(value), value)
                        builder.store(builder.add(builder.load(running), value), running)
                for lane, running in zip(lanes, sums):
                    index = builder.add(builder.mul(row, _LONG(CHUNK)), _LONG(lane))
                    builder.store(builder.load(running), _vector_at(builder, target, index), align=4)

        return types.void(stack, types.int64, offsets, types.int64, types.int64, target, types.int64), generate

    return total


@intrinsic
def trellis_steps(typing: Any, costs: Any, count: Any, parities: Any, totals: Any) -> Any:
    """The forward half of the Viterbi search over `ans.next_state`'s eight states.

    `costs` is float32 (count, 4): even quantiser with even and odd parity, then the odd quantiser likewise.
    Bit s of parities[i] becomes the parity of the best way into state s. `totals` is float32 (8), updated.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        costs, count, parities, totals = _pointers(context, builder, signature, arguments)

        def pick(vector: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT, 8), lanes))

        totals = builder.bitcast(totals, ir.VectorType(ir.FloatType(), 8).as_pointer())
        costs = builder.bitcast(costs, ir.VectorType(ir.FloatType(), 4).as_pointer())
        running = cgutils.alloca_once_value(builder, builder.load(totals, align=4))
        with cgutils.for_range(builder, count) as loop:
            before, step = builder.load(running), builder.load(builder.gep(costs, [loop.index]), align=4)
            even = builder.fadd(pick(before, [0, 2, 4, 6, 3, 1, 7, 5]), pick(step, [0, 0, 0, 0, 2, 2, 2, 2]))
            odd = builder.fadd(pick(before, [4, 6, 0, 2, 7, 5, 3, 1]), pick(step, [1, 1, 1, 1, 3, 3, 3, 3]))
            better = builder.fcmp_ordered("<", odd, even)
            builder.store(builder.bitcast(better, ir.IntType(8)), builder.gep(parities, [loop.index]))
            # Only differences matter, and keeping the totals small keeps them precise.
            builder.store(builder.fsub(builder.select(better, odd, even), pick(before, [0] * 8)), running)
        builder.store(builder.load(running), totals, align=4)

    return types.void(costs, types.int64, parities, totals), generate


hidden_block, output_block = _dense(hidden=True), _dense(hidden=False)
sum_magnitudes, sum_values = _tap_sum(magnitudes=True), _tap_sum(magnitudes=False)

"""Moving rows between memory and registers. Nothing here checks bounds: the compiler of the plan does."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from edgehsi.engine.kernels.simd import FLOATS, RowsType, broadcast, call_llvm, pack, primitive, unpack
from edgehsi.engine.kernels.tile import TILE

_INDEX = ir.IntType(64)
_BYTES = ir.IntType(8).as_pointer()


def _row_pointers(builder: Any, base: Any, first_row: Any, count: int) -> list[Any]:
    rows = builder.bitcast(base, FLOATS.as_pointer())
    return [builder.gep(rows, [builder.add(first_row, _INDEX(row))]) for row in range(count)]


def _emit_load(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
    pointers = _row_pointers(builder, values[0], values[1], signature.return_type.count)
    return pack(builder, [builder.load(pointer, align=4) for pointer in pointers])


@primitive
def load(typing: Any, tile: Any, row: Any) -> Any:
    return RowsType(1)(tile, types.int64), _emit_load


@primitive
def load_rows(typing: Any, tile: Any, first_row: Any, count: Any) -> Any:
    return RowsType(count.literal_value)(tile, types.int64, count), _emit_load


@primitive
def load_at(typing: Any, weights: Any, first: Any) -> Any:
    """One row from consecutive weights."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _emit_load(context, builder, signature, [builder.gep(values[0], [values[1]]), _INDEX(0)])

    return RowsType(1)(weights, types.int64), emit


@primitive
def store(typing: Any, tile: Any, first_row: Any, rows: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = _row_pointers(builder, values[0], values[1], rows.count)
        for vector, pointer in zip(unpack(context, builder, values[2], rows, rows.count), pointers, strict=True):
            builder.store(vector, pointer, align=4)

    return types.void(tile, types.int64, rows), emit


@primitive
def spread(typing: Any, weights: Any, first: Any, count: Any) -> Any:
    """`count` consecutive weights, each filling a row."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = [builder.add(values[1], _INDEX(row)) for row in range(count.literal_value)]
        return pack(builder, [broadcast(builder, builder.load(builder.gep(values[0], [place]))) for place in places])

    return RowsType(count.literal_value)(weights, types.int64, count), emit


@primitive
def add_multiples(typing: Any, sums: Any, row: Any, weights: Any, first: Any) -> Any:
    """`fma(spread(weights, first, ...), row, sums)` a weight at a time, so that they do not all take a register."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = builder.extract_value(values[1], 0)
        results = []
        for number, total in enumerate(unpack(context, builder, values[0], sums, sums.count)):
            weight = builder.load(builder.gep(values[2], [builder.add(values[3], _INDEX(number))]))
            results.append(call_llvm(builder, "fmuladd", broadcast(builder, weight), vector, total))
        return pack(builder, results)

    return sums(sums, row, weights, types.int64), emit


@primitive
def pointer_at(typing: Any, address: Any, element: Any) -> Any:
    """A pointer to elements of a NumPy scalar type."""
    pointer = types.CPointer(element.instance_type)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(pointer))

    return pointer(types.int64, element), emit


@primitive
def offset(typing: Any, pointer: Any, elements: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return pointer(pointer, types.int64), emit


@primitive
def load_as_floats(typing: Any, address: Any, element: Any) -> Any:
    """One row from consecutive numbers of a NumPy scalar type, at any alignment."""
    number = element.instance_type

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = ir.VectorType(context.get_value_type(number), TILE)
        vector = builder.load(builder.inttoptr(values[0], stored.as_pointer()), align=1)
        if isinstance(number, types.Integer):
            vector = (builder.sitofp if number.signed else builder.uitofp)(vector, FLOATS)
        return pack(builder, [vector])

    return RowsType(1)(types.int64, element), emit


@primitive
def store_as(typing: Any, address: Any, row: Any, element: Any) -> Any:
    """One row as consecutive numbers of a NumPy scalar type, at any alignment. Integers must fit it."""
    number = element.instance_type

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        stored = ir.VectorType(context.get_value_type(number), TILE)
        vector = builder.extract_value(values[1], 0)
        vector = builder.fptosi(vector, stored) if isinstance(number, types.Integer) else vector
        builder.store(vector, builder.inttoptr(values[0], stored.as_pointer()), align=1)

    return types.void(types.int64, row, element), emit


def _prefetcher(locality: int) -> Any:
    def ask_for(typing: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            word = ir.IntType(32)
            kind = ir.FunctionType(ir.VoidType(), [_BYTES, word, word, word])
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            for_reading = word(0)
            data = word(1)
            builder.call(function, [builder.inttoptr(values[0], _BYTES), for_reading, word(locality), data])

        return types.void(types.int64), emit

    return primitive(ask_for)


# Ask for a cache line to be brought into the second level, or the first. Any address is safe.
prefetch = _prefetcher(2)
prefetch_close = _prefetcher(3)


@primitive
def call_kernel(typing: Any, address: Any, layout: Any, weights: Any, tile: Any, line: Any) -> Any:
    """Call a kernel. All five arguments are addresses."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        function = builder.inttoptr(values[0], ir.FunctionType(ir.VoidType(), [_BYTES] * 4).as_pointer())
        builder.call(function, [builder.inttoptr(value, _BYTES) for value in values[1:]])

    return types.void(*[types.int64] * 5), emit

"""Moving rows between memory and registers. Nothing here checks bounds: the compiler of the plan does.

Kernels call these without the first parameter, as in `load(tile, row)`. A `count` must be a constant.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from edgehsi.engine.kernels.simd import FLOATS, RowsType, broadcast, call_llvm, literal_intrinsic, pack, unpack
from edgehsi.engine.kernels.tile import TILE

_INDEX = ir.IntType(64)
_BYTES = ir.IntType(8).as_pointer()


def _row_pointers(builder: Any, base: Any, first_row: Any, count: int) -> list[Any]:
    rows = builder.bitcast(base, FLOATS.as_pointer())
    return [builder.gep(rows, [builder.add(first_row, _INDEX(row))]) for row in range(count)]


def _emit_load(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
    pointers = _row_pointers(builder, values[0], values[1], signature.return_type.count)
    return pack(builder, [builder.load(pointer, align=4) for pointer in pointers])


@literal_intrinsic
def load(typing: Any, tile: Any, row: Any) -> Any:
    """Load one row of the tile."""
    return RowsType(1)(tile, types.int64), _emit_load


@literal_intrinsic
def load_rows(typing: Any, tile: Any, first_row: Any, count: Any) -> Any:
    """Load `count` consecutive rows of the tile."""
    return RowsType(count.literal_value)(tile, types.int64, count), _emit_load


@literal_intrinsic
def load_at(typing: Any, weights: Any, first: Any) -> Any:
    """Load one row from the TILE weights that start at index `first`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _emit_load(context, builder, signature, [builder.gep(values[0], [values[1]]), _INDEX(0)])

    return RowsType(1)(weights, types.int64), emit


@literal_intrinsic
def store(typing: Any, tile: Any, first_row: Any, rows: Any) -> Any:
    """Store one or more rows in the tile, from `first_row` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = _row_pointers(builder, values[0], values[1], rows.count)
        for vector, pointer in zip(unpack(context, builder, values[2], rows, rows.count), pointers, strict=True):
            builder.store(vector, pointer, align=4)

    return types.void(tile, types.int64, rows), emit


@literal_intrinsic
def spread(typing: Any, weights: Any, first: Any, count: Any) -> Any:
    """Make `count` rows from the weights that start at index `first`. Each weight fills all lanes of its row."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = [builder.add(values[1], _INDEX(row)) for row in range(count.literal_value)]
        return pack(builder, [broadcast(builder, builder.load(builder.gep(values[0], [place]))) for place in places])

    return RowsType(count.literal_value)(weights, types.int64, count), emit


@literal_intrinsic
def add_multiples(typing: Any, sums: Any, row: Any, weights: Any, first: Any) -> Any:
    """Return `sums` with `weights[first + n] * row` added to its row n.

    This is `fma(spread(weights, first, ...), row, sums)` a weight at a time, so that they do not all take a register.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = builder.extract_value(values[1], 0)
        results = []
        for number, total in enumerate(unpack(context, builder, values[0], sums, sums.count)):
            weight = builder.load(builder.gep(values[2], [builder.add(values[3], _INDEX(number))]))
            results.append(call_llvm(builder, "fmuladd", broadcast(builder, weight), vector, total))
        return pack(builder, results)

    return sums(sums, row, weights, types.int64), emit


@literal_intrinsic
def pointer_at(typing: Any, address: Any, element: Any) -> Any:
    """Turn an address into a pointer to elements of a NumPy scalar type."""
    pointer = types.CPointer(element.instance_type)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(pointer))

    return pointer(types.int64, element), emit


@literal_intrinsic
def advance(typing: Any, pointer: Any, elements: Any) -> Any:
    """Return a pointer that lies this many elements further on, or back if the number is negative."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return pointer(pointer, types.int64), emit


@literal_intrinsic
def load_as_floats(typing: Any, address: Any, element: Any) -> Any:
    """Load one row from consecutive numbers of a NumPy scalar type, at any alignment."""
    number = element.instance_type

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = ir.VectorType(context.get_value_type(number), TILE)
        vector = builder.load(builder.inttoptr(values[0], stored.as_pointer()), align=1)
        if isinstance(number, types.Integer):
            to_float = builder.sitofp if number.signed else builder.uitofp
            vector = to_float(vector, FLOATS)
        return pack(builder, [vector])

    return RowsType(1)(types.int64, element), emit


@literal_intrinsic
def store_as(typing: Any, address: Any, row: Any, element: Any) -> Any:
    """Store one row as consecutive numbers of a NumPy scalar type, at any alignment. Integers must fit it."""
    number = element.instance_type

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        stored = ir.VectorType(context.get_value_type(number), TILE)
        vector = builder.extract_value(values[1], 0)
        if isinstance(number, types.Integer):
            vector = builder.fptosi(vector, stored)
        builder.store(vector, builder.inttoptr(values[0], stored.as_pointer()), align=1)

    return types.void(types.int64, row, element), emit


def _prefetcher(locality: int) -> Any:
    """Make a function that prefetches an address, with one of LLVM's levels of locality."""

    def prefetch_address(typing: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            word = ir.IntType(32)
            kind = ir.FunctionType(ir.VoidType(), [_BYTES, word, word, word])
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            for_reading = word(0)
            data = word(1)
            builder.call(function, [builder.inttoptr(values[0], _BYTES), for_reading, word(locality), data])

        return types.void(types.int64), emit

    return literal_intrinsic(prefetch_address)


# Ask for a cache line to be brought into the second level, or the first. Any address is safe.
prefetch = _prefetcher(2)
prefetch_close = _prefetcher(3)


@literal_intrinsic
def call_kernel(typing: Any, address: Any, layout: Any, weights: Any, tile: Any, kernel_context: Any) -> Any:
    """Call a kernel. All five arguments are addresses."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kernel_type = ir.FunctionType(ir.VoidType(), [_BYTES] * 4)
        function = builder.inttoptr(values[0], kernel_type.as_pointer())
        builder.call(function, [builder.inttoptr(value, _BYTES) for value in values[1:]])

    return types.void(types.int64, types.int64, types.int64, types.int64, types.int64), emit

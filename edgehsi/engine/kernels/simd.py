"""Explicit vectors for numba: `Rows` is a few rows of a tile, held in registers.

Arithmetic and comparisons work as in NumPy: a scalar or a single row is repeated to match. The IR is generic, so
LLVM splits it for whatever the processor has. Auto-vectorised loops spill their accumulators and take 3 times as long.

Kernels use the operators, and the functions from `fma` down. What comes before those builds LLVM IR at compile time.
"""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from edgehsi.engine.kernels.tile import TILE

# One row, as LLVM sees it.
FLOATS = ir.VectorType(ir.FloatType(), TILE)
INTS = ir.VectorType(ir.IntType(32), TILE)
BOOLS = ir.VectorType(ir.IntType(1), TILE)


class RowsType(types.Type):  # type: ignore[misc]
    """The numba type of `count` rows: of floats or, if `boolean`, of the masks that comparisons give."""

    def __init__(self, count: int, boolean: bool = False) -> None:
        self.count = count
        self.boolean = boolean
        super().__init__(f"{'Mask' if boolean else 'Rows'}({count})")


@register_model(RowsType)
class _RowsModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, rows: RowsType) -> None:
        super().__init__(manager, rows, ir.ArrayType(BOOLS if rows.boolean else FLOATS, rows.count))


def pack(builder: Any, vectors: Sequence[Any]) -> Any:
    """Emit the value of a `RowsType` from one vector for each row."""
    return cgutils.pack_array(builder, vectors)


def broadcast(builder: Any, scalar: Any) -> Any:
    """Emit a vector that has `scalar` in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, TILE), None)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(INTS, None))


def unpack(context: Any, builder: Any, value: Any, kind: Any, count: int) -> list[Any]:
    """Emit `count` vectors from `value`, whose numba type is `kind`. A scalar or a single row is repeated."""
    if not isinstance(kind, RowsType):
        return [broadcast(builder, context.cast(builder, value, kind, types.float32))] * count
    return [builder.extract_value(value, row % kind.count) for row in range(count)]


def call_llvm(builder: Any, name: str, *vectors: Any) -> Any:
    """Emit a call of the LLVM intrinsic `name`, such as "sqrt", on vectors of floats."""
    signature = ir.FunctionType(FLOATS, [FLOATS] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{TILE}f32")
    return builder.call(function, vectors)


def elementwise(function: Any, arity: int, emit: Callable[..., Any], boolean: bool = False) -> Any:
    """Teach numba `function` on rows. `emit(builder, *vectors)` gives the IR for one row."""

    def result(*operands: Any) -> RowsType | None:
        counts = {each.count for each in operands if isinstance(each, RowsType)}
        if not counts or len(counts - {1}) > 1:
            return None  # no operand is rows, or their numbers do not match
        return RowsType(max(counts), boolean)

    typers = {1: lambda a: result(a), 2: lambda a, b: result(a, b), 3: lambda a, b, c: result(a, b, c)}
    type_callable(function)(lambda context: typers[arity])

    def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        count = signature.return_type.count
        operands = [unpack(context, builder, *pair, count) for pair in zip(values, signature.args, strict=True)]
        return pack(builder, [emit(builder, *row) for row in zip(*operands, strict=True)])

    for operand_types in itertools.product((types.Number, RowsType), repeat=arity):
        if RowsType in operand_types:
            lower_builtin(function, *operand_types)(lower)
    return function


def operation(arity: int, emit: Callable[..., Any]) -> Any:
    """Make a new function on rows, for use inside kernels. `emit` is as for `elementwise`."""

    def only_in_kernels(*operands: Any) -> Any:
        raise TypeError("Operations on rows exist only inside kernels.")

    return elementwise(only_in_kernels, arity, emit)


def _comparison(symbol: str) -> Callable[..., Any]:
    # As in NumPy, NaN is unequal to everything and neither less nor greater.
    if symbol == "!=":
        return lambda builder, a, b: builder.fcmp_unordered(symbol, a, b)
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


for _name, _emit in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operator in (_name, f"i{_name}"):
        elementwise(getattr(operator, _operator), 2, getattr(ir.IRBuilder, _emit))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    elementwise(getattr(operator, _name), 2, _comparison(_symbol), boolean=True)
elementwise(operator.and_, 2, ir.IRBuilder.and_, boolean=True)
elementwise(operator.or_, 2, ir.IRBuilder.or_, boolean=True)
elementwise(operator.invert, 1, ir.IRBuilder.not_, boolean=True)
elementwise(operator.neg, 1, ir.IRBuilder.fneg)
elementwise(abs, 1, lambda builder, a: call_llvm(builder, "fabs", a))

fma = operation(3, lambda builder, a, b, c: call_llvm(builder, "fmuladd", a, b, c))  # a * b + c
sqrt = operation(1, lambda builder, a: call_llvm(builder, "sqrt", a))
where = operation(3, ir.IRBuilder.select)  # as np.where, without a branch
# One instruction each. They give the second operand when either is NaN.
maximum = operation(2, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = operation(2, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


def literal_intrinsic(definition: Callable[..., Any]) -> Any:
    """Declare a numba intrinsic whose constant arguments arrive as literals.

    `definition` runs at compile time. It takes numba's typing context, which callers leave out, and the *types* of the
    arguments. It returns the signature, and a function that emits the IR.
    """
    return intrinsic(prefer_literal=True)(definition)


@literal_intrinsic
def full(typing: Any, value: Any, count: Any) -> Any:
    """Repeat a scalar or one row to make `count` rows. `count` must be a constant."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return pack(builder, unpack(context, builder, values[0], value, count.literal_value))

    return RowsType(count.literal_value)(value, count), emit


@literal_intrinsic
def total(typing: Any, rows: Any) -> Any:
    """Add the rows up, in pairs, to give one row."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = unpack(context, builder, values[0], rows, rows.count)
        while len(vectors) > 1:
            vectors = [*vectors[2:], builder.fadd(*vectors[:2])]
        return pack(builder, vectors)

    return RowsType(1)(rows), emit


@literal_intrinsic
def slide(typing: Any, first: Any, second: Any) -> Any:
    """Move a window by one row: slide(rows, row) drops the first row, and slide(row, rows) drops the last."""
    count = max(first.count, second.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        joined = unpack(context, builder, values[0], first, first.count)
        joined += unpack(context, builder, values[1], second, second.count)
        return pack(builder, joined[1:] if first.count > 1 else joined[:-1])

    return RowsType(count)(first, second), emit


@literal_intrinsic
def anywhere(typing: Any, mask: Any) -> Any:
    """Tell whether a mask of one row holds for any pixel."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.extract_value(values[0], 0), ir.IntType(TILE))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), emit

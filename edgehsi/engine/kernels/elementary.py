"""Elementary functions on rows, to about the precision of float32.

Each reduces its argument to a short interval, and evaluates a polynomial there.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

from edgehsi.engine.kernels.simd import FLOATS, INTS, call_llvm, operation
from edgehsi.engine.kernels.tile import TILE

_MANTISSA_BITS = 23
_MIN_EXPONENT = -100


def _interpolate(function: Callable[[Any], Any], degree: int, low: float, high: float) -> list[float]:
    """Return a polynomial's coefficients, highest first. Chebyshev points give nearly the smallest worst error."""
    polynomial = Chebyshev.interpolate(function, degree, [low, high]).convert(kind=Polynomial)
    return list(polynomial.coef[::-1])


_EXP2 = _interpolate(np.exp2, 5, -0.5, 0.5)
_EXP2_LESS_ONE_OVER_X = _interpolate(lambda x: np.expm1(x * np.log(2)) / x, 5, -0.5, 0.5)
_LOG2_OVER_EXCESS = _interpolate(lambda x: np.log1p(x) / (x * np.log(2)), 8, 0.5**0.5 - 1, 2**0.5 - 1)
_ARCCOS_OVER_ROOT = _interpolate(lambda x: np.arccos(x) / np.sqrt(1 - x), 7, 0, 1)


def _floats(value: float) -> Any:
    return ir.Constant(FLOATS, [float(np.float32(value))] * TILE)


def _ints(value: int) -> Any:
    return ir.Constant(INTS, [value] * TILE)


def _polynomial(builder: Any, coefficients: Sequence[float], x: Any) -> Any:
    value = _floats(coefficients[0])
    for coefficient in coefficients[1:]:
        value = call_llvm(builder, "fmuladd", value, x, _floats(coefficient))
    return value


def _exp2(builder: Any, x: Any) -> Any:
    """Emit 2**x, for x up to 127. Results stop at 2**-100, well clear of the slow subnormal numbers."""
    lowest = _floats(_MIN_EXPONENT)
    x = builder.select(builder.fcmp_ordered(">", x, lowest), x, lowest)
    rounder = _floats(1.5 * 2**_MANTISSA_BITS)  # adding it leaves the nearest whole number in the low bits
    shifted = builder.fadd(x, rounder)
    fraction = builder.fsub(x, builder.fsub(shifted, rounder))
    power = _polynomial(builder, _EXP2, fraction)
    exponent = builder.shl(builder.bitcast(shifted, INTS), _ints(_MANTISSA_BITS))
    return builder.bitcast(builder.add(builder.bitcast(power, INTS), exponent), FLOATS)


def _exp2_less_one(builder: Any, x: Any) -> Any:
    """Emit 2**x - 1, for x up to 0.5. It is precise near 0, where the 1 would swamp the rest."""
    near = builder.fmul(x, _polynomial(builder, _EXP2_LESS_ONE_OVER_X, x))
    is_near = builder.fcmp_ordered(">", x, _floats(-0.5))
    far = builder.fsub(_exp2(builder, x), _floats(1))
    return builder.select(is_near, near, far)


def _log2(builder: Any, x: Any) -> Any:
    """Emit log2(x), for positive, normal x, by splitting it into 2**exponent and a mantissa near 1."""
    bits = builder.bitcast(x, INTS)
    root_half_bits = _ints(int(np.float32(0.5**0.5).view(np.int32)))
    exponent = builder.ashr(builder.sub(bits, root_half_bits), _ints(_MANTISSA_BITS))
    mantissa_bits = builder.sub(bits, builder.shl(exponent, _ints(_MANTISSA_BITS)))
    excess = builder.fsub(builder.bitcast(mantissa_bits, FLOATS), _floats(1))
    ratio = _polynomial(builder, _LOG2_OVER_EXCESS, excess)
    return call_llvm(builder, "fmuladd", ratio, excess, builder.sitofp(exponent, FLOATS))


def _arccos(builder: Any, x: Any) -> Any:
    """Emit arccos(x), in radians. Values that rounding has pushed past 1 count as 1."""
    size = call_llvm(builder, "fabs", x)
    size = builder.select(builder.fcmp_ordered(">", size, _floats(1)), _floats(1), size)
    root = call_llvm(builder, "sqrt", builder.fsub(_floats(1), size))
    angle = builder.fmul(root, _polynomial(builder, _ARCCOS_OVER_ROOT, size))
    return builder.select(builder.fcmp_ordered("<", x, _floats(0)), builder.fsub(_floats(np.pi), angle), angle)


exp2 = operation(1, _exp2)
exp2_less_one = operation(1, _exp2_less_one)
log2 = operation(1, _log2)
arccos = operation(1, _arccos)

"""The shape of a tile on this processor, and the calling convention of the kernels."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core.codegen import get_host_cpu_features

from edgehsi.core.jit import compile_callback

_features = numba.config.CPU_FEATURES if numba.config.CPU_FEATURES is not None else get_host_cpu_features()
_WIDE = "+avx512f" in _features

# The sizes keep every accumulator in a register: 32 registers of 16 floats with AVX-512, 16 of 8 with AVX2.
TILE = 32 if _WIDE else 16
"""Pixels in a tile, and so floats in a row."""
BLOCK = 8 if _WIDE else 4
"""Outputs of a matrix product that are summed at once."""
GROUP = 4 if _WIDE else 2
"""Outputs of a symmetric filter that are summed at once."""

# The first rows of a tile hold what is known of each pixel. Features follow.
FLAGS, CHOICE, SCORE, FIRST_FEATURE = range(4)

# What a kernel can learn about the line at hand.
RAW_ADDRESS, RAW_ROW_BYTES, TILE_NUMBER, FIRST_SAMPLE, TILE_ADDRESS = range(5)
# Where the next tile's input lies, and how many of its rows have been asked for. See `common.fetch_ahead`.
NEXT_RAW, NEXT_ROWS, FETCHED_ROWS, CONTEXT_SIZE = range(5, 9)

Pointer = Any
Rows = Any
Kernel = Callable[[Pointer, Pointer, Pointer, Pointer], None]
"""kernel(layout, weights, tile, context). `layout` (int64) and `weights` (float32) are its part of the plan."""

_INTS = types.CPointer(types.int64)
_FLOATS = types.CPointer(types.float32)
KERNELS: list[Kernel] = []

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])


def kernel(function: Kernel) -> Kernel:
    """Declare a kernel. It is compiled when a plan first needs it."""
    KERNELS.append(function)
    return function


def inline(function: FunctionT) -> FunctionT:
    """Declare a helper of the kernels."""
    options = {"forceinline": True, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(FunctionT, numba.njit(**options)(function))


@cache
def _compiled(function: Kernel) -> Any:
    return compile_callback(function, types.void(_INTS, _FLOATS, _FLOATS, _INTS))


def address_of(function: Kernel) -> int:
    return int(_compiled(function).address)

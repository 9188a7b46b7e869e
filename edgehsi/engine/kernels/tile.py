"""The shape of a tile on this processor, and the calling convention of the kernels.

A line is processed TILE neighbouring pixels at a time. The *tile* is the scratch memory for those pixels: rows of TILE
float32 values, with one *lane* (column) for each pixel. An operation on a row is thus a vector operation.

A plan is a list of `program.KernelCall`s, each a kernel with its own layout and weights. `walk` takes one tile through
all the calls while it is in cache, writes out its results, and goes on to the next:

                    calls of the plan              rows of the tile
                                                   +-----------------------+
                                                   | FLAGS, CHOICE, SCORE  | --> flags, labels, scores
    raw line -----> read            -- writes -->  | reflectance           |
                    normalise       -- writes -->  | normalised values     |
                    product         -- writes -->  | one row a class       | --> class scores
                    largest                        +-----------------------+
                      (sets CHOICE and SCORE)        lane 0 ... TILE - 1

Every kernel is `kernel(layout, weights, tile, context)`, with four bare pointers:

    layout   int64    This call's row numbers, sizes and switches, and the addresses of any further tables. Most start
                      (first input, inputs, first output): the input's first row and row count, and the output's row.
    weights  float32  This call's coefficients and thresholds.
    tile     float32  The rows. Lane `p` of row `r` is `tile[r * TILE + p]`; `load` and `store` move whole rows.
    context  int64    Where the walk is in the line, indexed by RAW_ADDRESS and the constants that follow it below.

All sizes come in the layout, so a kernel is compiled once and serves every model.

A kernel may assume that:

- the layout is right. Nothing checks bounds, so the lowering must check the shapes.
- its input rows are filled in all TILE lanes, however narrow the line. Other rows hold leftovers.
- BLOCK spare rows follow each region from `Program.reserve`, so it may write a last block whole.
- the tile and the context belong to its thread alone.
- division by zero gives infinity or NaN, and raises nothing.

A kernel must:

- leave its layout and weights unchanged, since threads share them, and neither allocate nor raise.
- cope with any value, NaN included, because flagged pixels are computed along with the rest.
- report a pixel that it cannot judge through `common.flag`, which keeps the first reason.
- set CHOICE and SCORE, if it is the one that decides.
- treat each lane by itself, and not use TILE_NUMBER or FIRST_SAMPLE unless `lowering.packing` lists it, because
  `packing` may have put any pixel in any lane.
- not rely on being called: the walk leaves a tile once all its pixels have a flag other than REJECTED.

To add a kernel:

1. Write it in a module of this package with `@kernel`, and its helpers with `@inline`. Say in its docstring what its
   layout and weights hold. It has to live here, because the cache on disk only notices changes in a kernel's folder.
2. Register a function for its primitive with `@lower.register` in `engine.lowering`. `Features.apply` usually does
   the rest: it reserves the output rows and starts the layout.
3. Name a step that uses it among the random recipes in `tests/engine`, which compare the engine with the reference
   implementation.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core.codegen import get_host_cpu_features

from edgehsi.core.jit import compile_callback

_cpu_features = numba.config.CPU_FEATURES if numba.config.CPU_FEATURES is not None else get_host_cpu_features()
_HAS_AVX512 = "+avx512f" in _cpu_features

# The sizes keep every accumulator in a register: 32 registers of 16 floats with AVX-512, 16 of 8 with AVX2.
TILE = 32 if _HAS_AVX512 else 16
"""Pixels in a tile, and so floats in a row."""
BLOCK = 8 if _HAS_AVX512 else 4
"""Outputs of a matrix product that are summed at once."""
GROUP = 4 if _HAS_AVX512 else 2
"""Outputs of a symmetric filter that are summed at once."""

FLOAT_BYTES = 4
ROW_BYTES = TILE * FLOAT_BYTES
CACHE_LINE_BYTES = 64

# The first rows of a tile hold each pixel's result, as floats like everything else.
FLAGS = 0  # the pixel's `Flag`, or 0 while it is valid
CHOICE = 1  # the position of its class, from 0
SCORE = 2
FIRST_FEATURE = 3  # `Program.reserve` hands out the rows from here on

# The entries of the context.
RAW_ADDRESS = 0  # the address of the raw line
RAW_ROW_BYTES = 1  # the bytes from one band of the raw line to the next
TILE_NUMBER = 2  # which tile of the line this is, from 0
FIRST_SAMPLE = 3  # the sample in lane 0
TILE_ADDRESS = 4  # the address of the tile, for using rows as another type
# Three more serve `common.fetch_ahead`.
NEXT_RAW = 5  # where the next tile's counts lie
NEXT_ROWS = 6  # how many raw rows of it may be prefetched
FETCHED_ROWS = 7  # how many have been
# Two more serve `packing`.
PACKED_ADDRESS = 8  # the address of the buffer of packed pixels
PACKED_PIXELS = 9  # how many of this line it holds
CONTEXT_SIZE = 10

Pointer = Any
"""A C pointer inside compiled code. It is indexed like an array, without any check."""
Rows = Any
"""One or a few rows of a tile, held in registers. See `simd`."""
Kernel = Callable[[Pointer, Pointer, Pointer, Pointer], None]
"""kernel(layout, weights, tile, context). `layout` (int64) and `weights` (float32) are its part of the plan."""

_INTS = types.CPointer(types.int64)
_FLOATS = types.CPointer(types.float32)
KERNELS: list[Kernel] = []
"""Every kernel of the modules that have been imported."""

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])


def kernel(function: Kernel) -> Kernel:
    """Declare a kernel. It is compiled when a plan first needs it."""
    KERNELS.append(function)
    return function


def inline(function: FunctionT) -> FunctionT:
    """Declare a helper of the kernels. It is compiled into each caller, and cannot be called from Python."""
    options = {"forceinline": True, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(FunctionT, numba.njit(**options)(function))


@cache
def _compiled(function: Kernel) -> Any:
    return compile_callback(function, types.void(_INTS, _FLOATS, _FLOATS, _INTS))


def address_of(function: Kernel) -> int:
    """Return the address of a kernel's machine code, which the first call compiles or takes from the cache."""
    return int(_compiled(function).address)

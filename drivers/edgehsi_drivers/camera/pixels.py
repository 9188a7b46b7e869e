"""Pixel formats, and the kernel that unpacks them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from edgehsi.core.jit import compile_function
from edgehsi.plugins import Array

# How pixels are packed into bytes. A and B are successive pixels, and each byte is shown from its highest bit.
_BYTES = 0  # A7..0
_WORDS = 1  # A7..0 | A15..8
_10P = 2  # A7..0 | B5..0 A9..8 | and so on, with four pixels in five bytes
_12P = 3  # A7..0 | B3..0 A11..8 | B11..4
_12PACKED = 4  # A11..4 | B3..0 A3..0 | B11..4

_VECTOR_PAIRS = 8  # how many pairs of 12-bit pixels are unpacked at once
_PREFETCH_BYTES = 4096  # a frame comes from main memory, and the processor's own prefetching stops at each page


@dataclass(frozen=True)
class PixelFormat:
    """A monochrome format in which a camera can send its pixels."""

    name: str
    code: int
    """Its number in GenICam's naming convention, PFNC."""
    depth_bits: int
    packing: int

    @property
    def saturation(self) -> int:
        """The highest count that the format can hold."""
        return (1 << self.depth_bits) - 1

    @property
    def stored_bits(self) -> int:
        """How many bits a pixel takes up in a frame, which is a field of every PFNC code."""
        return (self.code >> 16) & 0xFF

    def size_bytes(self, pixels: int) -> int:
        """Return how many bytes a row of so many pixels takes, without padding."""
        return (pixels * self.stored_bits + 7) // 8


# In order of preference, for a camera that wakes up in some other format.
FORMATS = (
    PixelFormat("Mono12p", 0x010C0047, 12, _12P),
    PixelFormat("Mono12Packed", 0x010C0006, 12, _12PACKED),
    PixelFormat("Mono12", 0x01100005, 12, _WORDS),
    PixelFormat("Mono16", 0x01100007, 16, _WORDS),
    PixelFormat("Mono14", 0x01100025, 14, _WORDS),
    PixelFormat("Mono10p", 0x010A0046, 10, _10P),
    PixelFormat("Mono10", 0x01100003, 10, _WORDS),
    PixelFormat("Mono8", 0x01080001, 8, _BYTES),
)
BY_NAME = {each.name: each for each in FORMATS}
BY_CODE = {each.code: each for each in FORMATS}


def unpacker(pixel_format: PixelFormat, padding_bytes: int) -> Callable[[Array, Array], bool]:
    """Return a function of (raw, frame) that fills the frame from the bytes in `raw`, or is False if they are too few.

    It checks no types: `raw` must be contiguous uint8, and `frame` C-contiguous (height, width) uint16.
    """
    return partial(compiled_kernel(), pixel_format.packing, pixel_format.stored_bits, padding_bytes)


@cache
def compiled_kernel() -> Any:
    """Return the compiled `_unpack`. The first call compiles or loads it, so make that before acquiring."""
    raw = types.Array(types.uint8, 1, "C", readonly=True)
    signature = types.boolean(types.intp, types.intp, types.intp, raw, types.uint16[:, ::1])
    return compile_function(_unpack, signature).get_overload(signature)


def _emit_prefetch(builder: Any, address: Any) -> None:
    """Ask for the data at an address, which may be any, to be read into the nearest cache."""
    word = ir.IntType(32)
    pointer = ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
    prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(prefetch, [builder.inttoptr(address, pointer), word(0), word(3), word(1)])


def _vector_unpacker(byte_order: tuple[int, int, int, int], shifted_bits: int, kept_bits: int) -> Any:
    """Make a function for kernels that unpacks `_VECTOR_PAIRS` pairs of 12-bit pixels, from one address to another.

    A pair's three bytes are spread over a 32-bit word in `byte_order`. The two pixels are then the `kept_bits` of that
    word, and its `shifted_bits` after a shift by four. Left to itself, the compiler takes up to three times as long.
    """
    words = ir.VectorType(ir.IntType(32), _VECTOR_PAIRS)
    packed = ir.VectorType(ir.IntType(8), 3 * _VECTOR_PAIRS)
    places = [3 * pair + byte for pair in range(_VECTOR_PAIRS) for byte in byte_order]
    shuffle = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places)

    def each(value: int) -> Any:
        return ir.Constant(words, [value] * _VECTOR_PAIRS)

    def emit(context: Any, builder: Any, signature: Any, addresses: Any) -> None:
        _emit_prefetch(builder, builder.add(addresses[0], ir.IntType(64)(_PREFETCH_BYTES)))
        loaded = builder.load(builder.inttoptr(addresses[0], packed.as_pointer()), align=1)
        spread = builder.bitcast(builder.shuffle_vector(loaded, loaded, shuffle), words)
        shifted = builder.and_(builder.lshr(spread, each(4)), each(shifted_bits))
        pixels = builder.or_(shifted, builder.and_(spread, each(kept_bits)))
        builder.store(pixels, builder.inttoptr(addresses[1], words.as_pointer()), align=1)

    return intrinsic(lambda typing, source, target: (types.void(types.int64, types.int64), emit))


_unpack_12p_vector = _vector_unpacker((0, 1, 1, 2), shifted_bits=0x0FFF_0000, kept_bits=0x0FFF)
_unpack_12packed_vector = _vector_unpacker((1, 0, 1, 2), shifted_bits=0x0FFF_0FF0, kept_bits=0x000F)


def _unpack(packing: int, stored_bits: int, padding_bytes: int, raw: Array, frame: Array) -> bool:
    """Unpack `raw` into `frame`, or return False if it is too short."""
    # Without padding, a row may end in the middle of a byte, and the next goes on from there.
    rows = frame if padding_bytes else frame.reshape((1, frame.size))
    width = rows.shape[1]
    stride = (width * stored_bits + 7) // 8 + padding_bytes
    if len(raw) < stride * len(rows) - padding_bytes:
        return False

    vector_pairs = width // 2 // _VECTOR_PAIRS * _VECTOR_PAIRS
    for number in range(len(rows)):
        row = raw[number * stride :]
        out = rows[number]
        row_at = np.int64(row.ctypes.data)
        out_at = np.int64(out.ctypes.data)
        if packing == _BYTES:
            for i in range(width):
                out[i] = row[i]
        elif packing == _WORDS:
            for i in range(width):
                out[i] = row[2 * i] | (np.uint16(row[2 * i + 1]) << 8)
        elif packing == _10P:
            for i in range(width):
                first = (5 * i) >> 2
                word = row[first] | (np.uint16(row[first + 1]) << 8)
                shift = 2 * (i & 3)
                out[i] = (word >> shift) & 0x3FF
        elif packing == _12P:
            for i in range(0, vector_pairs, _VECTOR_PAIRS):
                _unpack_12p_vector(row_at + 3 * i, out_at + 4 * i)
            for i in range(vector_pairs, width // 2):
                middle = np.uint16(row[3 * i + 1])
                out[2 * i] = row[3 * i] | ((middle & 0xF) << 8)
                out[2 * i + 1] = (middle >> 4) | (np.uint16(row[3 * i + 2]) << 4)
            if width & 1:
                tail = width // 2 * 3
                out[-1] = row[tail] | ((np.uint16(row[tail + 1]) & 0xF) << 8)
        else:  # _12PACKED
            for i in range(0, vector_pairs, _VECTOR_PAIRS):
                _unpack_12packed_vector(row_at + 3 * i, out_at + 4 * i)
            for i in range(vector_pairs, width // 2):
                middle = np.uint16(row[3 * i + 1])
                out[2 * i] = (np.uint16(row[3 * i]) << 4) | (middle & 0xF)
                out[2 * i + 1] = (np.uint16(row[3 * i + 2]) << 4) | (middle >> 4)
            if width & 1:
                tail = width // 2 * 3
                out[-1] = (np.uint16(row[tail]) << 4) | (row[tail + 1] & 0xF)
    return True

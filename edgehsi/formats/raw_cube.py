"""Pixels that lie in a file as a plain array.

They are read, not mapped: a mapped file that is cut short or unplugged kills the process.
"""

import gzip
import logging
import math
import os
import tempfile
import weakref
from dataclasses import dataclass
from io import RawIOBase
from pathlib import Path
from typing import Any, cast

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.bands import Bands
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.formats.axes import as_lines
from edgehsi.formats.blocks import BlockCube
from edgehsi.formats.sniffing import library_errors
from edgehsi.formats.text import open_binary

log = logging.getLogger(__name__)

_GZIP_SIGNATURE = b"\x1f\x8b\x08"
_GZIP_PROBE_BYTES = 1 << 16
_UNPACK_CHUNK_BYTES = 1 << 20


@dataclass(frozen=True)
class RawLayout:
    """How a cube's values are arranged in a file."""

    lines: int
    bands: int
    samples: int
    dtype: np.dtype[Any]
    """The type of the values, in the file's byte order."""
    order: str
    """The axes from slowest to fastest, such as "lbs" for BIL."""
    offset_bytes: int = 0
    """Where the first value begins."""

    @property
    def file_bytes(self) -> int:
        """The size that the file should have, including the offset."""
        return self.offset_bytes + self.lines * self.bands * self.samples * self.dtype.itemsize

    def __str__(self) -> str:
        return f"{self.lines} lines x {self.samples} samples x {self.bands} bands of {self.dtype.name}"


class RawCube(BlockCube):
    """A cube in a raw file of any interleave, which stays open until `close`.

    Where lines are the slowest axis, they are read straight from the file, and otherwise a block at a time. A gzipped
    file is first unpacked to a temporary one.
    """

    def __init__(self, path: Path, layout: RawLayout, bands: Bands) -> None:
        super().__init__(path, layout.lines, bands, layout.samples, layout.dtype)
        self._layout = layout
        self._data_path = path
        self._is_bil = layout.order == "lbs" or (layout.bands == 1 and layout.order in ("lsb", "bls"))
        self._open()

    def _open(self) -> None:
        self._stream = _open_pixels(self._data_path, self._layout)
        self._close = weakref.finalize(self, self._stream.close)

    def close(self) -> None:
        super().close()
        with self._lock:
            self._close()

    def read_into(self, start: int, out: Array) -> None:
        if not self._layout.order.startswith("l") and not self._is_bil:
            super().read_into(start, out)
            return
        self._check_range(start, out)
        with self._lock:
            if self._is_bil and out.dtype == self.dtype and out.flags.c_contiguous:
                self._fill(start * self._line_bytes, out)
                if not self._layout.dtype.isnative:
                    out.byteswap(inplace=True)
            else:
                out[...] = self._read_block(start, start + len(out))

    def _read_block(self, start: int, stop: int) -> Array:
        layout = self._layout
        shape = [{"l": stop - start, "b": layout.bands, "s": layout.samples}[axis] for axis in layout.order]
        block = np.empty(shape, layout.dtype)
        # The block is one contiguous piece of the file for each index of the axes that come before the lines.
        line_axis = layout.order.index("l")
        step_bytes = math.prod(shape[line_axis + 1 :]) * layout.dtype.itemsize
        for number, piece in enumerate(block.reshape(math.prod(shape[:line_axis]), -1)):
            self._fill((number * layout.lines + start) * step_bytes, piece)
        return as_lines(block, layout.order)

    def _fill(self, position: int, out: Array) -> None:
        """Fill the contiguous array `out` with the bytes that begin `position` bytes after the first value."""
        rest = out.reshape(-1).view(np.uint8).data
        if self._stream.closed:  # a reference is closed with its scan, and may be kept for longer
            self._open()
        try:
            self._stream.seek(self._layout.offset_bytes + position)
            while rest.nbytes:
                count = self._stream.readinto(rest)
                if not count:
                    raise InputError(
                        f"{self.path}: was cut short while it was being read: it should have "
                        f"{self._layout.file_bytes:,} bytes. Is another program writing it?"
                    )
                rest = rest[count:]
        except OSError as error:
            raise EdgehsiError(f"{self.path}: reading failed ({error.strerror}). Check its disk.") from error


def _open_pixels(path: Path, layout: RawLayout) -> RawIOBase:
    """Open the data unbuffered, unpack them if they are gzipped, and check their size against the layout."""
    stream = cast(RawIOBase, open_binary(path, buffering=0))
    try:
        size = os.fstat(stream.fileno()).st_size
        # Raw pixels can begin with gzip's signature by chance, so a file of the right size must also unpack.
        if stream.read(len(_GZIP_SIGNATURE)) == _GZIP_SIGNATURE and (size != layout.file_bytes or _is_gzip(path)):
            stream.close()
            stream = _unpack(path, layout.file_bytes)
            size = stream.tell()
        if size < layout.file_bytes:
            raise InputError(
                f"{path}: is truncated. {layout} need {layout.file_bytes:,} bytes, but it has {size:,}. "
                "Copy it again, or correct its header."
            )
    except BaseException:
        stream.close()
        raise
    if size > layout.file_bytes + len(b"\r\n"):  # some writers end even a binary file with a line end
        log.warning(
            "%s is longer than the %s that its header describes (%s bytes), and the rest is ignored. "
            "Check the header's sizes, data type and offset.",
            path,
            layout,
            f"{layout.file_bytes:,}",
        )
    return stream


def _is_gzip(path: Path) -> bool:
    """Whether the start of the file really unpacks as gzip."""
    try:
        with library_errors(path, "gzip"), gzip.open(path) as packed:
            return bool(packed.read(_GZIP_PROBE_BYTES))
    except InputError:
        return False


def _unpack(path: Path, wanted_bytes: int) -> RawIOBase:
    """Unpack a gzipped file into a temporary one, since gzip cannot seek, and return that positioned at its end.

    Unpacking stops just past `wanted_bytes`, however much is packed.
    """
    unpacked = tempfile.TemporaryFile()  # noqa: SIM115 - the cube closes it
    try:
        with gzip.open(path) as packed:
            while unpacked.tell() <= wanted_bytes:
                with library_errors(path, "gzip"):
                    piece = packed.read(_UNPACK_CHUNK_BYTES)
                if not piece:
                    break
                unpacked.write(piece)
        unpacked.flush()
    except OSError as error:
        unpacked.close()
        raise EdgehsiError(
            f"{path}: cannot be unpacked in {tempfile.gettempdir()} ({error.strerror}). Set TMPDIR to a larger disk."
        ) from error
    return cast(RawIOBase, unpacked)

"""A cube whose bands are separate TIFF files."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError, import_extra
from edgehsi.formats.blocks import BlockCube
from edgehsi.formats.options import DEFAULTS
from edgehsi.formats.sniffing import library_errors
from edgehsi.formats.text import open_binary
from edgehsi.formats.tiff import TiffCube


@dataclass(frozen=True)
class _Plane:
    """Where one band's pixels lie in a file, as a plain array of (lines, samples)."""

    path: Path
    offset_bytes: int
    dtype: np.dtype[Any]


class BandFilesCube(BlockCube):
    """A cube of stored counts, with a TIFF file for each band. `files` maps band indices, from 0, to those files.

    Bands without a file read as 0. No file stays open, as there may be more than a process can hold.
    """

    def __init__(self, path: Path, files: Mapping[int, Path], bands: Bands) -> None:
        first = TiffCube(files[min(files)], DEFAULTS)
        super().__init__(path, len(first), bands, first.shape[2], first.dtype)
        self.georeference = first.georeference
        self.files = tuple(files.values())
        self._decoded: tempfile.TemporaryDirectory[str] | None = None
        self._planes = {band: self._find_plane(file) for band, file in files.items()}

    def close(self) -> None:
        super().close()
        if self._decoded:
            self._decoded.cleanup()

    def _find_plane(self, file: Path) -> _Plane:
        """Find a band's pixels in its TIFF, or decode them to a temporary file if they are not stored as a plain array.

        Opening hundreds of files through GDAL for every block would take longer than classifying them.
        """
        tifffile = import_extra("tifffile", "files", f"Reading {file.name}")
        with library_errors(file, "TIFF"), tifffile.TiffFile(file) as tiff:
            page = tiff.pages.first
            shape = (len(self), self.shape[2])
            if page.shape != shape or page.dtype != self.dtype:
                raise InputError(
                    f"{file}: expected {shape} of {self.dtype}, like the other bands, but found {page.shape} of "
                    f"{page.dtype}. Unpack the product again."
                )
            if page.is_final:  # contiguous, and in need of no decoding
                if page.dataoffsets[0] + page.nbytes > file.stat().st_size:
                    raise _cut_short(file)
                return _Plane(file, page.dataoffsets[0], self.dtype.newbyteorder(tiff.byteorder))

        if self._decoded is None:
            self._decoded = tempfile.TemporaryDirectory(prefix="edgehsi-", ignore_cleanup_errors=True)
        plain = Path(self._decoded.name) / file.name
        with plain.open("wb") as stream:
            for _, lines in TiffCube(file, DEFAULTS).chunks():
                stream.write(lines.data)
        return _Plane(plain, 0, self.dtype)

    def _read_block(self, start: int, stop: int) -> Array:
        block = np.zeros((self.shape[1], stop - start, self.shape[2]), self.dtype)
        for band, plane in self._planes.items():
            with open_binary(plane.path) as stream:
                stream.seek(plane.offset_bytes + start * self.shape[2] * self.dtype.itemsize)
                if stream.readinto(block[band].data) < block[band].nbytes:  # type: ignore[attr-defined]
                    raise _cut_short(plane.path)
            if not plane.dtype.isnative:
                block[band].byteswap(inplace=True)
        return block.transpose(1, 0, 2)


def _cut_short(file: Path) -> InputError:
    return InputError(f"{file}: is truncated: it ends before its last line. Unpack or copy it again.")

"""A stack of lines that is read on demand."""

import hashlib
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from edgehsi.core.arrays import Array, Floats, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.capture import Capture
from edgehsi.core.fill_values import is_fill
from edgehsi.core.line import Loss
from edgehsi.core.source import SourceInfo

_CHUNK_BYTES = 4 << 20

# How `bright_value` probes a cube. One with a single sample holds separate spectra, so more lines are read.
_PROBE_LINES = 3
_PROBE_SPECTRA = 32
_PROBE_SAMPLES = 64
_BRIGHT_PERCENTILE = 95


class Cube(ABC):
    """A hyperspectral image whose lines are read only when they are asked for.

    `shape` is (lines, bands, samples), and `cube[i]` is one (bands, samples) line. A cube can be sliced, iterated over
    and given to `np.asarray`, which reads all of it. Close it, or use it in a `with` block.

    The reader of a file format derives from this class, and supplies `read_into`.
    """

    dark: "Cube | None" = None
    """The dark reference that was found with it, if any."""
    white: "Cube | None" = None
    """The white reference that was found with it, if any."""
    scan: "Cube | None" = None
    """In a reference that was found with a scan: that scan."""
    good_bands: Mask | None = None
    """False for the bands that the file marks as bad or leaves empty. None if there are none."""
    saturation: float | None = None
    """The value at which the detector clips, if that is known."""
    exposure_us: float | None = None
    capture: Capture = Capture()
    simulated: bool = False
    """Whether the file says that a simulator made it."""
    georeference: Mapping[str, str] = {}
    """ENVI header entries that place it on a map."""

    def __init__(self, path: Path, lines: int, bands: Bands, samples: int, dtype: DTypeLike) -> None:
        self.path = path
        self.bands = bands
        self.shape = (lines, bands.count, samples)
        self.dtype: np.dtype[Any] = np.dtype(dtype).newbyteorder("=")
        self.files: tuple[Path, ...] = (path,)
        """Every file that it reads, so that no output overwrites one."""

    @abstractmethod
    def read_into(self, start: int, out: Array) -> None:
        """Fill `out`, C-contiguous (n, bands, samples) of `dtype`, with the n lines from `start`."""

    def lost_as(self, line: int) -> Loss | None:
        """Tell why a line of a recording was never received, or return None if it was. A lost line reads as zeros."""
        return None

    def close(self) -> None:
        """Release open files, and those of its references. Windows cannot remove or replace a file that is open."""
        for reference in (self.dark, self.white):
            if reference is not None:
                reference.close()

    @property
    def wavelengths_nm(self) -> Floats | None:
        """The centre of each band, or None if they are unknown."""
        return self.bands.wavelengths_nm

    @property
    def usable_bands(self) -> Mask:
        """A new mask of the good bands. Unlike `good_bands`, it is never None."""
        return self.bands.usable(self.good_bands)

    def mark_bad_bands(self, good_bands: Mask | None) -> None:
        """Add the bands for which `good_bands` is False to the bad ones."""
        if good_bands is not None and not good_bands.all():
            self.good_bands = self.usable_bands & good_bands

    def source_info(self, bright_value: float | None = None) -> SourceInfo:
        """Describe it as a source that is read once and can wait. No line is read for this."""
        return SourceInfo(
            name=str(self.path),
            samples=self.shape[2],
            bands=self.bands,
            dtype=self.dtype,
            live=False,
            lines=len(self),
            saturation=self.saturation,
            exposure_us=self.exposure_us,
            georeference=self.georeference,
            simulated=self.simulated,
            max_silence_s=None,
            bright_value=bright_value,
            good_bands=self.good_bands,
        )

    def read(self, start: int, stop: int) -> Array:
        """Return the lines from `start` up to `stop`, which must exist, as a new (lines, bands, samples) array."""
        lines = np.empty((stop - start, *self.shape[1:]), self.dtype)
        if len(lines):
            self.read_into(start, lines)
        return lines

    def chunks(self, lines: range | None = None) -> Iterator[tuple[int, Array]]:
        """Yield these `lines`, or all, a few megabytes at a time, as (the number of the first line, the lines)."""
        _, bands, samples = self.shape
        lines = range(len(self)) if lines is None else lines
        step = max(1, _CHUNK_BYTES // (bands * samples * self.dtype.itemsize))
        for start in lines[::step]:
            yield start, self.read(start, min(start + step, lines.stop))

    def mean_line(self) -> Floats:
        """Read the whole cube, and return the mean of its lines as (bands, samples)."""
        total = np.zeros(self.shape[1:])
        for _, lines in self.chunks():
            total += lines.sum(axis=0, dtype=np.float64)
        return total / len(self)

    @cached_property
    def bright_value(self) -> float | None:
        """A typical bright value in the good bands, estimated from a few lines. None if those are blank."""
        samples = self.shape[2]
        lines = self.spread_lines(_PROBE_LINES if samples > 1 else _PROBE_SPECTRA)
        return bright_value(line[self.usable_bands, :: 1 + samples // _PROBE_SAMPLES] for line in lines)

    def spread_lines(self, most: int) -> Iterator[Array]:
        """Yield up to `most` lines from all over the cube, by which to judge it without reading it all."""
        count = min(len(self), most)
        for number in ((np.arange(count) + 0.5) * len(self) / max(count, 1)).astype(int):
            yield self[number]

    def fingerprint(self) -> str:
        """Return a hash of the shape and three lines, which identifies the cube under any name and in any format."""
        digest = hashlib.sha256(repr(self.shape).encode())
        for number in (0, len(self) // 2, -1):
            digest.update(self[number].astype("<f8").tobytes())
        return digest.hexdigest()[:16]

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        for _, lines in self.chunks():
            yield from lines

    def __getitem__(self, key: Any) -> Array:
        """Read lines by a number or a slice. Further indices pick bands and samples, as in NumPy."""
        first, *rest = key if isinstance(key, tuple) else (key,)
        if isinstance(first, slice):
            wanted = range(len(self))[first]
            if wanted.step == 1 or not wanted:
                lines = self.read(wanted.start, wanted.start + len(wanted))
            else:
                lines = np.stack([self[number] for number in wanted])
            return lines[:, *rest]
        number = operator.index(first)
        if not -len(self) <= number < len(self):
            raise IndexError(f"{self.path} has {len(self)} lines, so there is no line {number}")
        number %= len(self)
        line: Array = self.read(number, number + 1)[0, *rest]
        return line

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.read(0, len(self)), dtype=dtype)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Cube {self.path}: {self.shape[0]} lines, {self.shape[2]} samples, {self.bands}, {self.dtype}>"


def bright_value(arrays: Iterable[Array]) -> float | None:
    """Return a typical bright value of the brightest of these arrays, or None if they are all blank."""
    brightest = 0.0
    for array in arrays:
        values = np.abs(array[~is_fill(array)].astype(np.float64))
        values = values[np.isfinite(values) & (values > 0)]
        if len(values):
            brightest = max(brightest, float(np.percentile(values, _BRIGHT_PERCENTILE)))
    return brightest or None


class ArrayCube(Cube):
    """A cube that is already in memory, as (lines, bands, samples)."""

    def __init__(self, path: Path, values: Array, bands: Bands) -> None:
        super().__init__(path, values.shape[0], bands, values.shape[2], values.dtype)
        self._values = values

    def read_into(self, start: int, out: Array) -> None:
        out[...] = self._values[start : start + len(out)]

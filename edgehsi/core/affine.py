"""Affine maps between spectra, stored by rows so that banded ones stay small."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edgehsi.core.arrays import Floats, Indices, Mask

_ROW_CHUNK = 128


class Primitive:
    """An operation that the engine can run. `steps.primitives` has those that are not affine."""


@dataclass(frozen=True, eq=False)
class Affine(Primitive):
    """output[r] = taps[r] @ input[starts[r] : starts[r] + len(taps[r])] + offset[r]"""

    inputs: int
    starts: Indices
    taps: tuple[Floats, ...]
    offset: Floats

    @classmethod
    def from_rows(cls, inputs: int, rows: Iterable[tuple[int, Floats]], offset: Floats | float = 0.0) -> "Affine":
        """From (first input, taps) pairs. Zeros at either end of the taps are dropped."""
        starts = []
        trimmed = []
        for start, taps in rows:
            used = np.flatnonzero(taps)
            first, stop = (used[0], used[-1] + 1) if len(used) else (0, 0)
            starts.append(start + first)
            trimmed.append(np.asarray(taps[first:stop], dtype=np.float64))
        affine = Affine(inputs, np.array(starts, dtype=np.intp), tuple(trimmed), np.zeros(len(starts)) + offset)
        if len(starts) and (affine.starts.min() < 0 or affine.stops.max() > inputs):
            raise ValueError(f"a row reaches outside its {inputs} inputs")
        return affine

    @classmethod
    def dense(cls, matrix: Floats, offset: Floats | float = 0.0) -> "Affine":
        """From an (outputs, inputs) matrix."""
        return cls.from_rows(matrix.shape[1], ((0, row) for row in matrix), offset)

    @classmethod
    def diagonal(cls, gains: Floats, offset: Floats | float = 0.0) -> "Affine":
        return cls.from_rows(len(gains), enumerate(gains[:, None]), offset)

    @classmethod
    def identity(cls, size: int) -> "Affine":
        return cls.diagonal(np.ones(size))

    @classmethod
    def selection(cls, keep: Mask) -> "Affine":
        return cls.from_rows(len(keep), ((int(band), np.ones(1)) for band in np.flatnonzero(keep)))

    @property
    def outputs(self) -> int:
        return len(self.taps)

    @cached_property
    def stops(self) -> Indices:
        return self.starts + np.array([len(taps) for taps in self.taps], dtype=np.intp)

    @property
    def cost(self) -> int:
        """Multiplications a pixel."""
        return int((self.stops - self.starts).sum())

    @property
    def is_identity(self) -> bool:
        in_place = np.array_equal(self.starts, np.arange(self.inputs)) and not self.offset.any()
        return in_place and all(len(taps) == 1 and taps[0] == 1 for taps in self.taps)

    def block(self, first: int, stop: int) -> tuple[int, Floats]:
        """Rows `first` to `stop` as (first input, matrix), over just the inputs that they reach."""
        rows = [row for row in range(first, min(stop, self.outputs)) if len(self.taps[row])]
        low, high = (int(self.starts[rows].min()), int(self.stops[rows].max())) if rows else (0, 0)
        matrix = np.zeros((min(stop, self.outputs) - first, high - low))
        for row in rows:
            matrix[row - first, self.starts[row] - low : self.stops[row] - low] = self.taps[row]
        return low, matrix

    def take(self, rows: Indices) -> "Affine":
        return Affine(self.inputs, self.starts[rows], tuple(self.taps[row] for row in rows), self.offset[rows])

    def then(self, later: "Affine") -> "Affine":
        """One map that does this one and then `later`."""
        if later.inputs != self.outputs:
            raise ValueError(f"a map of {later.inputs} inputs cannot follow one of {self.outputs} outputs")
        rows: list[tuple[int, Floats]] = []
        for first in range(0, later.outputs, _ROW_CHUNK):
            middle, outer = later.block(first, first + _ROW_CHUNK)
            start, inner = self.block(middle, middle + outer.shape[1])
            rows += [(start, row) for row in outer @ inner]
        return Affine.from_rows(self.inputs, rows, later.apply(self.offset[None])[0])

    def apply(self, spectra: Floats) -> Floats:
        """Map (pixels, inputs) to (pixels, outputs)."""
        result = np.empty((len(spectra), self.outputs))
        for first in range(0, self.outputs, _ROW_CHUNK):
            start, matrix = self.block(first, first + _ROW_CHUNK)
            result[:, first : first + len(matrix)] = spectra[:, start : start + matrix.shape[1]] @ matrix.T
        return result + self.offset

    def inputs_for(self, wanted: Mask) -> Mask:
        """The inputs on which these outputs depend."""
        needed = np.zeros(self.inputs, dtype=bool)
        for row in np.flatnonzero(wanted):
            needed[self.starts[row] : self.stops[row]] |= self.taps[row] != 0
        return needed

    def restricted(self, kept: Mask) -> "Affine":
        """The same map for input that holds only the kept bands, as if the others were zero."""
        position = np.concatenate([[0], np.cumsum(kept)])
        rows = (
            (position[start], taps[kept[start : start + len(taps)]])
            for start, taps in zip(self.starts, self.taps, strict=True)
        )
        return Affine.from_rows(int(kept.sum()), rows, self.offset)

    def shifted(self, offset: Floats | float) -> "Affine":
        return Affine(self.inputs, self.starts, self.taps, self.offset + offset)

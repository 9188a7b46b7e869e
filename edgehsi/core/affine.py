"""Affine maps between spectra, stored by rows so that banded ones stay small."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edgehsi.core.arrays import Floats, Indices, Mask

_ROW_CHUNK = 128  # rows that are expanded to a dense matrix at a time


class Primitive:
    """An operation that the engine can run. `steps.primitives` has those that are not affine."""


@dataclass(frozen=True, eq=False)
class Affine(Primitive):
    """A matrix and an offset, which map a spectrum of `inputs` values to one of `outputs` values.

    Each row of the matrix stores only its taps, the weights from its first nonzero one to its last. A filter over a few
    neighbouring bands therefore stays small and cheap, however many bands there are:

        output[r] = taps[r] @ input[starts[r] : starts[r] + len(taps[r])] + offset[r]

    Build one with `from_rows`, `dense`, `diagonal`, `identity` or `selection`. No method changes a map.
    """

    inputs: int
    starts: Indices
    """For each output, the input that its first tap multiplies."""
    taps: tuple[Floats, ...]
    """For each output, the weights of consecutive inputs. A row without any gives just its offset."""
    offset: Floats

    @classmethod
    def from_rows(cls, inputs: int, rows: Iterable[tuple[int, Floats]], offset: Floats | float = 0.0) -> "Affine":
        """Build a map from one (first input, taps) pair for each output.

        Zeros at either end of the taps are dropped. Raises ValueError if a row reaches outside the inputs.
        """
        starts = []
        trimmed = []
        for start, taps in rows:
            used = np.flatnonzero(taps)
            first = used[0] if len(used) else 0
            stop = used[-1] + 1 if len(used) else 0
            starts.append(start + first)
            trimmed.append(np.asarray(taps[first:stop], dtype=np.float64))
        affine = Affine(inputs, np.array(starts, dtype=np.intp), tuple(trimmed), np.zeros(len(starts)) + offset)
        if len(starts) and (affine.starts.min() < 0 or affine.stops.max() > inputs):
            raise ValueError(f"a row reaches outside its {inputs} inputs")
        return affine

    @classmethod
    def dense(cls, matrix: Floats, offset: Floats | float = 0.0) -> "Affine":
        """Build a map from an (outputs, inputs) matrix."""
        return cls.from_rows(matrix.shape[1], ((0, row) for row in matrix), offset)

    @classmethod
    def diagonal(cls, gains: Floats, offset: Floats | float = 0.0) -> "Affine":
        """Build the map that multiplies each input by its own gain, and then adds the offset."""
        return cls.from_rows(len(gains), enumerate(gains[:, None]), offset)

    @classmethod
    def identity(cls, size: int) -> "Affine":
        """Build the map that passes `size` inputs on unchanged."""
        return cls.diagonal(np.ones(size))

    @classmethod
    def selection(cls, keep: Mask) -> "Affine":
        """Build the map that passes on the inputs where `keep` is True, and drops the others."""
        return cls.from_rows(len(keep), ((int(band), np.ones(1)) for band in np.flatnonzero(keep)))

    @property
    def outputs(self) -> int:
        """The number of values in a mapped spectrum."""
        return len(self.taps)

    @cached_property
    def stops(self) -> Indices:
        """For each output, one past the last input that it reads."""
        return self.starts + np.array([len(taps) for taps in self.taps], dtype=np.intp)

    @property
    def cost(self) -> int:
        """The number of multiplications that the map takes for one pixel."""
        return int((self.stops - self.starts).sum())

    @property
    def is_identity(self) -> bool:
        """Whether the map passes every input on unchanged."""
        in_place = np.array_equal(self.starts, np.arange(self.inputs)) and not self.offset.any()
        return in_place and all(len(taps) == 1 and taps[0] == 1 for taps in self.taps)

    def block(self, first: int, stop: int) -> tuple[int, Floats]:
        """Expand the rows from `first` up to `stop` to a dense matrix, over just the inputs that they reach.

        Returns the input that the first column multiplies, and the matrix. `stop` may lie past the last row.
        """
        stop = min(stop, self.outputs)
        rows = [row for row in range(first, stop) if len(self.taps[row])]
        low = int(self.starts[rows].min()) if rows else 0
        high = int(self.stops[rows].max()) if rows else 0
        matrix = np.zeros((stop - first, high - low))
        for row in rows:
            matrix[row - first, self.starts[row] - low : self.stops[row] - low] = self.taps[row]
        return low, matrix

    def take(self, rows: Indices) -> "Affine":
        """Return the map that gives only these outputs, in this order."""
        return Affine(self.inputs, self.starts[rows], tuple(self.taps[row] for row in rows), self.offset[rows])

    def then(self, later: "Affine") -> "Affine":
        """Return one map that does this one and then `later`. Raises ValueError if their sizes do not fit."""
        if later.inputs != self.outputs:
            raise ValueError(f"a map of {later.inputs} inputs cannot follow one of {self.outputs} outputs")
        rows: list[tuple[int, Floats]] = []
        for first in range(0, later.outputs, _ROW_CHUNK):
            middle, outer = later.block(first, first + _ROW_CHUNK)
            start, inner = self.block(middle, middle + outer.shape[1])
            rows += [(start, row) for row in outer @ inner]
        offset = later.apply(self.offset[None])[0]
        return Affine.from_rows(self.inputs, rows, offset)

    def apply(self, spectra: Floats) -> Floats:
        """Map (pixels, inputs) spectra to a new (pixels, outputs) array of float64."""
        result = np.empty((len(spectra), self.outputs))
        for first in range(0, self.outputs, _ROW_CHUNK):
            start, matrix = self.block(first, first + _ROW_CHUNK)
            result[:, first : first + len(matrix)] = spectra[:, start : start + matrix.shape[1]] @ matrix.T
        return result + self.offset

    def inputs_for(self, wanted: Mask) -> Mask:
        """Return a mask of the inputs on which the `wanted` outputs depend."""
        needed = np.zeros(self.inputs, dtype=bool)
        for row in np.flatnonzero(wanted):
            needed[self.starts[row] : self.stops[row]] |= self.taps[row] != 0
        return needed

    def restricted(self, kept: Mask) -> "Affine":
        """Return the same map for input that holds only the kept bands, as if the others were zero."""
        kept_before = np.concatenate([[0], np.cumsum(kept)])
        rows = (
            (kept_before[start], taps[kept[start : start + len(taps)]])
            for start, taps in zip(self.starts, self.taps, strict=True)
        )
        return Affine.from_rows(int(kept.sum()), rows, self.offset)

    def shifted(self, offset: Floats | float) -> "Affine":
        """Return the same map with `offset` added to its outputs."""
        return Affine(self.inputs, self.starts, self.taps, self.offset + offset)

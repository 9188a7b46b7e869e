"""A plan under construction: its kernel calls, and the rows of the tile that they use."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.arrays import Array, Floats, Floats32, Indices, aligned_empty
from edgehsi.engine.kernels.tile import BLOCK, FIRST_FEATURE, TILE, Kernel, address_of


def aligned_zeros(count: int) -> Floats32:
    """Allocate `count` zeros that start on a cache line. Rows that straddle cache lines take twice the loads."""
    values = aligned_empty((count,), np.float32)
    values[:] = 0
    return values


def tile_columns(samples: int) -> Indices:
    """Return the sample in each lane of each tile, (tiles, TILE), as `kernels.walk` visits them.

    The last tile ends with the line, and so may overlap its neighbour. A narrow line repeats its last sample.
    """
    starts = np.minimum(np.arange(0, samples, TILE), max(samples - TILE, 0))
    return np.minimum(starts[:, None] + np.arange(TILE), samples - 1)


@dataclass(frozen=True)
class Region:
    """Consecutive rows of the tile."""

    first: int
    count: int


@dataclass(frozen=True, eq=False)
class KernelCall:
    """One step of a plan: a kernel, with the layout and weights to call it with. See `kernels.tile`.

    Compiled code knows these arrays only by address, so the call must outlive every route that names it.
    """

    kernel: Kernel
    layout: Array
    weights: Floats32
    tables: tuple[Array, ...] = ()
    """Arrays that the layout names by address, kept alive here."""

    @classmethod
    def of(
        cls, kernel: Kernel, layout: ArrayLike, weights: Iterable[ArrayLike] = (), tables: tuple[Array, ...] = ()
    ) -> "KernelCall":
        """Make a call whose weights are the given arrays, flattened and joined in order."""
        parts = [np.ravel(part) for part in weights]
        with np.errstate(over="ignore"):  # what float32 cannot hold becomes infinite, and its pixels are flagged
            flat = np.concatenate([np.zeros(0), *parts]).astype(np.float32)
        flat[np.abs(flat) < np.finfo(np.float32).tiny] = 0  # subnormal factors are slow
        return cls(kernel, np.array(layout, dtype=np.int64), flat, tables)

    def addresses(self) -> tuple[int, int, int]:
        """Return the addresses of the kernel, the layout and the weights. This compiles the kernel if need be."""
        return address_of(self.kernel), self.layout.ctypes.data, self.weights.ctypes.data


@dataclass(frozen=True, eq=False)
class Ramp:
    """Consecutive outputs of a ramp filter, as `kernels.derivative` computes them."""

    inputs: range
    """The inputs under all its windows, counted from the start of their region."""
    reach: int
    """The taps on either side of a window's centre."""
    scaling: Floats
    """Each output's gain and offset, (outputs, 2)."""


class Program:
    """Collects the kernel calls of a plan, and hands out the rows of the tile.

    The call of the reading kernel is not among them. `reader.Reader` makes it afterwards, from the `early_*` work that
    the lowering has left to it and from `kept_bands`.
    """

    def __init__(self, bands: int, samples: int) -> None:
        self.samples = samples
        self.calls: list[KernelCall] = []
        self.rows = FIRST_FEATURE
        """How many rows the tile needs so far."""
        self.reflectance = self.reserve(bands)
        """Where the reading kernel puts the calibrated bands."""
        self.early_product: tuple[int, Array] | None = None
        """The first output row and the weights of a block of a product that the reading kernel sums on its way."""
        self.early_length: tuple[int, list[Ramp]] | None = None
        """A row, and the ramps whose outputs' length the reading kernel puts there. Only with an `early_product`."""
        self.packing: tuple[int, Region] | None = None
        """The position in `calls` of the one that packs sparse tiles, and the rows that it moves."""
        self.kept_bands = np.zeros(bands, dtype=bool)
        """The rows of `reflectance` that a call reads. The others are never filled."""

    def reserve(self, count: int) -> Region:
        """Hand out fresh rows. BLOCK spare ones follow them, for the unused part of a last block."""
        region = Region(self.rows, count)
        self.rows += count + BLOCK
        return region

    def keep(self, source: Region, inputs: range | None = None) -> None:
        """Declare that a call will read these of the region's rows. None means all of them."""
        if source == self.reflectance:
            self.kept_bands[slice(None) if inputs is None else inputs] = True

    def add(
        self, kernel: Kernel, layout: ArrayLike, weights: Iterable[ArrayLike] = (), tables: tuple[Array, ...] = ()
    ) -> None:
        """Append a call. Calls run in the order in which they are added."""
        self.calls.append(KernelCall.of(kernel, layout, weights, tables))

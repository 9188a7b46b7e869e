"""A plan under construction: stages, and the rows of the tile that they use."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.arrays import Array, Floats, Floats32, Indices
from edgehsi.engine.kernels.tile import BLOCK, FIRST_FEATURE, TILE, Kernel, address_of

_CACHE_LINE_BYTES = 64


def aligned_zeros(count: int) -> Floats32:
    """Rows that straddle cache lines take twice the loads."""
    spare = np.zeros(count + _CACHE_LINE_BYTES // 4, np.float32)
    skip = -spare.ctypes.data % _CACHE_LINE_BYTES // 4
    return spare[skip : skip + count]


def tile_columns(samples: int) -> Indices:
    """The sample in each lane of each tile, as `kernels.walk` visits them. A narrow line repeats its last sample."""
    starts = np.minimum(np.arange(0, samples, TILE), max(samples - TILE, 0))
    return np.minimum(starts[:, None] + np.arange(TILE), samples - 1)


@dataclass(frozen=True)
class Region:
    """Consecutive rows of the tile."""

    first: int
    count: int


@dataclass(frozen=True, eq=False)
class KernelCall:
    kernel: Kernel
    layout: Array
    weights: Floats32
    tables: tuple[Array, ...] = ()
    """Arrays that the layout names by address, kept alive here."""

    @classmethod
    def of(
        cls, kernel: Kernel, layout: ArrayLike, weights: Iterable[ArrayLike] = (), tables: tuple[Array, ...] = ()
    ) -> "KernelCall":
        with np.errstate(over="ignore"):  # what float32 cannot hold becomes infinite, and its pixels are flagged
            flat = np.concatenate([np.zeros(0), *(np.ravel(part) for part in weights)]).astype(np.float32)
        flat[np.abs(flat) < np.finfo(np.float32).tiny] = 0  # subnormal factors are slow
        return cls(kernel, np.array(layout, dtype=np.int64), flat, tables)

    def addresses(self) -> tuple[int, int, int]:
        return address_of(self.kernel), self.layout.ctypes.data, self.weights.ctypes.data


@dataclass(frozen=True, eq=False)
class Ramp:
    """Consecutive outputs of a filter of `kernels.ramps`."""

    inputs: range
    reach: int
    scaling: Floats
    """Each output's gain and offset."""


class Program:
    def __init__(self, bands: int, samples: int) -> None:
        self.samples = samples
        self.stages: list[KernelCall] = []
        self.rows = FIRST_FEATURE
        self.reflectance = self.reserve(bands)
        self.early_product: tuple[int, Array] | None = None
        """The output row and weights of a block that the reading kernel sums on its way."""
        self.early_length: tuple[int, list[Ramp]] | None = None
        """The row for the length of some ramp filters' outputs, which it also works out if there is such a block."""
        self.kept_bands = np.zeros(bands, dtype=bool)
        """The rows of `reflectance` that a stage reads. The others are never filled."""

    def reserve(self, count: int) -> Region:
        """Fresh rows, followed by spare ones for the unused part of a last block."""
        region = Region(self.rows, count)
        self.rows += count + BLOCK
        return region

    def keep(self, source: Region, inputs: range | None = None) -> None:
        """Say that a stage will read these of the region's rows, or all of them."""
        if source == self.reflectance:
            self.kept_bands[slice(None) if inputs is None else inputs] = True

    def add(
        self, kernel: Kernel, layout: ArrayLike, weights: Iterable[ArrayLike] = (), tables: tuple[Array, ...] = ()
    ) -> None:
        self.stages.append(KernelCall.of(kernel, layout, weights, tables))

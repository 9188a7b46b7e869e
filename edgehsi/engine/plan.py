"""Primitives and a calibration, compiled and ready to run."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Array, Floats32, Labels
from edgehsi.core.line import LineResult
from edgehsi.engine.calibration import Calibration
from edgehsi.engine.kernels.counts import RAW_DTYPES
from edgehsi.engine.kernels.tile import CONTEXT_SIZE, TILE, TILE_ADDRESS
from edgehsi.engine.kernels.walk import compiled_walk
from edgehsi.engine.lowering import compile_primitives
from edgehsi.engine.program import KernelCall, Program, aligned_zeros
from edgehsi.engine.reading_stage import Reader
from edgehsi.model.pixel_validator import PixelValidator

NO_CLASS_SCORES = np.empty((0, 0), np.float32)
_USUAL = np.dtype(np.uint16)
_BYTES = np.dtype(np.uint8)


class _DtypeRoute(NamedTuple):
    """How one type of line is run."""

    route: Array
    helpers_routes: list[Array]
    can_be_read_in_place: bool
    staging: Array
    reading: KernelCall
    """Kept alive for the routes, which name it by address."""


class Plan:
    """It trusts its caller with shapes and types, and serves one thread at a time."""

    def __init__(self, chain: Sequence[Primitive], labels: Labels, calibration: Calibration, threads: int = 1) -> None:
        """`chain` starts with an affine map of the calibration's bands. `labels` are those of its decision."""
        validator, (first, *rest) = PixelValidator.of(chain), chain
        assert isinstance(first, Affine)
        self._shape = (calibration.bands.count, calibration.samples)
        self._program = Program(int(validator.used_bands.sum()), calibration.samples)
        self.output = compile_primitives(self._program, [first.restricted(validator.used_bands), *rest])
        """The rows that `run` can give as class_scores."""
        self._reader = Reader(calibration, validator.used_bands, validator.flatness, self._program)
        self._labels = np.concatenate([np.zeros(1, np.uint16), labels], dtype=np.uint16)
        tiles = -(-calibration.samples // TILE)
        shares = pairwise(np.linspace(0, tiles, min(threads, tiles) + 1).round().astype(int).tolist())
        self._shares = [(aligned_zeros(self._program.rows * TILE), first, stop) for first, stop in shares]
        self._helpers = ThreadPoolExecutor(len(self._shares) - 1, "engine") if len(self._shares) > 1 else None
        self._walk = compiled_walk()
        self._ways: dict[np.dtype[Any], _DtypeRoute] = {}
        usual = self._way(_USUAL)  # loads every kernel now, so that no line waits for one
        self._usual_route = usual.route
        self._usual_strides = usual.staging.strides if usual.can_be_read_in_place and not self._helpers else None

    def run_fast_path(self, line: Array) -> LineResult | None:
        """A new result for a line as a camera gives it, and None for any other.

        The kernels push the interpreter out of the caches, so that the checks of the longer way cost 5 % of a line.
        """
        if line.dtype is not _USUAL or line.strides != self._usual_strides or line.shape != self._shape:
            return None
        out = LineResult.empty(self._shape[1])
        self._walk(line.view(_BYTES), self._usual_route, out.labels, out.scores, out.flags, NO_CLASS_SCORES)
        return out

    def run(self, line: Array, out: LineResult, class_scores: Floats32 = NO_CLASS_SCORES) -> None:
        route, others, in_place, staging, _ = self._ways.get(line.dtype) or self._way(line.dtype)
        if not (in_place and line.flags.c_contiguous):
            with np.errstate(over="ignore", invalid="ignore"):  # what float32 cannot hold is flagged as invalid
                staging[:, : self._shape[1]] = line
            line = staging
        raw = line.view(_BYTES)
        if self._helpers is None:
            self._walk(raw, route, out.labels, out.scores, out.flags, class_scores)
            return
        results = (out.labels, out.scores, out.flags, class_scores)
        shares = [self._helpers.submit(self._walk, raw, other, *results) for other in others]
        self._walk(raw, route, *results)
        for share in shares:
            share.result()

    def _way(self, dtype: np.dtype[Any]) -> _DtypeRoute:
        native = dtype.newbyteorder("=")
        bands, samples = self._shape
        stored = native if native in RAW_DTYPES else np.dtype(np.float32)
        reading = self._reader.stage(native, stored)
        stages = [address for stage in (reading, *self._program.stages) for address in stage.addresses()]
        routes = []
        for scratch, first, stop in self._shares:
            work = (first, stop, self._labels.ctypes.data, self.output.first)
            routes.append(np.array([0] * CONTEXT_SIZE + [*work, *stages], np.int64))
            routes[-1][TILE_ADDRESS] = scratch.ctypes.data
        staging = np.zeros((bands, max(samples, TILE)), stored)
        self._ways[dtype] = _DtypeRoute(routes[0], routes[1:], dtype == stored and samples >= TILE, staging, reading)
        return self._ways[dtype]

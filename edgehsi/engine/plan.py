"""Primitives and a calibration, compiled and ready to run."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Array, Floats32, Labels
from edgehsi.core.line import LineResult
from edgehsi.engine.calibration import Calibration
from edgehsi.engine.kernels.reading import RAW_DTYPES
from edgehsi.engine.kernels.tile import CONTEXT_SIZE, TILE
from edgehsi.engine.kernels.walk import compiled_walk
from edgehsi.engine.lowering import compile_primitives
from edgehsi.engine.program import Program, Stage, aligned_zeros
from edgehsi.engine.reading_stage import Reader
from edgehsi.model.screening import Screen

NO_EVIDENCE = np.empty((0, 0), np.float32)


class Plan:
    """It trusts its caller with shapes, and serves one thread at a time."""

    def __init__(self, chain: Sequence[Primitive], labels: Labels, calibration: Calibration, threads: int = 1) -> None:
        """`chain` starts with an affine map of the calibration's bands. `labels` are those of its decision."""
        screen, (first, *rest) = Screen.of(chain), chain
        assert isinstance(first, Affine)
        self._shape = (calibration.bands.count, calibration.samples)
        self._program = Program(int(screen.used_bands.sum()), calibration.samples)
        self.output = compile_primitives(self._program, [first.restricted(screen.used_bands), *rest])
        """The rows that `run` can give as evidence."""
        self._reader = Reader(calibration, screen.used_bands, screen.flatness, self._program)
        tiles = -(-calibration.samples // TILE)
        self._own, *self._others = (
            (aligned_zeros(self._program.rows * TILE), np.zeros(CONTEXT_SIZE, np.int64), labels, first, stop)
            for first, stop in pairwise(np.linspace(0, tiles, min(threads, tiles) + 1).round().astype(int).tolist())
        )
        self._helpers = ThreadPoolExecutor(len(self._others), "engine") if self._others else None
        self._walk = compiled_walk()
        self._routes: dict[np.dtype[Any], tuple[Array, Array, Stage]] = {}
        self._route(RAW_DTYPES[0])  # loads every kernel now, so that no line waits for one

    def run(self, line: Array, out: LineResult, evidence: Floats32 = NO_EVIDENCE) -> None:
        stages, staging, _ = self._routes.get(line.dtype) or self._route(line.dtype)
        if line.dtype != staging.dtype or line.shape != staging.shape or not line.flags.c_contiguous:
            with np.errstate(over="ignore", invalid="ignore"):  # what float32 cannot hold is flagged as invalid
                staging[:, : self._shape[1]] = line
            line = staging
        raw, results = line.view(np.uint8), (out.labels, out.scores, out.flags, self.output.first, evidence)
        if self._helpers is None:
            self._walk(raw, stages, *self._own, *results)
            return
        shares = [self._helpers.submit(self._walk, raw, stages, *other, *results) for other in self._others]
        self._walk(raw, stages, *self._own, *results)
        for share in shares:
            share.result()

    def _route(self, dtype: np.dtype[Any]) -> tuple[Array, Array, Stage]:
        """The stages for one type of line, and a buffer for lines that the kernel cannot read in place."""
        native = dtype.newbyteorder("=")
        stored = native if native in RAW_DTYPES else np.dtype(np.float32)
        reading = self._reader.stage(native, stored)
        stages = np.array([stage.addresses() for stage in (reading, *self._program.stages)], dtype=np.int64)
        self._routes[dtype] = stages, np.zeros((self._shape[0], max(self._shape[1], TILE)), stored), reading
        return self._routes[dtype]

"""A chain of primitives and a calibration, compiled and ready to run on lines."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Array, Floats32, Labels
from edgehsi.core.line import LineResult
from edgehsi.engine.calibration import Calibration
from edgehsi.engine.kernels.packing import PACKED_VALUES, compiled_finish_packed
from edgehsi.engine.kernels.reading_layout import RAW_DTYPES
from edgehsi.engine.kernels.tile import CONTEXT_SIZE, PACKED_ADDRESS, TILE, TILE_ADDRESS
from edgehsi.engine.kernels.walk import CALL_SIZE, CALLS, compiled_walk
from edgehsi.engine.lowering import compile_primitives
from edgehsi.engine.program import KernelCall, Program, aligned_zeros
from edgehsi.engine.reader import Reader
from edgehsi.model.pixel_validator import PixelValidator

NO_CLASS_SCORES = np.empty((0, 0), np.float32)
"""Stands in for the array of class scores where they are not wanted."""
_FAST_DTYPE = np.dtype(np.uint16)  # what cameras give
_BYTES = np.dtype(np.uint8)


class _DtypeRoute(NamedTuple):
    """How one type of line is run. `kernels.walk` says what a route holds."""

    route: Array
    """The work of the calling thread."""
    worker_routes: list[Array]
    """The work of each further thread."""
    can_be_read_in_place: bool
    buffer: Array
    """Takes a copy of a line that the kernel cannot read as it is. It is at least a tile wide."""
    reading: KernelCall
    """Kept alive for the routes, which name it by address."""


class _Share(NamedTuple):
    """One thread's range of a line's tiles, and its scratch memory."""

    first_tile: int
    stop_tile: int
    tile: Floats32
    packed: Floats32
    """The buffer of `kernels.packing`, with room for every pixel of the range. Empty if the plan does not pack."""

    @classmethod
    def of(cls, program: Program, first_tile: int, stop_tile: int) -> "_Share":
        packed_rows = 0 if program.packing is None else PACKED_VALUES + program.packing[1].count
        packed = aligned_zeros((stop_tile - first_tile) * packed_rows * TILE)
        return cls(first_tile, stop_tile, aligned_zeros(program.rows * TILE), packed)


class Plan:
    """Takes a line of raw counts through calibration and a chain of primitives, with no spatial step between.

    It trusts its caller with shapes and types, and serves one calling thread at a time.
    """

    def __init__(
        self,
        chain: Sequence[Primitive],
        labels: Labels,
        calibration: Calibration,
        threads: int = 1,
        dark_choice: int = -1,
    ) -> None:
        """Compile `chain`, which starts with an affine map of the calibration's bands.

        `labels` holds the label of each class that the chain can choose. Up to `threads` threads, the caller's
        included, share the tiles of a line. The pixels of a `dark_class` step get `labels[dark_choice]`, or with -1
        keep their flag.
        """
        validator = PixelValidator.of(chain)
        first, *rest = chain
        assert isinstance(first, Affine)
        self._shape = (calibration.bands.count, calibration.samples)
        self._program = Program(int(validator.used_bands.sum()), calibration.samples)
        self.output = compile_primitives(self._program, [first.restricted(validator.used_bands), *rest])
        """The rows in which the chain ends, which `run` can give as class scores."""
        self._reader = Reader(calibration, validator.used_bands, validator.flatness, self._program)
        self._labels = np.concatenate([np.zeros(1, np.uint16), labels], dtype=np.uint16)
        self._dark_choice = dark_choice

        # Each thread gets its own scratch memory, and a range of the line's tiles.
        tiles = math.ceil(calibration.samples / TILE)
        bounds = np.linspace(0, tiles, min(threads, tiles) + 1).round().astype(int).tolist()
        self._shares = [_Share.of(self._program, start, stop) for start, stop in pairwise(bounds)]
        workers = len(self._shares) - 1
        self._workers = ThreadPoolExecutor(workers, "engine") if workers > 0 else None

        self._walk = compiled_walk() if self._program.packing is None else _walk_with_packing()
        self._routes: dict[np.dtype[Any], _DtypeRoute] = {}
        fast = self._add_route(_FAST_DTYPE)  # loads every kernel now, so that no line waits for one
        has_fast_path = fast.can_be_read_in_place and not self._workers
        self._fast_route = fast.route
        self._fast_strides = fast.buffer.strides if has_fast_path else None

    def run_fast_path(self, line: Array) -> LineResult | None:
        """Classify a line as a camera gives it, contiguous uint16 of the right shape, into a new result.

        Returns None for any other line, and always if the plan has several threads or is narrower than a tile.
        The kernels push the interpreter out of the caches, so that the checks of the longer way cost 5 % of a line.
        """
        if line.dtype is not _FAST_DTYPE or line.strides != self._fast_strides or line.shape != self._shape:
            return None
        out = LineResult.empty(self._shape[1])
        self._walk(line.view(_BYTES), self._fast_route, out.labels, out.scores, out.flags, NO_CLASS_SCORES)
        return out

    def run(self, line: Array, out: LineResult, class_scores: Floats32 = NO_CLASS_SCORES) -> None:
        """Classify a (bands, samples) line of any real type and memory order, and overwrite `out`.

        `class_scores`, contiguous and (rows, samples), receives the rows of `output`. Where the chain ends in no
        decision, those are its features.
        """
        route, worker_routes, in_place, buffer, _ = self._routes.get(line.dtype) or self._add_route(line.dtype)
        if not (in_place and line.flags.c_contiguous):
            with np.errstate(over="ignore", invalid="ignore"):  # what float32 cannot hold is flagged as invalid
                buffer[:, : self._shape[1]] = line
            line = buffer
        raw = line.view(_BYTES)
        if self._workers is None:
            self._walk(raw, route, out.labels, out.scores, out.flags, class_scores)
            return

        results = (out.labels, out.scores, out.flags, class_scores)
        futures = [self._workers.submit(self._walk, raw, worker_route, *results) for worker_route in worker_routes]
        self._walk(raw, route, *results)
        for future in futures:
            future.result()

    def _add_route(self, dtype: np.dtype[Any]) -> _DtypeRoute:
        """Work out how to run lines of this type, and remember it."""
        bands, samples = self._shape
        native = dtype.newbyteorder("=")
        stored = native if native in RAW_DTYPES else np.dtype(np.float32)
        reading = self._reader.kernel_call(native, stored)
        call_addresses: list[int] = []
        for call in (reading, *self._program.calls):
            call_addresses += call.addresses()

        routes = []
        pack_call = 0
        if self._program.packing is not None:
            pack_call = CALLS + CALL_SIZE * (1 + self._program.packing[0])  # the reading kernel comes first
        for share in self._shares:
            context = [0] * CONTEXT_SIZE
            context[TILE_ADDRESS] = share.tile.ctypes.data
            context[PACKED_ADDRESS] = share.packed.ctypes.data
            work = [share.first_tile, share.stop_tile, self._labels.ctypes.data, self.output.first, pack_call]
            routes.append(np.array([*context, *work, self._dark_choice, *call_addresses], np.int64))

        can_be_read_in_place = dtype == stored and samples >= TILE
        buffer = np.zeros((bands, max(samples, TILE)), stored)
        self._routes[dtype] = _DtypeRoute(routes[0], routes[1:], can_be_read_in_place, buffer, reading)
        return self._routes[dtype]


def _walk_with_packing() -> Callable[..., None]:
    """Return a function that walks a line as `compiled_walk` does, and then finishes the pixels that were packed."""
    walk = compiled_walk()
    finish_packed = compiled_finish_packed()

    def walk_and_finish(*arguments: Array) -> None:
        walk(*arguments)
        finish_packed(*arguments)

    return walk_and_finish

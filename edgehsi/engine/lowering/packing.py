"""Choosing where in a plan the pixels that a mask leaves are packed into full tiles. See `kernels.packing`."""

from dataclasses import dataclass

from edgehsi.engine.kernels import packing, reshaping, screening
from edgehsi.engine.kernels.tile import TILE
from edgehsi.engine.program import KernelCall, Program, Region

# A call's cost is taken as the number of its weights, each of which is one multiplication of a row. Packing a row of a
# half-full tile takes as long as about 8 of those, and saves half of every later one.
_MIN_WEIGHTS_PER_ROW = 16
_MIN_WEIGHTS = 200  # pays for the rest: counting the live pixels, and putting their results back

# A kernel that flags pixels by the thousand, so that packing can pay after it.
_THINNING_KERNELS = (screening.gate,)
# Kernels that need to know where in the line a lane lies, which packing mixes up.
_POSITIONAL_KERNELS = (reshaping.shift,)


@dataclass(frozen=True)
class Checkpoint:
    """A place between two calls where `rows` hold all that the later calls need to know of a pixel."""

    calls_before: int
    rows: Region
    early_jobs: int
    """How many jobs had been left to the reading kernel by then. The rows of a later one would be needed too."""

    @classmethod
    def at_end_of(cls, program: Program, rows: Region) -> "Checkpoint":
        """Describe the place after the calls that `program` has so far."""
        return cls(len(program.calls), rows, _early_jobs(program))


def add_packing(program: Program, checkpoints: list[Checkpoint]) -> None:
    """Insert a call of `pack` at the checkpoint where it saves most, if it is allowed and saves anything."""
    allowed = [each for each in checkpoints if _allows_packing(program, each)]
    best = max(allowed, key=lambda each: _saving(program, each), default=None)
    if best is not None and _saving(program, best) > 0:
        program.calls.insert(best.calls_before, KernelCall.of(packing.pack, [best.rows.first, best.rows.count]))
        program.packing = (best.calls_before, best.rows)


def _allows_packing(program: Program, checkpoint: Checkpoint) -> bool:
    before = program.calls[: checkpoint.calls_before]
    after = program.calls[checkpoint.calls_before :]
    return (
        program.samples > TILE
        and len(after) > 0  # the last call decides, and CHOICE and SCORE are not packed
        and checkpoint.early_jobs == _early_jobs(program)
        and any(call.kernel in _THINNING_KERNELS for call in before)
        and not any(call.kernel in _POSITIONAL_KERNELS for call in after)
    )


def _saving(program: Program, checkpoint: Checkpoint) -> int:
    later_weights = sum(len(call.weights) for call in program.calls[checkpoint.calls_before :])
    return later_weights - _MIN_WEIGHTS_PER_ROW * checkpoint.rows.count - _MIN_WEIGHTS


def _early_jobs(program: Program) -> int:
    return (program.early_product is not None) + (program.early_length is not None)

"""The state of a chain while it is lowered, and `lower`, which each primitive registers with."""

from collections.abc import Iterable
from functools import singledispatch

from numpy.typing import ArrayLike

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Array
from edgehsi.engine.kernels.tile import Kernel
from edgehsi.engine.lowering.linear import add_affine, add_length, add_residual
from edgehsi.engine.lowering.packing import Checkpoint
from edgehsi.engine.program import Program, Region
from edgehsi.steps.primitives import Residual


class Features:
    """A pixel's values in the middle of a plan: rows of the tile, and the affine maps still to be applied to them.

    The maps wait here, to be folded into one, until something needs their result. No method computes any value itself;
    "compute" means adding the kernel calls that will.
    """

    def __init__(self, program: Program, rows: Region) -> None:
        self.program = program
        self.checkpoints: list[Checkpoint] = []
        """The places so far at which pixels could be packed."""
        self._has_side_rows = False
        self.replace(rows)

    def replace(self, rows: Region) -> None:
        """Go on from these rows, and drop any pending maps."""
        self._rows = rows
        self._pending: list[Affine] = []

    @property
    def count(self) -> int:
        """How many values a pixel has, after the pending maps."""
        return self._pending[-1].outputs if self._pending else self._rows.count

    def map(self, affine: Affine) -> None:
        """Queue an affine map. Raises `ValueError` if it does not fit the number of values."""
        if affine.inputs != self.count:
            raise ValueError(f"a map of {affine.inputs} inputs cannot follow {self.count} features")
        if not affine.is_identity:
            self._pending.append(affine)

    def end_primitive(self) -> None:
        """Note that a primitive has been lowered, so that the rows from `project` and `length` are no longer needed."""
        self._has_side_rows = False
        self._note_checkpoint()

    def compute(self) -> Region:
        """Apply the pending maps, and return the rows that then hold the values."""
        self._fold_pending()
        if self._pending:
            self._add_calls(self._pending.pop())
        self.program.keep(self._rows)
        return self._rows

    def project(self, affine: Affine) -> Region:
        """Compute a map of the values on the side, and return its rows. The values stay what they are.

        A pending map is folded into it where that is cheap, so that the values themselves may never be stored.
        """
        self._fold_pending()
        if self._pending:
            folded = self._pending[0].then(affine)
            if folded.cost <= affine.cost + self._pending[0].cost // 2:
                self._has_side_rows = True
                return add_affine(self.program, folded, self._rows)
        source = self.compute()
        self._has_side_rows = True
        return add_affine(self.program, affine, source)

    def length(self) -> Region:
        """Return rows with the same Euclidean length as the values. They can cost less than the values themselves."""
        self._has_side_rows = True
        self._fold_pending()
        if not self._pending or isinstance(self._pending[0], Residual):
            return self.compute()
        return add_length(self.program, self._pending[0], self._rows)

    def apply(
        self,
        kernel: Kernel,
        outputs: int | None = None,
        layout: Iterable[int] = (),
        weights: Iterable[ArrayLike] = (),
        spare_rows: int = 0,
        tables: tuple[Array, ...] = (),
    ) -> None:
        """Add a call of a kernel that turns the values into new ones, and go on from those.

        Its layout is (first input, inputs, first output), followed by `layout`. `outputs` of None means as many as
        there are inputs. `spare_rows` are reserved after the outputs, as scratch for the kernel.
        """
        source = self.compute()
        count = source.count if outputs is None else outputs
        target = self.program.reserve(count + spare_rows)
        self.program.add(kernel, [source.first, source.count, target.first, *layout], weights, tables)
        self.replace(Region(target.first, count))

    def _fold_pending(self) -> None:
        """Leave at most one map pending. Folding starts at the far end, which is usually the narrow one.

        Two maps stay apart where their product would cost more, as it does around a few components.
        """
        kept: list[Affine] = []
        for affine in reversed(self._pending):
            folded = affine.then(kept[0]) if kept else None
            if folded is not None and folded.cost <= affine.cost + kept[0].cost:
                kept[0] = folded
            else:
                kept.insert(0, affine)
        kept = [affine for affine in kept if not affine.is_identity]
        for affine in kept[:-1]:
            self._add_calls(affine)
        self._pending = kept[-1:]

    def _add_calls(self, affine: Affine) -> None:
        """Add the calls that apply this map to the rows, and go on from its outputs."""
        if isinstance(affine, Residual):
            coordinates = add_affine(self.program, Affine.dense(affine.basis), self._rows)
            self._rows = add_residual(self.program, self._rows, coordinates, affine.basis)
        else:
            self._rows = add_affine(self.program, affine, self._rows)
        self._note_checkpoint()

    def _note_checkpoint(self) -> None:
        if not self._has_side_rows:
            self.checkpoints.append(Checkpoint.at_end_of(self.program, self._rows))


@singledispatch
def lower(primitive: object, features: Features) -> None:
    """Add a primitive to the plan, and update `features` to its outputs. An unregistered type raises `TypeError`."""
    raise TypeError(f"no kernel runs {primitive!r}")


@lower.register
def _lower_affine(primitive: Affine, features: Features) -> None:
    features.map(primitive)

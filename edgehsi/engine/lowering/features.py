"""A pixel's values in the middle of a plan. Affine maps wait here, to be folded, until something needs their result."""

from collections.abc import Iterable
from functools import singledispatch

from numpy.typing import ArrayLike

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Array
from edgehsi.engine.kernels.tile import Kernel
from edgehsi.engine.lowering.linear import add_affine, add_length, add_residual
from edgehsi.engine.program import Program, Region
from edgehsi.steps.primitives import Residual


class Features:
    def __init__(self, program: Program, rows: Region) -> None:
        self.program = program
        self.replace(rows)

    def replace(self, rows: Region) -> None:
        self._rows = rows
        self._pending: list[Affine] = []

    @property
    def count(self) -> int:
        return self._pending[-1].outputs if self._pending else self._rows.count

    def map(self, affine: Affine) -> None:
        if affine.inputs != self.count:
            raise ValueError(f"a map of {affine.inputs} inputs cannot follow {self.count} features")
        if not affine.is_identity:
            self._pending.append(affine)

    def compute(self) -> Region:
        """Rows that hold the present values."""
        self._settle()
        if self._pending:
            self._run(self._pending.pop())
        self.program.keep(self._rows)
        return self._rows

    def project(self, affine: Affine) -> Region:
        """Compute a map of the values on the side."""
        self._settle()
        if self._pending:
            folded = self._pending[0].then(affine)
            if folded.cost <= affine.cost + self._pending[0].cost // 2:
                return add_affine(self.program, folded, self._rows)
        return add_affine(self.program, affine, self.compute())

    def length(self) -> Region:
        """Rows that form a vector as long as the values, which is cheaper than the values themselves."""
        self._settle()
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
        """Run a kernel whose layout starts (first input, inputs, first output), and go on from its outputs."""
        source = self.compute()
        count = source.count if outputs is None else outputs
        target = self.program.reserve(count + spare_rows)
        self.program.add(kernel, [source.first, source.count, target.first, *layout], weights, tables)
        self.replace(Region(target.first, count))

    def _settle(self) -> None:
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
            self._run(affine)
        self._pending = kept[-1:]

    def _run(self, affine: Affine) -> None:
        if isinstance(affine, Residual):
            coordinates = add_affine(self.program, Affine.dense(affine.basis), self._rows)
            self._rows = add_residual(self.program, self._rows, coordinates, affine.basis)
        else:
            self._rows = add_affine(self.program, affine, self._rows)


@singledispatch
def lower(primitive: object, features: Features) -> None:
    raise TypeError(f"no kernel runs {primitive!r}")


@lower.register
def _(primitive: Affine, features: Features) -> None:
    features.map(primitive)

"""From primitives to stages. Adjacent affine maps wait to be folded until something needs their result."""

from collections.abc import Sequence
from functools import singledispatch

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.engine.kernels import deciding, machines, normalising
from edgehsi.engine.linear_stages import add_affine, add_length, block_weights
from edgehsi.engine.program import Program, Region
from edgehsi.steps import primitives
from edgehsi.steps.primitives import Primitive


class Features:
    """The current values of a pixel: rows of the tile, and an affine map that has yet to be applied to them."""

    def __init__(self, program: Program, rows: Region) -> None:
        self.program = program
        self.replace(rows)

    def replace(self, rows: Region) -> None:
        self.rows, self.pending = rows, Affine.identity(rows.count)

    @property
    def count(self) -> int:
        return self.pending.outputs

    def map(self, affine: Affine) -> None:
        if self.pending.is_identity and affine.inputs == self.count:
            self.pending = affine
            return
        folded = self.pending.then(affine)
        if folded.cost > self.pending.cost + affine.cost:  # as through a narrow middle, such as a few components
            self.compute()
            folded = affine
        self.pending = folded

    def compute(self) -> Region:
        if not self.pending.is_identity:
            self.replace(add_affine(self.program, self.pending, self.rows))
        return self.rows

    def project(self, affine: Affine) -> Region:
        """Compute a map of the features on the side, leaving their values as they are."""
        folded = self.pending.then(affine)
        if folded.cost > affine.cost + self.pending.cost // 2:
            return add_affine(self.program, affine, self.compute())
        return add_affine(self.program, folded, self.rows)


def compile_primitives(program: Program, chain: Sequence[Primitive]) -> Region:
    """Add the stages for a chain that starts from reflectance. Returns the rows in which it ends."""
    features = Features(program, program.reflectance)
    for primitive in chain:
        _lower(primitive, features)
    return features.compute()


@singledispatch
def _lower(primitive: object, features: Features) -> None:
    raise TypeError(f"no kernel runs {primitive!r}")


@_lower.register
def _(primitive: Affine, features: Features) -> None:
    features.map(primitive)


@_lower.register
def _(primitive: primitives.Standardise, features: Features) -> None:
    source = features.compute()
    target = features.program.reserve(source.count)
    features.program.add(normalising.standardise, [source.first, source.count, target.first])
    features.replace(target)


@_lower.register
def _(primitive: primitives.RadialBasis, features: Features) -> None:
    # Measured from the middle of the centres, the expanded distance cancels few digits.
    middle, unit = primitive.centres.mean(axis=0), np.sqrt(primitive.gamma * np.log2(np.e))
    centres = (primitive.centres - middle) * unit
    features.map(Affine.diagonal(np.full(len(middle), unit), -middle * unit))
    source, target = features.compute(), features.program.reserve(len(centres))
    weights = block_weights(2 * centres, -np.square(centres).sum(axis=1))
    features.program.add(machines.radial_basis, [source.first, source.count, target.first, len(weights)], [weights])
    features.replace(target)


@_lower.register
def _(primitive: primitives.SmallestAngle, features: Features) -> None:
    directions = primitive.directions / np.linalg.norm(primitive.directions, axis=1, keepdims=True)
    directions[1:] -= directions[0]
    dots = features.project(Affine.dense(directions))
    length = add_length(features.program, features.pending, features.rows)
    layout = [dots.first, dots.count, length.first, length.count]
    features.program.add(deciding.smallest_angle, layout, [primitive.max_angle])
    features.replace(dots)


@_lower.register
def _(primitive: primitives.Vote, features: Features) -> None:
    source, target = features.compute(), features.program.reserve(2 * primitive.classes)
    if source.count != primitive.classes * (primitive.classes - 1):
        raise ValueError(f"{source.count} margins do not fit {primitive.classes} classes")
    features.program.add(machines.vote, [source.first, primitive.classes, target.first])
    features.replace(Region(target.first, primitive.classes))

"""Lowering the primitives that change or screen a pixel's values."""

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.engine.kernels import elementwise, normalising, reshaping, screening
from edgehsi.engine.lowering.features import Features, lower
from edgehsi.engine.lowering.linear import add_affine, add_residual
from edgehsi.engine.program import tile_columns
from edgehsi.steps import primitives


@lower.register
def _lower_computed(primitive: primitives.FoldBarrier, features: Features) -> None:
    features.compute()


@lower.register
def _lower_normalise(primitive: primitives.Normalise, features: Features) -> None:
    features.apply(normalising.normalise, layout=[normalising.NORMS.index(primitive.norm)])


@lower.register
def _lower_rescale(primitive: primitives.Rescale, features: Features) -> None:
    statistics = features.project(Affine.dense(np.stack([primitive.shift, primitive.divisor])))
    features.apply(normalising.rescale, layout=[statistics.first])


@lower.register
def _lower_absorbance(primitive: primitives.Absorbance, features: Features) -> None:
    features.apply(elementwise.absorbance, weights=[primitive.floor, -np.log10(2)])


@lower.register
def _lower_rectify(primitive: primitives.Rectify, features: Features) -> None:
    features.apply(elementwise.rectify)


@lower.register
def _lower_power(primitive: primitives.Power, features: Features) -> None:
    features.apply(elementwise.power, layout=[primitive.degree])


@lower.register
def _lower_over_hull(primitive: primitives.DivideByHull, features: Features) -> None:
    positions = primitive.positions - primitive.positions[0]
    features.apply(reshaping.over_hull, layout=primitive.order, weights=[positions], spare_rows=3 * features.count)


@lower.register
def _lower_shift(primitive: primitives.Shift, features: Features) -> None:
    samples = features.program.samples
    if samples == 1:
        return
    shifts = primitive.shifts(tile_columns(samples) / (samples - 1))
    reach = int(np.ceil(np.abs(shifts).max() * np.abs(primitive.steps).max()))
    limits = []
    for segment in primitive.segments:
        for _ in range(segment.start, segment.stop):
            limits += [segment.start, segment.stop - 1]
    features.apply(reshaping.shift, layout=[min(reach, features.count), *limits], weights=[primitive.steps, shifts])


@lower.register
def _lower_gate(primitive: primitives.Gate, features: Features) -> None:
    terms = features.project(primitive.ratio)
    features.program.add(screening.gate, [terms.first, primitive.reason], [primitive.low, primitive.high])


@lower.register
def _lower_novelty(primitive: primitives.Novelty, features: Features) -> None:
    program = features.program
    basis = primitive.basis
    centres = primitive.centres
    source = features.compute()
    coordinates = add_affine(program, Affine.dense(basis, -basis @ primitive.mean), source)
    residual = add_residual(program, source, coordinates, basis, -primitive.mean)
    if primitive.whitening is not None:
        coordinates = add_affine(program, Affine.dense(primitive.whitening), coordinates)
    nearness = add_affine(program, Affine.dense(2 * centres, -np.square(centres).sum(axis=1)), coordinates)
    layout = [nearness.first, nearness.count, coordinates.first, coordinates.count, residual.first, residual.count]
    program.add(screening.novelty, layout, [primitive.limits])

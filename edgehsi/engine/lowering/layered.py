"""Lowering the primitives of layered recognition."""

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.engine.kernels import layered
from edgehsi.engine.lowering.features import Features, lower
from edgehsi.steps.layered import LayeredAngles
from edgehsi.steps.red_edge import Peak


@lower.register
def _lower_layered_angles(primitive: LayeredAngles, features: Features) -> None:
    features.compute()
    order = primitive.layer_specs[0].candidates
    layout = [len(order), len(primitive.layer_specs), *order]
    for spec in reversed(primitive.layer_specs):
        directions = spec.directions(primitive.directions)
        bands = np.flatnonzero(spec.window)
        directions[1:] -= directions[0]  # as `argmax.smallest_angle` explains
        dots = features.project(Affine.dense(directions))
        layout += [dots.first, dots.count, spec.targets, len(bands), *bands]
    features.apply(layered.layered_angles, len(order), layout, [primitive.max_angle])


@lower.register
def _lower_peak(primitive: Peak, features: Features) -> None:
    features.apply(layered.peak, outputs=3, weights=[primitive.positions])

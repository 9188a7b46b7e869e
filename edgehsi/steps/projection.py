"""Principal axes, and the base of the steps that project onto learned directions: `pca` and `mnf`."""

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Linear

# The engine works in float32, so a direction with less than this share of the largest variance holds only rounding.
_RESOLVABLE_VARIANCE = 1e-11


class Projection(Linear):
    """A step that learns directions and gives each pixel's coordinates along them."""

    learned = {"mean": ("inputs",), "axes": ("outputs", "inputs")}
    mean: Floats
    axes: Floats

    @property
    def output_bands(self) -> Bands:
        return Bands(len(self.axes))

    def build(self) -> Affine:
        return Affine.dense(self.axes, -self.axes @ self.mean)


def principal_axes(centred: Floats) -> tuple[Floats, Floats]:
    """Return the variances of centred (pixels, features), largest first, and their directions as rows.

    Directions without variance are left out.
    """
    if len(centred) >= centred.shape[1]:
        sums, columns = np.linalg.eigh(centred.T @ centred)
        sums = sums[::-1]
        axes = columns.T[::-1]
    else:
        _, lengths, axes = np.linalg.svd(centred, full_matrices=False)
        sums = lengths**2
    resolvable = sums > _RESOLVABLE_VARIANCE * sums[0]
    return sums[resolvable] / max(len(centred) - 1, 1), with_fixed_signs(axes[resolvable])


def with_fixed_signs(axes: Floats) -> Floats:
    """Flip each row so that its entry of largest magnitude is positive, as scikit-learn does."""
    largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None], axis=1)
    return np.asarray(axes * np.sign(largest))

import logging
from dataclasses import dataclass

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.steps.base import Examples, Linear

log = logging.getLogger(__name__)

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
    """Variances, largest first, and their directions as rows. Directions without variance are left out."""
    if len(centred) >= centred.shape[1]:
        sums, columns = np.linalg.eigh(centred.T @ centred)
        sums = sums[::-1]
        axes = columns.T[::-1]
    else:
        _, lengths, axes = np.linalg.svd(centred, full_matrices=False)
        sums = lengths**2
    real = sums > _RESOLVABLE_VARIANCE * sums[0]
    return sums[real] / max(len(centred) - 1, 1), with_fixed_signs(axes[real])


def with_fixed_signs(axes: Floats) -> Floats:
    """The largest entry of each row is made positive, as in scikit-learn."""
    largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None], axis=1)
    return np.asarray(axes * np.sign(largest))


@dataclass
class PrincipalComponents(Projection):
    """Principal components: a count, or a share of variance such as 0.9. `whiten` gives each variance 1."""

    name = "pca"
    components: int | float = 0.99
    whiten: bool = False

    def __post_init__(self) -> None:
        whole = isinstance(self.components, int)
        self.require(
            self.components >= 1 if whole else 0 < self.components < 1,
            f"components must be a count, or a share between 0 and 1, but is {self.components}",
        )

    def connect(self, bands: Bands) -> None:
        super().connect(bands)
        self.require(self.components <= bands.count, f"{self.components} components cannot come from {bands}")

    def fit(self, examples: Examples) -> None:
        self.require_variety(examples)
        self.mean = examples.spectra.mean(axis=0)
        variances, axes = principal_axes(examples.spectra - self.mean)
        if isinstance(self.components, int):
            count = self.components
            if count > len(axes):
                log.warning("pca: the training pixels vary in only %d directions, so it keeps those.", len(axes))
        else:
            count = int(np.searchsorted(np.cumsum(variances) / variances.sum(), self.components, side="right")) + 1
        self.axes = axes[:count] / (np.sqrt(variances[:count, None]) if self.whiten else 1)

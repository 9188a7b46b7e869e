"""The `pca` step: principal component analysis."""

import logging
from dataclasses import dataclass

import numpy as np

from edgehsi.core.bands import Bands
from edgehsi.steps.base import Examples
from edgehsi.steps.projection import Projection, principal_axes

log = logging.getLogger(__name__)


@dataclass
class PrincipalComponents(Projection):
    """Principal components: a count, or a share of variance such as 0.9. `whiten` gives each variance 1."""

    name = "pca"
    components: int | float = 0.99
    whiten: bool = False

    def __post_init__(self) -> None:
        is_count = isinstance(self.components, int)
        self.require(
            self.components >= 1 if is_count else 0 < self.components < 1,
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
            explained = np.cumsum(variances) / variances.sum()
            count = int(np.searchsorted(explained, self.components, side="right")) + 1
        divisor = np.sqrt(variances[:count, None]) if self.whiten else 1
        self.axes = axes[:count] / divisor

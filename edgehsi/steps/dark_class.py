"""The `dark_class` step, which tells one class, usually the belt, by its brightness alone.

A dark belt has next to no shape, so steps that compare shapes find only its noise.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from edgehsi.core.affine import Primitive
from edgehsi.core.arrays import Floats, Indices, Mask
from edgehsi.core.line import IN_DARK_CLASS
from edgehsi.steps.base import Examples, Filter
from edgehsi.steps.primitives import Gate
from edgehsi.steps.ratio_mask import mean_as_ratio

_TAIL_PERCENT = 10  # so much of a class may be stray pixels of another, as where a brush slipped


@dataclass(frozen=True)
class BrightnessGap:
    """The darkest class, and the room between its bright pixels and the dark ones of the next class."""

    target: int
    top: float
    next_bottom: float

    @classmethod
    def of(cls, spectra: Floats, targets: Indices) -> "BrightnessGap":
        """Measure it on the (pixels, bands) of at least two classes."""
        brightness = spectra.mean(axis=1)
        present = np.unique(targets)
        percents = (_TAIL_PERCENT, 50, 100 - _TAIL_PERCENT)
        bottoms, middles, tops = np.array([np.percentile(brightness[targets == each], percents) for each in present]).T
        darkest = middles.argmin()
        return cls(int(present[darkest]), float(tops[darkest]), float(np.delete(bottoms, darkest).min()))

    @property
    def middle(self) -> float:
        """The brightness halfway across. A pixel on an object's edge has it when it is about half covered."""
        return (self.top + self.next_bottom) / 2


@dataclass
class DarkClass(Filter):
    """Give the darkest class to the pixels whose mean is `below` a limit, which is learned unless it is given.
    The later steps see only the other pixels and classes, which also makes a line with much belt in it fast."""

    name = "dark_class"
    reason = IN_DARK_CLASS
    model_format = 2
    learned = {"limit": (), "target": ()}
    below: float | None = None

    def fit(self, examples: Examples) -> None:
        self.require(examples.classes > 1, "it needs at least 2 classes, but there is 1")
        gap = BrightnessGap.of(examples.spectra, examples.targets)
        self.require(
            self.below is not None or gap.top < gap.next_bottom,
            "no class is darker than all others. Leave it out, or give the limit",
        )
        self.target = np.array(gap.target)
        self.limit = np.array(gap.middle if self.below is None else self.below)

    def excludes(self, spectra: Floats) -> Mask:
        return np.asarray(spectra.mean(axis=1) < self.limit)

    def lower(self) -> list[Primitive]:
        return [Gate(mean_as_ratio(self.bands.count), float(self.limit), np.inf, self.reason)]

    def facts(self) -> dict[str, Any]:
        return {"dark_below": float(f"{self.limit:.4g}")}

"""Whether spectra look like those that a model was trained on. Runs, `evaluate` and `adapt` all ask this."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from edgehsi.core.arrays import Array, Mask
from edgehsi.core.errors import InputError
from edgehsi.model.model import Model
from edgehsi.model.pixel_batch import PixelBatch
from edgehsi.steps.base import Examples, Pooling, Step, Transform
from edgehsi.steps.projection import Projection
from edgehsi.steps.reject import VARIANTS, Reject

MIN_JUDGED_SPECTRA = 20
UNFAMILIAR_SHARE = 0.5
"""With more than this beyond the limit, the material as a whole is no longer that of the training."""

_RATE = 0.02  # of material like that of the training lies beyond the limit
_VARIANT = VARIANTS[0]._replace(has_own_limits=True)  # here drift is what is looked for


@dataclass(frozen=True, eq=False)
class Familiarity:
    """A `reject` step on the model's own features, so that what the recipe ignores does not count here either."""

    model: Model
    limit: Reject

    @classmethod
    def of(cls, model: Model) -> "Familiarity | None":
        """Fit it to the model's sample of its training data. Returns None if that is missing or too small."""
        sample = model.training.sample
        if sample is None or len(sample.targets) < MIN_JUDGED_SPECTRA:
            return None
        pixels = PixelBatch.bare(sample.spectra)
        valid = pixels.transform(_feature_steps(model.own_steps)).flags == 0
        if not valid.any():
            return None
        sample = sample.take(valid)
        present, targets = np.unique(sample.targets, return_inverse=True)
        limit = Reject(_RATE)
        try:
            limit.fit(Examples(pixels.values[valid], targets, len(present), groups=sample.groups), [_VARIANT])
        except InputError:  # as with one spectrum for each class
            return None
        return cls(model, limit)

    def are_unfamiliar(self, spectra: Array) -> Mask:
        """Judge (pixels, bands) spectra in the model's bands. The result leaves out the invalid, dark and masked."""
        pixels = PixelBatch.of(spectra, self.model.validator, self.model.good_bands)
        pixels.transform(_feature_steps(self.model.steps))
        return self.limit.excludes(pixels.values[pixels.flags == 0])


def unfamiliar_share(model: Model, spectra: Array) -> float | None:
    """Return the share of the spectra that is unlike the training data, or None if that cannot be told."""
    familiarity = Familiarity.of(model)
    judged = familiarity.are_unfamiliar(spectra) if familiarity else ()
    return float(np.mean(judged)) if len(judged) else None


def unfamiliar_text(share: float) -> str:
    """Word the finding, with its cure."""
    return (
        f"{share:.0%} of the material is unlike what the model was trained on, so its labels may be wrong. "
        "Check the references and what is being measured, or use `edgehsi adapt` or train again."
    )


def _feature_steps(steps: Sequence[Step]) -> list[Step]:
    """Return the steps up to where a `reject` would stand, or to the first that looks at neighbours."""
    leading = takewhile(lambda step: isinstance(step, Transform) and not isinstance(step, Pooling), steps)
    kept = [step for step in leading if not isinstance(step, Reject)]
    while kept and isinstance(kept[-1], Projection):
        kept.pop()
    return kept

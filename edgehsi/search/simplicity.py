"""Which of two recipes to trust more on new material, where validation cannot tell them apart."""

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.model.model import Model
from edgehsi.steps.base import Linear, Step
from edgehsi.steps.primitives import Normalise, Rescale, SmallestAngle

_ROUNDING = 1e-6


def complexity(model: Model) -> tuple[bool, bool, int]:
    """Return a key by which the simpler model sorts first.

    In order, that is one without spatial steps, one with a single prototype or function for each class, and one which
    is blind to more of what changes from day to day.
    """
    classifier = model.classifier
    is_flexible = _learned_numbers(classifier) > len(model.scored_classes) * (classifier.bands.count + 1)
    primitives = [each for chain in model.chains for each in chain]
    ignores_brightness = any(isinstance(each, Normalise | Rescale | SmallestAngle) for each in primitives)
    ignores_baseline = any(map(_removes_baseline, model.steps))
    blindness = ignores_brightness + ignores_baseline
    return model.delay_lines > 0, is_flexible, -blindness


def size(model: Model) -> tuple[int, int]:
    """Return a key for models that are otherwise equal: their delay, and how many numbers they have learned."""
    return model.delay_lines, sum(map(_learned_numbers, model.steps))


def _learned_numbers(step: Step) -> int:
    return sum(np.size(getattr(step, key)) for key in step.learned)


def _removes_baseline(step: Step) -> bool:
    """Tell whether a step turns a flat spectrum into zeros, as a derivative does."""
    if not isinstance(step, Linear) or step.learned:
        return False
    affine: Affine = step.build()
    return all(abs(taps.sum()) <= _ROUNDING * np.abs(taps).sum() for taps in affine.taps)

"""Fitting the model that is kept, and checking that the engine runs it as it was fitted."""

from collections.abc import Callable

import numpy as np

from edgehsi.core.arrays import Array, Labels
from edgehsi.core.errors import InputError
from edgehsi.engine.calibration import Calibration
from edgehsi.engine.stream import Stream
from edgehsi.model.dataset import Dataset
from edgehsi.model.fitting import fit
from edgehsi.model.model import Model
from edgehsi.steps.base import Step
from edgehsi.steps.sampling import fair_sample

_CHECKED_PIXELS = 1000
_MAX_DIFFERING_SHARE = 0.01  # a few pixels lie on a limit, where rounding may decide
_TIE = 1e-5  # of the largest class score


class DisagreementError(InputError):
    """The compiled model gives other labels than the reference implementation."""


def final_fit(data: Dataset, recipe: str, announce: Callable[[Step], None] = lambda step: None) -> Model:
    """Fit a recipe as `fit` does. Raises DisagreementError rather than return a model that would run differently."""
    model = fit(data, recipe, announce)
    check_compiled(model, data.spectra[fair_sample(data.targets, _CHECKED_PIXELS)])
    return model


def check_compiled(model: Model, spectra: Array) -> None:
    """Run the (pixels, bands) spectra as one line through the engine and the reference, and compare their labels."""
    class_scores = np.zeros((len(spectra), len(model.scored_classes)))
    expected = model.classify(spectra[None], class_scores).labels
    compiled = compiled_labels(model, spectra[None])

    # Equal spectra with different names, as in a library, tie. Either label is then right.
    position = {label: at for at, label in enumerate(model.labels[: class_scores.shape[1]].tolist())}
    differing = 0
    for pixel in np.flatnonzero(compiled != expected):
        scores = class_scores[pixel]
        choices = [position.get(int(labels[pixel])) for labels in (compiled, expected)]
        differing += None in choices or np.ptp(scores[choices]) > _TIE * np.abs(scores).max()

    if differing > max(_MAX_DIFFERING_SHARE * len(spectra), 1):
        raise DisagreementError(
            f"Recipe {model.recipe!r}: once it is compiled, it gives another label to {differing} of {len(spectra)} "
            "training pixels, so it is not kept. It rests on differences that are too small for 32-bit numbers. "
            "Put pca before the classifier, give it a shrinkage, or leave constant bands out with bands(...)."
        )


def compiled_labels(model: Model, image: Array) -> Labels:
    """Label a (lines, samples, bands) image with the engine, and return the labels line after line in a flat array."""
    stream: Stream[None] = Stream(model, Calibration(model.bands, image.shape[1], saturation=np.inf))
    labels = [finished[1].labels.copy() for line in image if (finished := stream.push(line.T, None))]
    labels += [result.labels.copy() for _, result in stream.flush()]
    return np.concatenate(labels)

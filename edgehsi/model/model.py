"""A trained model, and the float64 reference implementation against which the engine is checked."""

import logging
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Array, Floats, Indices, Labels
from edgehsi.core.atomic import atomic_write
from edgehsi.core.classes import ClassInfo
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.line import IN_DARK_CLASS, Flag, LineResult
from edgehsi.model.magnitudes import spectra_mismatch
from edgehsi.model.parts import ModelParts
from edgehsi.model.pixel_batch import PixelBatch
from edgehsi.model.pixel_validator import PixelValidator
from edgehsi.model.storage import model_bytes, read_model_file
from edgehsi.steps.base import Classifier, Pooling, Smoothing, Spatial, Step
from edgehsi.steps.dark_class import DarkClass
from edgehsi.steps.ratio_mask import RatioMask
from edgehsi.steps.reject import Reject
from edgehsi.steps.transfer import Transfer

log = logging.getLogger(__name__)

_PIXEL_CHUNK = 2048


@dataclass(frozen=True, eq=False, repr=False)
class Model(ModelParts):
    """A trained recipe, which gives each spectrum the label of a class.

    Get one from `train` or `load_model`. Use `predict` for calibrated spectra in memory, and give the model to an
    `Engine` to classify raw lines at a camera's speed. These members are public, and the others may change:

        predict(spectra)    the label of each spectrum
        save(path)          writes the model to a file
        recipe              the recipe as it was typed, such as "snv | sam"
        classes             the classes, each with a `label`, a `name`, a `colour` and `is_background`
        wavelengths_nm      the centres of the bands that it was trained on, or None
        delay_lines         how many lines its spatial steps hold a result back
    """

    @property
    def wavelengths_nm(self) -> Floats | None:
        """The centre of each band of the training data, the bad ones included, or None if they were unknown."""
        return self.bands.wavelengths_nm

    def predict(self, spectra: ArrayLike) -> Labels:
        """Return the label of each spectrum, or 0 where it is invalid, masked or rejected.

        `spectra` is (..., bands), in the bands and units of the training data: nothing is calibrated or resampled. The
        result is uint16, and has the same shape without the last axis. Only a (lines, samples, bands) image gives
        spatial steps their neighbours, and `smile` its columns.

        This is the reference implementation, in float64. An `Engine` works in float32, and so can differ where two
        classes nearly tie. Raises InputError if the spectra are not real numbers or have another number of bands. The
        first time that they seem to be in other units, such as counts for a model of reflectance, a warning is logged.
        """
        values = as_spectra(spectra, self.bands.count)
        shape = values.shape[:-1]
        if values.ndim != 3:
            values = values.reshape(-1, self.bands.count)
        if not self._unit_warnings and (mismatch := spectra_mismatch(self, values)):
            self._unit_warnings.append(mismatch)
            log.warning("%s", mismatch)
        return self.classify(values).labels.reshape(shape)

    @cached_property
    def _unit_warnings(self) -> list[str]:
        """The warning that `predict` has given, so that a loop over spectra gives it once."""
        return []

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file for `load_model`, by convention named `*.ehsi`.

        The file appears whole or not at all, and replaces any older one. Raises InputError if it cannot be created.
        """
        with atomic_write(Path(path)) as stream:
            stream.write(model_bytes(self))

    def __repr__(self) -> str:
        return f"<Model {self.recipe!r}: {len(self.classes)} classes, {self.bands}>"

    @property
    def classifier(self) -> Classifier:
        """The recipe's one classifier step."""
        return next(step for step in self.steps if isinstance(step, Classifier))

    @property
    def own_steps(self) -> Sequence[Step]:
        """The steps without a leading `transfer`. They take spectra like those of the training."""
        return self.steps[1:] if isinstance(self.steps[0], Transfer) else self.steps

    @property
    def can_mask(self) -> bool:
        """Whether a step takes some pixels as background, and flags them as masked."""
        return any(isinstance(step, RatioMask) for step in self.steps)

    @property
    def can_reject(self) -> bool:
        """Whether a step or the classifier flags the pixels that are unlike every class."""
        has_limit = any(getattr(self.classifier, name, None) for name in ("max_angle", "max_distance"))
        return has_limit or any(isinstance(step, Reject) for step in self.steps)

    @property
    def delay_lines(self) -> int:
        """How many later lines a line's result waits for in an `Engine`. It is 0 without spatial steps."""
        return sum(step.delay_lines for step in self.steps)

    @cached_property
    def dark_class(self) -> ClassInfo | None:
        """The class that a `dark_class` step gives by brightness, if there is such a step."""
        return next((self.classes[int(step.target)] for step in self.steps if isinstance(step, DarkClass)), None)

    @cached_property
    def scored_classes(self) -> tuple[ClassInfo, ...]:
        """The classes that the classifier chooses among, in the order of its class scores."""
        return tuple(each for each in self.classes if each is not self.dark_class)

    @cached_property
    def labels(self) -> Labels:
        """The label of each of `scored_classes`, and then that of any `dark_class`. Choices index this."""
        return np.array([each.label for each in (*self.scored_classes, self.dark_class) if each], dtype=np.uint16)

    @property
    def history_lines(self) -> int | None:
        """How many earlier lines a line's result depends on, or None if there is no bound."""
        reaches = [step.history_lines for step in self.steps if isinstance(step, Spatial)]
        if None in reaches:
            return None
        return sum(filter(None, reaches))

    @cached_property
    def chains(self) -> list[list[Primitive]]:
        """The steps lowered to primitives, in one chain each before, between and after the pooling steps.

        Each chain starts with an affine map. That of the first drops the bad bands.
        """
        chains: list[list[Primitive]] = [[Affine.selection(self.good_bands)]]
        for step in self.steps:
            chains[-1] += step.lower()
            if isinstance(step, Pooling):
                chains.append([Affine.identity(step.output_bands.count)])
        return chains

    @cached_property
    def validator(self) -> PixelValidator:
        """The check of input pixels, which also knows the bands that the model really reads."""
        return PixelValidator.of(self.chains[0])

    def classify(self, spectra: Array, class_scores: Floats | None = None) -> LineResult:
        """Return the labels, scores and flags that the engine would give, with one entry a pixel in flat arrays.

        `spectra` is (pixels, bands) or a (lines, samples, bands) image, and is not checked. `class_scores`, an array of
        (pixels, classes), is filled if it is given.
        """
        count = math.prod(spectra.shape[:-1])
        result = LineResult.empty(count)
        choices = np.zeros(count, dtype=np.intp)
        is_image = spectra.ndim == 3 and count > 0
        needs_smoothing = is_image and any(isinstance(step, Smoothing) for step in self.steps)
        if needs_smoothing and class_scores is None:
            class_scores = np.zeros((count, len(self.scored_classes)))

        for part, pixels in self._features(spectra):
            with np.errstate(all="ignore"):
                decision = self.classifier.decide(pixels.values)
                has_finite_score = np.isfinite(decision.score)
                pixels.flag(~has_finite_score, Flag.INVALID)
                if decision.rejected is not None:
                    pixels.flag(decision.rejected, Flag.REJECTED)
                result.scores[part] = np.where(pixels.scored & has_finite_score, decision.score, 0)
            is_dark = pixels.flags == IN_DARK_CLASS
            choices[part] = np.where(is_dark, len(self.scored_classes), decision.choice)
            result.flags[part] = np.where(is_dark, 0, pixels.flags)
            if class_scores is not None:
                class_scores[part] = decision.evidence

        if needs_smoothing and class_scores is not None:
            choices = self._smooth(choices, result.flags, class_scores, spectra.shape[:2])
        result.labels[:] = np.where(result.flags, 0, self.labels[choices])
        return result

    def _smooth(self, choices: Indices, flags: Array, class_scores: Floats, shape: tuple[int, ...]) -> Indices:
        """Run the smoothing steps over an image of (lines, samples), given as flat arrays, and return its new choices.

        "Rejected" takes part as one more class, so a pixel can gain or lose that flag, and `flags` is updated in place.
        Pixels with any other flag take no part.
        """
        rejected = len(self.classes)
        taking_part = np.isin(flags, (0, Flag.REJECTED))
        choices = np.where(flags, rejected, choices)
        image = np.where(taking_part, choices, -1).reshape(shape)
        for step in self.steps:
            if isinstance(step, Smoothing):
                image = step.smooth(image, class_scores.reshape(*shape, -1))

        smoothed = image.ravel()
        flags[taking_part] = np.where(smoothed == rejected, Flag.REJECTED, 0)[taking_part]
        return smoothed % rejected  # a flagged pixel gets label 0, but its choice must still index the labels

    def _features(self, spectra: Array) -> Iterator[tuple[slice, PixelBatch]]:
        """Yield the classifier's input a bounded batch at a time, each with its place among the flattened pixels."""
        is_image = spectra.ndim == 3
        width = spectra.shape[1] if is_image else 1
        if not width:
            return
        needs_whole_image = is_image and len(self.chains) > 1  # only pooling steps start further chains
        rows = max(len(spectra) if needs_whole_image else _PIXEL_CHUNK // width, 1)

        for first in range(0, len(spectra), rows):
            pixels = PixelBatch.of(spectra[first : first + rows], self.validator, self.good_bands)
            pixels.transform(self.steps)
            for start in range(0, len(pixels.values), _PIXEL_CHUNK):
                part = slice(start, min(start + _PIXEL_CHUNK, len(pixels.values)))
                place = slice(first * width + part.start, first * width + part.stop)
                yield place, pixels.part(part)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model from a file that `Model.save` or `edgehsi train` wrote.

    The file holds only text and numbers, so one from a stranger is safe to load. Raises InputError if it is missing or
    damaged, or has a newer format than this release reads.
    """
    with read_model_file(Path(path)) as parts:
        model = Model(**vars(parts))
        # Arrays of the right shapes can still contradict each other. Using the model once brings that out here.
        model.classify(np.linspace(1, 2, model.bands.count)[None, None])
    return model


def as_spectra(spectra: ArrayLike, bands: int | None = None) -> Array:
    """Return a user's spectra as an array of real numbers, with NaN for the masked values of a masked array.

    Raises InputError if that cannot be done, or if `bands` is given and is not the length of the last axis.
    """
    if isinstance(spectra, Cube):  # a square one would pass for an image
        raise InputError(
            "Spectra have their bands last, but a cube is (lines, bands, samples). Give its lines to Engine.process."
        )
    try:
        values = np.asarray(spectra)
    except ValueError as error:
        raise InputError(f"Spectra must all have the same number of bands: {error}") from error
    if values.dtype.kind not in "uif":
        raise InputError(f"Spectra must be real numbers, but their type is {values.dtype}.")
    if np.ma.isMaskedArray(spectra):
        values = np.where(np.ma.getmaskarray(spectra), np.nan, values)
    if bands is not None and values.shape[-1:] != (bands,):
        raise InputError(f"The model takes spectra as (pixels, {bands} bands), but the shape is {values.shape}.")
    return values

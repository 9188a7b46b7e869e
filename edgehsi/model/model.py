"""A trained recipe, and its plain float64 path."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Array, Floats, Labels
from edgehsi.core.atomic import atomic_write
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.line import Flag, LineResult
from edgehsi.model.parts import ModelParts
from edgehsi.model.pixel_batch import PixelBatch
from edgehsi.model.pixel_validator import PixelValidator
from edgehsi.model.storage import model_bytes, read_model_file
from edgehsi.steps.base import Classifier, Pooling, Smoothing, Spatial

_PIXEL_CHUNK = 2048


@dataclass(frozen=True, eq=False, repr=False)
class Model(ModelParts):
    """Supported: `predict`, `save`, `recipe`, `classes`, `wavelengths_nm` and `delay_lines`."""

    @property
    def wavelengths_nm(self) -> Floats | None:
        return self.bands.wavelengths_nm

    def predict(self, spectra: ArrayLike) -> Labels:
        """The label of each spectrum in (..., bands), or 0 where there is none.

        Only a (lines, samples, bands) image gives spatial steps their neighbours, and `smile` its columns.
        """
        values = as_spectra(spectra, self.bands.count)
        return self.classify(values if values.ndim == 3 else values.reshape(-1, self.bands.count)).labels.reshape(
            values.shape[:-1]
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        with atomic_write(Path(path)) as stream:
            stream.write(model_bytes(self))

    def __repr__(self) -> str:
        return f"<Model {self.recipe!r}: {len(self.classes)} classes, {self.bands}>"

    @property
    def classifier(self) -> Classifier:
        return next(step for step in self.steps if isinstance(step, Classifier))

    @property
    def delay_lines(self) -> int:
        """How many later lines a line's result waits for."""
        return sum(step.delay_lines for step in self.steps)

    @cached_property
    def labels(self) -> Labels:
        return np.array([each.label for each in self.classes], dtype=np.uint16)

    @property
    def history_lines(self) -> int | None:
        """How many earlier lines a line's result depends on, or None if there is no bound."""
        reaches = [step.history_lines for step in self.steps if isinstance(step, Spatial)]
        return None if None in reaches else sum(filter(None, reaches))

    @cached_property
    def chains(self) -> list[list[Primitive]]:
        """The primitives before, between and after the pooling steps. Each chain starts with an affine map."""
        chains: list[list[Primitive]] = [[Affine.selection(self.good_bands)]]
        for step in self.steps:
            chains[-1] += step.lower()
            if isinstance(step, Pooling):
                chains.append([Affine.identity(step.output_bands.count)])
        return chains

    @cached_property
    def validator(self) -> PixelValidator:
        return PixelValidator.of(self.chains[0])

    def classify(self, spectra: Array, class_scores: Floats | None = None) -> LineResult:
        """What the engine gives, flattened, for (pixels, bands) or a (lines, samples, bands) image.

        `class_scores`, (pixels, classes), is filled if it is given.
        """
        count = math.prod(spectra.shape[:-1])
        result = LineResult.empty(count)
        choices = np.zeros(count, dtype=np.intp)
        smoothings = [step for step in self.steps if isinstance(step, Smoothing) and spectra.ndim == 3 and count]
        class_scores = np.zeros((count, len(self.classes))) if smoothings and class_scores is None else class_scores
        for part, pixels in self._features(spectra):
            with np.errstate(all="ignore"):
                decision = self.classifier.decide(pixels.values)
                pixels.flag(~np.isfinite(decision.score), Flag.INVALID)
                if decision.rejected is not None:
                    pixels.flag(decision.rejected, Flag.REJECTED)
                result.scores[part] = np.where(pixels.scored & np.isfinite(decision.score), decision.score, 0)
            choices[part], result.flags[part] = decision.choice, pixels.flags
            if class_scores is not None:
                class_scores[part] = decision.evidence
        if smoothings and class_scores is not None:
            rejected = len(self.classes)
            taking_part = np.isin(result.flags, (0, Flag.REJECTED))
            image = np.where(taking_part, np.where(result.flags, rejected, choices), -1).reshape(spectra.shape[:2])
            for step in smoothings:
                image = step.smooth(image, class_scores.reshape(*image.shape, -1))
            choices = image.ravel() % rejected
            result.flags[taking_part] = np.where(image.ravel() == rejected, Flag.REJECTED, 0)[taking_part]
        result.labels[:] = np.where(result.flags, 0, self.labels[choices])
        return result

    def _features(self, spectra: Array) -> Iterator[tuple[slice, PixelBatch]]:
        """The classifier's input, a bounded piece at a time. Only pooling needs the whole image at once."""
        width = spectra.shape[1] if spectra.ndim == 3 else 1
        rows = len(spectra) if spectra.ndim == 3 and len(self.chains) > 1 else _PIXEL_CHUNK // max(width, 1)
        for first in range(0, len(spectra) if width else 0, max(rows, 1)):
            pixels = PixelBatch.of(spectra[first : first + max(rows, 1)], self.validator, self.good_bands).transform(
                self.steps
            )
            for start in range(0, len(pixels.values), _PIXEL_CHUNK):
                part = slice(start, min(start + _PIXEL_CHUNK, len(pixels.values)))
                place = slice(first * width + part.start, first * width + part.stop)
                yield place, pixels.part(part)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model file. It holds only text and numbers, so one from a stranger is safe to load."""
    with read_model_file(Path(path)) as parts:
        model = Model(**vars(parts))
        # Arrays of the right shapes can still contradict each other. Using the model once brings that out here.
        model.predict(np.linspace(1, 2, model.bands.count)[None, None])
    return model


def as_spectra(spectra: ArrayLike, bands: int | None = None) -> Array:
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

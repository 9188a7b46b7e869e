"""A trained recipe, and its plain float64 path."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Array, Floats, Indices, Labels, Mask, finite_rows
from edgehsi.core.atomic import atomic_write
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo
from edgehsi.core.errors import InputError
from edgehsi.core.line import Flag, LineResult
from edgehsi.model.screening import Screen
from edgehsi.steps.base import Classifier, Step, Transform
from edgehsi.steps.primitives import Primitive

_PIXELS_AT_ONCE = 2048

Units = Literal["reflectance", "counts", "unknown"]


@dataclass(frozen=True, eq=False)
class TrainingRecord:
    """What a model remembers of its training data."""

    pixels: tuple[int, ...]
    """For each class."""
    means: Floats
    """(classes, bands), with 0 in the bands that had no sound values."""
    units: Units
    """Reflectance if references were applied, and counts for integers without them."""
    places: Mapping[str, Indices]
    """The flat positions of the training pixels in each cube, by its fingerprint."""


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Made by `train` or `load_model`. Supported: `predict`, `save`, `recipe`, `classes` and `wavelengths_nm`."""

    recipe: str
    classes: tuple[ClassInfo, ...]
    bands: Bands
    good_bands: Mask
    steps: Sequence[Step]
    training: TrainingRecord

    @property
    def wavelengths_nm(self) -> Floats | None:
        return self.bands.wavelengths_nm

    def predict(self, spectra: ArrayLike) -> Labels:
        """The label of each spectrum in (..., bands), or 0 where there is none."""
        values = as_spectra(spectra, self.bands.count)
        return self.classify(values.reshape(-1, self.bands.count)).labels.reshape(values.shape[:-1])

    def save(self, path: str | os.PathLike[str]) -> None:
        from edgehsi.model.storage import model_bytes  # it imports this module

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

    @cached_property
    def primitives(self) -> list[Primitive]:
        return [Affine.selection(self.good_bands), *(part for step in self.steps for part in step.lower())]

    @cached_property
    def screen(self) -> Screen:
        return Screen.of(self.primitives)

    def classify(self, spectra: Array, evidence: Floats | None = None) -> LineResult:
        """What the engine gives for (pixels, bands). `evidence`, (pixels, classes), is filled if it is given."""
        result = LineResult.empty(len(spectra))
        for start in range(0, len(spectra), _PIXELS_AT_ONCE):
            part = slice(start, start + _PIXELS_AT_ONCE)
            values, flags = self.screen.clean(spectra[part])
            values = values[:, self.good_bands]
            with np.errstate(all="ignore"):
                for step in self.steps:
                    if isinstance(step, Transform):
                        values = step.apply(values)
                        broken = ~finite_rows(values)
                        flags[broken & (flags == 0)], values[broken] = Flag.INVALID, 0
                decision = self.classifier.decide(values)
                flags[~np.isfinite(decision.score) & (flags == 0)] = Flag.INVALID
                if decision.rejected is not None:
                    flags[decision.rejected & (flags == 0)] = Flag.REJECTED
                result.scores[part] = np.where((flags == 0) | (flags == Flag.REJECTED), decision.score, 0)
            result.labels[part], result.flags[part] = np.where(flags, 0, self.labels[decision.choice]), flags
            if evidence is not None:
                evidence[part] = decision.evidence
        return result


def as_spectra(spectra: ArrayLike, bands: int | None = None) -> Array:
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

"""Fitting a recipe to a dataset."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from edgehsi.core.affine import Affine, Primitive
from edgehsi.core.arrays import Floats, Indices, Mask
from edgehsi.core.classes import ClassInfo, default_colour
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_CLASSES, check_limit
from edgehsi.core.line import Flag
from edgehsi.model.dataset import Dataset
from edgehsi.model.model import Model
from edgehsi.model.parts import TrainingRecord
from edgehsi.model.pixel_batch import PixelBatch, across_line
from edgehsi.model.pixel_validator import PixelValidator
from edgehsi.model.provenance import places_of
from edgehsi.model.recipe import parse_recipe
from edgehsi.steps.base import Classifier, Examples, Filter, Patch, Pooling, Smoothing, Step, Transform
from edgehsi.steps.svm import MAX_SVM_CLASSES

log = logging.getLogger(__name__)

_PIXEL_CHUNK = 2048
_LINES_FOR_UNBOUNDED_HISTORY = 32


def default_recipe(data: Dataset) -> str:
    """One fixed recipe, except that a library, with its few spectra for each of many names, is matched by angle."""
    if not 2 <= len(data.classes) <= min(MAX_SVM_CLASSES, len(data.targets) // 3):
        return "sam"
    return f"scale | pca({min(32, data.good_bands.sum(), len(data.targets) - 1)}) | svm(C=100)"


def fit(data: Dataset, recipe: str, announce: Callable[[Step], None] = lambda step: None) -> Model:
    """`announce` is told of each step as it starts."""
    steps = parse_recipe(recipe)
    if not len(data.targets):
        raise InputError("No pixel is labelled. Label 0 means unlabelled; number the classes from 1.")
    check_limit("The labels", "classes", len(data.classes), MAX_CLASSES)
    fitting = _Fitting(data, _screen(steps, data))
    for step in steps:
        announce(step)
        fitting.add(step)
    if fitting.unsound:
        log.warning(
            "%d of %d training pixels are left out: saturated, empty or not finite.", fitting.unsound, len(data.targets)
        )
    kept = fitting.data
    pixels = tuple(np.bincount(kept.targets, minlength=len(kept.classes)).tolist())
    record = TrainingRecord(pixels, _class_means(kept), data.units, places_of(kept))
    return Model(" ".join(recipe.split()), kept.classes, data.bands, data.good_bands, steps, record)


class _Fitting:
    """The training pixels on their way through the steps. Those that a step flags drop out."""

    def __init__(self, data: Dataset, validator: PixelValidator) -> None:
        self.data = data
        self.unsound = 0
        self._screen = validator
        self._bands = data.bands.select(data.good_bands)
        self._done: list[Step] = []
        self._pixels = PixelBatch.of(data.spectra, validator, data.good_bands)
        if data.places is not None:
            widths = np.array([origin.samples for origin in data.origins])[data.places[:, 0]]
            self._pixels.across = across_line(data.places[:, 2], widths)
        self._drop_flagged()

    def add(self, step: Step) -> None:
        step.connect(self._bands)
        step.require(self.data.has_images or not isinstance(step, Pooling), "it needs an image to train on")
        values = self._class_scores() if isinstance(step, Smoothing) and step.learned else self._pixels.values
        step.fit(Examples(values, self.data.targets, len(self.data.classes), self._patches))
        is_finite = all(np.isfinite(getattr(step, key)).all() for key in step.learned)  # or its file would not load
        step.require(is_finite, "the fit overflowed. Put scale before it, or choose less extreme arguments")
        self._done.append(step)
        if isinstance(step, Transform) and not (isinstance(step, Filter) and step.reason is Flag.REJECTED):
            self._bands = step.output_bands
            self._pixels.transform([step])
            if isinstance(step, Pooling):
                self._pool()
            self._drop_flagged()
        elif isinstance(step, Classifier) and not step.needs_labels:
            class_scores = self._class_scores()
            found = (ClassInfo(at + 1, f"cluster {at + 1}", default_colour(at)) for at in range(class_scores.shape[1]))
            self.data = replace(self.data, targets=class_scores.argmax(axis=1), classes=tuple(found))

    def _class_scores(self) -> Floats:
        classifier = next(step for step in self._done if isinstance(step, Classifier))
        values = self._pixels.values
        starts = range(0, len(values), _PIXEL_CHUNK)
        return np.vstack([classifier.decide(values[start : start + _PIXEL_CHUNK]).evidence for start in starts])

    def _images(self) -> Iterator[tuple[PixelBatch, Indices, Indices]]:
        """The lines around the training pixels, through the steps so far, with those pixels' rows and places."""
        margin = sum(
            step.history_lines or max(step.delay_lines, _LINES_FOR_UNBOUNDED_HISTORY)
            for step in self._done
            if isinstance(step, Pooling)
        )
        for window in self.data.windows(max(margin, 1)):
            yield (
                PixelBatch.of(window.values, self._screen, self.data.good_bands).transform(self._done),
                window.rows,
                window.pixels,
            )

    def _patches(self) -> Iterator[Patch]:
        return (image.as_patch() for image, _, _ in self._images())

    def _pool(self) -> None:
        for image, rows, pixels in self._images():
            sound = image.flags[pixels] == 0
            self._pixels.values[rows[sound]] = image.values[pixels[sound]]

    def _drop_flagged(self) -> None:
        pixels = self._pixels
        classes = self.data.classes
        sound: Mask = pixels.flags == 0
        masked = int(np.count_nonzero(pixels.flags == Flag.MASKED))
        if not sound.any():
            raise InputError(
                "The mask leaves no training pixel. Check its limits against the data's units."
                if masked
                else "Every training pixel is saturated, empty or not finite in some band that the recipe uses. "
                "Check the references, or leave the bad bands out with bands(...)."
            )
        if masked:
            log.info("The mask takes %d of %d training pixels as background.", masked, len(sound))
        if not sound.all():
            self.unsound += len(sound) - int(sound.sum()) - masked
            self._pixels = pixels.part(sound)
            self.data = self.data.take(sound)
        present, targets = np.unique(self.data.targets, return_inverse=True)
        if lacking := [classes[at].name for at in np.setdiff1d(np.arange(len(classes)), present)]:
            named = ", ".join(map(repr, lacking[:5])) + f" and {len(lacking) - 5} more" * (len(lacking) > 5)
            log.warning("The model will not know these classes, which have no pixel left: %s.", named)
        self.data = replace(self.data, targets=targets, classes=tuple(classes[at] for at in present))


def _screen(steps: Sequence[Step], data: Dataset) -> PixelValidator:
    """From the steps that need no fitting, so that a fault in a band that they drop costs no training pixel."""
    bands = data.bands.select(data.good_bands)
    chain: list[Primitive] = [Affine.selection(data.good_bands)]
    for step in takewhile(lambda each: not each.learned and not isinstance(each, Pooling), steps):
        step.connect(bands)
        chain += step.lower()
        bands = step.output_bands if isinstance(step, Transform) else bands
    return PixelValidator.of(chain)


def _class_means(data: Dataset) -> Floats:
    finite = np.isfinite(data.spectra)
    values, shares = (
        Examples(each, data.targets, len(data.classes)) for each in (np.where(finite, data.spectra, 0.0), finite * 1.0)
    )
    return values.class_means() / np.maximum(shares.class_means(), 1e-300)

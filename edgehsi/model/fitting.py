"""Fitting a recipe to a dataset."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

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
from edgehsi.model.provenance import pixels_by_cube
from edgehsi.model.recipe import parse_recipe
from edgehsi.steps.base import Classifier, Examples, Filter, Patch, Pooling, Smoothing, Step, Transform
from edgehsi.steps.dark_class import DarkClass
from edgehsi.steps.sampling import fair_sample

log = logging.getLogger(__name__)

_PIXEL_CHUNK = 2048
_LINES_FOR_UNBOUNDED_HISTORY = 32  # the margin that is read for a step whose history has no bound
_MAX_CLASSES_NAMED = 5
_FLOAT32_ROUNDING = 1e-6
_MAX_SAMPLE_SPECTRA = 1000
_MAX_SAMPLE_VALUES = 250_000


def fit(data: Dataset, recipe: str, announce: Callable[[Step], None] = lambda step: None) -> Model:
    """Fit the steps of a recipe one after another, each to the output of those before it, and return the model.

    `announce` is called with each step as it starts. Invalid pixels are left out with a warning, as are the classes
    that this leaves empty. Raises InputError if the recipe is invalid or cannot be fitted to these data.
    """
    steps = parse_recipe(recipe)
    if not len(data.targets):
        raise InputError("No pixel is labelled. Label 0 means unlabelled; number the classes from 1.")
    check_limit("The labels", "classes", len(data.classes), MAX_CLASSES)

    fitting = _Fitting(data, _training_validator(steps, data))
    for step in steps:
        announce(step)
        fitting.add(step)
    if fitting.invalid_pixels:
        log.warning(
            "%d of %d training pixels are left out: saturated, empty or not finite.",
            fitting.invalid_pixels,
            len(data.targets),
        )

    kept = fitting.finish()
    pixels = tuple(np.bincount(kept.targets, minlength=len(kept.classes)).tolist())
    record = TrainingRecord(pixels, _class_means(kept), data.units, pixels_by_cube(kept), _sample(kept))
    return Model(" ".join(recipe.split()), kept.classes, data.bands, data.good_bands, steps, record)


class _Fitting:
    """The training pixels on their way through the steps. Those that a step flags drop out.

    `data` holds the original spectra of the pixels that remain, and `_pixels` their present features, row for row.
    """

    def __init__(self, data: Dataset, validator: PixelValidator) -> None:
        self.data = data
        self.invalid_pixels = 0
        self._validator = validator
        self._bands = data.bands.select(data.good_bands)
        self._done: list[Step] = []
        self._dark: tuple[DarkClass, Dataset] | None = None
        """Any `dark_class` step, with the pixels of its class, which the later steps do not see."""
        self._pixels = PixelBatch.of(data.spectra, validator, data.good_bands)
        if data.places is not None:
            widths = np.array([origin.samples for origin in data.origins])[data.places[:, 0]]
            self._pixels.across = across_line(data.places[:, 2], widths)
        self._drop_flagged()

    def add(self, step: Step) -> None:
        """Fit the next step, and pass the training pixels through it."""
        self._fit(step)
        self._done.append(step)

        # Training pixels are known materials, so those that `reject` would flag stay in.
        rejects = isinstance(step, Filter) and step.reason is Flag.REJECTED
        if isinstance(step, Transform) and not rejects:
            self._bands = step.output_bands
            self._pixels.transform([step])
            if isinstance(step, Pooling):
                self._pool()
            if isinstance(step, DarkClass):
                self._set_dark_class_aside(step)
            self._drop_flagged()
        elif isinstance(step, Classifier) and step.fixed_classes:
            self.data = replace(self.data, targets=np.zeros_like(self.data.targets), classes=step.fixed_classes)
        elif isinstance(step, Classifier) and not step.needs_labels:
            self._take_clusters_as_classes()

    def finish(self) -> Dataset:
        """Return the pixels and classes that the model has learned from, with any dark class among them again."""
        if self._dark is None:
            return self.data
        step, dark = self._dark
        dark_class = dark.classes[int(step.target)]
        position = sum(each.label < dark_class.label for each in self.data.classes)
        step.target = np.array(position)  # classes may have dropped out since it was fitted
        classes = (*self.data.classes[:position], dark_class, *self.data.classes[position:])
        others = replace(self.data, targets=self.data.targets + (self.data.targets >= position), classes=classes)
        return others.joined(replace(dark, targets=np.full(len(dark.targets), position)))

    def _set_dark_class_aside(self, step: DarkClass) -> None:
        """Take out the dark class, and the pixels of other classes that are as dark."""
        target = int(step.target)
        self._dark = (step, self.data.take(self.data.targets == target))
        remaining = (self.data.targets != target) & (self._pixels.flags != step.reason)
        step.require(remaining.any(), "no training pixel of another class is above its limit. Check the data's units")
        self._pixels = self._pixels.part(remaining)
        data = self.data.take(remaining)
        classes = data.classes[:target] + data.classes[target + 1 :]
        self.data = replace(data, targets=data.targets - (data.targets > target), classes=classes)

    def _fit(self, step: Step) -> None:
        step.connect(self._bands)
        if isinstance(step, Pooling):
            step.require(self.data.has_images, "it needs an image to train on")
        learns_from_class_scores = isinstance(step, Smoothing) and step.learned
        values = self._class_scores() if learns_from_class_scores else self._pixels.values
        if step.learned:
            values = _without_rounding(values)
        step.fit(Examples(values, self.data.targets, len(self.data.classes), self._patches, self.data.groups))
        arrays = (getattr(step, key) for key in step.learned)
        is_finite = all(each is None or np.isfinite(each).all() for each in arrays)  # or its file would not load
        step.require(is_finite, "the fit overflowed. Put scale before it, or choose less extreme arguments")

    def _take_clusters_as_classes(self) -> None:
        class_scores = self._class_scores()
        clusters = (ClassInfo(at + 1, f"cluster {at + 1}", default_colour(at)) for at in range(class_scores.shape[1]))
        self.data = replace(self.data, targets=class_scores.argmax(axis=1), classes=tuple(clusters))

    def _class_scores(self) -> Floats:
        """Return the fitted classifier's class scores for the training pixels, (pixels, classes)."""
        classifier = next(step for step in self._done if isinstance(step, Classifier))
        values = self._pixels.values
        starts = range(0, len(values), _PIXEL_CHUNK)
        return np.vstack([classifier.decide(values[start : start + _PIXEL_CHUNK]).evidence for start in starts])

    def _images(self) -> Iterator[tuple[PixelBatch, Indices, Indices]]:
        """Yield the lines around the training pixels, passed through the steps so far.

        With each image come the rows of the training pixels that it is for, and their flat positions in it.
        """
        margin = sum(
            step.history_lines or max(step.delay_lines, _LINES_FOR_UNBOUNDED_HISTORY)
            for step in self._done
            if isinstance(step, Pooling)
        )
        for window in self.data.windows(max(margin, 1)):
            image = PixelBatch.of(window.values, self._validator, self.data.good_bands)
            yield image.transform(self._done), window.rows, window.pixels

    def _patches(self) -> Iterator[Patch]:
        return (image.as_patch() for image, _, _ in self._images())

    def _pool(self) -> None:
        """Give the training pixels that lie in an image the features that pooling makes with their real neighbours."""
        for image, rows, pixels in self._images():
            valid = image.flags[pixels] == 0
            self._pixels.values[rows[valid]] = image.values[pixels[valid]]

    def _drop_flagged(self) -> None:
        """Remove the flagged pixels, and the classes that have none left. Raises InputError if no pixel remains."""
        pixels = self._pixels
        valid: Mask = pixels.flags == 0
        masked = int(np.count_nonzero(pixels.flags == Flag.MASKED))
        if not valid.any():
            raise InputError(
                "The mask leaves no training pixel. Check its limits against the data's units."
                if masked
                else "Every training pixel is saturated, empty or not finite in some band that the recipe uses. "
                "Check the references, or leave the bad bands out with bands(...)."
            )
        if masked:
            log.info("The mask takes %d of %d training pixels as background.", masked, len(valid))
        if not valid.all():
            self.invalid_pixels += len(valid) - int(valid.sum()) - masked
            self._pixels = pixels.part(valid)
            self.data = self.data.take(valid)
        self._drop_empty_classes()

    def _drop_empty_classes(self) -> None:
        classes = self.data.classes
        present, targets = np.unique(self.data.targets, return_inverse=True)
        empty = [classes[at].name for at in np.setdiff1d(np.arange(len(classes)), present)]
        if empty:
            named = ", ".join(map(repr, empty[:_MAX_CLASSES_NAMED]))
            if len(empty) > _MAX_CLASSES_NAMED:
                named += f" and {len(empty) - _MAX_CLASSES_NAMED} more"
            log.warning("The model will not know these classes, which have no pixel left: %s.", named)
        self.data = replace(self.data, targets=targets, classes=tuple(classes[at] for at in present))


def _without_rounding(features: Floats) -> Floats:
    """Make exactly constant the features that vary by less than the engine's float32 can resolve.

    `continuum` leaves such features at the ends of a spectrum. A step that weighs features by their spread would
    otherwise blow their rounding errors up until they swamp all else.
    """
    low = features.min(axis=0)
    high = features.max(axis=0)
    is_constant = (high > low) & (high - low <= _FLOAT32_ROUNDING * np.abs(high))
    if not is_constant.any():
        return features
    return np.where(is_constant, high.astype(np.float32), features)  # in float64, the mean of these is exact


def _training_validator(steps: Sequence[Step], data: Dataset) -> PixelValidator:
    """Build a validator from the leading steps that need no fitting.

    A fault in a band that those steps drop then costs no training pixel.
    """
    bands = data.bands.select(data.good_bands)
    chain: list[Primitive] = [Affine.selection(data.good_bands)]
    for step in steps:
        if step.learned or isinstance(step, Pooling):
            break
        step.connect(bands)
        chain += step.lower()
        if isinstance(step, Transform):
            bands = step.output_bands
    return PixelValidator.of(chain)


def _class_means(data: Dataset) -> Floats:
    """Return each class's mean spectrum, (classes, bands), over its finite values. A band without any gets 0.

    A class without pixels, as the foreign one of `anomaly` is, gets the mean of the first.
    """
    finite = np.isfinite(data.spectra)
    classes = len(data.classes)
    means_with_zeros = Examples(np.where(finite, data.spectra, 0.0), data.targets, classes).class_means()
    finite_shares = Examples(finite.astype(np.float64), data.targets, classes).class_means()
    means = means_with_zeros / np.maximum(finite_shares, 1e-300)
    return np.where(np.isin(np.arange(classes), data.targets)[:, None], means, means[0])


def _sample(data: Dataset) -> Examples | None:
    """Choose the spectra that the model keeps, with the precision of its file. None if not every class has room."""
    count = min(_MAX_SAMPLE_SPECTRA, _MAX_SAMPLE_VALUES // int(data.good_bands.sum()))
    if 2 * len(data.classes) > count:
        return None
    chosen = data.take(fair_sample(data.targets, count))
    with np.errstate(over="ignore"):
        spectra = chosen.spectra[:, data.good_bands].astype(np.float32).astype(np.float64)
    spectra[~np.isfinite(spectra)] = 0  # in bands that the recipe does not use
    return Examples(spectra, chosen.targets, len(data.classes), groups=chosen.known_groups)

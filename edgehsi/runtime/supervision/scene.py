"""A second's samples as reflectance, with the pixels that show the bare belt and those that show material."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edgehsi.core.arrays import Array, Floats, Floats32, Indices, Mask
from edgehsi.core.classes import ClassInfo
from edgehsi.core.limits import MAX_LABEL
from edgehsi.core.line import Flag
from edgehsi.core.resampling import same_bands
from edgehsi.engine.references import References
from edgehsi.model.model import Model
from edgehsi.runtime.supervision.sampling import Sample
from edgehsi.sorting.objects import ObjectSettings

_MAX_BANDS = 48
_MIN_RESPONSE = 0.15  # a band with less of the strongest one's light is too noisy to watch
_MIDDLE = 2  # of `Sample.rows`
_EDGE_SAMPLES = 2  # this near to an object, the belt has some of its light


def watched_bands(references: References) -> Indices:
    """Choose a few well-lit bands, spread evenly."""
    calibration = references.as_taken.calibration()
    is_good = calibration.good_bands.copy()
    if references.white is not None:
        gain = np.median(calibration.gain[:, :: 1 + references.samples // 64], axis=1)
        response = np.divide(1, gain, out=np.zeros_like(gain), where=gain > 0)
        is_good &= response >= _MIN_RESPONSE * response.max()
    good = np.flatnonzero(is_good if is_good.any() else calibration.good_bands)
    return np.unique(good[np.linspace(0, len(good) - 1, _MAX_BANDS).round().astype(np.intp)])


class Expectations:
    """What the references and the model say of the watched bands. Arrays are over those bands alone."""

    def __init__(
        self, references: References, model: Model, objects: ObjectSettings, bands: Indices, strip: slice | None
    ) -> None:
        self.references = references
        self.model = model
        self.bands = bands
        self._objects = objects
        self.columns = np.ones(references.samples, bool)
        """The samples that are watched: all but those of the white strip."""
        if strip is not None:
            self.columns[strip] = False

    @cached_property
    def dark(self) -> Floats32:
        """The dark level in counts, (bands, samples)."""
        return self.references.calibration().dark[self.bands].astype(np.float32)

    @cached_property
    def gain(self) -> Floats32:
        """The reflectance for each count, (bands, samples). It is 0 for a dead element.

        Without a white reference, the brightest class of the model stands in for one.
        """
        gain = self.references.calibration().gain[self.bands] / self._unit
        return gain.astype(np.float32)

    @cached_property
    def means(self) -> Floats:
        """The mean reflectance of each class in training, (classes, bands). NaN where the model lacks a band."""
        return self._at_watched_bands(np.where(self.model.good_bands, self.model.training.means, np.nan))

    @cached_property
    def slopes(self) -> Floats:
        """How those means change for each nanometre, (classes, bands). 0 where that is unknown."""
        model = self.model
        means = np.where(model.good_bands, model.training.means, np.nan)
        if model.wavelengths_nm is None or model.bands.count < 2:
            return np.zeros_like(self.means)
        with np.errstate(invalid="ignore", divide="ignore"):
            slopes = self._at_watched_bands(np.gradient(means, model.wavelengths_nm, axis=1))
        return np.nan_to_num(slopes, posinf=0, neginf=0)

    @cached_property
    def belt_class(self) -> int | None:
        """The position of the belt's class: the darkest of the model's backgrounds, or else of the station's."""
        if self.model.classifier.fixed_classes:  # the background of `anomaly` is the good product, and no steady belt
            return None
        classes = self.model.classes
        foreground = self._objects.foreground_of(classes)
        candidates = [at for at, each in enumerate(classes) if each.is_background and each not in foreground]
        if not candidates and not self.model.can_mask:
            candidates = [at for at, each in enumerate(classes) if each not in foreground]
        return min(candidates, key=lambda at: self.model.training.means[at].sum(), default=None)

    @cached_property
    def belt_flags(self) -> int:
        """The flags that mark the belt."""
        if self.model.can_mask:
            return Flag.MASKED
        return Flag.REJECTED if self.belt_class is None and self.model.can_reject else 0

    @property
    def has_belt(self) -> bool:
        """Whether the model tells the belt from what lies on it."""
        return self.belt_class is not None or bool(self.belt_flags)

    @cached_property
    def class_of_label(self) -> Indices:
        """The position of each label's class, or -1."""
        classes: Sequence[ClassInfo] = self.model.classes
        positions = np.full(MAX_LABEL + 1, -1, np.intp)
        positions[[each.label for each in classes]] = np.arange(len(classes))
        return positions

    @cached_property
    def is_background(self) -> Mask:
        """For each label, whether the model takes it as background. Some may not be the belt, such as a side rail."""
        is_background = np.zeros(MAX_LABEL + 1, bool)
        for at, each in enumerate(self.model.classes):
            is_background[each.label] = each.is_background or at == self.belt_class
        return is_background

    def _at_watched_bands(self, spectra: Floats) -> Floats:
        """Turn (classes, bands) in the model's bands and units into the watched bands and reflectance."""
        bands = self.model.bands
        source = self.references.bands
        if same_bands(source, bands):
            return np.asarray(spectra[:, self.bands] / self._unit)
        order = np.argsort(bands.positions)
        wanted = source.positions[self.bands]
        rows = [np.interp(wanted, bands.positions[order], row[order], np.nan, np.nan) for row in spectra]
        return np.asarray(np.array(rows) / self._unit)

    @cached_property
    def _unit(self) -> float:
        if self.references.white is not None:
            return 1.0
        return float(np.abs(self.model.training.means).max()) or 1.0


@dataclass(frozen=True, eq=False)
class Scene:
    """Sampled lines. Arrays are (lines, samples) unless they say otherwise, and masks leave out the white strip."""

    reflectance: Floats32
    """(lines, bands, samples), with 0 for dead elements and for values that are not finite."""
    brightness: Floats32
    classes: Indices
    """The position of each pixel's class, or -1 for label 0."""
    flags: Array
    is_belt: Mask
    is_bare_belt: Mask
    """Belt with nothing else nearby."""
    is_material: Mask
    """Whatever is not background."""
    is_inner_material: Mask
    """Material with no background beside it."""

    @classmethod
    def of(cls, samples: Sequence[Sample], expected: Expectations) -> "Scene":
        """Calibrate complete samples, and sort their pixels."""
        reflectance = np.array([each.counts for each in samples], np.float32)
        reflectance -= expected.dark
        reflectance *= expected.gain
        if not np.isfinite(reflectance.sum()):
            np.nan_to_num(reflectance, copy=False, posinf=0, neginf=0)

        labels = np.array([each.labels[each.rows] for each in samples])
        flags = np.array([each.flags[each.rows] for each in samples])
        classes = expected.class_of_label[labels]
        is_flagged_belt = flags & np.uint8(expected.belt_flags) != 0
        is_belt = (is_flagged_belt | (classes == expected.belt_class)) & expected.columns
        is_material = ~(is_flagged_belt | expected.is_background[labels]) & (flags != Flag.DEAD) & expected.columns
        return cls(
            reflectance,
            reflectance.mean(axis=1),
            classes[:, _MIDDLE],
            flags[:, _MIDDLE],
            is_belt[:, _MIDDLE],
            _eroded(np.asarray(is_belt.all(axis=1)), _EDGE_SAMPLES),
            is_material[:, _MIDDLE],
            _eroded(np.asarray(is_material[:, _MIDDLE - 1 : _MIDDLE + 2].all(axis=1)), 1),
        )


def _eroded(mask: Mask, reach: int) -> Mask:
    """Keep the marks of a (lines, samples) mask whose neighbours within `reach` samples are marked too."""
    kept = mask.copy()
    for shift in range(1, reach + 1):
        kept[:, shift:] &= mask[:, :-shift]
        kept[:, :-shift] &= mask[:, shift:]
    return kept

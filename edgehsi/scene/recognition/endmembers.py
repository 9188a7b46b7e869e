"""The spectra that a recognition compares with: from labels, from a library, or the scene's purest pixels."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from edgehsi.core.arrays import Floats, Indices, Mask, finite_rows
from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo, default_colour
from edgehsi.core.errors import InputError
from edgehsi.core.resampling import resample, same_bands
from edgehsi.model.dataset import Dataset
from edgehsi.steps.base import Examples
from edgehsi.steps.clustering import k_means
from edgehsi.steps.mnf import noise_fractions

log = logging.getLogger(__name__)

_SKEWERS = 2000  # the random directions of the pixel purity index
_SKEWER_CHUNK = 100
_PIXELS_PER_ENDMEMBER = 5
_MIXTURE_TOLERANCE = 1e-6  # as a share of the pure pixels' extent


@dataclass(frozen=True, eq=False)
class Endmembers:
    """Spectra of known classes, from which each layer takes those that it compares objects with."""

    examples: Examples
    """The spectra, with each one's class as an index into `classes`."""
    classes: tuple[ClassInfo, ...]
    are_pixels: bool
    """True for labelled pixels, which are summarised by class. Other spectra each stand for themselves."""

    @classmethod
    def of(cls, data: Dataset, bands: Bands, usable: Mask, are_pixels: bool) -> tuple["Endmembers", Mask]:
        """Bring a data set's spectra onto a scene's `usable` bands, resampling them if their own bands differ.

        Also returns `usable`, narrowed to the bands that the spectra cover. Raises InputError if none is left.
        """
        values = np.asarray(data.spectra, np.float64)
        has_data = np.isfinite(data.spectra).any(axis=0)
        good = data.good_bands
        if has_data.any():  # if no band has any, `valid_in` gives the better message
            good = good & has_data

        if same_bands(data.bands, bands):
            usable = usable & good
            values = values[:, usable]
        else:
            values, usable = _resampled(values[:, good], data.bands.select(good), bands, usable)
        if not usable.any():
            raise InputError(f"The endmembers have {data.bands}, and the scene {bands}. No good band is in both.")
        return cls(Examples(values, data.targets, len(data.classes)), data.classes, are_pixels), usable

    def valid_in(self, needed: Mask) -> "Endmembers":
        """Return these endmembers on the needed bands alone, without the spectra that are invalid there.

        A spectrum is invalid if it lacks a value or is all zero. A class with no valid spectrum is left out too. Both
        losses give a warning, and InputError is raised if nothing is left.
        """
        spectra = self.examples.spectra[:, needed]
        valid = valid_rows(spectra)
        fault = "empty, saturated or without data in some band that is needed"
        if not valid.any():
            raise InputError(f"Every endmember is {fault}. Check the labels or the library.")
        if not valid.all():
            log.warning("%d of %d spectra are left out: %s.", (~valid).sum(), len(valid), fault)

        kept = replace(self, examples=replace(self.examples, spectra=spectra)).take(valid)
        kept_labels = {each.label for each in kept.classes}
        lost = [each.name for each in self.classes if each.label not in kept_labels]
        if lost:
            log.warning("That leaves no spectrum of %d classes: %.200s.", len(lost), ", ".join(lost))
        return kept

    def take(self, rows: Mask | Indices) -> "Endmembers":
        """Return only these spectra, and the classes that have any of them."""
        present, targets = np.unique(self.examples.targets[rows], return_inverse=True)
        classes = tuple(self.classes[index] for index in present)
        return Endmembers(Examples(self.examples.spectra[rows], targets, len(classes)), classes, self.are_pixels)

    def summary(self, spectra: Floats, max_per_class: int) -> tuple[Floats, Indices]:
        """Return the spectra to compare objects with, and each one's class as an index into `classes`.

        `spectra` has a row for each of `examples`, as a layer sees it. Labelled pixels are reduced to at most
        `max_per_class` typical spectra for each class. Other spectra are returned as they are.
        """
        if not self.are_pixels:
            return spectra, self.examples.targets
        targets = self.examples.targets
        groups = [_typical(spectra[targets == target], max_per_class) for target in range(len(self.classes))]
        owners = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        return np.concatenate(groups), owners


def _resampled(values: Floats, source: Bands, scene: Bands, usable: Mask) -> tuple[Floats, Mask]:
    """Resample a library to the usable bands that it covers, and return those too. Missing values stay NaN."""
    mismatch = f"The library has {source}, but the scene has {scene}."
    if source.wavelengths_nm is None or scene.wavelengths_nm is None:
        raise InputError(f"{mismatch} Without wavelengths they cannot be matched. Give files that have them.")
    affine, covered = resample(source, scene)
    usable = usable & covered
    missing = ~np.isfinite(values)
    log.info("%s It is resampled to the %d good bands that it covers.", mismatch, usable.sum())
    affine = affine.take(np.flatnonzero(usable))
    has_gap = affine.apply(missing.astype(np.float64)) > 0
    resampled = affine.apply(np.where(missing, 0, values))
    return np.where(has_gap, np.nan, resampled), usable


def valid_rows(spectra: Floats) -> Mask:
    """Return which of the (spectra, bands) have every value, and are not all zero."""
    return finite_rows(spectra) & spectra.any(axis=1)


def unit_length(spectra: Floats) -> Floats:
    """Scale each row to length 1. A row of zeros stays as it is."""
    lengths = np.linalg.norm(spectra, axis=1, keepdims=True)
    return np.asarray(spectra / np.where(lengths > 0, lengths, 1))


def _typical(spectra: Floats, max_count: int) -> Floats:
    """Summarise one class by its mean or, given enough pixels, by the centres of groups of like direction."""
    count = min(max_count, len(spectra) // _PIXELS_PER_ENDMEMBER)
    if count <= 1:
        return np.asarray(spectra.mean(axis=0, keepdims=True))
    return k_means(unit_length(spectra), count, tries=3)


def minimum_noise_fraction(lines: Floats, components: int) -> tuple[Floats, Floats]:
    """Return the valid pixels of (lines, samples, bands), and their leading minimum noise fraction components.

    The results are (pixels, bands) and (pixels, components). In each component, noise has variance 1. It is estimated
    from the differences between neighbours along a line, and InputError is raised if there are too few of those.
    """
    bands = lines.shape[2]
    pixels = lines.reshape(-1, bands)
    pixels = pixels[finite_rows(pixels)]
    differences = np.diff(lines, axis=1).reshape(-1, bands)
    differences = differences[finite_rows(differences)]
    if len(differences) <= bands or not differences.any():
        raise InputError(
            f"Finding the purest pixels needs more differing neighbours than the {bands} bands, to tell "
            f"noise from signal, but the scene has {differences.any(axis=1).sum()}. Give --labels or --library alone."
        )

    noise = np.atleast_2d(np.cov(differences.T)) / 2  # a difference holds the noise of two pixels
    centred = pixels - pixels.mean(axis=0)
    covariance = centred.T @ centred / len(centred)
    axes = noise_fractions(covariance, noise)[:components]
    return pixels, centred @ axes.T


def pixel_purity(points: Floats) -> Indices:
    """Return the pixel purity index of each row: how often it is the most extreme point along a random direction."""
    skewers = np.random.default_rng(0).standard_normal((_SKEWERS, points.shape[1]), dtype=np.float32)
    columns = np.ascontiguousarray(points.T, np.float32)
    extremes = []
    for start in range(0, _SKEWERS, _SKEWER_CHUNK):
        projections = skewers[start : start + _SKEWER_CHUNK] @ columns
        extremes += [projections.argmax(axis=1), projections.argmin(axis=1)]
    return np.bincount(np.concatenate(extremes), minlength=len(points))


def purest_spectra(lines: Floats, count: int) -> Floats:
    """Find up to `count` endmembers in (lines, samples, bands), and return them as (endmembers, bands).

    The first is the purest pixel. Each further one is the pure pixel that lies furthest from all mixtures of those
    before. Each is averaged with its nearest few, because a pixel is extreme partly by its noise.
    """
    pixels, points = minimum_noise_fraction(lines, count - 1)
    purity = pixel_purity(points)
    pure = np.flatnonzero(purity)

    chosen = [int(purity.argmax())]
    unexplained = points[pure] - points[chosen[0]]
    extent = np.linalg.norm(unexplained, axis=1).max()
    while len(chosen) < count:
        distances = np.linalg.norm(unexplained, axis=1)
        furthest = distances.argmax()
        is_new = distances[furthest] > _MIXTURE_TOLERANCE * extent
        if not is_new:
            break
        chosen.append(int(pure[furthest]))
        direction = unexplained[furthest] / distances[furthest]
        unexplained = unexplained - np.outer(unexplained @ direction, direction)
    if len(chosen) < count:
        log.warning("The scene has %d endmembers that are not mixtures of the others, not %d.", len(chosen), count)

    spectra = []
    for pixel in chosen:
        squared_distances = np.square(points - points[pixel]).sum(axis=1)
        nearest = squared_distances.argsort()[:_PIXELS_PER_ENDMEMBER]
        spectra.append(pixels[nearest].mean(axis=0))
    return np.array(spectra)


def name_endmembers(spectra: Floats, known: Endmembers | None) -> Endmembers:
    """Give each of the (endmembers, bands) that were found in a scene the known class that is nearest in angle.

    A class that gets none keeps the spectra that it had. If nothing is known, each is a numbered class of its own.
    """
    if known is None:
        count = len(spectra)
        classes = tuple(ClassInfo(index + 1, f"endmember {index + 1}", default_colour(index)) for index in range(count))
        return Endmembers(Examples(spectra, np.arange(count), count), classes, are_pixels=False)

    references, owners = known.summary(known.examples.spectra, 1)
    nearest = (spectra @ unit_length(references).T).argmax(axis=1)
    targets = owners[nearest]
    unmatched = ~np.isin(owners, targets)
    if unmatched.any():
        names = ", ".join(known.classes[target].name for target in np.unique(owners[unmatched]))
        log.info("No pure pixel is nearest to these classes, which keep their own spectra: %.400s.", names)

    all_spectra = np.vstack([spectra, references[unmatched]])
    all_targets = np.concatenate([targets, owners[unmatched]])
    return Endmembers(Examples(all_spectra, all_targets, len(known.classes)), known.classes, are_pixels=False)

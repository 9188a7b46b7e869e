"""The spectra that a recognition compares with: from labels, from a library, or the scene's purest pixels."""

import logging
from dataclasses import dataclass
from functools import cache
from importlib import import_module

import numpy as np
from threadpoolctl import ThreadpoolController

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

_SKEWERS = 2000
_SKEWER_CHUNK = 100
_PIXELS_AN_ENDMEMBER = 5


@dataclass(frozen=True, eq=False)
class Endmembers:
    examples: Examples
    classes: tuple[ClassInfo, ...]
    are_pixels: bool
    """Labelled pixels are summarised by class. Other spectra each stand for themselves."""

    @classmethod
    def of(cls, data: Dataset, bands: Bands, usable: Mask, are_pixels: bool) -> tuple["Endmembers", Mask]:
        """The spectra on those of a scene's `usable` bands that they cover, and which bands these are."""
        values = np.asarray(data.spectra, np.float64)
        filled = np.isfinite(data.spectra).any(axis=0)
        good = data.good_bands & filled if filled.any() else data.good_bands  # `valid_in` explains a lack of all
        if same_bands(data.bands, bands):
            usable = usable & good
            values = values[:, usable]
        else:
            values, usable = _resampled(values[:, good], data.bands.select(good), bands, usable)
        if not usable.any():
            raise InputError(f"The endmembers have {data.bands}, and the scene {bands}. No good band is in both.")
        return cls(Examples(values, data.targets, len(data.classes)), data.classes, are_pixels), usable

    def valid_in(self, needed: Mask) -> "Endmembers":
        """On the needed bands alone, without the spectra that lack values there, or classes that have no others."""
        spectra = self.examples.spectra[:, needed]
        sound = finite_rows(spectra) & spectra.any(axis=1)
        fault = "empty, saturated or without data in some band that is needed"
        if not sound.any():
            raise InputError(f"Every endmember is {fault}. Check the labels or the library.")
        present, targets = np.unique(self.examples.targets[sound], return_inverse=True)
        if not sound.all():
            log.warning("%d of %d spectra are left out: %s.", (~sound).sum(), len(sound), fault)
        if lost := [self.classes[at].name for at in np.setdiff1d(np.arange(len(self.classes)), present)]:
            log.warning("That leaves no spectrum of %d classes: %.200s.", len(lost), ", ".join(lost))
        classes = tuple(self.classes[at] for at in present)
        return Endmembers(Examples(spectra[sound], targets, len(classes)), classes, self.are_pixels)

    def summary(self, seen: Floats, most: int) -> tuple[Floats, Indices]:
        """(endmembers, their classes' positions), where `seen` is these spectra as a layer sees them."""
        if not self.are_pixels:
            return seen, self.examples.targets
        groups = [_typical(seen[self.examples.targets == target], most) for target in range(len(self.classes))]
        return np.concatenate(groups), np.repeat(np.arange(len(groups)), [len(group) for group in groups])


def _resampled(values: Floats, source: Bands, scene: Bands, usable: Mask) -> tuple[Floats, Mask]:
    mismatch = f"The library has {source}, but the scene has {scene}."
    if source.wavelengths_nm is None or scene.wavelengths_nm is None:
        raise InputError(f"{mismatch} Without wavelengths they cannot be matched. Give files that have them.")
    affine, covered = resample(source, scene)
    usable = usable & covered
    missing = ~np.isfinite(values)
    log.info("%s It is resampled to the %d good bands that it covers.", mismatch, usable.sum())
    affine = affine.take(np.flatnonzero(usable))
    return np.where(affine.apply(missing * 1.0) > 0, np.nan, affine.apply(np.where(missing, 0, values))), usable


def unit_length(spectra: Floats) -> Floats:
    lengths = np.linalg.norm(spectra, axis=1, keepdims=True)
    return np.asarray(spectra / np.where(lengths > 0, lengths, 1))


def _typical(spectra: Floats, most: int) -> Floats:
    """The mean, or the centres of groups of like direction."""
    count = min(most, len(spectra) // _PIXELS_AN_ENDMEMBER)
    if count <= 1:
        return np.asarray(spectra.mean(axis=0, keepdims=True))
    with _thread_pools().limit(limits=1):  # for so few spectra, threads wait on each other longer than they work
        return k_means(unit_length(spectra), count, tries=3)


@cache
def _thread_pools() -> ThreadpoolController:
    import_module("sklearn.cluster")  # only a pool that is loaded can be limited
    return ThreadpoolController()


def minimum_noise_fraction(lines: Floats, components: int) -> tuple[Floats, Floats]:
    """The sound pixels of (lines, samples, bands), and their leading components, in which noise has variance 1."""
    pixels, steps = (each.reshape(-1, lines.shape[2]) for each in (lines, np.diff(lines, axis=1)))
    pixels = pixels[finite_rows(pixels)]
    steps = steps[finite_rows(steps)]
    if len(steps) <= lines.shape[2] or not steps.any():
        raise InputError(
            f"Finding the purest pixels needs more differing neighbours than the {lines.shape[2]} bands, to tell "
            f"noise from signal, but the scene has {steps.any(axis=1).sum()}. Give --labels or --library alone."
        )
    noise = np.atleast_2d(np.cov(steps.T)) / 2
    centred = pixels - pixels.mean(axis=0)
    return pixels, centred @ noise_fractions(centred.T @ centred / len(centred), noise)[:components].T


def pixel_purity(points: Floats) -> Indices:
    """How often each point is the last in a random direction."""
    skewers = np.random.default_rng(0).standard_normal((_SKEWERS, points.shape[1]), dtype=np.float32)
    columns = np.ascontiguousarray(points.T, np.float32)
    ends = []
    for start in range(0, _SKEWERS, _SKEWER_CHUNK):
        along = skewers[start : start + _SKEWER_CHUNK] @ columns
        ends += [along.argmax(axis=1), along.argmin(axis=1)]
    return np.bincount(np.concatenate(ends), minlength=len(points))


def purest_spectra(lines: Floats, count: int) -> Floats:
    """Starting with the purest pixel, each next is the pure one that lies furthest from all mixtures of those before.

    Each is averaged with its nearest few, because a pixel is extreme partly by its noise.
    """
    pixels, points = minimum_noise_fraction(lines, count - 1)
    purity = pixel_purity(points)
    pure = np.flatnonzero(purity)
    chosen = [int(purity.argmax())]
    unexplained = points[pure] - points[chosen[0]]
    extent = np.linalg.norm(unexplained, axis=1).max()
    while len(chosen) < count and (distances := np.linalg.norm(unexplained, axis=1)).max() > 1e-6 * extent:
        chosen.append(int(pure[distances.argmax()]))
        direction = unexplained[distances.argmax()] / distances.max()
        unexplained = unexplained - np.outer(unexplained @ direction, direction)
    if len(chosen) < count:
        log.warning("The scene has %d endmembers that are not mixtures of the others, not %d.", len(chosen), count)
    nearest = (np.square(points - points[each]).sum(axis=1).argsort()[:_PIXELS_AN_ENDMEMBER] for each in chosen)
    return np.array([pixels[near].mean(axis=0) for near in nearest])


def named(spectra: Floats, known: Endmembers | None) -> Endmembers:
    """Each takes the class nearest in angle, and a class that gets none keeps what it had. Or they are numbered."""
    if known is None:
        classes = tuple(ClassInfo(at + 1, f"endmember {at + 1}", default_colour(at)) for at in range(len(spectra)))
        return Endmembers(Examples(spectra, np.arange(len(spectra)), len(spectra)), classes, are_pixels=False)
    references, owners = known.summary(known.examples.spectra, 1)
    targets = owners[(spectra @ unit_length(references).T).argmax(axis=1)]
    unmatched = ~np.isin(owners, targets)
    if unmatched.any():
        names = ", ".join(known.classes[target].name for target in np.unique(owners[unmatched]))
        log.info("No pure pixel is nearest to these classes, which keep their own spectra: %.400s.", names)
    examples = Examples(
        np.vstack([spectra, references[unmatched]]), np.r_[targets, owners[unmatched]], len(known.classes)
    )
    return Endmembers(examples, known.classes, are_pixels=False)

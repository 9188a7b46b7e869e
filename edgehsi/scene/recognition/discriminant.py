"""The discriminant angle: the angle between spectra after what varies within a class has been evened out.

The spectral angle weighs all bands alike, so it mostly measures whatever varies most, such as the density of a crop.
Here a spectrum goes through these steps first, which are learned from labelled pixels:

1. It is split into its shape, which is the spectrum at unit length, and the logarithm of its length.
2. These are whitened by the pooled covariance within classes, so that one unit is one standard deviation.
3. Only the axes along which the class means differ are kept, with the origin amid those means.
4. A constant coordinate is added, and the result is scaled to unit length.

Without step 4, a spectrum near the origin would point anywhere, and a single axis would have just two directions.
"""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Array, Floats, Indices
from edgehsi.scene.recognition.endmembers import unit_length
from edgehsi.steps.base import Examples, squared_distances
from edgehsi.steps.clustering import k_means
from edgehsi.steps.sampling import subsample

_MAX_PIXELS = 20_000
_MAX_AXES = 32
_CONSTANT_COORDINATE = 3.0  # in standard deviations

# Light is taken to vary by this share, however evenly the labelled pixels were lit. Brightness then tells water from
# land, but a shaded slope keeps its class.
_LIGHT_VARIATION = 0.15

# A few classes give too few axes to tell a class of several materials from one that lies between them. So they are
# split into subclasses, up to this many in all.
_MAX_SUBCLASSES = 12
_PIXELS_PER_SUBCLASS = 10

_MAX_DEVIATION = 2.0  # times the median. Dark, mixed or mislabelled pixels would otherwise rule the covariance.
_MIN_SPREAD = 1e-6  # of a band at unit length: about the rounding error of float32


@dataclass(frozen=True, eq=False)
class DiscriminantSpace:
    """The map from spectra to the directions between which the discriminant angle is measured."""

    origin: Floats
    """(bands + 1,), in terms of shape and log length."""
    axes: Floats
    """(bands + 1, axes)"""

    @classmethod
    def fit(cls, examples: Examples) -> "DiscriminantSpace":
        """Learn the space from labelled pixels, none of which is all zero. Classes without pixels are ignored."""
        examples = subsample(examples, _MAX_PIXELS)
        features = _shape_and_log_length(examples.spectra)
        subclasses = _split_classes(features[:, :-1], examples.targets)
        means = Examples(features, subclasses, subclasses.max() + 1).class_means()
        whitening = _whitening(features - means[subclasses])

        origin = means.mean(axis=0)
        by_spread = np.linalg.svd((means - origin) @ whitening, full_matrices=False).Vh
        return cls(origin, whitening @ by_spread[: min(len(means) - 1, _MAX_AXES)].T)

    @property
    def dimensions(self) -> int:
        """The number of values in a direction."""
        return int(self.axes.shape[1]) + 1

    def directions(self, spectra: Array) -> Floats:
        """Map (pixels, bands) to rows of length 1, (pixels, dimensions). A row of zeros has none, and gives zeros."""
        points = np.full((len(spectra), self.dimensions), _CONSTANT_COORDINATE)
        points[:, :-1] = (_shape_and_log_length(spectra) - self.origin) @ self.axes
        points[~spectra.any(axis=1)] = 0
        return unit_length(points)


def _shape_and_log_length(spectra: Array) -> Floats:
    """Return the spectra at unit length, with the logarithm of their length as a last column."""
    lengths = np.linalg.norm(spectra, axis=1, keepdims=True)
    lengths[lengths == 0] = 1
    return np.hstack([spectra / lengths, np.log(lengths)])


def _split_classes(shapes: Floats, targets: Indices) -> Indices:
    """Cluster the pixels of each class, and return each pixel's subclass, numbered from 0 without gaps."""
    classes = np.unique(targets)
    max_per_class = max(_MAX_SUBCLASSES // len(classes), 1)
    subclasses = targets * max_per_class
    for target in classes:
        rows = np.flatnonzero(targets == target)
        count = min(max_per_class, len(rows) // _PIXELS_PER_SUBCLASS)
        if count > 1:
            centres = k_means(shapes[rows], count, tries=3)
            subclasses[rows] += squared_distances(shapes[rows], centres).argmin(axis=1)
    return np.unique(subclasses, return_inverse=True)[1]


def _whitening(deviations: Floats) -> Floats:
    """Return the matrix that gives unit covariance to the deviations of pixels from their class's mean.

    The correlations are shrunk by Ledoit and Wolf's rule, so there may be fewer pixels than bands.
    """
    from sklearn.covariance import ledoit_wolf_shrinkage, shrunk_covariance

    sizes = np.linalg.norm(deviations[:, :-1], axis=1)
    varies = sizes > _MIN_SPREAD  # the only pixel of a class says nothing of the spread
    spreads = np.full(deviations.shape[1], _MIN_SPREAD)
    correlation = np.eye(len(spreads))
    if varies.sum() > 1:
        weights = np.minimum(_MAX_DEVIATION * np.median(sizes[varies]) / sizes[varies], 1)
        clipped = deviations[varies] * weights[:, None]
        # Few pixels can agree in a band by chance, so both estimates get at least one pixel's worth of shrinkage.
        one_pixel = 1 / len(clipped)
        variances = np.square(clipped).mean(axis=0)
        spreads = np.maximum(np.sqrt(variances + one_pixel * np.median(variances[:-1])), _MIN_SPREAD)
        standardised = clipped / spreads
        shrinkage = np.clip(ledoit_wolf_shrinkage(standardised, assume_centered=True), one_pixel, 1)
        correlation = standardised.T @ standardised / len(standardised)
        np.fill_diagonal(correlation, 1)  # also for a band that never varies
        correlation = shrunk_covariance(correlation, shrinkage)

    # The variation of light is added to the log length. It is independent of shape, and so weakens those correlations.
    with_light = np.hypot(spreads[-1], _LIGHT_VARIATION)
    correlation[-1, :-1] *= spreads[-1] / with_light
    correlation[:-1, -1] = correlation[-1, :-1]
    spreads[-1] = with_light

    eigenvalues, axes = np.linalg.eigh(correlation)
    return np.asarray(axes / np.sqrt(eigenvalues) / spreads[:, None])

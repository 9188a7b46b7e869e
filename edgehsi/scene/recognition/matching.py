"""The work within one layer: cutting pixels into objects, and finding the endmember nearest in angle to each.

A layer's "view" is the affine map from a spectrum to the values that the layer compares. By the spectral angle, those
are compared as they are. By the discriminant angle, each pixel first becomes a direction in a `DiscriminantSpace`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Array, Floats, Floats32, Indices, Labels, Mask
from edgehsi.core.errors import InputError
from edgehsi.scene.recognition.discriminant import DiscriminantSpace
from edgehsi.scene.recognition.endmembers import Endmembers, unit_length
from edgehsi.scene.recognition.layers import Layer
from edgehsi.scene.recognition.segmentation import in_scale_units, segment

_MAX_SEGMENTED_BANDS = 20  # a wider window is reduced to this many principal components
_VALUE_CHUNK = 1 << 21
_ROUNDING_ERROR = 1e-9  # as a share of a spectrum's largest value

# Discriminant directions have no unit, so one factor serves every scene. This one makes neighbours differ by about
# `segmentation.TYPICAL_COST`, and so gives a scale much the same effect by either metric.
_DIRECTION_LENGTH = np.float32(300)


@dataclass(frozen=True, eq=False)
class Matches:
    """What a layer found for some pixels, which are in raster order."""

    labels: Labels
    """For each pixel, the label of the endmember nearest to its object. It is 0 if that is not a target."""
    angles: Floats
    """For each pixel, the angle from its object to that endmember."""
    objects: int
    """How many objects the pixels were cut into."""


@dataclass(frozen=True, eq=False)
class Candidates:
    """The endmembers that compete in one layer: its targets, and those that catch pixels for later layers or none."""

    view: Affine
    space: DiscriminantSpace | None
    """None for the spectral angle."""
    directions: Floats
    """The endmembers as the layer sees them, as rows of length 1."""
    labels: Labels
    """The label that each endmember gives, or 0 if it only catches pixels."""

    @classmethod
    def of(cls, endmembers: Endmembers, earlier: Sequence[Layer], rest: Sequence[Layer], view: Affine) -> "Candidates":
        """Choose the candidates of the layer `rest[0]`. A class that only earlier layers keep does not compete."""
        layer = rest[0]
        earlier_targets = {name for each in earlier for name in each.targets}
        targets_to_come = {name for each in rest for name in each.targets}
        done = earlier_targets - targets_to_come

        viewed = _apply_view(view, endmembers.examples.spectra)
        space = None
        if layer.metric == "discriminant":
            space = _fit_space(endmembers, viewed, done, layer)
            viewed = space.directions(viewed)

        spectra, owners = endmembers.summary(viewed, layer.endmembers)
        classes = [endmembers.classes[owner] for owner in owners]
        has_direction = spectra.any(axis=1)
        competes = np.array([each.name not in done for each in classes]) & has_direction

        targets = {each.name for each in classes}.intersection(layer.targets)
        if not targets:
            raise InputError(f"The layer of {', '.join(layer.targets):.200} has no spectrum left. Give others for it.")
        flat = targets - {classes[index].name for index in np.flatnonzero(competes)}
        if flat:
            raise InputError(
                f"{min(flat)!r} is {'flat' if layer.derivative else 'zero'} in its layer's window, so it has no "
                "direction there. Choose another window, or set derivative = false."
            )
        labels = np.array([each.label if each.name in targets else 0 for each in classes], np.uint16)
        return cls(view, space, unit_length(spectra[competes]), labels[competes])

    def match_spectra(self, values: Floats32, valid: Mask, remaining: Mask, layer: Layer) -> Matches:
        """Match the `remaining` pixels by the spectral angle. `values` is the whole scene, as (pixels, bands)."""
        objects = _find_objects(values, valid, remaining, self.view, layer)
        return self._nearest(values, np.flatnonzero(remaining), objects)

    def project(self, chunks: Iterable[Floats32]) -> Floats32:
        """Turn chunks of (pixels, bands) into one array of discriminant directions, for `match_directions`."""
        assert self.space is not None
        parts = [self.space.directions(_apply_view(self.view, chunk)).astype(np.float32) for chunk in chunks]
        return np.concatenate([np.empty((0, self.space.dimensions), np.float32), *parts])

    def match_directions(self, directions: Floats32, within: Mask, layer: Layer) -> Matches:
        """Match the pixels of a (lines, samples) mask by the discriminant angle, given the direction of each."""
        pixels = np.arange(len(directions))
        objects: Array = pixels
        if layer.scale and len(pixels):
            objects = segment(_DIRECTION_LENGTH * directions, within, layer.scale, layer.shape, layer.compactness)
        return self._nearest(directions, pixels, objects)

    def _nearest(self, values: Floats32, members: Indices, objects: Array) -> Matches:
        """Find the endmember nearest to each object's mean.

        `values` has a spectrum or a discriminant direction in each row. `members` lists rows of it, and `objects` has
        each one's object.
        """
        count = int(objects.max(initial=-1)) + 1
        membership = sparse.csr_array((np.ones(len(members), np.float32), (objects, members)), (count, len(values)))
        labels = np.empty(count, np.uint16)
        angles = np.empty(count)
        for chunk in _row_chunks(count, max(values.shape[1], len(self.labels))):
            sums = membership[chunk] @ values  # a sum has the direction of the mean
            sums = sums.astype(np.float64) if self.space else _apply_view(self.view, sums)
            cosines = unit_length(sums) @ self.directions.T
            labels[chunk] = np.where(sums.any(axis=1), self.labels[cosines.argmax(axis=1)], 0)
            angles[chunk] = np.arccos(np.clip(cosines.max(axis=1), -1, 1))
        return Matches(labels[objects], angles[objects], count)


def _fit_space(endmembers: Endmembers, viewed: Floats, done: set[str], layer: Layer) -> DiscriminantSpace:
    """Learn a layer's space from the `viewed` pixels of the classes that are not `done`, or of all if one is left."""
    subject = f"The layer of {', '.join(layer.targets):.200} has the discriminant metric"
    if not endmembers.are_pixels:
        raise InputError(
            f"{subject}, which is learned from labelled pixels. Give --labels without --purest, "
            'or set metric = "angle".'
        )
    targets = endmembers.examples.targets
    has_direction = np.asarray(viewed.any(axis=1))
    competes = np.array([each.name not in done for each in endmembers.classes])[targets]
    for rows in (has_direction & competes, has_direction):
        if len(np.unique(targets[rows])) > 1:
            return DiscriminantSpace.fit(replace(endmembers.examples, spectra=viewed).take(rows))
    raise InputError(
        f"{subject}, which needs two classes with a direction in its window. Label another class, "
        'or set metric = "angle".'
    )


def _apply_view(view: Affine, spectra: Array) -> Floats:
    """Return spectra as a layer sees them. A row is exactly zero if rounding error is all that a derivative leaves."""
    viewed = view.apply(spectra)
    rounding_error = _ROUNDING_ERROR * np.abs(spectra).max(axis=1, keepdims=True)
    has_signal = np.abs(viewed).max(axis=1, keepdims=True) > rounding_error
    return np.where(has_signal, viewed, 0)


def _find_objects(values: Array, valid: Mask, remaining: Mask, view: Affine, layer: Layer) -> Array:
    """Segment the remaining pixels, and return each one's object.

    All valid pixels set the unit of scale, so it does not depend on what earlier layers have kept.
    """
    if not layer.scale or not remaining.any():
        return np.arange(remaining.sum())

    members = np.flatnonzero(valid)
    if view.outputs > _MAX_SEGMENTED_BANDS:
        stride = 1 + len(members) * view.inputs // _VALUE_CHUNK
        sample = view.apply(values[members[::stride]])
        sample -= sample.mean(axis=0)
        axes = np.linalg.eigh(sample.T @ sample).eigenvectors.T[::-1]
        view = view.then(Affine.dense(axes[:_MAX_SEGMENTED_BANDS]))

    viewed = np.empty((len(members), view.outputs), np.float32)
    for chunk in _row_chunks(len(members), view.inputs):
        viewed[chunk] = view.apply(values[members[chunk]])
    rescaled = in_scale_units(viewed, valid)[remaining[valid]]
    return segment(rescaled, remaining, layer.scale, layer.shape, layer.compactness)


def _row_chunks(rows: int, columns: int) -> Iterator[slice]:
    """Cut the rows of an array into slices that each hold a bounded number of values."""
    step = max(1, _VALUE_CHUNK // columns)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))

"""Running the layers of a recognition one after another, after Liu, Sun and Yang (2019).

Each layer segments the pixels that are still unlabelled, finds the endmember nearest in angle to each object's mean,
and keeps the object if that is one of its targets. It then tidies what it kept. The classes of later layers compete
too: they catch their own objects, which stay unlabelled for the time being.

A layer's "view" is the affine map from a spectrum to the values that the layer compares.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Array, Floats, Floats32, Indices, Labels, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi.scene.recognition.endmembers import Endmembers, unit_length
from edgehsi.scene.recognition.layers import Layer
from edgehsi.scene.recognition.scene_reader import SceneReader
from edgehsi.scene.recognition.segmentation import in_scale_units, segment
from edgehsi.scene.recognition.tidying import clump, majority
from edgehsi.steps.layered import suggest_windows

_MAX_SEGMENTED_BANDS = 20  # a wider window is reduced to this many principal components
_VALUE_CHUNK = 1 << 21
_ROUNDING_ERROR = 1e-9  # as a share of a spectrum's largest value
_SUGGESTED_ENDMEMBERS = 4


@dataclass(frozen=True)
class LayerReport:
    """What one layer did. The field names are keys of the JSON report."""

    bands: int
    """How many bands the layer compared."""
    objects: int
    """How many objects it cut the unlabelled pixels into."""
    pixels: int
    """How many pixels it kept, after tidying."""
    rejected: int
    """How many pixels were nearest to a target, but beyond `max_angle`."""
    median_angle: float | None
    """The median angle in radians of the pixels that were nearest to a target, or None if none was."""


def suggest_layers(endmembers: Endmembers, bands: Bands) -> tuple[Layer, ...]:
    """Suggest layers that tell the endmembers' classes apart. The endmembers must be valid in every band."""
    examples = endmembers.examples
    views = [examples]
    can_differentiate = len(bands.segments) < bands.count
    if can_differentiate:
        derivative = Layer(targets=("every class",), derivative=True).view(bands)
        views.append(replace(examples, spectra=derivative.apply(examples.spectra)))
    return tuple(
        Layer(
            targets=tuple(endmembers.classes[target].name for target in suggestion.targets),
            window_nm=suggestion.window_nm,
            derivative=suggestion.view == 1,
            endmembers=_SUGGESTED_ENDMEMBERS if endmembers.are_pixels else 1,
        )
        for suggestion in suggest_windows(views, bands)
    )


def recognize(
    pixels: SceneReader,
    usable: Mask,
    endmembers: Endmembers,
    layers: Sequence[Layer],
    advance: Callable[[int], None] = lambda lines: None,
) -> tuple[Labels, list[LayerReport]]:
    """Classify a scene layer by layer, and return its (lines, samples) labels and a report on each layer.

    Label 0 marks a pixel that is invalid, or that no layer kept. The endmembers are on the scene's `usable` bands.
    `advance` is told of progress in lines: it counts every line once as it is read, and once more for each layer.
    """
    # Only the bands that some layer reads are held in memory, or can make a pixel invalid.
    views = [layer.view(pixels.cube.bands.select(usable)) for layer in layers]
    needed = np.any([view.inputs_for(np.ones(view.outputs, dtype=bool)) for view in views], axis=0)
    endmembers = endmembers.valid_in(needed)
    views = [view.restricted(needed) for view in views]
    all_candidates = [
        _Candidates.of(endmembers, layers[:index], layers[index:], view) for index, view in enumerate(views)
    ]
    needed_in_scene = np.isin(np.arange(len(usable)), np.flatnonzero(usable)[needed])
    values, valid = pixels.read(needed_in_scene, advance)

    labels = np.zeros(valid.shape, np.uint16)
    reports = []
    for layer, candidates in zip(layers, all_candidates, strict=True):
        remaining = valid & (labels == 0)
        found, report = _run_layer(layer, candidates, values, valid, remaining)
        labels += found
        reports.append(report)
        advance(len(labels))
    return labels, reports


@dataclass(frozen=True, eq=False)
class _Candidates:
    """The endmembers that compete in one layer: its targets, and those that catch pixels for later layers or none."""

    view: Affine
    directions: Floats
    """The endmembers as the layer sees them, as rows of length 1."""
    labels: Labels
    """The label that each endmember gives, or 0 if it only catches pixels."""

    @classmethod
    def of(cls, endmembers: Endmembers, earlier: Sequence[Layer], rest: Sequence[Layer], view: Affine) -> "_Candidates":
        """Choose the candidates of the layer `rest[0]`. A class that only earlier layers keep does not compete."""
        layer = rest[0]
        earlier_targets = {name for each in earlier for name in each.targets}
        targets_to_come = {name for each in rest for name in each.targets}
        done = earlier_targets - targets_to_come

        spectra, owners = endmembers.summary(_apply_view(view, endmembers.examples.spectra), layer.endmembers)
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
        return cls(view, unit_length(spectra[competes]), labels[competes])

    def nearest(self, values: Floats32, members: Indices, objects: Array) -> tuple[Labels, Floats]:
        """Return, for each member, the label of the endmember nearest to its object's mean, and the angle to it.

        `values` is the whole scene as (pixels, bands). `members` lists rows of it, and `objects` has each one's object.
        """
        count = objects.max(initial=-1) + 1
        membership = sparse.csr_array((np.ones(len(members), np.float32), (objects, members)), (count, len(values)))
        labels = np.empty(count, np.uint16)
        angles = np.empty(count)
        for chunk in _row_chunks(count, max(values.shape[1], len(self.labels))):
            sums = _apply_view(self.view, membership[chunk] @ values)  # a sum has the direction of the mean
            cosines = unit_length(sums) @ self.directions.T
            labels[chunk] = np.where(sums.any(axis=1), self.labels[cosines.argmax(axis=1)], 0)
            angles[chunk] = np.arccos(np.clip(cosines.max(axis=1), -1, 1))
        return labels[objects], angles[objects]


def _run_layer(
    layer: Layer, candidates: _Candidates, values: Floats32, valid: Mask, remaining: Mask
) -> tuple[Labels, LayerReport]:
    """Return a map of the `remaining` pixels that one layer keeps, with 0 everywhere else, and the layer's report."""
    objects = _find_objects(values, valid, remaining, candidates.view, layer)
    nearest, angles = candidates.nearest(values, np.flatnonzero(remaining), objects)
    accepted = angles <= (layer.max_angle or np.inf)

    found = np.zeros(valid.shape, np.uint16)
    found[remaining] = np.where(accepted, nearest, 0)
    voted = majority(found, remaining, layer.majority)
    tidied = clump(voted, remaining, layer.clump)

    report = LayerReport(
        bands=candidates.view.outputs,
        objects=int(objects.max(initial=-1)) + 1,
        pixels=int((tidied != 0).sum()),
        rejected=int(np.count_nonzero(nearest[~accepted])),
        median_angle=float(np.median(angles[nearest != 0])) if nearest.any() else None,
    )
    return tidied, report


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

"""The layers, one after another."""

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

_MAX_SEGMENTED_BANDS = 20
_VALUE_CHUNK = 1 << 21
_FLAT = 1e-9
_SUGGESTED_ENDMEMBERS = 4


@dataclass(frozen=True)
class LayerReport:
    bands: int
    objects: int
    pixels: int
    """That the layer kept."""
    rejected: int
    """Pixels that were nearest to a target, but beyond `max_angle`."""
    median_angle: float | None
    """Over the pixels that were nearest to a target."""


def suggest_layers(endmembers: Endmembers, bands: Bands) -> tuple[Layer, ...]:
    """The endmembers must be sound in every band."""
    examples = endmembers.examples
    views = [examples]
    if len(bands.segments) < bands.count:
        slopes = Layer(targets=("every class",), derivative=True).view(bands)
        views.append(replace(examples, spectra=slopes.apply(examples.spectra)))
    return tuple(
        Layer(
            targets=tuple(endmembers.classes[target].name for target in each.targets),
            window_nm=each.window_nm,
            derivative=each.view == 1,
            endmembers=_SUGGESTED_ENDMEMBERS if endmembers.are_pixels else 1,
        )
        for each in suggest_windows(views, bands)
    )


def recognize(
    pixels: SceneReader,
    usable: Mask,
    endmembers: Endmembers,
    layers: Sequence[Layer],
    advance: Callable[[int], None] = lambda lines: None,
) -> tuple[Labels, list[LayerReport]]:
    """The endmembers are on the `usable` bands. `advance` counts every line once as it is read, and once a layer."""
    views = [layer.view(pixels.cube.bands.select(usable)) for layer in layers]
    needed = np.any([view.inputs_for(np.ones(view.outputs, dtype=bool)) for view in views], axis=0)
    endmembers = endmembers.valid_in(needed)
    views = [view.restricted(needed) for view in views]
    candidates = [_Candidates.of(endmembers, layers[:at], layers[at:], view) for at, view in enumerate(views)]
    values, sound = pixels.read(np.isin(np.arange(len(usable)), np.flatnonzero(usable)[needed]), advance)
    labels = np.zeros(sound.shape, np.uint16)
    reports = []
    for layer, view, spec in zip(layers, views, candidates, strict=True):
        left = sound & (labels == 0)
        objects = _objects(values, sound, left, view, layer)
        choice, angle = spec.judge(values, np.flatnonzero(left), objects)
        found = np.zeros_like(labels)
        found[left] = np.where(accepted := angle <= (layer.max_angle or np.inf), choice, 0)
        found = clump(majority(found, left, layer.majority), left, layer.clump)
        labels += found
        rejected = np.count_nonzero(choice[~accepted])
        median = float(np.median(angle[choice != 0])) if choice.any() else None
        reports.append(
            LayerReport(view.outputs, int(objects.max(initial=-1)) + 1, int((found != 0).sum()), int(rejected), median)
        )
        advance(len(labels))
    return labels, reports


@dataclass(frozen=True, eq=False)
class _Candidates:
    """The endmembers of a layer's targets, and those that catch pixels for later layers or for none."""

    view: Affine
    directions: Floats
    labels: Labels
    """0 for those that only catch."""

    @classmethod
    def of(cls, endmembers: Endmembers, earlier: Sequence[Layer], rest: Sequence[Layer], view: Affine) -> "_Candidates":
        layer = rest[0]
        spectra = endmembers.examples.spectra
        done = {name for each in earlier for name in each.targets} - {name for each in rest for name in each.targets}
        seen, owners = endmembers.summary(_seen(view, spectra), layer.endmembers)
        classes = [endmembers.classes[owner] for owner in owners]
        kept = np.array([each.name not in done for each in classes]) & seen.any(axis=1)
        targets = {each.name for each in classes}.intersection(layer.targets)
        if not targets:
            raise InputError(f"The layer of {', '.join(layer.targets):.200} has no spectrum left. Give others for it.")
        if flat := targets - {classes[at].name for at in np.flatnonzero(kept)}:
            raise InputError(
                f"{min(flat)!r} is {'flat' if layer.derivative else 'zero'} in its layer's window, so it has no "
                "direction there. Choose another window, or set derivative = false."
            )
        labels = np.array([each.label * (each.name in targets) for each in classes], np.uint16)
        return cls(view, unit_length(seen[kept]), labels[kept])

    def judge(self, values: Floats32, members: Indices, objects: Array) -> tuple[Labels, Floats]:
        """For each of the `members` of `values`, the label and angle of the endmember nearest to its object's mean."""
        count = objects.max(initial=-1) + 1
        membership = sparse.csr_array((np.ones(len(members), np.float32), (objects, members)), (count, len(values)))
        labels = np.empty(count, np.uint16)
        angles = np.empty(count)
        for part in _parts(count, max(values.shape[1], len(self.labels))):
            seen = _seen(self.view, membership[part] @ values)
            cosines = unit_length(seen) @ self.directions.T
            labels[part] = np.where(seen.any(axis=1), self.labels[cosines.argmax(axis=1)], 0)
            angles[part] = np.arccos(np.clip(cosines.max(axis=1), -1, 1))
        return labels[objects], angles[objects]


def _seen(view: Affine, spectra: Array) -> Floats:
    """Exactly zero where rounding error is all that a derivative leaves."""
    seen = view.apply(spectra)
    return np.where(
        np.abs(seen).max(axis=1, keepdims=True) > _FLAT * np.abs(spectra).max(axis=1, keepdims=True), seen, 0
    )


def _objects(values: Array, sound: Mask, left: Mask, view: Affine, layer: Layer) -> Array:
    """The object of each pixel that is left. The whole scene sets the unit of scale, whatever has been masked."""
    if not layer.scale or not left.any():
        return np.arange(left.sum())
    members = np.flatnonzero(sound)
    if view.outputs > _MAX_SEGMENTED_BANDS:
        some = view.apply(values[members[:: 1 + len(members) * view.inputs // _VALUE_CHUNK]])
        some -= some.mean(axis=0)
        axes = np.linalg.eigh(some.T @ some).eigenvectors.T[::-1]
        view = view.then(Affine.dense(axes[:_MAX_SEGMENTED_BANDS]))
    seen = np.empty((len(members), view.outputs), np.float32)
    for part in _parts(len(members), view.inputs):
        seen[part] = view.apply(values[members[part]])
    return segment(in_scale_units(seen, sound)[left[sound]], left, layer.scale, layer.shape, layer.compactness)


def _parts(rows: int, columns: int) -> Iterator[slice]:
    step = max(1, _VALUE_CHUNK // columns)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))

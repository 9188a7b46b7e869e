"""Running the layers of a recognition one after another, after Liu, Sun and Yang (2019).

Each layer segments the pixels that are still unlabelled, finds the endmember nearest in angle to each object's mean,
and keeps the object if that is one of its targets. It then tidies what it kept. The classes of later layers compete
too: they catch their own objects, which stay unlabelled for the time being.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Labels, Mask
from edgehsi.scene.recognition.endmembers import Endmembers
from edgehsi.scene.recognition.layers import Layer
from edgehsi.scene.recognition.matching import Candidates, Matches
from edgehsi.scene.recognition.scene_reader import SceneReader
from edgehsi.scene.recognition.tidying import clump, majority

_STRIP_PIXELS = 1 << 18
_MIN_STRIP_LINES = 64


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
        Candidates.of(endmembers, layers[:index], layers[index:], view) for index, view in enumerate(views)
    ]
    needed_in_scene = np.isin(np.arange(len(usable)), np.flatnonzero(usable)[needed])
    has_spectral_angle = any(layer.metric == "angle" for layer in layers)
    values, valid = pixels.read(needed_in_scene, advance, keep_values=has_spectral_angle)

    labels = np.zeros(valid.shape, np.uint16)
    reports = []
    for layer, candidates in zip(layers, all_candidates, strict=True):
        remaining = valid & (labels == 0)
        if layer.metric == "angle":
            matches = candidates.match_spectra(values, valid, remaining, layer)
        else:
            matches = _match_in_strips(pixels, needed_in_scene, remaining, layer, candidates)
        found, report = _keep(matches, remaining, layer, candidates.view.outputs)
        labels += found
        reports.append(report)
        advance(len(labels))
    return labels, reports


def _match_in_strips(
    pixels: SceneReader, needed: Mask, remaining: Mask, layer: Layer, candidates: Candidates
) -> Matches:
    """Match by the discriminant angle in strips of lines, which bounds the memory. No object spans two strips."""
    lines, samples = remaining.shape
    max_lines = max(_STRIP_PIXELS // samples, _MIN_STRIP_LINES)
    strips = []
    first_line = 0
    for within in np.array_split(remaining, -(-lines // max_lines)):
        directions = candidates.project(pixels.spectra(needed, within, first_line))
        strips.append(candidates.match_directions(directions, within, layer))
        first_line += len(within)
    return Matches(
        labels=np.concatenate([each.labels for each in strips]),
        angles=np.concatenate([each.angles for each in strips]),
        objects=sum(each.objects for each in strips),
    )


def _keep(matches: Matches, remaining: Mask, layer: Layer, bands: int) -> tuple[Labels, LayerReport]:
    """Return a map of the `remaining` pixels that one layer keeps, with 0 everywhere else, and the layer's report."""
    nearest = matches.labels
    angles = matches.angles
    accepted = angles <= (layer.max_angle or np.inf)

    found = np.zeros(remaining.shape, np.uint16)
    found[remaining] = np.where(accepted, nearest, 0)
    voted = majority(found, remaining, layer.majority)
    tidied = clump(voted, remaining, layer.clump)

    report = LayerReport(
        bands=bands,
        objects=matches.objects,
        pixels=int((tidied != 0).sum()),
        rejected=int(np.count_nonzero(nearest[~accepted])),
        median_angle=float(np.median(angles[nearest != 0])) if nearest.any() else None,
    )
    return tidied, report

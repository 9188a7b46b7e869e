"""Telling whether the black and white masks of several scans mark one material, or one each."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from edgehsi.core.arrays import Floats, finite_rows
from edgehsi.formats.labels.masks import is_mask, names_of_masks
from edgehsi.formats.text import listing
from edgehsi.model.gathering import LabelledCube

log = logging.getLogger(__name__)

_PROBE_LINES = 8
_MIN_ANGLE = 0.03  # radians, between the mean spectra of two materials
_MIN_ANGLE_OVER_SPREAD = 2


def name_masks_after_files(scenes: Sequence[LabelledCube]) -> Sequence[LabelledCube]:
    """Give each mask the class in its file's name, if the masks would else make one class of several materials.

    A mask has no way to say what it marks, so the spectra decide whether that is the same in all.
    """
    label_maps = [each.labels for each in scenes]
    is_one_class = all(map(is_mask, label_maps)) and len({int(each.labels.max()) for each in label_maps}) == 1
    if len(scenes) < 2 or not is_one_class or len({each.cube.bands.count for each in scenes}) > 1:
        return scenes

    good_bands = np.all([each.cube.usable_bands for each in scenes], axis=0)
    shapes = [_marked_spectra(each)[:, good_bands] for each in scenes]
    shapes = [_unit(each[finite_rows(each)]) for each in shapes]
    if not any(_differ(one, other) for one, other in combinations(shapes, 2)):
        return scenes

    names = names_of_masks([each.path for each in label_maps], [each.cube.path for each in scenes])
    if names is None:
        log.warning(
            "The masks all give one class, but mark spectra that differ. If they are several materials, name each mask "
            "or its folder after its material, or give each material a grey level of its own."
        )
        return scenes

    log.info(
        "The masks mark different materials, so each is taken as the class in its name: %s.",
        listing(sorted(set(names))),
    )
    label_of = {name: label for label, name in enumerate(sorted(set(names)), 1)}
    renamed = []
    for scene, name in zip(scenes, names, strict=True):
        labels = np.where(scene.labels.labels, label_of[name], 0).astype(np.uint16)
        label_map = replace(
            scene.labels, labels=labels, names={label_of[name]: name}, colours={}, has_own_numbers=False
        )
        renamed.append(replace(scene, labels=label_map))
    return renamed


def _marked_spectra(scene: LabelledCube) -> Floats:
    """Read the marked pixels of a few lines from all over the mask, as (pixels, bands)."""
    lines = np.flatnonzero(scene.labels.labels.any(axis=1))
    chosen = lines[:: 1 + len(lines) // _PROBE_LINES].tolist()
    return np.concatenate([scene.read(line, line + 1)[0, scene.labels.labels[line] > 0] for line in chosen])


def _unit(spectra: Floats) -> Floats:
    return np.asarray(spectra / np.maximum(np.linalg.norm(spectra, axis=-1, keepdims=True), 1e-300))


def _differ(one: Floats, other: Floats) -> bool:
    """Tell whether two sets of spectra of unit length lie further apart than each spreads in that direction."""
    if not len(one) or not len(other):
        return False
    between = one.mean(axis=0) - other.mean(axis=0)
    spread = max(np.std(each @ _unit(between)) for each in (one, other))
    return bool(np.linalg.norm(between) > max(_MIN_ANGLE, _MIN_ANGLE_OVER_SPREAD * spread))

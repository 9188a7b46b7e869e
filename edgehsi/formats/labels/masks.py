"""Black and white masks, each of which marks one class, and is known only by the name of its file."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from edgehsi.core.errors import InputError
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.labels.scene import IMAGE_SUFFIX
from edgehsi.formats.labels.values import label_map

log = logging.getLogger(__name__)

_PLAIN_WORDS = r"masks?|labels?|gt|truth|seg|segmentation|roi|annotations?|scans?|cube|image|img|capture|sample|json"
_PLAIN = re.compile(rf"(?<![^\W\d_])({_PLAIN_WORDS})(?![^\W\d_])", re.IGNORECASE)
_SEPARATORS = " _.-"
_WHITE = (255, 255, 255)


def is_mask(labels: LabelMap) -> bool:
    """Whether it marks one class, and has no name or colour for it."""
    counts = np.bincount(labels.labels.ravel())
    return np.count_nonzero(counts[1:]) == 1 and not labels.names and set(labels.colours.values()) <= {_WHITE}


def names_of_masks(masks: Sequence[Path], scans: Sequence[Path] = ()) -> list[str] | None:
    """Name the classes of masks after their files, or else after their folders or their scans.

    Words such as "mask" and a closing number do not count. Returns None if no such names tell two classes apart.
    """
    for names in (
        [path.name for path in masks],
        [path.absolute().parent.name for path in masks],
        [path.name for path in scans],
        [path.absolute().parent.name for path in scans],
    ):
        words = [_PLAIN.sub("", IMAGE_SUFFIX.sub("", name)).strip(_SEPARATORS) for name in names]
        words = [re.sub(rf"[{_SEPARATORS}]*\d+$", "", each) for each in _without_shared_start(words)]
        if len(set(words)) > 1 and all(words):
            return words
    return None


def _without_shared_start(names: list[str]) -> list[str]:
    """Drop the words with which all begin, such as the name of their scan."""
    while len(set(names)) > 1:
        parts = [re.split(f"[{_SEPARATORS}]+", name, maxsplit=1) for name in names]
        if len({each[0] for each in parts}) > 1 or not all(len(each) > 1 and not each[1].isdecimal() for each in parts):
            break
        names = [each[1] for each in parts]
    return names


def join_masks(path: Path, masks: Sequence[LabelMap]) -> LabelMap:
    """Join the masks of one image, for which `path` stands. Pixels that two classes claim are unlabelled."""
    masks = [each for each in masks if each.labels.any()]
    for mask in masks:
        if np.count_nonzero(np.bincount(mask.labels.ravel())[1:]) > 1 or mask.labels.shape != masks[0].labels.shape:
            raise InputError(
                f"{mask.path}: several label files for one image must be masks of one size, with one class each. "
                "Otherwise each cube needs its own --labels MAP, in the same order."
            )
    if not masks:
        raise InputError(f"{path}: no pixel is labelled. Mark each class in white on black.")
    paths = [each.path for each in masks]
    names = names_of_masks(paths) or [each.stem for each in paths]
    names = [
        mask.names.get(int(mask.labels.max()), name) if mask.has_own_numbers else name
        for mask, name in zip(masks, names, strict=True)
    ]

    label_of = {name: label for label, name in enumerate(sorted(set(names)), 1)}
    labels = np.zeros_like(masks[0].labels)
    is_disputed = np.zeros(labels.shape, dtype=bool)
    for mask, name in zip(masks, names, strict=True):
        is_marked = mask.labels > 0
        is_disputed |= is_marked & (labels != 0) & (labels != label_of[name])
        labels[is_marked] = label_of[name]
    if is_disputed.any():
        log.warning("%s: %d pixels lie in the masks of two classes, and are left unlabelled.", path, is_disputed.sum())
        labels[is_disputed] = 0
    return label_map(path, labels, names={label: name for name, label in label_of.items()}, has_own_numbers=False)

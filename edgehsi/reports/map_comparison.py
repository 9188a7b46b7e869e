"""A class map and its truth, read and matched class by class."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Labels
from edgehsi.core.classes import UNCLASSIFIED
from edgehsi.core.limits import MAX_LABEL
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.labels.reader import read_labels
from edgehsi.formats.opening import locate
from edgehsi.formats.options import ReadOptions
from edgehsi.model.evaluation import ConfusionMatrix
from edgehsi.model.provenance import training_pixels

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Comparison:
    found: LabelMap
    header: Mapping[str, str]
    """Of the map, if it is ENVI."""
    truth_path: Path
    truth: Labels
    """In the map's numbering."""
    names: dict[int, str]
    agreement: ConfusionMatrix
    trained_on: int
    """How many tested pixels the model was trained on."""


def compare(map_path: Path, truth_path: Path, options: ReadOptions) -> Comparison:
    found = read_labels(map_path, None, options)
    lines, samples = found.labels.shape
    truth, names = _in_numbering_of(found, read_labels(truth_path, (lines, samples), options))
    agreement = ConfusionMatrix.of(truth, found.labels)
    header: Mapping[str, str] = locate(map_path, options).header or {}
    trained = training_pixels(header)
    trained_on = int(np.count_nonzero(truth.ravel()[trained[(trained >= 0) & (trained < truth.size)]]))
    if trained_on:
        log.warning(
            "%d of the %d tested pixels were also training pixels, so these figures flatter the model. "
            "Test on labels that training did not see.",
            *(trained_on, agreement.pixels.sum()),
        )
    shown = {int(label): names.get(label, str(label)) if label else UNCLASSIFIED for label in agreement.labels}
    repeated = {name for name, count in Counter(shown.values()).items() if count > 1}
    shown = {label: f"{name} ({label})" if name in repeated else name for label, name in shown.items()}
    return Comparison(found, header, truth_path, truth, shown, agreement, trained_on)


def _in_numbering_of(found: LabelMap, truth: LabelMap) -> tuple[Labels, dict[int, str]]:
    """Where the two files number the same names differently, the names decide."""
    by_name = {name: label for label, name in found.names.items() if label and name != str(label)}
    present = [int(label) for label in np.flatnonzero(np.bincount(truth.labels.ravel())) if label]
    named = {label: truth.names[label] for label in present if label in truth.names}
    if all(name not in by_name or found.names.get(label) == name for label, name in named.items()):
        _warn_of_other_names(found, named)
        return truth.labels, {**found.names, **named}
    log.info("The map and the truth number their classes differently, so they are matched by name.")
    spare = (label for label in range(MAX_LABEL, 0, -1) if label not in found.names)
    table = np.zeros(MAX_LABEL + 1, np.uint16)
    names = dict(found.names)
    for label in present:
        name = named.get(label, str(label))
        table[label] = by_name.get(name) or next(spare)
        names[int(table[label])] = name
    return table[truth.labels], names


def _warn_of_other_names(found: LabelMap, truth_names: Mapping[int, str]) -> None:
    """It may be one class spelled in two ways, or two classes, and only the user can tell."""
    pairs = [
        f"{label} is {found.names[label]!r} in the map and {name!r} in the truth"
        for label, name in truth_names.items()
        if label in found.names and len({found.names[label], name, str(label)}) == 3
    ]
    if pairs:
        log.warning("Classes are matched by number, although their names differ: %.300s.", "; ".join(pairs))

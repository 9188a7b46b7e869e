"""Comparing a class map with the true labels, for `edgehsi evaluate`."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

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
    """A class map and its truth, matched class by class."""

    class_map: LabelMap
    header: Mapping[str, str]
    """The map's ENVI header. It is empty for other formats."""
    truth_path: Path
    truth: Labels
    """The true labels, (lines, samples), in the map's numbering. Pixels with 0 are not tested."""
    names: dict[int, str]
    """The name to show for each label of the matrix."""
    matrix: ConfusionMatrix
    trained_on: int
    """How many tested pixels the model was trained on."""

    def as_json(self) -> dict[str, Any]:
        """Return the report of `edgehsi evaluate --json`."""
        matrix = self.matrix
        return {
            "oa": matrix.oa,
            "aa": matrix.aa,
            "kappa": matrix.kappa,
            "per_class": {self.names[label]: share for label, share in matrix.per_class.items()},
            "confusion": matrix.confusion.tolist(),
            "labels": matrix.labels.tolist(),
            "names": [self.names[label] for label in matrix.labels],
            "pixels": int(matrix.pixels.sum()),
            "trained_on_pixels": self.trained_on,
        }


def compare(map_path: Path, truth_path: Path, options: ReadOptions) -> Comparison:
    """Read a class map and its truth, and compare them. It warns if tested pixels were also training pixels."""
    class_map = read_labels(map_path, None, options)
    lines, samples = class_map.labels.shape
    truth, names = _in_numbering_of(class_map, read_labels(truth_path, (lines, samples), options))
    matrix = ConfusionMatrix.of(truth, class_map.labels)

    header: Mapping[str, str] = locate(map_path, options).header or {}
    trained = training_pixels(header)
    trained = trained[(trained >= 0) & (trained < truth.size)]
    trained_on = int(np.count_nonzero(truth.ravel()[trained]))
    if trained_on:
        log.warning(
            "%d of the %d tested pixels were also training pixels, so these figures flatter the model. "
            "Test on labels that training did not see.",
            trained_on,
            matrix.pixels.sum(),
        )
    return Comparison(class_map, header, truth_path, truth, _names_to_show(matrix, names), matrix, trained_on)


def _names_to_show(matrix: ConfusionMatrix, names: Mapping[int, str]) -> dict[int, str]:
    """Name each label of the matrix. Where several share a name, each has its number added."""
    shown = {}
    for label in matrix.labels:
        shown[int(label)] = names.get(label, str(label)) if label else UNCLASSIFIED
    uses = Counter(shown.values())
    return {label: f"{name} ({label})" if uses[name] > 1 else name for label, name in shown.items()}


def _in_numbering_of(class_map: LabelMap, truth: LabelMap) -> tuple[Labels, dict[int, str]]:
    """Return the true labels in the map's numbering, and the names of the labels of both.

    Where the two files number the same names differently, the names decide. A true class that the map lacks then
    gets a label that the map does not use.
    """
    map_label_of = {name: label for label, name in class_map.names.items() if label and name != str(label)}
    present = [int(label) for label in np.flatnonzero(np.bincount(truth.labels.ravel())) if label]
    truth_names = {label: truth.names[label] for label in present if label in truth.names}
    numbering_differs = any(
        name in map_label_of and class_map.names.get(label) != name for label, name in truth_names.items()
    )
    if not numbering_differs:
        _warn_of_other_names(class_map, truth_names)
        return truth.labels, {**class_map.names, **truth_names}

    log.info("The map and the truth number their classes differently, so they are matched by name.")
    unused_labels = (label for label in range(MAX_LABEL, 0, -1) if label not in class_map.names)
    renumbered = np.zeros(MAX_LABEL + 1, np.uint16)
    names = dict(class_map.names)
    for label in present:
        name = truth_names.get(label, str(label))
        renumbered[label] = map_label_of.get(name) or next(unused_labels)
        names[int(renumbered[label])] = name
    return renumbered[truth.labels], names


def _warn_of_other_names(class_map: LabelMap, truth_names: Mapping[int, str]) -> None:
    """Warn of labels that the two files name differently. A name that is only the label's number does not count.

    It may be one class spelled in two ways, or two classes, and only the user can tell.
    """
    differences = []
    for label, truth_name in truth_names.items():
        map_name = class_map.names.get(label, str(label))
        both_are_named = str(label) not in (map_name, truth_name)
        if both_are_named and map_name != truth_name:
            differences.append(f"{label} is {map_name!r} in the map and {truth_name!r} in the truth")
    if differences:
        log.warning("Classes are matched by number, although their names differ: %.300s.", "; ".join(differences))

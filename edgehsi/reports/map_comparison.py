"""Comparing a class map with the true labels, for `edgehsi evaluate`."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from edgehsi.core.arrays import Labels
from edgehsi.core.class_matching import ClassKey, keys_of, match_classes
from edgehsi.core.classes import UNCLASSIFIED
from edgehsi.core.limits import MAX_LABEL
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.labels.reader import read_labels
from edgehsi.formats.labels.scene import Scene
from edgehsi.formats.opening import locate
from edgehsi.formats.options import ReadOptions
from edgehsi.model.evaluation import ConfusionMatrix
from edgehsi.model.provenance import training_pixels
from edgehsi.sinks.class_map import SOURCE_KEY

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
        return accuracy_as_json(self.matrix, self.names, self.trained_on)


def accuracy_as_json(matrix: ConfusionMatrix, names: Mapping[int, str], trained_on: int) -> dict[str, Any]:
    """Return the keys that `edgehsi evaluate --json` has for a map and for a table."""
    return {
        "oa": matrix.oa,
        "aa": matrix.aa,
        "kappa": matrix.kappa,
        "per_class": {names[label]: share for label, share in matrix.per_class.items()},
        "confusion": matrix.confusion.tolist(),
        "labels": matrix.labels.tolist(),
        "names": [names[label] for label in matrix.labels],
        "pixels": int(matrix.pixels.sum()),
        "trained_on_pixels": trained_on,
    }


def compare(map_path: Path, truth_path: Path, options: ReadOptions) -> Comparison:
    """Read a class map and its truth, and compare them. It warns if tested pixels were also training pixels."""
    class_map = read_labels(map_path, None, options)
    header: Mapping[str, str] = locate(map_path, options).any_header() or {}
    source = Path(unquote(header[SOURCE_KEY])) if SOURCE_KEY in header else map_path
    lines, samples = class_map.labels.shape
    truth_map = read_labels(truth_path, Scene((lines, samples), source, class_map.georeference), options)
    truth, names = _in_numbering_of(class_map, truth_map)
    matrix = ConfusionMatrix.of(truth, class_map.labels)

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
    return Comparison(class_map, header, truth_path, truth, names_to_show(matrix, names), matrix, trained_on)


def names_to_show(matrix: ConfusionMatrix, names: Mapping[int, str]) -> dict[int, str]:
    """Name each label of the matrix. Where several share a name, each has its number added."""
    shown = {}
    for label in matrix.labels:
        shown[int(label)] = names.get(label, str(label)) if label else UNCLASSIFIED
    uses = Counter(shown.values())
    return {label: f"{name} ({label})" if uses[name] > 1 else name for label, name in shown.items()}


def _in_numbering_of(class_map: LabelMap, truth: LabelMap) -> tuple[Labels, dict[int, str]]:
    """Return the true labels in the map's numbering, and the names of the labels of both.

    Where names or colours show that the two number their classes differently, those decide. A true class that the map
    lacks then gets a label that the map does not use.
    """
    # The colours that a map got by default tell only if the truth was painted in just those.
    has_map_colours = truth.has_own_colours and set(truth.colours.values()) <= set(class_map.colours.values())
    map_keys = keys_of(class_map, with_absent=True, with_default_colours=has_map_colours)
    truth_keys = keys_of(truth)
    matches = match_classes(map_keys, truth_keys)
    truth_names = {each.label: truth.names[each.label] for each in truth_keys if each.label in truth.names}
    if all(label == known for label, known in matches.labels.items()):
        _warn_of_doubtful_numbers(
            class_map, map_keys, [each for each in truth_keys if each.label not in matches.labels], truth
        )
        return truth.labels, {**class_map.names, **truth_names}

    means = "name" if matches.by_name else "colour" if matches.by_colour else "number"
    log.info("The map and the truth number their classes differently, so they are matched by %s.", means)
    in_use = {each.label for each in map_keys}
    unused_labels = (label for label in range(1, MAX_LABEL + 1) if label not in in_use)
    renumbered = np.zeros(MAX_LABEL + 1, np.uint16)
    names = dict(class_map.names)
    for each in truth_keys:
        label = matches.labels.get(each.label) or next(unused_labels)
        renumbered[each.label] = label
        if each.name is not None or label not in in_use:
            names[label] = truth_names.get(each.label, f"{each.label} of the truth")
    return renumbered[truth.labels], names


def _warn_of_doubtful_numbers(
    class_map: LabelMap, map_keys: Sequence[ClassKey], unmatched: Sequence[ClassKey], truth: LabelMap
) -> None:
    """Warn of true classes that nothing ties to the class of the same label in the map, with which they are compared.

    It may be one class that is spelled or coloured in two ways, or two classes, and only the user can tell.
    """

    def describe(key: ClassKey, labels: LabelMap) -> str:
        if key.name is None and key.colour is not None and labels.has_own_colours:
            return "#" + bytes(key.colour).hex()
        return repr(labels.names.get(key.label, "unnamed"))

    by_label = {each.label: each for each in map_keys}
    differences = [
        f"{each.label} is {describe(by_label[each.label], class_map)} in the map "
        f"and {describe(each, truth)} in the truth"
        for each in unmatched
        if each.label in by_label and (class_map.has_own_colours or each.name is not None or each.number is None)
    ]
    if differences:
        log.warning(
            "Classes are matched by number, although their names or colours differ: %.300s.", "; ".join(differences)
        )

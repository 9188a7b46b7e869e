"""Scoring a model on a table of named spectra, for `edgehsi evaluate`."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.api.new_data import UNKNOWN, BandConversion, class_positions
from edgehsi.core.arrays import Floats, Indices, Labels
from edgehsi.core.class_matching import ClassKey
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_CLASSES, MAX_LABEL, check_limit
from edgehsi.core.line import Flag
from edgehsi.core.spectra import Spectra
from edgehsi.formats.opening import open_data
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.text import listing
from edgehsi.model.evaluation import ConfusionMatrix
from edgehsi.model.familiarity import MIN_JUDGED_SPECTRA, UNFAMILIAR_SHARE, unfamiliar_share, unfamiliar_text
from edgehsi.model.model import Model
from edgehsi.reports.map_comparison import accuracy_as_json, names_to_show

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class TableComparison:
    """A model's labels for the spectra of a table, against their names."""

    matrix: ConfusionMatrix
    names: dict[int, str]
    trained_on: int
    """How many of the spectra are among those that the model holds of its training data."""
    shares: dict[str, float]
    """Those that apply of `rejected`, `unknown_rejected` and `unfamiliar`."""

    def as_json(self) -> dict[str, Any]:
        """Return the report of `edgehsi evaluate --json`."""
        return accuracy_as_json(self.matrix, self.names, self.trained_on) | self.shares


def compare_table(path: Path, model: Model, options: ReadOptions) -> TableComparison:
    """Classify a table's spectra, and compare the labels with their names. A name that the model lacks is missed."""
    table = open_data(path, options)
    if not isinstance(table, Spectra):
        table.close()
        raise InputError(
            f"{path}: is a cube, and --model scores a table. Make a map with `edgehsi run --out`, "
            "and evaluate that with --labels."
        )
    if model.delay_lines:
        raise InputError(f"The recipe {model.recipe!r} needs neighbouring pixels, which single spectra lack.")
    rows = np.arange(len(table.names)) if table.is_example is None else np.flatnonzero(table.is_example)
    if not len(rows):
        raise InputError(f"{path}: no valid reading has a material to compare with.")
    truth, positions, names = _in_numbering_of(model, path, [table.names[row] for row in rows])
    is_known = positions != UNKNOWN

    spectra = BandConversion(model, table.bands, table.good_bands, str(path)).checked(table.values[rows])
    result = model.classify(spectra)
    matrix = ConfusionMatrix.of(truth, result.labels)
    shares = {}
    for key, members in (("rejected", is_known), ("unknown_rejected", ~is_known)):
        if model.can_reject and members.any():
            shares[key] = float(np.mean(result.flags[members] == Flag.REJECTED))
    if is_known.sum() >= MIN_JUDGED_SPECTRA and (share := unfamiliar_share(model, spectra[is_known])) is not None:
        shares["unfamiliar"] = share
        if share > UNFAMILIAR_SHARE:
            log.warning("%s: %s", path, unfamiliar_text(share))

    trained_on = _count_trained_on(model, spectra)
    if trained_on:
        log.warning(
            "At least %d of the %d spectra were also trained on, so these figures flatter the model. "
            "Test on objects that training did not see.",
            trained_on,
            len(rows),
        )
    return TableComparison(matrix, names_to_show(matrix, names), trained_on, shares)


def _in_numbering_of(model: Model, path: Path, given: list[str]) -> tuple[Labels, Indices, dict[int, str]]:
    """Return each spectrum's true label and position among the model's classes, and the names of all labels."""
    unique, inverse = np.unique(np.array(given, dtype=object), return_inverse=True)
    check_limit(path, "classes", len(unique), MAX_CLASSES)
    positions = class_positions(
        model, [ClassKey.of(at, name, has_own_number=False) for at, name in enumerate(unique, 1)]
    )
    unknown = unique[positions == UNKNOWN]
    if len(unknown) == len(unique) and not model.can_reject:
        raise InputError(
            f"{path}: its names ({listing(unknown)}) are none of the model's classes "
            f"({listing(each.name for each in model.classes)}). Choose the column with --name-column."
        )
    if len(unknown):
        level = logging.INFO if model.can_reject else logging.WARNING
        log.log(level, "%s: the model has no class %s, so those spectra count as errors.", path, listing(unknown))

    names = {each.label: each.name for each in model.classes}
    unused_labels = (label for label in range(1, MAX_LABEL + 1) if label not in names)
    labels = [next(unused_labels) if at == UNKNOWN else model.classes[at].label for at in positions]
    return np.array(labels, np.uint16)[inverse], positions[inverse], dict(zip(labels, unique, strict=True)) | names


def _count_trained_on(model: Model, spectra: Floats) -> int:
    sample = model.training.sample
    if sample is None:
        return 0
    held = {row.tobytes() for row in sample.spectra.astype(np.float32)}
    with np.errstate(over="ignore"):
        return sum(row.tobytes() in held for row in spectra[:, model.good_bands].astype(np.float32))

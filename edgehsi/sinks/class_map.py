"""The sink that writes a run's labels as an ENVI class map."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

import numpy as np

from edgehsi.core.arrays import Array, Labels
from edgehsi.core.classes import ClassInfo
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_LABEL
from edgehsi.core.line import Labelled
from edgehsi.formats.envi.header import Field
from edgehsi.formats.envi.writer import ClassMapWriter
from edgehsi.model.provenance import training_pixels_entry
from edgehsi.sinks.base import Setup
from edgehsi.sinks.map_sink import MapSink

# Fields of the map's header, which say what it was made with and from.
RECIPE_KEY = "edgehsi recipe"
SOURCE_KEY = "edgehsi source"


class ClassMap(MapSink):
    """Writes each line's labels to a class map. A lost line is unclassified."""

    key = "map"

    def __init__(self, path: Path, setup: Setup, cube: Cube | None, later_classes: Sequence[ClassInfo] = ()) -> None:
        """Start a map whose header will be `path`. `cube` is the file that it will match line for line, if any.

        `later_classes` are those of the models that are known to follow, as in a recording.
        """
        self._classes = _joined(setup.classes, later_classes)
        self._map_labels: Labels | None = None
        """The map's label for each of the model's, unless they are the same."""
        self._cube = cube
        super().__init__(path, setup)

    def _open_writer(self, setup: Setup) -> ClassMapWriter:
        notes: dict[str, Field] = {}
        if setup.model:
            notes[RECIPE_KEY] = setup.model.recipe
            if self._cube is not None:
                notes[SOURCE_KEY] = _relative(self._cube.path, self._path)
                notes.update(training_pixels_entry(setup.model.training.places, self._cube))
        return ClassMapWriter(self._path, self._samples, self._classes, setup.source.georeference, notes)

    def _blank(self, lines: int) -> Array:
        return np.zeros((lines, self._samples), np.uint16)

    def check(self, setup: Setup) -> None:
        """Refuse a model with a class that the map's header lacks."""
        for each in setup.classes:
            if _namesake(each, self._classes) is None:
                raise InputError(
                    f"{self._path}: the map being written has no class {each.name!r}. "
                    "Swap to a model with the same classes, or start a new run."
                )

    def begin(self, setup: Setup) -> None:
        labels = {each.label: (_namesake(each, self._classes) or each).label for each in setup.classes}
        self._map_labels = None
        if list(labels) != list(labels.values()):
            self._map_labels = np.zeros(MAX_LABEL + 1, np.uint16)
            self._map_labels[list(labels)] = list(labels.values())

    def labelled(self, labelled: Labelled) -> None:
        labels = labelled.result.labels
        self._write(labels if self._map_labels is None else self._map_labels[labels])


def _namesake(wanted: ClassInfo, classes: Sequence[ClassInfo]) -> ClassInfo | None:
    """Find the class with this name, and among several the one that has its label too."""
    namesakes = [each for each in classes if each.name == wanted.name]
    return min(namesakes, key=lambda each: each.label != wanted.label, default=None)


def _joined(first: Sequence[ClassInfo], later: Sequence[ClassInfo]) -> list[ClassInfo]:
    """Add to the first classes those with a new name. One whose label is taken gets the lowest that is free."""
    classes = list(first)
    for each in later:
        if _namesake(each, classes) is None:
            taken = {other.label for other in classes}
            free = each.label if each.label not in taken else min(set(range(1, len(taken) + 2)) - taken)
            classes.append(replace(each, label=free))
    return classes


def _relative(source: Path, header: Path) -> str:
    """Return `source` as a URL path from the header's folder, so that the two can move together."""
    try:
        relative = Path(os.path.relpath(source, header.parent))
        return quote(relative.as_posix(), errors="surrogateescape")
    except ValueError:  # on another drive
        return quote(source.absolute().as_posix())

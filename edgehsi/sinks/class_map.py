"""The sink that writes a run's labels as an ENVI class map."""

import os
from pathlib import Path
from urllib.parse import quote

import numpy as np

from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.line import Gap, Labelled
from edgehsi.formats.envi.header import Field
from edgehsi.formats.envi.writer import ClassMapWriter
from edgehsi.model.provenance import training_pixels_entry
from edgehsi.sinks.base import Report, Setup, Sink

# Fields of the map's header, which say what it was made with and from.
RECIPE_KEY = "edgehsi recipe"
SOURCE_KEY = "edgehsi source"
_BLANK_LINE_CHUNK = 256


class ClassMap(Sink):
    """Writes each line's labels to a class map, which appears only if the run ends with `keep` set.

    A lost line stays in the map, unclassified, so that everything keeps its place.
    """

    def __init__(self, path: Path, setup: Setup, cube: Cube | None) -> None:
        """Start a map whose header will be `path`. `cube` is the file that it will match line for line, if any."""
        self._path = path
        self._samples = setup.source.samples
        self._known = {(each.label, each.name) for each in setup.classes}
        notes: dict[str, Field] = {}
        if setup.model:
            notes[RECIPE_KEY] = setup.model.recipe
            if cube is not None:
                notes[SOURCE_KEY] = _relative(cube.path, path)
                notes.update(training_pixels_entry(setup.model.training.places, cube))
        self._writer = ClassMapWriter(path, self._samples, setup.classes, setup.source.georeference, notes)
        self.files = self._writer.files

    def check(self, setup: Setup) -> None:
        """Refuse a model with a class that the map's header lacks."""
        new = [each for each in setup.classes if (each.label, each.name) not in self._known]
        if new:
            raise InputError(
                f"{self._path}: the map being written has no class {new[0].name!r} with label {new[0].label}. "
                "Swap to a model with the same classes, or start a new run."
            )

    def labelled(self, labelled: Labelled) -> None:
        self._writer.write(labelled.result.labels)

    def gap(self, first_line: int, gap: Gap) -> None:
        for done in range(0, gap.count, _BLANK_LINE_CHUNK):
            lines = min(_BLANK_LINE_CHUNK, gap.count - done)
            self._writer.write(np.zeros((lines, self._samples), np.uint16))

    def end(self, report: Report, keep: bool) -> None:
        if keep:
            self._writer.commit()

    def close(self) -> None:
        self._writer.discard()


def _relative(source: Path, header: Path) -> str:
    """Return `source` as a URL path from the header's folder, so that the two can move together."""
    try:
        relative = Path(os.path.relpath(source, header.parent))
        return quote(relative.as_posix(), errors="surrogateescape")
    except ValueError:  # on another drive
        return quote(source.absolute().as_posix())

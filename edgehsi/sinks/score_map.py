"""The sink that writes a run's scores as an image of one band."""

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.bands import Bands
from edgehsi.core.line import Flag, Labelled
from edgehsi.formats.envi.header import Field
from edgehsi.formats.envi.writer import CubeWriter
from edgehsi.sinks.base import Setup
from edgehsi.sinks.class_map import RECIPE_KEY
from edgehsi.sinks.map_sink import MapSink


class ScoreMap(MapSink):
    """Writes each pixel's score as float32. A pixel without one, and a lost line, is NaN."""

    key = "score_map"

    def _open_writer(self, setup: Setup) -> CubeWriter:
        notes: dict[str, Field] = {}
        if setup.model:
            notes = {"band names": [setup.model.classifier.score], RECIPE_KEY: setup.model.recipe}
        return CubeWriter(self._path, self._samples, Bands(1), np.float32, setup.source.georeference, notes)

    def _blank(self, lines: int) -> Array:
        return np.full((lines, 1, self._samples), np.nan, np.float32)

    def begin(self, setup: Setup) -> None:
        dark_class = setup.model.dark_class if setup.model else None
        self._dark_label = dark_class.label if dark_class else -1

    def labelled(self, labelled: Labelled) -> None:
        result = labelled.result
        has_score = ((result.flags == 0) & (result.labels != self._dark_label)) | (result.flags == Flag.REJECTED)
        self._write(np.where(has_score, result.scores, np.nan)[None])

"""A point spectrometer's results: each spectrum with its best matches, for the screen and for a log."""

import csv
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.core.classes import UNCLASSIFIED
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.core.line import Flag, Labelled, Line, Stamp
from edgehsi.formats.csv_text import as_text
from edgehsi.sinks.base import Setup, Sink

_BEST_MATCHES = 3


@dataclass(frozen=True, eq=False)
class Reading:
    stamp: Stamp
    label: int
    name: str
    score: float
    flags: Flag
    matches: list[tuple[str, float]]
    """The likeliest classes, best first, each with a value of the kind `measure`."""
    measure: str
    spectrum: Floats
    """Reflectance, or counts without references."""

    @property
    def time(self) -> str:
        return datetime.fromtimestamp(self.stamp.t_ns / 1e9).astimezone().isoformat(timespec="milliseconds")

    @property
    def reason(self) -> str:
        return (self.flags.name or "").lower()


class Readings(Sink):
    """Joins each raw spectrum to its result, and hands them to the listeners."""

    def __init__(self, listeners: Sequence[Callable[[Reading], None]]) -> None:
        self._listeners = listeners
        self._latest: Labelled | None = None

    def check(self, setup: Setup) -> None:
        if setup.model and setup.model.delay_lines:
            raise InputError(f"The recipe {setup.model.recipe!r} needs neighbouring pixels, which single spectra lack.")

    def begin(self, setup: Setup) -> None:
        self._model, self._calibration = setup.model, setup.references.calibration()
        self._names = {each.label: each.name for each in setup.classes}

    def labelled(self, labelled: Labelled) -> None:
        self._latest = labelled

    def raw(self, line: Line) -> None:
        if self._model is None or self._latest is None or self._latest.evidence is None:
            return
        result, evidence, classifier = self._latest.result, self._latest.evidence[:, 0], self._model.classifier
        label, flags = int(result.labels[0]), Flag(int(result.flags[0]))
        judged = not flags or flags == Flag.REJECTED
        best = np.lexsort((self._model.labels != label, -evidence))[: _BEST_MATCHES if judged else 0]
        values = classifier.explain(evidence.astype(np.float64))[best]
        reading = Reading(
            *(line.stamp, label, self._names.get(label, UNCLASSIFIED), float(result.scores[0]), flags),
            [(self._model.classes[at].name, float(value)) for at, value in zip(best, values, strict=True)],
            classifier.measure,
            self._calibration.reflectance(line.data)[:, 0],
        )
        for listener in self._listeners:
            listener(reading)


class SpectraLog:
    """A CSV file that is only ever added to, a whole row at a time, so that a day's work survives a flat battery."""

    def __init__(self, path: Path, bands: Bands) -> None:
        self._path = path
        centres = bands.positions if bands.wavelengths_nm is not None else np.arange(1, bands.count + 1)
        self._heading = _row(
            ["time", "line", "class", "label", "score", "flag", "note", *(f"{nm:.7g}" for nm in centres)]
        )
        try:
            if path.exists():
                with path.open("rb") as earlier:
                    if earlier.readline(len(self._heading) + 4).removeprefix(b"\xef\xbb\xbf") not in (
                        b"",
                        self._heading,
                    ):
                        raise InputError(f"{path}: it holds other columns than this instrument's. Name a new file.")
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{path}: cannot log there ({error.strerror}). Choose another place.") from error

    def add(self, reading: Reading, note: str = "") -> None:
        result = [as_text(reading.name), reading.label, f"{reading.score:.6g}", reading.reason, as_text(note)]
        row = _row([reading.time, reading.stamp.number, *result, *(f"{value:.7g}" for value in reading.spectrum)])
        try:
            with self._path.open("a+b") as log:
                if log.tell():
                    log.seek(-1, io.SEEK_END)
                    log.write(row if log.read(1) == b"\n" else b"\r\n" + row)
                else:
                    log.write(b"\xef\xbb\xbf" + self._heading + row)  # the mark makes Excel read UTF-8
        except OSError as error:
            raise EdgehsiError(
                f"{self._path}: logging failed ({error.strerror}). Close it in other programs."
            ) from error


def _row(cells: Sequence[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerow(cells)
    return text.getvalue().encode()

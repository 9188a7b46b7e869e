"""A point spectrometer's results: each spectrum with its best matches, for the screen and for a log."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.classes import UNCLASSIFIED
from edgehsi.core.errors import InputError
from edgehsi.core.line import Flag, Labelled, Line, Stamp
from edgehsi.core.spectra import Units
from edgehsi.sinks.base import Setup, Sink

_BEST_MATCHES = 3


@dataclass(frozen=True, eq=False)
class Reading:
    """One spectrum from a point spectrometer, with its result."""

    stamp: Stamp
    label: int
    name: str
    """The name of the label's class."""
    score: float
    flags: Flag
    matches: list[tuple[str, float]]
    """The likeliest classes, best first, each with a value of the kind `measure`."""
    measure: str
    """A word such as "angle" or "probability". It is empty if there is no model."""
    spectrum: Floats
    """(bands,), after calibration, in `units`."""
    units: Units

    @property
    def time(self) -> str:
        """When the spectrum was acquired, as ISO 8601 local time to the millisecond."""
        return datetime.fromtimestamp(self.stamp.t_ns / 1e9).astimezone().isoformat(timespec="milliseconds")

    @property
    def reason(self) -> str:
        """The names of the flags in lower case, which say why the label is 0. It is empty if there are none."""
        return (self.flags.name or "").lower()


class Readings(Sink):
    """The sink that joins each raw spectrum to its result, and hands the `Reading` to the listeners.

    Listeners are called on the engine's thread. Spectra of a dark or white reference give no readings.
    """

    def __init__(self, listeners: Sequence[Callable[[Reading], None]]) -> None:
        self._listeners = listeners
        self._latest: Labelled | None = None

    def check(self, setup: Setup) -> None:
        """Refuse a recipe that delays results, because a spectrum is joined to the result just before it."""
        if setup.model and setup.model.delay_lines:
            raise InputError(f"The recipe {setup.model.recipe!r} needs neighbouring pixels, which single spectra lack.")

    def begin(self, setup: Setup) -> None:
        self._model = setup.model
        self._calibration = setup.references.calibration()
        self._names = {each.label: each.name for each in setup.classes}
        self._units = setup.source.units(has_white=setup.references.white is not None)
        self._shows_reference = setup.shows_reference

    def labelled(self, labelled: Labelled) -> None:
        self._latest = labelled

    def raw(self, line: Line) -> None:
        if self._shows_reference or self._latest is None:
            return
        result = self._latest.result
        spectrum = self._calibration.reflectance(line.data)[:, 0]
        label = int(result.labels[0])
        flags = Flag(int(result.flags[0]))
        if self._model is None and self._calibration.clipped(line.data, line.data.dtype).any():
            flags = Flag.SATURATED

        has_class_scores = not flags or flags == Flag.REJECTED
        reading = Reading(
            stamp=line.stamp,
            label=label,
            name=self._names.get(label, UNCLASSIFIED),
            score=float(result.scores[0]),
            flags=flags,
            matches=self._matches(label) if has_class_scores else [],
            measure=self._model.classifier.measure if self._model else "",
            spectrum=spectrum,
            units=self._units,
        )
        for listener in self._listeners:
            listener(reading)

    def _matches(self, label: int) -> list[tuple[str, float]]:
        """Return the likeliest classes of the latest result. Among equal scores, that of `label` comes first."""
        if self._model is None or self._latest is None or self._latest.evidence is None:
            return []
        if self._model.dark_class and self._model.dark_class.label == label:  # the classifier has not seen it
            return []
        classes = self._model.scored_classes
        class_scores = self._latest.evidence[:, 0]
        best = np.lexsort((self._model.labels[: len(classes)] != label, -class_scores))[:_BEST_MATCHES]
        values = self._model.classifier.explain(class_scores.astype(np.float64))[best]
        return [(classes[index].name, float(value)) for index, value in zip(best, values, strict=True)]

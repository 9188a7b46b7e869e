"""Sinks from other packages, which are found in the entry-point group `edgehsi.sinks`."""

import json
import logging
import threading
import traceback
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any, Protocol

from edgehsi.core.alarms import Alarm, AlarmKind
from edgehsi.core.arrays import Array
from edgehsi.core.classes import ClassInfo
from edgehsi.core.errors import EdgehsiError
from edgehsi.core.line import Gap, Labelled, Line, LineResult
from edgehsi.core.source import Address, SourceInfo
from edgehsi.model.model import Model
from edgehsi.sinks.base import Report, Setup, Sink

log = logging.getLogger(__name__)

SINKS = "edgehsi.sinks"


class RunView(Protocol):
    """What a plug-in's `Sink.check` and `Sink.begin` can know of the run. It gives no way to change the run."""

    @property
    def source(self) -> SourceInfo:
        """The width, bands and pace of the lines."""

    @property
    def model(self) -> Model | None:
        """The model in use. Without one, every pixel has label 0 and is flagged as masked."""

    @property
    def classes(self) -> tuple[ClassInfo, ...]:
        """The label, name and colour of each of the model's classes."""

    @property
    def shows_reference(self) -> bool:
        """Whether the lines are those of a dark or white reference that is being taken."""


class PluginSink(Sink):
    """Stands between the run and a sink of another package, so that the sink can watch the run but not harm it.

    The sink gets read-only arrays and its own copy of each status, and its facts go into the list `sinks`.
    If it raises, it is told nothing more until `close`. A live run then goes on with an alarm, because valves and
    other outputs depend on it. A run that can be repeated ends with the error.

    The sink may hold things that belong to one thread. So while another stands in for the engine's, which is held up
    in a driver, it is left alone, except that it gets a status which says "stalled".
    """

    def __init__(self, address: Address, sink: Sink, is_live: bool) -> None:
        # What stands before an @ may be a password, and this name is published.
        self._url = str(replace(address, target=address.target.rpartition("@")[2]))
        self._sink = sink
        self._is_live = is_live
        self._failure: str | None = None
        self._missed_lines = 0
        self._engine_thread: int | None = None
        self._alarms: list[str] = []
        self._own_facts: Report = {}
        self.ends_last = sink.ends_last

    def check(self, setup: Setup) -> None:
        if self._failure is None:
            self._sink.check(setup)

    def begin(self, setup: Setup) -> None:
        self._engine_thread = threading.get_ident()
        self._call(self._sink.begin, setup)

    def labelled(self, labelled: Labelled) -> None:
        result = labelled.result
        view = LineResult(_read_only(result.labels), _read_only(result.scores), _read_only(result.flags))
        class_scores = None if labelled.evidence is None else _read_only(labelled.evidence)
        self._call(self._sink.labelled, Labelled(replace(labelled.stamp), view, class_scores))
        if self._failure is not None:
            self._missed_lines += 1

    def raw(self, line: Line) -> None:
        self._call(self._sink.raw, Line(_read_only(line.data), replace(line.stamp)))

    def gap(self, first_line: int, gap: Gap) -> None:
        self._call(self._sink.gap, first_line, gap)

    def idle(self) -> None:
        if not self._is_stood_in_for():
            self._call(self._sink.idle)

    def alarms(self) -> list[str]:
        if not self._is_stood_in_for():
            self._alarms = self._call(lambda: [str(alarm) for alarm in self._sink.alarms()])
        return [Alarm(AlarmKind.SINK_FAILED, self._failure, self._url)] if self._failure else self._alarms

    def facts(self) -> Report:
        if not self._is_stood_in_for():
            # The round trip finds what could not be published here, rather than in the bus.
            own = self._call(lambda: json.loads(json.dumps(dict(self._sink.facts()), allow_nan=False)))
            self._own_facts = own or {}
        entry = {**self._own_facts, "url": self._url, "failure": self._failure, "missed_lines": self._missed_lines}
        return {"sinks": [entry]}

    def status(self, status: Report) -> None:
        if not self._is_stood_in_for() or status["state"] == "stalled":
            self._call(self._sink.status, deepcopy(status))

    def end(self, report: Report, keep: bool) -> None:
        self._call(self._sink.end, deepcopy(report), keep)

    def _is_stood_in_for(self) -> bool:
        return self._engine_thread not in (None, threading.get_ident())

    def _call(self, method: Callable[..., Any], *arguments: object) -> Any:
        if self._failure is not None:
            return None
        try:
            return method(*arguments)
        except Exception as error:
            log.debug("The sink %s raised:\n%s", self._url, traceback.format_exc())  # our handlers show only the text
            self._failure = f"The sink {self._url} failed with {type(error).__name__}: {error}. It gets no more lines."
            if not self._is_live:
                raise EdgehsiError(self._failure) from error
            return None


def _read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view

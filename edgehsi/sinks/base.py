"""The interface between the run loop and the sinks, which receive its lines and results.

A sink is called in this order:

    check, begin                            before the first line, and at each change of model or references
    labelled, raw, gap, idle                as lines come, or fail to
    alarms, facts, status                   for each status, between lines
    end, facts, alarms                      when the run is over
    close                                   always
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from edgehsi.core.classes import ClassInfo
from edgehsi.core.line import Gap, Labelled, Line
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.model.model import Model

Report = Mapping[str, Any]
"""A status or a final report, as plain data that can be published or written as JSON."""


@dataclass(frozen=True, eq=False)
class Setup:
    """The source, references and model that lines are being processed with. A change makes a new one."""

    source: SourceInfo
    references: References
    model: Model | None
    """The model in use. With None, every pixel is masked."""
    threads: int = 1
    """How many threads the engine works with."""
    shows_reference: bool = False
    """Whether the lines are those of a dark or white reference that is being taken."""

    @property
    def classes(self) -> tuple[ClassInfo, ...]:
        """The model's classes, or none if there is no model."""
        return self.model.classes if self.model else ()


class Sink:
    """A receiver of a run's lines and results. Every method does nothing unless it is overridden.

    Every method but `check` is called on the engine's thread, so none may wait while the source is live. The one
    exception for a plug-in is a `status` whose state is "stalled", because that thread may be the one that hangs.
    """

    ends_last = False
    """Set by a sink that announces the end, so that files are complete and other sinks have had their say by then."""

    def check(self, setup: Setup) -> None:
        """Raise InputError to refuse a setup that this sink could not follow, before it takes effect."""

    def begin(self, setup: Setup) -> None:
        """Take the setup: before the first line, and between two lines whenever the model or references change."""

    def labelled(self, labelled: Labelled) -> None:
        """Take one line's result. Its arrays are borrowed, so copy what must outlast the call.

        Results come in order. With a spatial recipe, a result comes some lines after its raw line.
        """

    def raw(self, line: Line) -> None:
        """Take one line as the source gave it. Its data is borrowed, so copy what must outlast the call.

        It comes after the results that this line gave rise to, so that it never delays them.
        """

    def gap(self, first_line: int, gap: Gap) -> None:
        """Learn that lines were lost, from number `first_line` on. Every earlier line's result has been given."""

    def idle(self) -> None:
        """Do any work that cannot wait for a line. Called when none has come for a few milliseconds."""

    def alarms(self) -> list[str]:
        """Return a message for each problem that an operator should know about at present."""
        return []

    def facts(self) -> Report:
        """Return this sink's own entries for the status and the final report."""
        return {}

    def status(self, status: Report) -> None:
        """Take the run's status, twice a second and whenever the state changes."""

    def end(self, report: Report, keep: bool) -> None:
        """Take the final report, as the run is over. Complete any files if `keep` is set."""

    def close(self) -> None:
        """Release everything, and drop unfinished files. Always called, also when the run never began."""

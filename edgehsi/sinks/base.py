"""What the run loop tells a sink."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from edgehsi.core.classes import ClassInfo
from edgehsi.core.line import Gap, Labelled, Line
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.model.model import Model

Report = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Setup:
    """What lines are being processed with."""

    source: SourceInfo
    references: References
    model: Model | None
    """Without one, every pixel is masked."""
    threads: int = 1
    shows_reference: bool = False
    """A dark or white reference is being taken."""

    @property
    def classes(self) -> tuple[ClassInfo, ...]:
        return self.model.classes if self.model else ()


class Sink:
    """Every method but `check` is called on the engine's thread, so none may wait while the source is live."""

    ends_last = False
    """Set by a sink that announces the end, so that files are complete and other sinks have had their say by then."""

    def check(self, setup: Setup) -> None:
        """Refuse, with an InputError, a change that this sink could not follow."""

    def begin(self, setup: Setup) -> None:
        """Before the first line, and again between two lines whenever the model or references change."""

    def labelled(self, labelled: Labelled) -> None:
        """In order. With a spatial recipe, a result comes some lines after its raw line."""

    def raw(self, line: Line) -> None:
        """After the results that this line gave rise to, so that it never delays them."""

    def gap(self, first_line: int, gap: Gap) -> None:
        """Every earlier line's result has been given by now."""

    def idle(self) -> None:
        """No line has come for a few milliseconds."""

    def alarms(self) -> list[str]:
        """What an operator should know about now."""
        return []

    def facts(self) -> Report:
        """Entries of its own for the status and the final report."""
        return {}

    def status(self, status: Report) -> None:
        """Twice a second, and when the state changes."""

    def end(self, report: Report, keep: bool) -> None:
        """The run is over. Files are completed if `keep` is set."""

    def close(self) -> None:
        """Always called, also when the run never began. Releases everything, and drops unfinished files."""

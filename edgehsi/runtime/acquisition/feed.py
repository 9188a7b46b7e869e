"""How lines get from a source to the run loop."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from edgehsi.core.arrays import aligned_empty
from edgehsi.core.line import Gap, Line, Loss, Stamp
from edgehsi.core.source import Source, SourceInfo
from edgehsi.runtime.acquisition.camera import CameraHealth
from edgehsi.runtime.acquisition.ring import Delivery
from edgehsi.runtime.call_queue import CallQueue

ResultT = TypeVar("ResultT")


class Feed(Protocol):
    """The run loop's view of a source: numbered lines, and gaps for those that were lost.

    `DirectFeed` is for a source that can wait, and `LiveFeed` for one that cannot.
    """

    @property
    def info(self) -> SourceInfo:
        """The source's present description, which changes with its exposure, for example."""

    @property
    def trouble(self) -> str | None:
        """Why no lines are coming, while the source is away. Otherwise None."""

    @property
    def is_stalled(self) -> bool:
        """Whether the source hangs in a call that should have returned long ago."""

    @property
    def camera_health(self) -> CameraHealth | None:
        """What the source says of itself, if it is a camera."""

    def start(self, stand_in: Callable[[], None]) -> None:
        """Begin acquiring.

        While a `take` hangs in a live source's driver, another thread calls `stand_in` every few milliseconds. That
        `take` does not return during such a call.
        """

    def take(self, timeout_s: float, max_lines: int) -> Delivery:
        """Wait up to `timeout_s` for the next line, and return the gaps before it, and the lines.

        Those are that line, and others that are waiting right behind it, or none. They are valid until the next call.
        Raises EOFError after the last line, or the error that ended the source.
        """

    def stop(self) -> None:
        """Acquire no more. What was acquired can still be taken."""

    def with_source(self, action: Callable[[Source], ResultT]) -> ResultT:
        """From another thread: do something to the source between two reads, and wait for the result."""

    def close(self) -> None:
        """Stop acquiring, and close the source."""


class DirectFeed:
    """The feed for a source that can wait. It is read on the engine's thread, and nothing is dropped.

    It gives one line at a time, so that every run over a file schedules and publishes the same things.
    """

    trouble = None
    is_stalled = False
    camera_health = None

    def __init__(self, source: Source) -> None:
        self._source = source
        self._buffer = aligned_empty((source.info.bands.count, source.info.samples), source.info.dtype)
        self._calls = CallQueue("The source")
        self._number = 0
        self._stopped = False

    @property
    def info(self) -> SourceInfo:
        return self._source.info

    def start(self, stand_in: Callable[[], None]) -> None:
        self._source.start()

    def take(self, timeout_s: float, max_lines: int) -> Delivery:
        if self._stopped:
            raise EOFError
        self._calls.run_waiting()
        event = self._source.read(self._buffer, timeout_s)
        if event is None:
            return [], []
        if isinstance(event, Gap):
            self._number += event.count
            return [event], []
        self._number += event.missing_before + 1
        gaps = [Gap(event.missing_before, Loss.MISSING)] if event.missing_before else []
        return gaps, [Line(self._buffer, Stamp.at(self._number - 1, event.clock_ns))]

    def stop(self) -> None:
        self._stopped = True

    def with_source(self, action: Callable[[Source], ResultT]) -> ResultT:
        return self._calls.ask(lambda: action(self._source))

    def close(self) -> None:
        self._calls.close()
        self._source.close()

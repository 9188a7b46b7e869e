"""What a source offers in order to be read by the engine's own thread. It is not part of the interface for plug-ins."""

from typing import Protocol, runtime_checkable

from edgehsi.core.arrays import Array


@runtime_checkable
class HasQueue(Protocol):
    """A live source whose lines wait in a queue of its own, and keep the times at which they were acquired."""

    @property
    def queue_s(self) -> float:
        """How long a line can wait before the queue overflows. 0 while lines cannot wait, or would lose their time.

        It is asked for from another thread too, also during a read, so it must not use the instrument.
        """

    def shed(self, before_ns: int) -> None:
        """From here on, make `read` give lines acquired before this time as gaps of `Loss.LATE`, without decoding."""

    def read_waiting(self, out: Array) -> list[int]:
        """Fill the first of `out`, (lines, bands, samples), with lines that are waiting, and return their times.

        It is called right after `read` gave a line, and gives only lines that follow on without a gap. It never waits,
        and leaves whatever is unusual to the next `read`.
        """

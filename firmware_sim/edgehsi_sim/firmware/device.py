"""A simulated device: one thread that can be plugged in and pulled out."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Self

from edgehsi_sim.firmware.faults import Fault, Faults

POLL_S = 0.02
"""The longest that a device waits before it checks whether it has been unplugged."""


class UnpluggedError(Exception):
    """Unwinds the device's thread from wherever it waits."""


class SimulatedDevice(ABC):
    """The base of the simulated serial and TCP devices. It serves in a thread of its own while its context lasts.

    An error in that thread is raised when the context ends. To inject faults, replace `faults` or add to its script.
    """

    def __init__(self) -> None:
        self.faults = Faults()
        self.finished = threading.Event()
        """Set when it has nothing more to send, or has failed."""
        self._unplugged = threading.Event()
        self._thread: threading.Thread | None = None
        self._error: Exception | None = None

    @property
    @abstractmethod
    def url(self) -> str:
        """The URL with which edgehsi opens this device."""

    @abstractmethod
    def _attach(self) -> None:
        """Make the device's port, always under the same name."""

    @abstractmethod
    def _detach(self) -> None:
        """Remove the device's port. It must be safe to call this twice."""

    @abstractmethod
    def _serve(self) -> None:
        """Talk to the host until there is nothing more to send.

        So that unplugging is prompt, this must call `pause` often, and block elsewhere for at most `POLL_S`.
        """

    @abstractmethod
    def send(self, data: bytes) -> None:
        """Send bytes to the host as they are, without faults."""

    def send_frame(self, frame: bytes) -> None:
        """Send a frame, such as a spectrum or a line. `faults` counts it, and may inject a fault into it."""
        fault, first, rest = self.faults.strike(frame)
        self.send(first)
        if fault is Fault.UNPLUGGED:
            self.pause(POLL_S)  # lets the host see the half frame, which the system discards with the port
            raise UnpluggedError
        if fault is Fault.STALLED:
            self.pause(self.faults.stall_s)
            self.send(rest)

    def pause(self, seconds: float) -> None:
        """Sleep in the device's thread, raising UnpluggedError as soon as it is unplugged. `pause(0)` only checks."""
        if self._unplugged.wait(max(seconds, 0)):
            raise UnpluggedError

    def pause_until(self, moment_s: float) -> None:
        """Pause until `time.monotonic()` reaches `moment_s`."""
        self.pause(moment_s - time.monotonic())

    def replug(self) -> None:
        """Make the port and start the device's thread, unless it is plugged in already."""
        if self._thread is None:
            self._attach()
            self._unplugged.clear()
            self._thread = threading.Thread(target=self._run, name=type(self).__name__, daemon=True)
            self._thread.start()

    def unplug(self) -> None:
        """Stop the device's thread, and wait until it has removed the port."""
        if self._thread is not None:
            self._unplugged.set()
            self._thread.join()
            self._thread = None

    def controls(self) -> dict[str, Callable[[], None]]:
        """Return the words that can be typed while the device runs, and the action of each."""
        faults = {fault.value: partial(self._inject, fault) for fault in Fault if fault is not Fault.UNPLUGGED}
        return {**faults, "unplug": self.unplug, "replug": self.replug}

    def summary(self) -> str:
        """Describe what the device has done, for the end of a run. The caller adds the full stop."""
        return str(self.faults)

    def __enter__(self) -> Self:
        self.replug()
        return self

    def __exit__(self, *_: object) -> None:
        self.unplug()
        if self._error:
            raise self._error

    def _inject(self, fault: Fault) -> None:
        self.faults.script.append(fault)

    def _run(self) -> None:
        """Serve until done or unplugged. This is the body of the device's thread."""
        try:
            while True:
                with suppress(UnpluggedError):
                    self._serve()
                    self.finished.set()
                    return
                # After `unplug` the wait ends at once. After an injected fault, the device comes back by itself.
                self._detach()
                if self._unplugged.wait(self.faults.away_s):
                    return
                self._attach()
        except Exception as error:
            self._error = error
            self.finished.set()
        finally:
            self._detach()

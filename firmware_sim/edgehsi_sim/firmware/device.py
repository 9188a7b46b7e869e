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
    """Runs while its context lasts. An error in its thread is raised when the context ends."""

    def __init__(self) -> None:
        self.faults = Faults()
        self.finished = threading.Event()
        """Set when it has nothing more to send, or has failed."""
        self._pulled = threading.Event()
        self._thread: threading.Thread | None = None
        self._error: Exception | None = None

    @property
    @abstractmethod
    def url(self) -> str:
        """What to give to edgehsi."""

    @abstractmethod
    def _attach(self) -> None:
        """Appear, always under the same name."""

    @abstractmethod
    def _detach(self) -> None:
        """Vanish. Safe to call twice."""

    @abstractmethod
    def _serve(self) -> None:
        """Work until done, waiting only through `pause` or for `POLL_S`."""

    @abstractmethod
    def send(self, data: bytes) -> None:
        """Send without faults."""

    def send_frame(self, frame: bytes) -> None:
        """Send something that counts as a frame, and may meet a fault."""
        fault, first, rest = self.faults.strike(frame)
        self.send(first)
        if fault is Fault.UNPLUGGED:
            self.pause(POLL_S)  # lets the host see the half frame, which the system discards with the port
            raise UnpluggedError
        if fault is Fault.STALLED:
            self.pause(self.faults.stall_s)
            self.send(rest)

    def pause(self, seconds: float) -> None:
        if self._pulled.wait(max(seconds, 0)):
            raise UnpluggedError

    def pause_until(self, moment_s: float) -> None:
        self.pause(moment_s - time.monotonic())

    def replug(self) -> None:
        if self._thread is None:
            self._attach()
            self._pulled.clear()
            self._thread = threading.Thread(target=self._run, name=type(self).__name__, daemon=True)
            self._thread.start()

    def unplug(self) -> None:
        if self._thread is not None:
            self._pulled.set()
            self._thread.join()
            self._thread = None

    def controls(self) -> dict[str, Callable[[], None]]:
        """The words that can be typed while it runs."""
        faults = {fault.value: partial(self._inject, fault) for fault in Fault if fault is not Fault.UNPLUGGED}
        return {**faults, "unplug": self.unplug, "replug": self.replug}

    def summary(self) -> str:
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
        try:
            while True:
                with suppress(UnpluggedError):
                    self._serve()
                    self.finished.set()
                    return
                self._detach()
                if self._pulled.wait(self.faults.away_s):
                    return
                self._attach()
        except Exception as error:
            self._error = error
            self.finished.set()
        finally:
            self._detach()

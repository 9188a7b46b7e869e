"""Running a simulated device from the command line."""

import logging
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Protocol, Self

from edgehsi.core.errors import EdgehsiError, suggest
from edgehsi_sim.firmware.device import SimulatedDevice
from edgehsi_sim.firmware.faults import Faults, parse_rates

log = logging.getLogger(__name__)

_MAX_LISTED_WORDS = 24
_POLL_S = 0.2
_STDIN = 0

Controls = Mapping[str, Callable[[], None]]
"""The words that can be typed while a simulator runs, and the action of each."""


class Simulation(Protocol):
    """What `run` needs of a simulated device, which is plugged in while its context lasts."""

    finished: threading.Event
    """Setting it ends the run."""

    @property
    def url(self) -> str:
        """The URL with which edgehsi opens the device."""

    def controls(self) -> Controls:
        """Return the words that the device understands."""

    def summary(self) -> str:
        """Describe what the device has done, without a final full stop."""

    def __enter__(self) -> Self: ...

    def __exit__(self, *_: object) -> None: ...


@contextmanager
def scratch_path(name: str) -> Iterator[Path]:
    """Yield an unused path called `name`, in a temporary folder that is removed when the context ends."""
    with tempfile.TemporaryDirectory(prefix="edgehsi-sim-") as folder:
        yield Path(folder) / name


def run_board(make: Callable[[Path], SimulatedDevice], port: Path | None, faults: list[str] | None, seed: int) -> None:
    """Run the serial device that `make(path)` builds, at `port` or, with None, at a temporary path."""
    with scratch_path("tty") as scratch:
        board = make(port or scratch)
        run(with_faults(board, faults, seed))


def with_faults(device: SimulatedDevice, faults: list[str] | None, seed: int) -> SimulatedDevice:
    """Give the device the random faults that the values of --fault ask for, and return it."""
    device.faults = Faults(parse_rates(faults or []), seed)
    return device


def run(device: Simulation, more_controls: Controls | None = None) -> None:
    """Print the device's URL, then carry out typed words until it finishes, or until `quit`, Ctrl-C or SIGTERM.

    The end of the input changes nothing. Call this from the main thread, because it installs signal handlers.
    """
    controls = {"quit": device.finished.set, **(more_controls or {}), **device.controls()}
    controls["quit"] = device.finished.set  # even if a material has that name

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if sys.platform != "win32":
        # Otherwise a shell's background job is stopped as soon as it reads the terminal.
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)

    control_lock = threading.Lock()
    with suppress(KeyboardInterrupt), device:
        try:
            print(device.url, flush=True)
            log.info("Simulating. Type one of: %s.", ", ".join(list(controls)[:_MAX_LISTED_WORDS]))
            threading.Thread(target=_read_controls, args=(controls, control_lock), daemon=True).start()
            while not device.finished.wait(_POLL_S):
                pass
        finally:
            control_lock.acquire()  # never released, so that no late word plugs the device in again
    log.info("%s.", device.summary())


def _read_controls(controls: Controls, control_lock: threading.Lock) -> None:
    """Read one word a line from standard input, and carry out each while holding the lock."""
    # Unbuffered, because a thread that waits inside sys.stdin's buffer makes Python abort at exit.
    with suppress(OSError), os.fdopen(_STDIN, "rb", buffering=0, closefd=False) as typed:
        for line in typed:
            word = line.decode(errors="replace").strip()
            if word in controls:
                try:
                    with control_lock:
                        controls[word]()
                    log.info("Done: %s.", word)
                except EdgehsiError as error:
                    log.warning("%s", error)
            elif word:
                log.warning("There is no %r. %s", word, suggest(word, controls))

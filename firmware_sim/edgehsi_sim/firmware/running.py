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

_LISTED_WORDS = 24

Controls = Mapping[str, Callable[[], None]]


class Simulation(Protocol):
    """Plugged in while its context lasts."""

    finished: threading.Event

    @property
    def url(self) -> str: ...

    def controls(self) -> Controls: ...

    def summary(self) -> str: ...

    def __enter__(self) -> Self: ...

    def __exit__(self, *_: object) -> None: ...


@contextmanager
def scratch_path(name: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="edgehsi-sim-") as folder:
        yield Path(folder) / name


def run_board(make: Callable[[Path], SimulatedDevice], port: Path | None, faults: list[str] | None, seed: int) -> None:
    with scratch_path("tty") as scratch:
        run(with_faults(make(port or scratch), faults, seed))


def with_faults(device: SimulatedDevice, faults: list[str] | None, seed: int) -> SimulatedDevice:
    device.faults = Faults(parse_rates(faults or []), seed)
    return device


def run(device: Simulation, more_controls: Controls | None = None) -> None:
    """Print the URL, then obey typed words until `quit`, Ctrl-C or SIGTERM. The end of the input changes nothing."""
    controls = {"quit": device.finished.set, **(more_controls or {}), **device.controls()}
    controls["quit"] = device.finished.set  # even if a material has that name
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if sys.platform != "win32":
        # Otherwise a shell's background job is stopped as soon as it reads the terminal.
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)
    obeying = threading.Lock()
    with suppress(KeyboardInterrupt), device:
        try:
            print(device.url, flush=True)
            log.info("Simulating. Type one of: %s.", ", ".join(list(controls)[:_LISTED_WORDS]))
            threading.Thread(target=_obey, args=(controls, obeying), daemon=True).start()
            while not device.finished.wait(0.2):
                pass
        finally:
            obeying.acquire()  # for good, so that no late word plugs it in again
    log.info("%s.", device.summary())


def _obey(controls: Controls, obeying: threading.Lock) -> None:
    # Unbuffered, because a thread that waits inside sys.stdin's buffer makes Python abort at exit.
    with suppress(OSError), os.fdopen(0, "rb", buffering=0, closefd=False) as typed:
        for line in typed:
            word = line.decode(errors="replace").strip()
            if word in controls:
                try:
                    with obeying:
                        controls[word]()
                    log.info("Done: %s.", word)
                except EdgehsiError as error:
                    log.warning("%s", error)
            elif word:
                log.warning("There is no %r. %s", word, suggest(word, controls))

"""Starting the console's process. It talks in JSON lines, and ends when its stdin does, even if the run is killed."""

import json
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from edgehsi.core.errors import EdgehsiError
from edgehsi.runtime.session import Session
from edgehsi.runtime.station import ConsoleSettings
from edgehsi.transport.endpoints import from_this_machine

log = logging.getLogger(__name__)

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PATIENCE_S = 3
_LONGEST_ANSWER_S = 120


def start_module(module: str) -> "subprocess.Popen[str]":
    """With one BLAS thread. -P keeps a file in the station's folder from being imported."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env={**os.environ, **_ONE_THREAD},
    )


def tell(process: "subprocess.Popen[str]", message: dict[str, Any]) -> None:
    with suppress(OSError):  # it has ended, which its reader sees
        print(json.dumps(message), file=process.stdin, flush=True)


class Console:
    def __init__(self, process: "subprocess.Popen[str]", settings: ConsoleSettings, folder: Path) -> None:
        self._process = process
        reply = self._ask({**settings.model_dump(), "folder": str(folder.resolve())})
        if "url" not in reply:
            raise EdgehsiError(reply.get("error", "The console ended as it started. Run without --console."))
        self.url: str = reply["url"]

    def attach(self, session: Session) -> None:
        """Show this run, in place of any earlier one."""
        assert session.bus is not None
        assert session.control is not None
        eject = session.station.eject
        width = session.runner.feed.info.samples
        valves = eject and {"lanes": eject.lanes, "samples": eject.samples or (0, width - 1)}
        bus, control = (from_this_machine(server.endpoint) for server in (session.bus, session.control))
        keys = session.station.keys and str(session.station.keys.absolute())
        tell(self._process, {"bus": bus, "control": control, "keys": keys, "valves": valves})

    def is_watched(self) -> bool:
        return bool(self._ask({}).get("is_watched"))

    def _ask(self, message: dict[str, Any]) -> dict[str, Any]:
        assert self._process.stdout is not None
        tell(self._process, message)
        watchdog = threading.Timer(_LONGEST_ANSWER_S, self._process.kill)  # which ends the wait for its line
        watchdog.start()
        try:
            return dict(json.loads(self._process.stdout.readline() or "{}"))
        finally:
            watchdog.cancel()


@contextmanager
def open_console(settings: ConsoleSettings, folder: Path) -> Iterator[Console]:
    """The page reads and writes files only inside `folder`."""
    process = start_module("edgehsi.console")
    try:
        console = Console(process, settings, folder)
        log.info("Console on %s", console.url)
        yield console
    finally:
        with suppress(subprocess.TimeoutExpired):
            process.communicate(timeout=_PATIENCE_S)
        process.kill()
        process.wait()

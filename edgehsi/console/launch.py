"""Starting the console's process, and the run's side of talking to it.

They talk in JSON lines. The console ends when its stdin does, so it does not outlive even a run that is killed.
"""

import json
import logging
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from edgehsi.console.child import start_module, tell
from edgehsi.core.errors import EdgehsiError
from edgehsi.runtime.session import Session
from edgehsi.runtime.station import ConsoleSettings
from edgehsi.transport.endpoints import loopback_if_wildcard

log = logging.getLogger(__name__)

_EXIT_TIMEOUT_S = 3
_ANSWER_TIMEOUT_S = 120


class Console:
    """The run's handle on the console's process, made by `open_console`. `url` is the address of the page."""

    def __init__(self, process: "subprocess.Popen[str]", settings: ConsoleSettings, folder: Path) -> None:
        self._process = process
        reply = self._ask({**settings.model_dump(), "folder": str(folder.resolve())})
        if "url" not in reply:
            raise EdgehsiError(reply.get("error", "The console ended as it started. Run without --console."))
        self.url: str = reply["url"]

    def attach(self, session: Session) -> None:
        """Show this run, in place of any earlier one. It must have a bus and a control socket."""
        assert session.bus is not None
        assert session.control is not None
        station = session.station
        valves = None
        if station.eject:
            width = session.runner.feed.info.samples
            valves = {"lanes": station.eject.lanes, "samples": station.eject.samples or (0, width - 1)}
        run = {
            "bus": loopback_if_wildcard(session.bus.endpoint),
            "control": loopback_if_wildcard(session.control.endpoint),
            "keys": str(station.keys.absolute()) if station.keys else None,
            "valves": valves,
        }
        tell(self._process, run)

    def is_watched(self) -> bool:
        """Ask whether any browser has the page open."""
        return bool(self._ask({}).get("is_watched"))

    def _ask(self, message: dict[str, Any]) -> dict[str, Any]:
        """Send a message and wait for the answer, which is empty if the process has ended or had to be killed."""
        assert self._process.stdout is not None
        tell(self._process, message)
        watchdog = threading.Timer(_ANSWER_TIMEOUT_S, self._process.kill)  # which ends the wait for its line
        watchdog.start()
        try:
            return dict(json.loads(self._process.stdout.readline() or "{}"))
        finally:
            watchdog.cancel()


@contextmanager
def open_console(settings: ConsoleSettings, folder: Path) -> Iterator[Console]:
    """Start the console's process, and end it after the block. The page reads and writes files only inside `folder`.

    Raises `EdgehsiError` if it cannot listen or does not start.
    """
    process = start_module("edgehsi.console")
    try:
        console = Console(process, settings, folder)
        log.info("Console on %s", console.url)
        yield console
    finally:
        with suppress(subprocess.TimeoutExpired):
            process.communicate(timeout=_EXIT_TIMEOUT_S)
        process.kill()
        process.wait()

"""Starting, following and cancelling the training process."""

import json
import subprocess
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from edgehsi.console.child import start_module, tell
from edgehsi.core.errors import InputError

_KEPT_NOTES = 5


def _messages(lines: Iterable[str]) -> Iterator[dict[str, Any]]:
    """Parse the lines that are JSON objects, skipping what a library printed and a line that `cancel` cut short."""
    for line in lines:
        with suppress(ValueError):
            if isinstance(message := json.loads(line), dict):
                yield message


class Trainer:
    """Runs one training at a time in a child process, and keeps its progress and result for the page."""

    def __init__(self) -> None:
        self.job: dict[str, Any] | None = None
        """The progress of the latest training, or None before the first. Its `state` is running, done, failed or
        cancelled. It is replaced whole and never changed, so any thread may read it."""
        self.result: dict[str, Any] | None = None
        """What `training_process.train` returned for the latest training. None until then."""
        self._process: subprocess.Popen[str] | None = None
        self._is_cancelled = False
        self._lock = threading.Lock()

    def start(self, request: dict[str, Any], scene: str, model: str) -> None:
        """Start training, or raise `InputError` if one is under way.

        `request` goes to the training process. `scene` and `model` are the names that the page shows.
        """
        with self._lock:
            if self.job and self.job["state"] == "running":
                raise InputError("A model is being trained. Wait for it, or cancel it.")
            self._process = start_module("edgehsi.console.training_process")
            self._is_cancelled = False
            self.result = None
            self.job = {"state": "running", "scene": scene, "model": model, "progress": 0, "doing": "Starting"}
            tell(self._process, request)
            threading.Thread(target=self._follow, args=(self._process, self.job), daemon=True).start()

    def cancel(self) -> None:
        """Kill the training process, if there is one."""
        with self._lock:
            if self._process:
                self._is_cancelled = True
                self._process.kill()

    def _follow(self, process: "subprocess.Popen[str]", job: dict[str, Any]) -> None:
        """Merge the process's messages into `job` until it ends, and then set the final state. Runs on a thread."""
        assert process.stdout is not None
        notes: list[str] = []
        with suppress(OSError), process:  # closing the pipe fails if the process ended before it read its request
            for message in _messages(process.stdout):
                if "note" in message:
                    note = message.pop("note")
                    if note not in notes and len(notes) < _KEPT_NOTES:
                        notes = [*notes, note]  # a new list, since the old one may be on its way to a page
                self.result = message.pop("result", self.result)
                job = {**job, **message, "notes": notes}
                self.job = job

        if self.result:
            state = "done"
        elif self._is_cancelled:
            state = "cancelled"
        else:
            state = "failed"
        # An error that the process reported replaces this one.
        self.job = {"error": "Training ended unexpectedly. The station's terminal may say why.", **job, "state": state}

"""Starting, following and cancelling the training process."""

import json
import subprocess
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from edgehsi.console.launch import start_module, tell
from edgehsi.core.errors import InputError

_KEPT_NOTES = 5


def _messages(lines: Iterable[str]) -> Iterator[dict[str, Any]]:
    """Without what a library has printed among them, or a last one that `cancel` cut short."""
    for line in lines:
        with suppress(ValueError):
            if isinstance(message := json.loads(line), dict):
                yield message


class Trainer:
    """One training at a time."""

    def __init__(self) -> None:
        self.job: dict[str, Any] | None = None
        """The latest. Its `state` is running, done, failed or cancelled."""
        self.result: dict[str, Any] | None = None
        self._process: subprocess.Popen[str] | None = None
        self._is_cancelled = False
        self._lock = threading.Lock()

    def start(self, order: dict[str, Any], scene: str, model: str) -> None:
        with self._lock:
            if self.job and self.job["state"] == "running":
                raise InputError("A model is being trained. Wait for it, or cancel it.")
            self._process = start_module("edgehsi.console.training_process")
            self._is_cancelled = False
            self.result = None
            self.job = {"state": "running", "scene": scene, "model": model, "progress": 0, "doing": "Starting"}
            tell(self._process, order)
            threading.Thread(target=self._follow, args=(self._process, self.job), daemon=True).start()

    def cancel(self) -> None:
        with self._lock:
            if self._process:
                self._is_cancelled = True
                self._process.kill()

    def _follow(self, process: "subprocess.Popen[str]", job: dict[str, Any]) -> None:
        assert process.stdout is not None
        notes: list[str] = []
        with suppress(OSError), process:  # closing the pipe fails if the process ended before it read its order
            for message in _messages(process.stdout):
                if "note" in message:
                    notes = list(dict.fromkeys([*notes, message.pop("note")]))[:_KEPT_NOTES]
                self.result = message.pop("result", self.result)
                self.job = job = {**job, **message, "notes": notes}
        state = "done" if self.result else "cancelled" if self._is_cancelled else "failed"
        self.job = {"error": "Training ended unexpectedly. The station's terminal may say why.", **job, "state": state}

"""The connection to the run. It subscribes only while a page is open, so that otherwise the engine does nothing."""

import queue
import threading
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from edgehsi.console.client_activity import ClientActivity
from edgehsi.console.preview_renderer import PreviewRenderer
from edgehsi.console.view import View
from edgehsi.core.errors import EdgehsiError
from edgehsi.transport.control_client import send_command
from edgehsi.transport.subscriber import Subscriber

_TOPICS = ("meta", "status", "end", "line", "preview", "object", "eject", "reading")
_POLL_S = 0.05
_KEPT_MODELS = 50
_SETUP_PATIENCE_S = 5  # a run that ends may never answer


class Link:
    def __init__(self, runs: "queue.SimpleQueue[dict[str, Any]]", activity: ClientActivity) -> None:
        self.view = View()
        self.run: dict[str, Any] | None = None
        self.setup_version = 0
        """Rises whenever the model or references have changed."""
        self.models: list[str] = []
        """The files that have been in use, whoever deployed them. The last one is now."""
        self._runs = runs
        self._activity = activity
        self._setup_is_stale = threading.Event()
        self._refreshing = threading.RLock()
        for work in (self._listen, self._follow_setup):
            threading.Thread(target=work, daemon=True).start()

    def command(self, name: str, **arguments: Any) -> dict[str, Any]:
        if self.run is None or self.view.end:
            raise EdgehsiError("The station is not running.")
        return send_command(self.run["control"], name, keys=self._keys, **arguments)

    def deploy(self, path: str) -> dict[str, Any]:
        with self._refreshing:
            self._refresh()
            reply = self.command("model", path=path)
            self._refresh()
            return reply

    def roll_back(self) -> dict[str, Any]:
        with self._refreshing:
            self._refresh()
            if len(self.models) < 2:
                raise EdgehsiError("No other model has been in use in this run.")
            reply = self.command("model", path=self.models[-2])
            self.models = self.models[:-1]
            self._refresh()
            return reply

    def _refresh(self) -> None:
        with self._refreshing:
            view = self.view
            view.renderer = renderer = PreviewRenderer(self.command("setup", timeout_s=_SETUP_PATIENCE_S))
            if renderer.model_path and [renderer.model_path] != self.models[-1:]:
                self.models = [*self.models[-_KEPT_MODELS:], renderer.model_path]
            self.setup_version += 1

    def _follow_setup(self) -> None:
        """On a thread of its own, because the station answers only after any reference that it is taking."""
        while self._setup_is_stale.wait():
            self._setup_is_stale.clear()
            try:
                self._refresh()
            except EdgehsiError:
                if self._activity.is_watched and not self.view.end:
                    time.sleep(_POLL_S)
                    self._setup_is_stale.set()

    def _listen(self) -> None:
        while True:
            with suppress(queue.Empty):
                run = self._runs.get(timeout=_POLL_S)
                self.view = View()
                self.run = run
                self.models = []
            if self.run and self._activity.is_watched and not self.view.end:
                with suppress(EdgehsiError):  # the page shows that no status comes
                    self._refresh()  # answered once the run has begun, so --wait-subscribers never counts us
                    self._watch(self.run["bus"])

    @property
    def _keys(self) -> Path | None:
        return Path(self.run["keys"]) if self.run and self.run["keys"] else None

    def _watch(self, endpoint: str) -> None:
        self.view.status_s = self.view.line_s = time.monotonic()
        self.view.batches.clear()
        with closing(Subscriber(endpoint, _TOPICS, self._keys)) as subscriber:
            while self._activity.is_watched and self._runs.empty():
                if message := subscriber.receive(_POLL_S):
                    self.view.hear(*message)
                    if message[0] == "meta":
                        self._setup_is_stale.set()

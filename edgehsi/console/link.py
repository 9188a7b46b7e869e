"""The console's connection to the run: its bus and its control socket."""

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
_SETUP_TIMEOUT_S = 5  # a run that ends may never answer


class Link:
    """Keeps `view` up to date with the latest run in `runs`, and sends commands to that run.

    It subscribes only while a page is open, so that the engine otherwise does no work for the console. One thread
    of its own reads the bus, and another fetches the setup (references and model) when that may have changed. The
    public methods are called from the server's threads, and raise `EdgehsiError` if the station is not running.
    """

    def __init__(self, runs: "queue.SimpleQueue[dict[str, Any]]", activity: ClientActivity) -> None:
        self.view = View()
        self.run: dict[str, Any] | None = None
        """The run's endpoints, keys and valves, from `Console.attach`. None before the first run."""
        self.setup_version = 0
        """Rises whenever the model or references have changed."""
        self.models: list[str] = []
        """The model files that have been in use in this run, whoever deployed them. The last is the current one."""
        self._runs = runs
        self._activity = activity
        self._setup_is_stale = threading.Event()
        self._setup_lock = threading.RLock()
        for work in (self._listen, self._follow_setup):
            threading.Thread(target=work, daemon=True).start()

    def command(self, name: str, **arguments: Any) -> dict[str, Any]:
        """Send a control command to the run, and return its reply."""
        if self.run is None or self.view.end:
            raise EdgehsiError("The station is not running.")
        return send_command(self.run["control"], name, keys=self._keys, **arguments)

    def deploy(self, path: str) -> dict[str, Any]:
        """Swap in the model at `path`. The setup is fetched first too, so that `models` has the one it replaces."""
        with self._setup_lock:
            self._refresh_setup()
            reply = self.command("model", path=path)
            self._refresh_setup()
            return reply

    def roll_back(self) -> dict[str, Any]:
        """Return to the model that was in use before the current one, and drop the current one from `models`."""
        with self._setup_lock:
            self._refresh_setup()
            if len(self.models) < 2:
                raise EdgehsiError("No other model has been in use in this run.")
            reply = self.command("model", path=self.models[-2])
            self.models = self.models[:-1]
            self._refresh_setup()
            return reply

    def _refresh_setup(self) -> None:
        """Fetch the run's setup, make a renderer for it, and add its model to `models` if that has changed."""
        with self._setup_lock:
            view = self.view  # another run may replace it during the wait
            renderer = PreviewRenderer(self.command("setup", timeout_s=_SETUP_TIMEOUT_S))
            view.renderer = renderer
            models = self.models
            last_model = models[-1] if models else None
            if renderer.model_path and renderer.model_path != last_model:
                self.models = [*models[-_KEPT_MODELS:], renderer.model_path]
            self.setup_version += 1

    def _follow_setup(self) -> None:
        """Fetch the setup whenever it is stale, and retry while a page is open.

        This has a thread of its own, because the station answers only after any reference that it is taking.
        """
        while self._setup_is_stale.wait():
            self._setup_is_stale.clear()
            try:
                self._refresh_setup()
            except EdgehsiError:
                if self._activity.is_watched and not self.view.end:
                    time.sleep(_POLL_S)
                    self._setup_is_stale.set()

    def _listen(self) -> None:
        """Take up each new run, and watch its bus whenever a page is open."""
        while True:
            with suppress(queue.Empty):
                run = self._runs.get(timeout=_POLL_S)
                self.view = View()
                self.run = run
                self.models = []
            if self.run and self._activity.is_watched and not self.view.end:
                with suppress(EdgehsiError):  # the page shows that no status comes
                    self._refresh_setup()  # answered once the run has begun, so --wait-subscribers never counts us
                    self._watch(self.run["bus"])

    @property
    def _keys(self) -> Path | None:
        return Path(self.run["keys"]) if self.run and self.run["keys"] else None

    def _watch(self, endpoint: str) -> None:
        """Pass the bus's messages to the view, until no page is open or another run is waiting."""
        now_s = time.monotonic()
        self.view.last_status_s = now_s
        self.view.last_line_s = now_s
        self.view.batches.clear()
        with closing(Subscriber(endpoint, _TOPICS, self._keys)) as subscriber:
            while self._activity.is_watched and self._runs.empty():
                if message := subscriber.receive(_POLL_S):
                    topic, fields = message
                    self.view.add_message(topic, fields)
                    if topic == "meta":
                        self._setup_is_stale.set()

"""The console's process. It listens before it imports anything heavy, so that the run starts without waiting.

Its parent (see `launch`) writes one JSON object a line to its stdin. The first holds the settings, and is answered
with `url` or `error`. After that, an empty object is answered with `is_watched`, and any other describes a run to
show. The process ends when its stdin does.
"""

import json
import os
import queue
import socket
import threading
import time
from pathlib import Path
from typing import Any, TextIO

from edgehsi.console.child import answer, become_background_process, read_first_message, take_over_stdin
from edgehsi.console.client_activity import ClientActivity

_DEFAULT_PORT = 8750
_EXIT_DELAY_S = 0.4


def _listen(address: str, port: int | None) -> socket.socket:
    """Listen on `port`. With None, try the default port and then any free one."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    try:
        return socket.create_server((address, _DEFAULT_PORT if port is None else port), family=family)
    except OSError:
        if port is not None:
            raise
        return socket.create_server((address, 0), family=family)


def _url_host(address: str) -> str:
    """Return the host part of a URL that reaches a server listening on `address`."""
    if address in ("0.0.0.0", "::"):
        return socket.gethostname()
    if ":" in address:
        return f"[{address}]"
    return address


def _follow_parent(pipe: TextIO, runs: "queue.SimpleQueue[dict[str, Any]]", activity: ClientActivity) -> None:
    """Handle the parent's messages, and end the whole process when they end."""
    try:
        for line in pipe:
            if message := json.loads(line):
                runs.put(message)
            else:
                answer(is_watched=activity.is_watched)
        if activity.is_watched:
            time.sleep(_EXIT_DELAY_S)  # so that a page learns why the run ended
    finally:
        os._exit(0)


def main() -> None:
    """Listen, tell the parent the page's URL, and serve until the parent has gone."""
    pipe = take_over_stdin()
    settings = read_first_message(pipe)
    address = settings["address"]
    port = settings["port"]
    try:
        listener = _listen(address, port)
    except OSError as error:
        why = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        answer(error=f"The console cannot listen on {address}, port {port} ({why}). Change them under [console].")
        return
    answer(url=f"http://{_url_host(address)}:{listener.getsockname()[1]}/")

    become_background_process()
    runs: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
    activity = ClientActivity()
    from edgehsi.console.server import serve  # before any thread, since importing beside one can hang on Windows

    threading.Thread(target=_follow_parent, args=(pipe, runs, activity), daemon=True).start()
    serve(listener, settings["token"], Path(settings["folder"]), runs, activity)


if __name__ == "__main__":
    main()

"""The console's process. It listens before it imports anything heavy, so that the run starts without waiting."""

import json
import os
import queue
import socket
import sys
import threading
import time
from pathlib import Path
from typing import Any

from edgehsi.console.child import answer, step_back
from edgehsi.console.client_activity import ClientActivity

_USUAL_PORT = 8750
_FAREWELL_S = 0.4


def _listen(address: str, port: int | None) -> socket.socket:
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    try:
        return socket.create_server((address, _USUAL_PORT if port is None else port), family=family)
    except OSError:
        if port is not None:
            raise
        return socket.create_server((address, 0), family=family)


def _follow_parent(runs: "queue.SimpleQueue[dict[str, Any]]", activity: ClientActivity) -> None:
    try:
        for line in sys.stdin:
            if message := json.loads(line):
                runs.put(message)
            else:
                answer(is_watched=activity.is_watched)
        time.sleep(_FAREWELL_S if activity.is_watched else 0)  # a page learns why the run ended
    finally:
        os._exit(0)


def main() -> None:
    settings = json.loads(sys.stdin.readline() or sys.exit())
    address = settings["address"]
    port = settings["port"]
    try:
        listener = _listen(address, port)
    except OSError as error:
        why = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        answer(error=f"The console cannot listen on {address}, port {port} ({why}). Change them under [console].")
        return
    host = socket.gethostname() if address in ("0.0.0.0", "::") else f"[{address}]" if ":" in address else address
    answer(url=f"http://{host}:{listener.getsockname()[1]}/")
    step_back()
    runs: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
    activity = ClientActivity()
    threading.Thread(target=_follow_parent, args=(runs, activity), daemon=True).start()

    from edgehsi.console.server import serve

    serve(listener, settings["token"], Path(settings["folder"]), runs, activity)


if __name__ == "__main__":
    main()

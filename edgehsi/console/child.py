"""What the console's two child processes, the server and the training, have in common."""

import json
import os
import signal
import sys
from typing import Any

_BELOW_NORMAL_PRIORITY_CLASS = 0x4000
_NICENESS = 5


def become_background_process() -> None:
    """Lower this process's priority below its parent's, and leave Ctrl-C to the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "win32":
        import ctypes

        this_process = ctypes.c_void_p(-1)
        ctypes.windll.kernel32.SetPriorityClass(this_process, _BELOW_NORMAL_PRIORITY_CLASS)
    else:
        os.nice(_NICENESS)


def read_first_message() -> dict[str, Any]:
    """Read the parent's first line of JSON. If the parent has gone without sending one, exit quietly."""
    line = sys.stdin.readline()
    if not line:
        sys.exit()
    message: dict[str, Any] = json.loads(line)
    return message


def answer(**message: Any) -> None:
    """Send the parent one JSON object, as a line on stdout."""
    sys.stdout.write(json.dumps(message) + "\n")
    sys.stdout.flush()

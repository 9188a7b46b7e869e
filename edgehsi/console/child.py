"""What the console's processes have in common."""

import json
import os
import signal
import sys
from typing import Any

_BELOW_NORMAL_PRIORITY_CLASS = 0x4000


def step_back() -> None:
    """Give way to the process that started this one, and leave Ctrl-C to it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "win32":
        import ctypes

        ctypes.windll.kernel32.SetPriorityClass(ctypes.c_void_p(-1), _BELOW_NORMAL_PRIORITY_CLASS)
    else:
        os.nice(5)


def answer(**message: Any) -> None:
    sys.stdout.write(json.dumps(message) + "\n")
    sys.stdout.flush()

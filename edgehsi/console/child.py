"""The console's two child processes, the server and the training: starting one, and both ends of its pipes."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any, TextIO

_BELOW_NORMAL_PRIORITY_CLASS = 0x4000
_NICENESS = 5
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def start_module(module: str) -> "subprocess.Popen[str]":
    """Run a module in a new Python with one BLAS thread, and with pipes to its stdin and stdout.

    -P keeps a file in the station's folder from being imported.
    """
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env={**os.environ, **_ONE_THREAD},
    )


def tell(process: "subprocess.Popen[str]", message: dict[str, Any]) -> None:
    """Send a child one JSON object, as a line on its stdin. Nothing happens if the child has ended."""
    with suppress(OSError):  # it has ended, which its reader sees
        print(json.dumps(message), file=process.stdin, flush=True)


def become_background_process() -> None:
    """Lower this process's priority below its parent's, and leave Ctrl-C to the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "win32":
        import ctypes

        this_process = ctypes.c_void_p(-1)
        ctypes.windll.kernel32.SetPriorityClass(this_process, _BELOW_NORMAL_PRIORITY_CLASS)
    else:
        os.nice(_NICENESS)


def take_over_stdin() -> TextIO:
    """Return the pipe from the parent as a stream of its own, and leave an empty stdin in its place.

    On Windows, libraries such as NumPy's look at stdin as they are loaded, and hang while another thread waits on it.
    """
    pipe = os.fdopen(os.dup(sys.stdin.fileno()), encoding="utf-8")
    empty = os.open(os.devnull, os.O_RDONLY)
    os.dup2(empty, sys.stdin.fileno())
    os.close(empty)
    return pipe


def read_first_message(pipe: TextIO) -> dict[str, Any]:
    """Read the parent's first line of JSON. If the parent has gone without sending one, exit quietly."""
    line = pipe.readline()
    if not line:
        sys.exit()
    message: dict[str, Any] = json.loads(line)
    return message


def answer(**message: Any) -> None:
    """Send the parent one JSON object, as a line on stdout."""
    sys.stdout.write(json.dumps(message) + "\n")
    sys.stdout.flush()

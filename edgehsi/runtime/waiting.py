"""Waiting so as to wake on time."""

import ctypes
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

_PR_SET_TIMERSLACK = 29
_PR_GET_TIMERSLACK = 30
_TIMER_SLACK_NS = 1000

# A call through ctypes releases the GIL, which `os.sched_yield` does not in Python 3.11.
_LINUX_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None


def give_way() -> None:
    """Let other threads have the GIL and the processor, without going to sleep. For a loop that spins."""
    if _LINUX_LIBC is None:
        time.sleep(0)
    else:
        _LINUX_LIBC.sched_yield()


@contextmanager
def exact_sleeps() -> Iterator[None]:
    """Make this thread's sleeps end on time for the length of the block. By default Linux adds up to 50 us to each."""
    if _LINUX_LIBC is None:
        yield
        return
    usual_ns = _LINUX_LIBC.prctl(_PR_GET_TIMERSLACK)
    _LINUX_LIBC.prctl(_PR_SET_TIMERSLACK, ctypes.c_ulong(_TIMER_SLACK_NS))
    try:
        yield
    finally:
        _LINUX_LIBC.prctl(_PR_SET_TIMERSLACK, ctypes.c_ulong(max(usual_ns, 0)))

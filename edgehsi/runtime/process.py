"""Settings of the whole process for the length of a run."""

import gc
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from edgehsi.runtime.loop import Runner

_SWITCH_INTERVAL_S = 1e-4
_GC_THRESHOLD = 700  # gives small collections, which are short


@contextmanager
def tuned_interpreter() -> Iterator[None]:
    """Shorten the interpreter's pauses for the length of the block.

    By default a busy thread keeps the GIL for 5 ms, and a full garbage collection walks numba's many objects.
    """
    switch_interval_s = sys.getswitchinterval()
    thresholds = gc.get_threshold()
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    gc.freeze()
    gc.set_threshold(_GC_THRESHOLD)
    try:
        yield
    finally:
        gc.unfreeze()
        gc.set_threshold(*thresholds)
        sys.setswitchinterval(switch_interval_s)


@contextmanager
def stop_on_signals(runner: Runner) -> Iterator[None]:
    """Make Ctrl-C and SIGTERM end the run in good order, for the length of the block.

    Before the run has started, or a second time, they raise KeyboardInterrupt. Only the main thread can handle
    signals, so on any other this does nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def on_signal(number: int, frame: FrameType | None) -> None:
        if runner.is_stopping or not runner.has_started:
            raise KeyboardInterrupt
        runner.stop()

    previous = {number: signal.signal(number, on_signal) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)

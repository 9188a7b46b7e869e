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


@contextmanager
def tuned_interpreter() -> Iterator[None]:
    """By default a busy thread keeps the GIL for 5 ms, and a full collection walks numba's many objects."""
    previous = sys.getswitchinterval()
    thresholds = gc.get_threshold()
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    gc.freeze()
    gc.set_threshold(700)  # small collections, which are short
    try:
        yield
    finally:
        gc.unfreeze()
        gc.set_threshold(*thresholds)
        sys.setswitchinterval(previous)


@contextmanager
def stop_on_signals(runner: Runner) -> Iterator[None]:
    """Ctrl-C and SIGTERM end the run in good order. Before the first line, or a second time, they break it off."""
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

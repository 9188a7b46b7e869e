"""Recording raw lines on a thread of its own, so that a full or slow disk ends the recording and never the run."""

import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from queue import Empty, LifoQueue, SimpleQueue

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.errors import EdgehsiError
from edgehsi.core.line import Gap, Line
from edgehsi.core.source import SourceInfo
from edgehsi.sinks.base import Report, Setup, Sink
from edgehsi.sinks.recording.writer import DiskLimits, RecordingWriter

_BUFFER_BYTES = 128 << 20
_MAX_WAITING = 8192
_PATIENCE_S = 30


class Recorder(Sink):
    def __init__(self, folder: Path, source: SourceInfo, limits: DiskLimits) -> None:
        self.folder = folder
        self.lines = 0
        self._writer = RecordingWriter(folder, source, limits)
        self._wait_s = 0 if source.live else _PATIENCE_S
        shape = (source.bands.count, source.samples)
        self._free: LifoQueue[Array] = LifoQueue()
        for _ in range(min(max(_BUFFER_BYTES // (shape[0] * shape[1] * source.dtype.itemsize), 2), _MAX_WAITING // 2)):
            self._free.put(np.empty(shape, source.dtype))
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()  # bounded in `_queue`
        self._room = threading.Semaphore(_MAX_WAITING)
        self._fault: str | None = None
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    def begin(self, setup: Setup) -> None:
        self._queue(partial(self._writer.begin, setup))

    def raw(self, line: Line) -> None:
        if self._fault:
            return
        try:
            copy = self._free.get(timeout=self._wait_s)
        except Empty:
            self._give_up("the disk cannot keep up")
            return
        np.copyto(copy, line.data)
        self._queue(partial(self._write_line, line.stamp.number, line.stamp.t_ns, copy))

    def gap(self, first_line: int, gap: Gap) -> None:
        self._queue(partial(self._writer.gap, first_line, gap))

    def alarms(self) -> list[str]:
        return [self._fault] if self._fault else []

    def facts(self) -> Report:
        return {"recording": {"folder": str(self.folder), "lines": self.lines, "failed": self._fault is not None}}

    def end(self, report: Report, keep: bool) -> None:
        self.close()

    def close(self) -> None:
        """Waits for the lines that are still in memory."""
        self._jobs.put(None)
        self._thread.join(_PATIENCE_S)
        if self._thread.is_alive():
            self._give_up("the disk does not answer")

    def _queue(self, job: Callable[[], None]) -> None:
        if self._fault:
            return
        if self._room.acquire(timeout=self._wait_s):
            self._jobs.put(job)
        else:
            self._give_up("the disk cannot keep up")

    def _write_line(self, number: int, t_ns: int, data: Array) -> None:
        try:
            self._writer.line(number, t_ns, data)
            self.lines += 1
        finally:
            self._free.put(data)

    def _work(self) -> None:
        try:
            while job := self._jobs.get():
                job()
                self._room.release()
        except (OSError, EdgehsiError) as error:
            self._give_up(getattr(error, "strerror", None) or str(error).rstrip("."))
        finally:
            self._writer.close()

    def _give_up(self, why: str) -> None:
        self._fault = self._fault or f"Recording to {self.folder} has stopped: {why}. What was written is sound."

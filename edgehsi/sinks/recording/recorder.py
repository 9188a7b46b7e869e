"""Recording raw lines on a thread of its own, so that a full or slow disk ends the recording and never the run."""

import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from queue import Empty, LifoQueue, SimpleQueue

import numpy as np

from edgehsi.core.alarms import Alarm, AlarmKind
from edgehsi.core.arrays import Array
from edgehsi.core.errors import EdgehsiError
from edgehsi.core.line import Gap, Line
from edgehsi.core.source import SourceInfo
from edgehsi.sinks.base import Report, Setup, Sink
from edgehsi.sinks.recording.writer import DiskLimits, RecordingWriter

_BUFFER_BYTES = 128 << 20
_MAX_QUEUED_JOBS = 8192
_DISK_TIMEOUT_S = 30


class Recorder(Sink):
    """The sink that records raw lines, gaps and setups to a folder.

    The engine's thread copies each line into a buffer from a fixed pool, and queues a job. The recorder's thread does
    the jobs in order, and returns the buffers. A live source never waits for a buffer or for room in the queue; any
    other waits up to a timeout. If either runs out, or a write fails, recording stops for good with an alarm.
    """

    def __init__(self, folder: Path, source: SourceInfo, limits: DiskLimits) -> None:
        self.folder = folder
        self.lines = 0
        """The number of lines that have been written."""
        self._writer = RecordingWriter(folder, source, limits)
        self._writer.claim_folder()
        self._wait_s = 0 if source.live else _DISK_TIMEOUT_S

        shape = (source.bands.count, source.samples)
        line_bytes = source.bands.count * source.samples * source.dtype.itemsize
        buffers = min(max(_BUFFER_BYTES // line_bytes, 2), _MAX_QUEUED_JOBS // 2)
        self._free_buffers: LifoQueue[Array] = LifoQueue()
        for _ in range(buffers):
            self._free_buffers.put(np.empty(shape, source.dtype))

        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()  # bounded in `_queue`
        self._queue_slots = threading.Semaphore(_MAX_QUEUED_JOBS)
        self._fault: str | None = None
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    def begin(self, setup: Setup) -> None:
        self._queue(partial(self._writer.begin, setup))

    def raw(self, line: Line) -> None:
        if self._fault:
            return
        try:
            copy = self._free_buffers.get(timeout=self._wait_s)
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
        """Wait, up to a timeout, for the lines that are still in memory to be written. Safe to call twice."""
        self._jobs.put(None)
        self._thread.join(_DISK_TIMEOUT_S)
        if self._thread.is_alive():
            self._give_up("the disk does not answer")

    def _queue(self, job: Callable[[], None]) -> None:
        """Hand a job to the recorder's thread, or give up if the queue stays full."""
        if self._fault:
            return
        if self._queue_slots.acquire(timeout=self._wait_s):
            self._jobs.put(job)
        else:
            self._give_up("the disk cannot keep up")

    def _write_line(self, number: int, t_ns: int, data: Array) -> None:
        try:
            self._writer.line(number, t_ns, data)
            self.lines += 1
        finally:
            self._free_buffers.put(data)

    def _work(self) -> None:
        """Do the queued jobs, on the recorder's thread, until None comes or one fails."""
        try:
            while job := self._jobs.get():
                job()
                self._queue_slots.release()
        except (OSError, EdgehsiError) as error:
            self._give_up(getattr(error, "strerror", None) or str(error).rstrip("."))
        finally:
            self._writer.close()
            self._writer.release_folder()

    def _give_up(self, why: str) -> None:
        """Stop taking lines, and raise the alarm. The first reason stays. Called on either thread."""
        if self._fault is None:
            self._fault = Alarm(
                AlarmKind.WRITING_FAILED,
                f"Recording to {self.folder} has stopped: {why}. What was written is valid.",
                self.folder,
            )

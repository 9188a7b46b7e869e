"""Objects as a CSV file, written by a thread of its own so that a slow disk cannot hold up the valves."""

import errno
import queue
import threading
from contextlib import suppress
from pathlib import Path

from edgehsi.core.alarms import RecentRise
from edgehsi.core.atomic import PendingFile
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.formats.tables.csv_text import add_rows, as_text, check_can_add_rows, check_csv_name, csv_row
from edgehsi.sinks.base import Report

_COLUMNS = (
    *("id", "decision", "area", "first_line", "last_line", "first_sample", "last_sample"),
    *("centroid_line", "centroid_sample", "cut", "eject", "t_ns"),
)
_QUEUED_OBJECTS = 20_000
_PATIENCE_S = 30


class ObjectTable:
    def __init__(self, path: Path, class_names: list[str], may_wait: bool, adds: bool = False) -> None:
        """With `adds`, rows join the file as they come, since an instrument's objects cannot be had again."""
        self.path = path
        self._unqueued = self._unwritten = 0  # apart, because two threads write them
        self._has_lost = RecentRise()
        self._names = list(dict.fromkeys(class_names))
        self._may_wait = may_wait
        self._heading = csv_row([*_COLUMNS, *(f"share_{name}" for name in self._names)])
        self._file: PendingFile | None = None
        if adds:
            check_can_add_rows(path, self._heading)
        else:
            check_csv_name(path)
            self._file = PendingFile(path)
            self._file.stream.write(self._heading)
        self._queue: queue.Queue[Report | None] = queue.Queue(_QUEUED_OBJECTS)
        self._failure: OSError | None = None
        self._thread = threading.Thread(target=self._write, name="object table", daemon=True)
        self._thread.start()

    @property
    def left_out(self) -> int:
        return self._unqueued + self._unwritten

    def check(self, class_names: list[str]) -> None:
        if new := set(class_names).difference(self._names):
            raise InputError(
                f"{self.path}: the table being written has no column for {min(new)!r}. "
                "Swap to a model with the same classes, or start a new run."
            )

    def add(self, fields: Report) -> None:
        if self._may_wait:
            self._raise_failure()
        try:
            self._queue.put(fields, self._may_wait, _PATIENCE_S)
        except queue.Full:
            self._unqueued += 1
            if self._may_wait:
                self._give_up()

    def alarms(self) -> list[str]:
        if self._failure:
            return [f"{self.path}: writing failed ({self._failure.strerror}). Check the disk and its space."]
        return [f"{self.path}: some objects are left out. Check the disk."] if self._has_lost(self.left_out) else []

    def commit(self) -> None:
        self._finish()
        self._raise_failure()
        if self._file:
            self._file.commit()
        else:
            add_rows(self.path, self._heading, b"")

    def close(self) -> None:
        self._finish()
        if self._file and not self._thread.is_alive():  # closing a file would wait for the write that hangs
            self._file.discard()

    def _raise_failure(self) -> None:
        if self._failure:
            raise EdgehsiError(self.alarms()[0]) from self._failure

    def _finish(self) -> None:
        if self._thread.is_alive() and not isinstance(self._failure, TimeoutError):
            with suppress(queue.Full):
                self._queue.put(None, timeout=_PATIENCE_S)
                self._thread.join(_PATIENCE_S)
            if self._thread.is_alive():
                self._give_up()

    def _give_up(self) -> None:
        self._failure = TimeoutError(errno.ETIMEDOUT, f"no answer for {_PATIENCE_S} s")

    def _write(self) -> None:
        is_over = False
        while not is_over:
            batch = [self._queue.get(), *(self._queue.get() for _ in range(self._queue.qsize()))]
            rows = b"".join(self._row(fields) for fields in batch if fields)
            is_over = not batch[-1]
            try:
                if self._file:
                    self._file.stream.write(rows)
                elif rows:
                    add_rows(self.path, self._heading, rows)
                    self._failure = None
            except OSError as error:
                self._failure, self._unwritten = error, self._unwritten + len(batch) - is_over

    def _row(self, fields: Report) -> bytes:
        cells = {**fields, "decision": as_text(fields["decision"])}
        cells |= {name: int(fields[name]) for name in ("cut", "eject")}
        return csv_row([*(cells[name] for name in _COLUMNS), *(fields["shares"].get(name, 0) for name in self._names)])

"""Objects as a CSV file, written by a thread of its own so that a slow disk cannot hold up the valves."""

import errno
import queue
import threading
from contextlib import suppress
from pathlib import Path

from edgehsi.core.alarms import Alarm, AlarmKind, CounterAlarm
from edgehsi.core.atomic import PendingFile
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.formats.tables.csv_text import (
    add_rows,
    check_can_add_rows,
    check_csv_name,
    csv_row,
    escape_formula,
    has_heading,
)
from edgehsi.sinks.base import Report

_COLUMNS = (
    "id",
    "decision",
    "area",
    "first_line",
    "last_line",
    "first_sample",
    "last_sample",
    "centroid_line",
    "centroid_sample",
    "cut",
    "eject",
    "t_ns",
)
_MAX_QUEUED_OBJECTS = 20_000
_WRITE_TIMEOUT_S = 30  # the timeout of every wait for the writing thread


class ObjectTable:
    """A CSV file with a row for each object, and a `share_` column for each of `class_names`.

    With `may_wait`, as in an unpaced replay, a slow disk holds up the caller and a failure is raised. Without it, the
    objects that cannot be written are left out and counted.

    With `appends`, rows are appended to the file as they come, since an instrument's objects cannot be had again.
    Each run counts its ids from 1, so the rows then end with `run`. Without `appends`, the file appears at `commit`.
    """

    def __init__(
        self, path: Path, class_names: list[str], may_wait: bool, appends: bool = False, run: str = ""
    ) -> None:
        self.path = path
        # Objects that were left out are counted in two places, because two threads write the counts.
        self._unqueued = 0
        self._unwritten = 0
        self._has_lost_recently = CounterAlarm()
        self._names = list(dict.fromkeys(class_names))
        self._may_wait = may_wait
        columns = [*_COLUMNS, *(f"share_{name}" for name in self._names)]
        is_older_table = appends and has_heading(path, csv_row(columns))
        self._run = [run] if appends and not is_older_table else []
        self._heading = csv_row([*columns, "run"] if self._run else columns)

        self._file: PendingFile | None = None
        if appends:
            check_can_add_rows(path, self._heading)
        else:
            check_csv_name(path)
            self._file = PendingFile(path)
            self._file.stream.write(self._heading)

        self._queue: queue.Queue[Report | None] = queue.Queue(_MAX_QUEUED_OBJECTS)
        """The objects to write. None tells the thread to end."""
        self._failure: OSError | None = None
        self._thread = threading.Thread(target=self._write, name="object table", daemon=True)
        self._thread.start()

    @property
    def left_out(self) -> int:
        """How many objects are missing from the table, because the queue was full or writing failed."""
        return self._unqueued + self._unwritten

    def check(self, class_names: list[str]) -> None:
        """Raise InputError if one of these classes has no column."""
        if new := set(class_names).difference(self._names):
            raise InputError(
                f"{self.path}: the table being written has no column for {min(new)!r}. "
                "Swap to a model with the same classes, or start a new run."
            )

    def add(self, fields: Report) -> None:
        """Queue an object for writing. `fields` is its message on the `object` topic."""
        if self._may_wait:
            self._raise_failure()
        try:
            self._queue.put(fields, self._may_wait, _WRITE_TIMEOUT_S)
        except queue.Full:
            self._unqueued += 1
            if self._may_wait:
                self._note_timeout()

    def alarms(self) -> list[str]:
        """Return an alarm while writing fails, or if objects were left out recently."""
        if self._failure:
            text = f"{self.path}: writing failed ({self._failure.strerror}). Check the disk and its space."
        elif self._has_lost_recently(self.left_out):
            text = f"{self.path}: some objects are left out. Check the disk."
        else:
            return []
        return [Alarm(AlarmKind.WRITING_FAILED, text, self.path)]

    def commit(self) -> None:
        """Write what is queued, and complete the file, even if it has no row. Raises EdgehsiError if writing failed."""
        self._finish()
        self._raise_failure()
        if self._file:
            self._file.commit()
        else:
            add_rows(self.path, self._heading, b"")

    def close(self) -> None:
        """End the writing thread, and discard a pending file that was not committed."""
        self._finish()
        if self._file and not self._thread.is_alive():  # closing a file would wait for the write that hangs
            self._file.discard()

    def _raise_failure(self) -> None:
        if self._failure:
            raise EdgehsiError(self.alarms()[0]) from self._failure

    def _finish(self) -> None:
        """Let the thread write what is queued, and wait for it to end, unless it has timed out before."""
        if self._thread.is_alive() and not isinstance(self._failure, TimeoutError):
            with suppress(queue.Full):
                self._queue.put(None, timeout=_WRITE_TIMEOUT_S)
                self._thread.join(_WRITE_TIMEOUT_S)
            if self._thread.is_alive():
                self._note_timeout()

    def _note_timeout(self) -> None:
        self._failure = TimeoutError(errno.ETIMEDOUT, f"no answer for {_WRITE_TIMEOUT_S} s")

    def _write(self) -> None:
        """The writing thread: write all that is waiting as one batch, again and again until None comes."""
        is_over = False
        while not is_over:
            batch = [self._queue.get()]
            for _ in range(self._queue.qsize()):
                batch.append(self._queue.get())
            rows = b"".join(self._row(fields) for fields in batch if fields)
            is_over = not batch[-1]
            try:
                if self._file:
                    self._file.stream.write(rows)
                elif rows:
                    add_rows(self.path, self._heading, rows)
                    self._failure = None
            except OSError as error:
                self._failure = error
                self._unwritten += len(batch) - 1 if is_over else len(batch)

    def _row(self, fields: Report) -> bytes:
        cells = {**fields, "decision": escape_formula(fields["decision"])}
        cells |= {name: int(fields[name]) for name in ("cut", "eject")}
        fixed = [cells[name] for name in _COLUMNS]
        shares = [fields["shares"].get(name, 0) for name in self._names]
        return csv_row([*fixed, *shares, *self._run])

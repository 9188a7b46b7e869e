"""What the sinks share that write a map with a line for each line of the source."""

from abc import abstractmethod
from pathlib import Path
from typing import ClassVar

from edgehsi.core.alarms import Alarm, AlarmKind
from edgehsi.core.arrays import Array
from edgehsi.core.atomic import unfinished_files
from edgehsi.core.errors import StorageError
from edgehsi.core.line import Gap
from edgehsi.formats.envi.recovery import recover_map
from edgehsi.formats.envi.writer import ClassMapWriter, CubeWriter, output_files
from edgehsi.sinks.base import Report, Setup, Sink

_BLANK_LINE_CHUNK = 256


class MapSink(Sink):
    """Writes a map, which appears only if the run ends with `keep` set.

    A lost line stays in the map as a blank one, so that everything keeps its place. If the disk fails under a live
    source, the map ends there and the run goes on with an alarm.
    """

    key: ClassVar[str]
    """Under which the report tells of a failure."""

    def __init__(self, path: Path, setup: Setup) -> None:
        self._path = path
        self._samples = setup.source.samples
        self._is_live = setup.source.live
        self._failure: Alarm | None = None
        if self._is_live and unfinished_files(output_files(path)[0], in_use=True):
            raise StorageError(f"{path}: another run is writing this map. Give each its own.")
        recover_map(path)
        self._writer = self._open_writer(setup)
        self.files = self._writer.files
        if self._is_live:  # its lines cannot be had again
            try:
                self._writer.draft_header()
            except StorageError:
                self.close()
                raise

    @abstractmethod
    def _open_writer(self, setup: Setup) -> ClassMapWriter | CubeWriter:
        """Start the file at `_path`."""

    @abstractmethod
    def _blank(self, lines: int) -> Array:
        """Return what stands for so many lost lines."""

    def gap(self, first_line: int, gap: Gap) -> None:
        for done in range(0, gap.count, _BLANK_LINE_CHUNK):
            self._write(self._blank(min(_BLANK_LINE_CHUNK, gap.count - done)))

    def alarms(self) -> list[str]:
        return [self._failure] if self._failure else []

    def facts(self) -> Report:
        return {self.key: {"lines": self._writer.lines, "failed": True}} if self._failure else {}

    def end(self, report: Report, keep: bool) -> None:
        if keep and self._is_live and not self._failure:
            self._write(None)
        if keep and (self._writer.lines or not self._failure):
            self._writer.commit()

    def close(self) -> None:
        self._writer.discard()

    def _write(self, lines: Array | None) -> None:
        """Write lines or, with None, those that are still buffered."""
        if self._failure:
            return
        try:
            if lines is None:
                self._writer.flush()
            else:
                self._writer.write(lines)
        except StorageError as error:
            if not self._is_live:
                raise
            self._writer.keep_written()
            text = f"{error} The map ends after {self._writer.lines:,} lines, which are kept."
            self._failure = Alarm(AlarmKind.WRITING_FAILED, text, self._path)

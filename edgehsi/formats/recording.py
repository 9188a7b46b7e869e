"""Reading a recording: a folder of numbered parts, each an ENVI cube with an index. See docs/recording.md.

A set-up is the model and the references that were in use. It can change from one part to the next.
"""

import logging
import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.line import Loss
from edgehsi.core.resampling import same_bands
from edgehsi.formats.envi.header import read_header
from edgehsi.formats.envi.reader import SIMULATED_KEY, open_envi, read_bands, read_good_bands, read_layout
from edgehsi.formats.options import DEFAULTS, ReadOptions

log = logging.getLogger(__name__)

RECORDING_VERSION = 1
VERSION_KEY = "edgehsi recording"
SETUP_KEY = "edgehsi setup"
MODEL_KEY = "edgehsi model"
SATURATION_KEY = "ceiling"
EXPOSURE_KEY = "edgehsi exposure us"
RATE_KEY = "edgehsi line rate hz"
INDEX_HEADING = "line,t_ns,lost,cause\n"

_PART_NAME = re.compile(r"part-(\d{6,})\.hdr")
_PART_FILE_NAME = re.compile(r"part-(\d{6,})\.(?:hdr|raw|csv)")
_MODEL_NAME = re.compile(r"model-[0-9a-f]+\.ehsi")


def part_path(folder: Path, number: int) -> Path:
    """The path of the header of a recording's part."""
    return folder / f"part-{number:06d}.hdr"


def reference_path(part: Path, kind: str) -> Path:
    """The path of a part's "dark" or "white" reference, named as Specim's software does, which many programs know."""
    return part.with_name(f"{kind.upper()}REF_{part.name}")


def part_numbers(folder: Path) -> list[int]:
    """The numbers of the parts in a folder, in ascending order. There are none if it is not a folder."""
    if not folder.is_dir():
        return []
    matches = [_PART_NAME.fullmatch(path.name) for path in folder.iterdir()]
    return sorted(int(match[1]) for match in matches if match)


def last_part_number(folder: Path) -> int:
    """The highest number that any file of a part has, even if the rest of that part has gone. 0 if there is none."""
    found = [_PART_FILE_NAME.fullmatch(path.name) for path in folder.iterdir() if path.is_file()]
    return max((int(match[1]) for match in found if match), default=0)


def is_recording(path: Path) -> bool:
    """Whether the path is a folder whose first part is marked as an edgehsi recording."""
    numbers = part_numbers(path)
    return bool(numbers) and VERSION_KEY in read_header(part_path(path, numbers[0]))


class Part:
    """One part of a recording: an ENVI pair and its index. `path` is the header, and `data` the raw file.

    `layout` describes a single line. `lines` is counted from the size of the data, because a crash can leave the header
    or the index one line out.
    """

    def __init__(self, path: Path, options: ReadOptions = DEFAULTS) -> None:
        self.path = path
        self.data = path.with_suffix(".raw")
        self._options = options
        self.header = read_header(path)
        version = self.header.number(VERSION_KEY)
        if version != RECORDING_VERSION:
            raise InputError(
                f"{path}: expected recording format {RECORDING_VERSION}, but found {version}. Upgrade edgehsi."
            )

        self.header["lines"] = "1"  # so that `layout.file_bytes` is the size of one line
        self.layout = read_layout(self.header, DEFAULTS)
        self.bands = read_bands(self.header, self.layout.bands, options)
        if not self.data.is_file():
            raise InputError(f"{self.data}: this part of the recording is missing. Restore it, or remove {path.name}.")
        self.lines = self.data.stat().st_size // self.layout.file_bytes

    @property
    def model(self) -> Path | None:
        """The file of the model that was in use, or None if the header gives no valid name for one."""
        name = self.header.get(MODEL_KEY, "")
        return self.path.with_name(name) if _MODEL_NAME.fullmatch(name) else None

    def reference(self, kind: str) -> Cube | None:
        """Open the "dark" or "white" reference that was in use. None if there was none, or with --as-stored."""
        path = reference_path(self.path, kind)
        if self._options.as_stored or not path.is_file():
            return None
        header = read_header(path)
        opened = open_envi(header, read_layout(header, DEFAULTS), path.with_suffix(".raw"), self._options)
        return opened if isinstance(opened, Cube) else None

    def first_line(self) -> int | None:
        """Return the number that its first line or gap had in the run, or None if the index does not tell."""
        try:
            with self.path.with_suffix(".csv").open(encoding="ascii") as rows:
                next(rows, None)  # the headings
                return int(next(rows, "").partition(",")[0])
        except (OSError, ValueError):
            return None

    def gaps(self) -> Iterator[tuple[int, int, Loss]]:
        """Yield each gap in the index, as (stored lines before it, lines lost, cause)."""
        index = self.path.with_suffix(".csv")
        stored = 0
        try:
            with index.open(encoding="ascii") as rows:
                next(rows, None)  # the headings
                for row in rows:
                    if not row.endswith("\n"):  # cut short by a crash
                        continue
                    _, _, lost, cause = row.rstrip().split(",")
                    if not cause:
                        stored += 1
                    elif stored <= self.lines and int(lost) > 0:
                        yield stored, int(lost), Loss(cause)
        except (OSError, ValueError) as error:
            raise InputError(
                f"{index}: the index is unreadable ({error}). Name {self.path.name} to do without it."
            ) from error


def _parts_with_data(folder: Path) -> list[Path]:
    """List the headers of the parts. Those whose data are gone are left out with a warning, if any others remain."""
    headers = [part_path(folder, number) for number in part_numbers(folder)]
    whole = [path for path in headers if path.with_suffix(".raw").is_file()]
    if whole and len(whole) < len(headers):
        missing = len(headers) - len(whole)
        log.warning("%s: the data of %d of its %d parts are missing, and are left out.", folder, missing, len(headers))
    return whole or headers


@dataclass(frozen=True)
class _Span:
    """Consecutive lines of a recording that were all stored in one part, or all lost for one cause."""

    start: int
    """The number of its first line in the whole recording. It ends where the next span starts."""
    part: Part
    first_stored: int
    """How many lines the part's data file holds before it."""
    lost: Loss | None
    """Why its lines were lost, or None if they were stored."""


class Recording(Cube):
    """A whole recording as one cube, with lost lines in their places, so that it matches the run's map line for line.

    Lost lines read as zeros. Its references are those of the first part; `under_each_setup` gives the others.
    """

    def __init__(self, folder: Path, options: ReadOptions = DEFAULTS) -> None:
        self.parts = [Part(path, options) for path in _parts_with_data(folder)]
        first = self.parts[0]
        self._spans: list[_Span] = []
        self.setups: list[tuple[int, Part]] = []
        """Each line at which the model or references changed, and the part that names them."""
        self.breaks: list[int] = []
        """Each line that did not follow on from the one before, because recording had stopped in between."""
        lines = 0
        next_in_run = None
        for part in self.parts:
            if part.layout != first.layout or not same_bands(first.bands, part.bands):
                raise InputError(f"{part.path}: its lines differ in kind from {first.path.name}'s. Name one part.")
            if not self.setups or part.header.get(SETUP_KEY) != self.setups[-1][1].header.get(SETUP_KEY):
                self.setups.append((lines, part))
            first_in_run = part.first_line()
            if lines and first_in_run != next_in_run:
                self.breaks.append(lines)
            start = lines
            lines = self._add_spans(part, start)
            next_in_run = None if first_in_run is None else first_in_run + lines - start
        if not any(part.lines for part in self.parts):
            raise InputError(f"{folder}: the recording holds no line.")

        super().__init__(folder, lines, first.bands, first.layout.samples, first.layout.dtype)
        self._starts = [span.start for span in self._spans]
        self._take_setup(first)
        self.simulated = SIMULATED_KEY in first.header
        self.good_bands = read_good_bands(first.header, first.bands.count)
        rates_hz = {part.header.number(RATE_KEY) for part in self.parts}
        self.rate_hz = rates_hz.pop() if len(rates_hz) == 1 else None
        """The line rate that its source stated. None if it stated none, or if the parts differ."""
        self.files = tuple(folder.iterdir())

    def under_each_setup(self) -> Iterator[tuple[int, Cube]]:
        """Yield the line at which each set-up begins, and the whole recording with that set-up's references."""
        for start, part in self.setups:
            yield start, self.under_setup(part)

    def under_setup(self, part: Part) -> Cube:
        """Return the whole recording with the references of one of its parts."""
        recording = copy(self)
        recording._take_setup(part)
        return recording

    def lost_lines(self) -> Counter[str]:
        """Count the lost lines by their cause."""
        lost: Counter[str] = Counter()
        stops = [*self._starts[1:], len(self)]
        for span, stop in zip(self._spans, stops, strict=True):
            if span.lost:
                lost[str(span.lost)] += stop - span.start
        return lost

    def _take_setup(self, part: Part) -> None:
        """Adopt a part's references, saturation level and exposure."""
        self.dark = part.reference("dark")
        self.white = part.reference("white")
        self.saturation = part.header.number(SATURATION_KEY)
        self.exposure_us = part.header.number(EXPOSURE_KEY)

    def _add_spans(self, part: Part, position: int) -> int:
        """Append the spans of a part that begins at line `position`, and return the line after its last."""
        # An empty gap at the end closes the last span of stored lines.
        gaps: list[tuple[int, int, Loss | None]] = [*part.gaps(), (part.lines, 0, None)]
        done = 0
        for stored, lost, cause in gaps:
            if stored != done:
                self._spans.append(_Span(position, part, done, None))
                position += stored - done
            if lost:
                self._spans.append(_Span(position, part, done, cause))
                position += lost
            done = stored
        return position

    def _span_at(self, line: int) -> _Span:
        return self._spans[bisect_right(self._starts, line) - 1]

    def lost_as(self, line: int) -> Loss | None:
        return self._span_at(line).lost

    def read_into(self, start: int, out: Array) -> None:
        for line, values in enumerate(out, start):
            span = self._span_at(line)
            if span.lost:
                values[...] = 0
                continue
            try:
                with span.part.data.open("rb", buffering=0) as stream:
                    stream.seek((span.first_stored + line - span.start) * values.nbytes)
                    is_whole = stream.readinto(values.view(np.uint8).data) == values.nbytes
            except FileNotFoundError:
                is_whole = False
            if not is_whole:
                raise InputError(f"{span.part.data}: it was cut or removed while it was being read.")

"""A recording: a folder of numbered parts, each an ENVI cube with an index. docs/recording.md describes it."""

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
from edgehsi.formats.envi.reader import open_envi, read_bands, read_layout
from edgehsi.formats.options import DEFAULTS, ReadOptions

RECORDING_VERSION = 1
VERSION_KEY = "edgehsi recording"
SETUP_KEY = "edgehsi setup"
MODEL_KEY = "edgehsi model"
SATURATION_KEY = "ceiling"
EXPOSURE_KEY = "edgehsi exposure us"
SIMULATED_KEY = "edgehsi simulated"
INDEX_HEADING = "line,t_ns,lost,cause\n"

_PART_NAME = re.compile(r"part-(\d{6,})\.hdr")
_MODEL_NAME = re.compile(r"model-[0-9a-f]+\.ehsi")


def part_path(folder: Path, number: int) -> Path:
    return folder / f"part-{number:06d}.hdr"


def reference_path(part: Path, kind: str) -> Path:
    """Named as Specim's software does, which many programs know."""
    return part.with_name(f"{kind.upper()}REF_{part.name}")


def part_numbers(folder: Path) -> list[int]:
    names = (path.name for path in folder.iterdir()) if folder.is_dir() else ()
    return sorted(int(found[1]) for name in names if (found := _PART_NAME.fullmatch(name)))


def is_recording(path: Path) -> bool:
    numbers = part_numbers(path)
    return bool(numbers) and VERSION_KEY in read_header(part_path(path, numbers[0]))


class Part:
    """Its lines are counted from the data, because a crash can leave the header or the index one line out."""

    def __init__(self, path: Path, options: ReadOptions = DEFAULTS) -> None:
        self.path = path
        self.data = path.with_suffix(".raw")
        self._options = options
        self.header = read_header(path)
        if (version := self.header.number(VERSION_KEY)) != RECORDING_VERSION:
            raise InputError(
                f"{path}: expected recording format {RECORDING_VERSION}, but found {version}. Upgrade edgehsi."
            )
        self.header["lines"] = "1"
        self.layout = read_layout(self.header, DEFAULTS)
        self.bands = read_bands(self.header, self.layout.bands, options)
        if not self.data.is_file():
            raise InputError(f"{self.data}: this part of the recording is missing. Restore it, or remove {path.name}.")
        self.lines = self.data.stat().st_size // self.layout.file_bytes

    @property
    def model(self) -> Path | None:
        name = self.header.get(MODEL_KEY, "")
        return self.path.with_name(name) if _MODEL_NAME.fullmatch(name) else None

    def reference(self, kind: str) -> Cube | None:
        path = reference_path(self.path, kind)
        if self._options.as_stored or not path.is_file():
            return None
        header = read_header(path)
        opened = open_envi(header, read_layout(header, DEFAULTS), path.with_suffix(".raw"), self._options)
        return opened if isinstance(opened, Cube) else None

    def gaps(self) -> Iterator[tuple[int, int, Loss]]:
        """(stored lines before it, lines lost, cause)"""
        index = self.path.with_suffix(".csv")
        stored = 0
        try:
            with index.open(encoding="ascii") as rows:
                next(rows, None)
                for row in filter(lambda text: text.endswith("\n"), rows):
                    _, _, lost, cause = row.rstrip().split(",")
                    if not cause:
                        stored += 1
                    elif stored <= self.lines and int(lost) > 0:
                        yield stored, int(lost), Loss(cause)
        except (OSError, ValueError) as error:
            raise InputError(
                f"{index}: the index is unreadable ({error}). Name {self.path.name} to do without it."
            ) from error


@dataclass(frozen=True)
class _Stretch:
    start: int
    part: Part
    first_stored: int
    lost: Loss | None


class Recording(Cube):
    """All parts in order, with lost lines in their places, so that it matches the run's map line for line."""

    def __init__(self, folder: Path, options: ReadOptions = DEFAULTS) -> None:
        self.parts = [Part(part_path(folder, number), options) for number in part_numbers(folder)]
        first = self.parts[0]
        self._stretches: list[_Stretch] = []
        self.setups: list[tuple[int, Part]] = []
        """Each line at which the model or references changed, and the part that names them."""
        lines = 0
        for part in self.parts:
            if part.layout != first.layout or not same_bands(first.bands, part.bands):
                raise InputError(f"{part.path}: its lines differ in kind from {first.path.name}'s. Name one part.")
            if not self.setups or part.header.get(SETUP_KEY) != self.setups[-1][1].header.get(SETUP_KEY):
                self.setups.append((lines, part))
            lines = self._add_stretches(part, lines)
        if not any(part.lines for part in self.parts):
            raise InputError(f"{folder}: the recording holds no line.")
        super().__init__(folder, lines, first.bands, first.layout.samples, first.layout.dtype)
        self._starts = [stretch.start for stretch in self._stretches]
        self._take_setup(first)
        self.simulated = SIMULATED_KEY in first.header
        self.files = tuple(folder.iterdir())

    def under_each_setup(self) -> Iterator[tuple[int, Cube]]:
        """The line at which each set-up begins, and the whole recording with that set-up's references."""
        for start, part in self.setups:
            recording = copy(self)
            recording._take_setup(part)
            yield start, recording

    def lost_lines(self) -> Counter[str]:
        """How many, by cause."""
        lost: Counter[str] = Counter()
        for stretch, stop in zip(self._stretches, [*self._starts[1:], len(self)], strict=True):
            if stretch.lost:
                lost[str(stretch.lost)] += stop - stretch.start
        return lost

    def _take_setup(self, part: Part) -> None:
        self.dark, self.white = part.reference("dark"), part.reference("white")
        self.saturation, self.exposure_us = part.header.number(SATURATION_KEY), part.header.number(EXPOSURE_KEY)

    def _add_stretches(self, part: Part, position: int) -> int:
        done = 0
        for stored, lost, cause in (*part.gaps(), (part.lines, 0, None)):
            for count, kind in ((stored - done, None), (lost, cause)):
                if count:
                    self._stretches.append(_Stretch(position, part, done, kind))
                    position += count
            done = stored
        return position

    def _stretch_at(self, line: int) -> _Stretch:
        return self._stretches[bisect_right(self._starts, line) - 1]

    def lost_as(self, line: int) -> Loss | None:
        return self._stretch_at(line).lost

    def read_into(self, start: int, out: Array) -> None:
        for line, values in enumerate(out, start):
            stretch = self._stretch_at(line)
            if stretch.lost:
                values[...] = 0
                continue
            try:
                with stretch.part.data.open("rb", buffering=0) as stream:
                    stream.seek((stretch.first_stored + line - stretch.start) * values.nbytes)
                    whole = stream.readinto(values.view(np.uint8).data) == values.nbytes
            except FileNotFoundError:
                whole = False
            if not whole:
                raise InputError(f"{stretch.part.data}: it was cut or removed while it was being read.")

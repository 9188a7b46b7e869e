"""A job, and what it keeps on disk so that a batch can resume.

Each job has a folder of its own: a file for each finished piece, and a stamp once the map is written.
"""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.atomic import atomic_write
from edgehsi.engine.reference_choice import CalibrationSettings
from edgehsi.formats.envi.writer import output_files
from edgehsi.formats.opening import input_files
from edgehsi.formats.options import ReadOptions

STATE_FOLDER = ".edgehsi-batch"
STATE_VERSION = 1
PIECE_LABEL = np.dtype("<u2")
"""A piece's file holds labels of this type, line after line, with no header."""

_STAMP_FILE = "done.json"
_KEY_DIGITS = 32
_PARTIAL_NAME_LENGTH = 100  # how much of a file's name is kept in that of its partial file, in `core.atomic`


@dataclass(frozen=True)
class Job:
    """All that a worker needs to classify one scene. Paths are absolute, and the same on every worker."""

    source: Path
    map: Path
    """The header of the class map to write."""
    model: Path
    model_digest: str
    """The model file's digest when the batch was planned, by which workers notice a change."""
    calibration: CalibrationSettings
    options: ReadOptions
    piece_lines: int | None
    """The lines in one piece, or None to choose by the size of a line."""

    @property
    def state(self) -> Path:
        """The folder that holds this job's pieces and its stamp."""
        return self.map.parent / STATE_FOLDER / self.map.stem


def digest(path: Path) -> str:
    """Return the SHA-256 of a file's contents, in hexadecimal."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def key_of(job: Job, inputs: Iterable[Path]) -> str:
    """Return a key that changes with anything that could change the map. Earlier work counts only under the same key.

    `inputs` are the scene's files. They and the references are known by their sizes and times, not by their contents.
    """
    named = (*job.calibration.paths.values(), job.options.wavelengths)
    files = [*inputs, *input_files(*named)]
    facts = (version("edgehsi"), job.source, job.model_digest, job.calibration, job.options, _sizes_and_times(files))
    return hashlib.sha256(repr(facts).encode(errors="surrogateescape")).hexdigest()[:_KEY_DIGITS]


def stamp_done(job: Job, key: str, report: dict[str, Any]) -> None:
    """Record that the job's map has been written under this key, so that a later batch can keep it."""
    stamp = {"version": STATE_VERSION, "key": key, "map": _sizes_and_times(output_files(job.map)), "report": report}
    with atomic_write(job.state / _STAMP_FILE) as stream:
        stream.write(json.dumps(stamp).encode())


def earlier_report(job: Job, key: str) -> dict[str, Any] | None:
    """Return the report of a map that was written under this key and has not changed since, or None if none was."""
    with suppress(OSError, ValueError, KeyError, TypeError):  # without a valid stamp, the work is done again
        stamp = json.loads((job.state / _STAMP_FILE).read_bytes())
        stamped = (stamp["version"], stamp["key"], stamp["map"])
        expected = (STATE_VERSION, key, _sizes_and_times(output_files(job.map)))
        if stamped == expected:
            return {
                "status": "kept",
                "lines": int(stamp["report"]["lines"]),
                "class_counts": stamp["report"]["class_counts"],
            }
    return None


def piece_file(job: Job, key: str, piece: range) -> Path:
    """Return where the labels of a range of lines are kept."""
    return job.state / f"{key}-{piece.start}-{piece.stop}.labels"


def has_piece(job: Job, key: str, piece: range, samples: int) -> bool:
    """Tell whether a piece's file exists, with the size that its lines call for."""
    file = piece_file(job, key, piece)
    return file.is_file() and file.stat().st_size == len(piece) * samples * PIECE_LABEL.itemsize


def remove_leftovers(job: Job) -> None:
    """Delete a finished job's pieces, and what killed workers left half written. What cannot be deleted stays."""
    prefixes = tuple(f".{file.name[:_PARTIAL_NAME_LENGTH]}." for file in output_files(job.map))
    partial_maps = [file for file in job.map.parent.glob(".*.partial") if file.name.startswith(prefixes)]
    for file in (*partial_maps, *job.state.glob("*.labels"), *job.state.glob(".*.partial")):
        with suppress(OSError):
            file.unlink()


def _sizes_and_times(files: Iterable[Path]) -> list[list[int]]:
    """Return each file's size and modification time, as lists, so that they equal what JSON gives back."""
    return [[status.st_size, status.st_mtime_ns] for status in map(Path.stat, files)]

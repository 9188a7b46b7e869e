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
from edgehsi.formats.opening import files_behind
from edgehsi.formats.options import ReadOptions

STATE_FOLDER = ".edgehsi-batch"
STATE_VERSION = 1
PIECE_LABEL = np.dtype("<u2")


@dataclass(frozen=True)
class Job:
    """Paths are absolute, and the same on every worker."""

    source: Path
    map: Path
    model: Path
    model_digest: str
    calibration: CalibrationSettings
    options: ReadOptions
    piece_lines: int | None

    @property
    def state(self) -> Path:
        return self.map.parent / STATE_FOLDER / self.map.stem


def digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def key_of(job: Job, inputs: Iterable[Path]) -> str:
    """Changes with anything that could change the map."""
    named = (job.calibration.file, job.calibration.dark, job.calibration.white, job.options.wavelengths)
    files = [*inputs, *files_behind(*named)]
    facts = (version("edgehsi"), job.source, job.model_digest, job.calibration, job.options, _marks(files))
    return hashlib.sha256(repr(facts).encode(errors="surrogateescape")).hexdigest()[:32]


def stamp_done(job: Job, key: str, report: dict[str, Any]) -> None:
    stamp = {"version": STATE_VERSION, "key": key, "map": _marks(output_files(job.map)), "report": report}
    with atomic_write(job.state / "done.json") as stream:
        stream.write(json.dumps(stamp).encode())


def earlier_report(job: Job, key: str) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):  # without a sound stamp, the work is done again
        stamp = json.loads((job.state / "done.json").read_bytes())
        if (stamp["version"], stamp["key"], stamp["map"]) == (STATE_VERSION, key, _marks(output_files(job.map))):
            return {
                "status": "kept",
                "lines": int(stamp["report"]["lines"]),
                "class_counts": stamp["report"]["class_counts"],
            }
    return None


def piece_file(job: Job, key: str, piece: range) -> Path:
    return job.state / f"{key}-{piece.start}-{piece.stop}.labels"


def has_piece(job: Job, key: str, piece: range, samples: int) -> bool:
    file = piece_file(job, key, piece)
    return file.is_file() and file.stat().st_size == len(piece) * samples * PIECE_LABEL.itemsize


def tidy(job: Job) -> None:
    """Once the map is there: its pieces, and what killed workers left half written."""
    partials = tuple(f".{file.name[:100]}." for file in output_files(job.map))
    left = [file for file in job.map.parent.glob(".*.partial") if file.name.startswith(partials)]
    for file in (*left, *job.state.glob("*.labels"), *job.state.glob(".*.partial")):
        with suppress(OSError):
            file.unlink()


def _marks(files: Iterable[Path]) -> list[list[int]]:
    return [[status.st_size, status.st_mtime_ns] for status in map(Path.stat, files)]

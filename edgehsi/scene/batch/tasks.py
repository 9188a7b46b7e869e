"""What a worker does. Every task can be cut off or done twice without harm, since its files appear whole.

A job's state lies in a folder of its own: a file for each finished piece, and a stamp once the map is written.
"""

import hashlib
import json
import logging
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

import edgehsi
from edgehsi.core.arrays import Labels
from edgehsi.core.atomic import atomic_write, refuse_overwriting
from edgehsi.core.classes import UNCLASSIFIED
from edgehsi.core.cube import Cube
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.core.line import Labelled, Line, LineResult, Stamp
from edgehsi.formats.envi_writer import output_files
from edgehsi.formats.hyperion_files import MTL_FILE
from edgehsi.formats.opening import locate
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.recording import is_recording
from edgehsi.formats.sniffing import Format
from edgehsi.model.model import Model
from edgehsi.model.storage import load_model
from edgehsi.runtime.inputs import choose_references
from edgehsi.runtime.processor import Processor, doubts
from edgehsi.runtime.replay import Replay
from edgehsi.runtime.sources import open_file
from edgehsi.runtime.station import CalibrationSettings
from edgehsi.sinks.base import Setup
from edgehsi.sinks.class_map import ClassMap

STATE_FOLDER, STATE_VERSION = ".edgehsi-batch", 1
_PIECE_VALUES = 1 << 28
_LABEL = np.dtype("<u2")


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


@dataclass
class Outcome:
    """Of one task: a report if the map is there, pieces if they are still to do, or an error."""

    report: dict[str, Any] | None = None
    key: str = ""
    pieces: list[range] = field(default_factory=list)
    missing: list[range] = field(default_factory=list)
    error: str | None = None
    is_bad_input: bool = False
    warnings: list[str] = field(default_factory=list)


def digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def attempt(task: Callable[..., Outcome], job: Job, *arguments: Any) -> Outcome:
    """Whatever goes wrong with one scene comes back as words, with the warnings that the worker would have kept."""
    with _warnings() as warnings:
        try:
            outcome = task(job, *arguments)
        except EdgehsiError as error:
            outcome = Outcome(error=str(error), is_bad_input=isinstance(error, InputError))
        except OSError as error:
            outcome = Outcome(error=f"{error.filename or job.source}: {error.strerror or error}.")
        except Exception as error:
            outcome = Outcome(
                error=f"{job.source}: unexpected {type(error).__name__}: {error}. Try `edgehsi run` on it."
            )
    outcome.warnings += warnings
    return outcome


def begin(job: Job) -> Outcome:
    """Keeps a map that is up to date, classifies a scene of one piece, or lists the pieces."""
    if not job.state.is_dir():
        raise EdgehsiError(f"{job.map.parent}: a worker cannot see this folder. Choose one that all machines share.")
    if is_recording(job.source):
        raise InputError(
            f"{job.source}: a recording may change its set-up from line to line. Give it to `edgehsi run`."
        )
    # Opening an archive unpacks it, so it is known by its own file, and is opened only once.
    is_archive = job.source.is_file() and locate(job.source, job.options).format is Format.HYPERION
    is_archive &= not MTL_FILE.fullmatch(job.source.name)
    if is_archive and (report := _earlier_report(job, _key(job, [job.source]))):
        return Outcome(report)
    with _opened(job) as (cube, setup):
        key = _key(job, cube.files)
        if report := _earlier_report(job, key):
            return Outcome(report)
        refuse_overwriting(output_files(job.map), cube.files)
        step = job.piece_lines or max(1, _PIECE_VALUES // (cube.shape[1] * cube.shape[2]))
        if is_archive or step >= len(cube) or _model(job).history_lines is None:
            return _write_map(job, key, cube, setup, classify(cube, setup, range(len(cube))))
        Processor(setup)  # a model that does not fit is refused once, not by every piece
        pieces = [range(start, min(start + step, len(cube))) for start in range(0, len(cube), step)]
        return Outcome(
            key=key, pieces=pieces, missing=[each for each in pieces if not _has_piece(job, key, each, cube)]
        )


def do_piece(job: Job, key: str, piece: range) -> Outcome:
    with _opened(job, key) as (cube, setup), atomic_write(_piece_file(job, key, piece)) as stream:
        for labels in classify(cube, setup, piece):
            stream.write(labels.astype(_LABEL).data)
    return Outcome()


def join(job: Job, key: str, pieces: list[range]) -> Outcome:
    def lines(samples: int) -> Iterator[Labels]:
        for piece in pieces:
            with _piece_file(job, key, piece).open("rb") as stream:
                for _ in piece:
                    yield np.frombuffer(stream.read(samples * _LABEL.itemsize), _LABEL)

    with _opened(job, key) as (cube, setup):
        return _write_map(job, key, cube, setup, lines(cube.shape[2]))


def tidy(job: Job) -> None:
    """Once the map is there: its pieces, and what killed workers left half written."""
    partials = tuple(f".{file.name[:100]}." for file in output_files(job.map))
    left = [file for file in job.map.parent.glob(".*.partial") if file.name.startswith(partials)]
    for file in (*left, *job.state.glob("*.labels"), *job.state.glob(".*.partial")):
        with suppress(OSError):
            file.unlink()


def classify(cube: Cube, setup: Setup, piece: range) -> Iterator[Labels]:
    """The labels that a run over the whole cube gives these lines. Each is valid until the next is asked for."""
    assert setup.model is not None
    processor, history = Processor(setup), setup.model.history_lines
    first = 0 if history is None else max(piece.start - history, 0)
    line = np.empty((1, *cube.shape[1:]), cube.dtype)

    def results() -> Iterator[Labelled]:
        assert setup.model is not None
        for number in range(first, min(piece.stop + setup.model.delay_lines, len(cube))):
            cube.read_into(number, line)
            yield from processor.push(Line(line[0], Stamp(number, 0, 0)))
        yield from processor.flush()

    return (each.result.labels for each in results() if each.stamp.number in piece)


@contextmanager
def _opened(job: Job, key: str | None = None) -> Iterator[tuple[Cube, Setup]]:
    with open_file(job.source, job.options) as cube:
        if key is not None and key != _key(job, cube.files):
            raise EdgehsiError(f"{job.source}: it or its references changed during the batch. Run the batch again.")
        source = Replay(cube).info
        yield cube, Setup(source, choose_references(job.calibration, source, cube, job.options), _model(job))


def _model(job: Job) -> Model:
    return _load_model(job.model, job.model_digest)


@lru_cache(2)
def _load_model(path: Path, expected_digest: str) -> Model:
    model = load_model(path)
    if digest(path) != expected_digest:
        raise EdgehsiError(f"{path}: the model changed during the batch. Run the batch again.")
    return model


def _write_map(job: Job, key: str, cube: Cube, setup: Setup, lines: Iterable[Labels]) -> Outcome:
    pixels = np.zeros(max(each.label for each in setup.classes) + 1, np.int64)
    blank = LineResult.empty(cube.shape[2])
    with closing(ClassMap(job.map, setup, cube)) as class_map:
        for number, labels in enumerate(lines):
            class_map.labelled(Labelled(Stamp(number, 0, 0), LineResult(labels, blank.scores, blank.flags)))
            pixels += np.bincount(labels, minlength=len(pixels))
        class_map.end({}, keep=True)
    counts = Counter({UNCLASSIFIED: int(pixels[0])})
    for each in setup.classes:
        counts[each.name] += int(pixels[each.label])
    report = {"lines": len(cube), "class_counts": dict(counts)}
    stamp = {"version": STATE_VERSION, "key": key, "map": _marks(output_files(job.map)), "report": report}
    with atomic_write(job.state / "done.json") as stream:
        stream.write(json.dumps(stamp).encode())
    return Outcome({"status": "done", **report}, warnings=doubts(setup))


def _earlier_report(job: Job, key: str) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):  # without a sound stamp, the work is done again
        stamp = json.loads((job.state / "done.json").read_bytes())
        if (stamp["version"], stamp["key"], stamp["map"]) == (STATE_VERSION, key, _marks(output_files(job.map))):
            return {
                "status": "kept",
                "lines": int(stamp["report"]["lines"]),
                "class_counts": stamp["report"]["class_counts"],
            }
    return None


def _key(job: Job, inputs: Iterable[Path]) -> str:
    """Changes with anything that could change the map."""
    named = (job.calibration.file, job.calibration.dark, job.calibration.white, job.options.wavelengths)
    files = [*inputs, *(file for name in named if isinstance(name, str | Path) for file in _with_its_pair(Path(name)))]
    facts = (edgehsi.__version__, job.source, job.model_digest, job.calibration, job.options, _marks(files))
    return hashlib.sha256(repr(facts).encode(errors="surrogateescape")).hexdigest()[:32]


def _with_its_pair(path: Path) -> list[Path]:
    """An ENVI header and its data, whichever of them was named."""
    with suppress(InputError, OSError):  # it may be no file at all, as with --wavelengths 900:1700
        found = locate(path, ReadOptions(axes="bil"))
        return [each for each in (path, found.data, found.header and found.header.path) if each and each.exists()]
    return []


def _marks(files: Iterable[Path]) -> list[list[int]]:
    return [[status.st_size, status.st_mtime_ns] for status in map(Path.stat, files)]


def _piece_file(job: Job, key: str, piece: range) -> Path:
    return job.state / f"{key}-{piece.start}-{piece.stop}.labels"


def _has_piece(job: Job, key: str, piece: range, cube: Cube) -> bool:
    file = _piece_file(job, key, piece)
    return file.is_file() and file.stat().st_size == len(piece) * cube.shape[2] * _LABEL.itemsize


@contextmanager
def _warnings() -> Iterator[list[str]]:
    messages, thread = [], threading.get_ident()

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread:
                messages.append(record.getMessage())

    logger, collector = logging.getLogger("edgehsi"), Collector(logging.WARNING)
    logger.addHandler(collector)
    try:
        yield messages
    finally:
        logger.removeHandler(collector)

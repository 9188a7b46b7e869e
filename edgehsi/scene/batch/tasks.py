"""What a worker does. Every task can be cut off or done twice without harm, since its files appear whole."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Labels
from edgehsi.core.atomic import atomic_write, refuse_overwriting
from edgehsi.core.classes import class_counts
from edgehsi.core.cube import Cube
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.core.line import Labelled, Line, LineResult, Stamp
from edgehsi.engine.reference_choice import bright_value_to_check, choose_references
from edgehsi.engine.unit_checks import unit_warnings
from edgehsi.formats.envi.writer import output_files
from edgehsi.formats.hyperion.files import MTL_FILE
from edgehsi.formats.opening import locate
from edgehsi.formats.recording import is_recording
from edgehsi.formats.sniffing import Format
from edgehsi.formats.spectra_cube import open_as_cube
from edgehsi.model.model import Model, load_model
from edgehsi.runtime.processor import Processor
from edgehsi.scene.batch.state import (
    PIECE_LABEL,
    Job,
    digest,
    earlier_report,
    has_piece,
    key_of,
    piece_file,
    stamp_done,
)
from edgehsi.sinks.base import Setup
from edgehsi.sinks.class_map import ClassMap

_PIECE_VALUES = 1 << 28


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
    if is_archive and (report := earlier_report(job, key_of(job, [job.source]))):
        return Outcome(report)
    with _opened(job) as (cube, setup):
        key = key_of(job, cube.files)
        if report := earlier_report(job, key):
            return Outcome(report)
        refuse_overwriting(output_files(job.map), cube.files)
        step = job.piece_lines or max(1, _PIECE_VALUES // (cube.shape[1] * cube.shape[2]))
        if is_archive or step >= len(cube) or _model(job).history_lines is None:
            return _write_map(job, key, cube, setup, classify(cube, setup, range(len(cube))))
        Processor(setup)  # a model that does not fit is refused once, not by every piece
        pieces = [range(start, min(start + step, len(cube))) for start in range(0, len(cube), step)]
        return Outcome(
            key=key, pieces=pieces, missing=[each for each in pieces if not has_piece(job, key, each, cube.shape[2])]
        )


def do_piece(job: Job, key: str, piece: range) -> Outcome:
    with _opened(job, key) as (cube, setup), atomic_write(piece_file(job, key, piece)) as stream:
        for labels in classify(cube, setup, piece):
            stream.write(labels.astype(PIECE_LABEL).data)
    return Outcome()


def join(job: Job, key: str, pieces: list[range]) -> Outcome:
    def lines(samples: int) -> Iterator[Labels]:
        for piece in pieces:
            with piece_file(job, key, piece).open("rb") as stream:
                for _ in piece:
                    yield np.frombuffer(stream.read(samples * PIECE_LABEL.itemsize), PIECE_LABEL)

    with _opened(job, key) as (cube, setup):
        return _write_map(job, key, cube, setup, lines(cube.shape[2]))


def classify(cube: Cube, setup: Setup, piece: range) -> Iterator[Labels]:
    """The labels that a run over the whole cube gives these lines. Each is valid until the next is asked for."""
    assert setup.model is not None
    processor = Processor(setup)
    history = setup.model.history_lines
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
    with open_as_cube(job.source, job.options) as cube:
        if key is not None and key != key_of(job, cube.files):
            raise EdgehsiError(f"{job.source}: it or its references changed during the batch. Run the batch again.")
        source = cube.source_info(bright_value_to_check(job.calibration, cube))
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
    report = {"lines": len(cube), "class_counts": class_counts(pixels, setup.classes)}
    stamp_done(job, key, report)
    return Outcome({"status": "done", **report}, warnings=unit_warnings(setup.model, setup.references, setup.source))


@contextmanager
def _warnings() -> Iterator[list[str]]:
    messages = []
    thread = threading.get_ident()

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread:
                messages.append(record.getMessage())

    logger = logging.getLogger("edgehsi")
    collector = Collector(logging.WARNING)
    logger.addHandler(collector)
    try:
        yield messages
    finally:
        logger.removeHandler(collector)

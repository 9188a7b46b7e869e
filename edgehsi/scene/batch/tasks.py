"""The tasks that a worker runs for a job.

    begin --+--> a report, if the map is up to date or the scene is one piece
            +--> classify_piece for each missing piece, in parallel --> join --> a report

Every task can be cut off or done twice without harm, since its files appear whole.
"""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Labels, aligned_empty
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

_PIECE_VALUES = 1 << 28  # the default size of a piece, as lines x bands x samples


@dataclass
class TaskResult:
    """What a task sends back: a report if the map is there, a plan of pieces if it is not, or an error.

    A finished piece sends none of the three.
    """

    report: dict[str, Any] | None = None
    key: str = ""
    """The key that the pieces are stored under, from `key_of`."""
    pieces: list[range] = field(default_factory=list)
    """The lines of every piece of the scene, in order."""
    missing: list[range] = field(default_factory=list)
    """The pieces that are not on disk yet."""
    error: str | None = None
    is_bad_input: bool = False
    """Whether the error was an InputError."""
    warnings: list[str] = field(default_factory=list)


def attempt(task: Callable[..., TaskResult], job: Job, *arguments: Any) -> TaskResult:
    """Run a task, and turn any exception into an error message in its result, so that one scene cannot stop a batch.

    The warnings that it logs are added to the result, since they would otherwise stay on the worker.
    """
    with _collecting_warnings() as warnings:
        try:
            result = task(job, *arguments)
        except EdgehsiError as error:
            result = TaskResult(error=str(error), is_bad_input=isinstance(error, InputError))
        except OSError as error:
            result = TaskResult(error=f"{error.filename or job.source}: {error.strerror or error}.")
        except Exception as error:
            result = TaskResult(
                error=f"{job.source}: unexpected {type(error).__name__}: {error}. Try `edgehsi run` on it."
            )
    result.warnings += warnings
    return result


def begin(job: Job) -> TaskResult:
    """Start a job: keep a map that is up to date, classify a scene that is one piece, or else list the pieces."""
    if not job.state.is_dir():
        raise EdgehsiError(f"{job.map.parent}: a worker cannot see this folder. Choose one that all machines share.")
    if is_recording(job.source):
        raise InputError(
            f"{job.source}: a recording may change its set-up from line to line. Give it to `edgehsi run`."
        )

    # Opening an archive unpacks it, so it is known by its own file, and is opened only once.
    is_archive = _is_archive(job)
    if is_archive:
        report = earlier_report(job, key_of(job, [job.source]))
        if report:
            return TaskResult(report)

    with _opened(job) as (cube, setup):
        key = key_of(job, cube.files)
        report = earlier_report(job, key)
        if report:
            return TaskResult(report)
        refuse_overwriting(output_files(job.map), cube.files)

        lines, bands, samples = cube.shape
        piece_lines = job.piece_lines or max(1, _PIECE_VALUES // (bands * samples))
        if is_archive or piece_lines >= lines or _model(job).history_lines is None:
            return _write_map(job, key, cube, setup, classify(cube, setup, range(lines)))

        Processor(setup)  # a model that does not fit is refused once, not by every piece
        pieces = [range(start, min(start + piece_lines, lines)) for start in range(0, lines, piece_lines)]
        missing = [piece for piece in pieces if not has_piece(job, key, piece, samples)]
        return TaskResult(key=key, pieces=pieces, missing=missing)


def _is_archive(job: Job) -> bool:
    """Tell whether the source is a Hyperion product given as one file other than its metadata file."""
    is_hyperion_file = job.source.is_file() and locate(job.source, job.options).format is Format.HYPERION
    return is_hyperion_file and not MTL_FILE.fullmatch(job.source.name)


def classify_piece(job: Job, key: str, piece: range) -> TaskResult:
    """Classify a range of lines, and store their labels in the job's state folder."""
    with _opened(job, key) as (cube, setup), atomic_write(piece_file(job, key, piece)) as stream:
        for labels in classify(cube, setup, piece):
            stream.write(labels.astype(PIECE_LABEL).data)
    return TaskResult()


def join(job: Job, key: str, pieces: list[range]) -> TaskResult:
    """Write the job's map from its stored pieces, which must all be there."""

    def lines(samples: int) -> Iterator[Labels]:
        for piece in pieces:
            with piece_file(job, key, piece).open("rb") as stream:
                for _ in piece:
                    yield np.frombuffer(stream.read(samples * PIECE_LABEL.itemsize), PIECE_LABEL)

    with _opened(job, key) as (cube, setup):
        return _write_map(job, key, cube, setup, lines(cube.shape[2]))


def classify(cube: Cube, setup: Setup, piece: range) -> Iterator[Labels]:
    """Yield the labels that a run over the whole cube would give each line of the piece.

    The lines before and after the piece that spatial steps depend on are processed too. Each array is valid only until
    the next is asked for.
    """
    assert setup.model is not None
    processor = Processor(setup)
    history = setup.model.history_lines
    first = 0 if history is None else max(piece.start - history, 0)
    line = aligned_empty((1, *cube.shape[1:]), cube.dtype)

    def results() -> Iterator[Labelled]:
        assert setup.model is not None
        for number in range(first, min(piece.stop + setup.model.delay_lines, len(cube))):
            cube.read_into(number, line)
            yield from processor.push([Line(line[0], Stamp(number, 0, 0))]).results
        for batch in processor.flush():
            yield from batch.results

    return (each.result.labels for each in results() if each.stamp.number in piece)


@contextmanager
def _opened(job: Job, key: str | None = None) -> Iterator[tuple[Cube, Setup]]:
    """Open the job's scene, with the setup to process it. If a `key` is given, the scene must still have that key."""
    with open_as_cube(job.source, job.options) as cube:
        if key is not None and key != key_of(job, cube.files):
            raise EdgehsiError(f"{job.source}: it or its references changed during the batch. Run the batch again.")
        source = cube.source_info(bright_value_to_check(job.calibration, cube))
        references = choose_references(job.calibration, source, cube, job.options)
        yield cube, Setup(source, references, _model(job))


def _model(job: Job) -> Model:
    return _load_model(job.model, job.model_digest)


@lru_cache(2)
def _load_model(path: Path, expected_digest: str) -> Model:
    model = load_model(path)
    if digest(path) != expected_digest:
        raise EdgehsiError(f"{path}: the model changed during the batch. Run the batch again.")
    return model


def _write_map(job: Job, key: str, cube: Cube, setup: Setup, lines: Iterable[Labels]) -> TaskResult:
    """Write the class map from each line's labels, stamp the job as done, and return its report."""
    pixels = np.zeros(max(each.label for each in setup.classes) + 1, np.int64)
    blank = LineResult.empty(cube.shape[2])
    with closing(ClassMap(job.map, setup, cube)) as class_map:
        for number, labels in enumerate(lines):
            class_map.labelled(Labelled(Stamp(number, 0, 0), LineResult(labels, blank.scores, blank.flags)))
            pixels += np.bincount(labels, minlength=len(pixels))
        class_map.end({}, keep=True)

    report = {"lines": len(cube), "class_counts": class_counts(pixels, setup.classes)}
    stamp_done(job, key, report)
    warnings = unit_warnings(setup.model, setup.references, setup.source)
    return TaskResult({"status": "done", **report}, warnings=warnings)


@contextmanager
def _collecting_warnings() -> Iterator[list[str]]:
    """Collect the warnings that this thread logs. A worker's other threads may be busy with other scenes."""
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

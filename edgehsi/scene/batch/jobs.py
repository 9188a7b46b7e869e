"""Planning a job for each scene of a batch, and handing the jobs' tasks to a cluster until every job has ended."""

import logging
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from edgehsi.core.atomic import refuse_overwriting
from edgehsi.core.errors import InputError
from edgehsi.engine.reference_choice import CalibrationSettings
from edgehsi.formats.envi.writer import output_files
from edgehsi.formats.options import ReadOptions
from edgehsi.model.model import load_model
from edgehsi.scene.batch import tasks
from edgehsi.scene.batch.cluster import Cluster
from edgehsi.scene.batch.state import Job, digest, remove_leftovers
from edgehsi.scene.batch.tasks import TaskResult

log = logging.getLogger(__name__)

_MAX_SUBMITTED = 1000
# These are dropped from a map's name where they stand before the last suffix, as in scene.tar.gz or scene.bil.hdr.
_PACKING_SUFFIXES = (".tar", ".bil", ".bip", ".bsq")


def plan_jobs(
    sources: Sequence[Path],
    model: Path,
    folder: Path,
    calibration: CalibrationSettings,
    options: ReadOptions,
    piece_lines: int | None,
) -> list[Job]:
    """Make a job for each distinct source, with its map in `folder`, and create the jobs' state folders.

    `piece_lines` is the length of a piece, or None to choose it by the size of a line. What would fail every scene
    alike, such as a missing reference or a folder that cannot be written, raises InputError here.
    """
    if load_model(model).history_lines is None and piece_lines:
        log.warning("This recipe looks back without limit, so each scene stays in one piece.")

    # Workers may have another working folder, so every path is made absolute.
    references = _reference_paths(calibration)
    calibration = calibration.model_copy(update={name: path.absolute() for name, path in references.items()})
    if isinstance(options.wavelengths, str) and Path(options.wavelengths).is_file():
        options = replace(options, wavelengths=Path(options.wavelengths).absolute())
    scenes = list(dict.fromkeys(source.absolute() for source in sources))
    model_digest = digest(model)
    maps = [folder.absolute() / f"{name}-map.hdr" for name in _unique_names(scenes)]

    inputs = {path.resolve() for path in (*scenes, *references.values(), model)}
    for class_map in maps:
        for file in output_files(class_map):
            if file.resolve() in inputs:
                refuse_overwriting([file], [file])

    jobs = [
        Job(scene, class_map, model.absolute(), model_digest, calibration, options, piece_lines)
        for scene, class_map in zip(scenes, maps, strict=True)
    ]
    try:
        for job in jobs:
            job.state.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there ({error.strerror}). Choose another folder.") from error
    return jobs


def _reference_paths(calibration: CalibrationSettings) -> dict[str, Path]:
    """Return the paths that the settings give, by the setting's name, and refuse any that leads nowhere."""
    for path in calibration.paths.values():
        if not path.exists() and not path.with_name(f"{path.name}.hdr").exists():
            raise InputError(f"{path}: there is no such file or folder. Check the name.")
    return calibration.paths


def _unique_names(scenes: Sequence[Path]) -> list[str]:
    """Name each scene by its own name, with as many of its folders before it as tell it from the others."""
    depths = dict.fromkeys(scenes, 1)
    for _ in range(max(len(scene.parts) for scene in scenes) + 1):
        names = {scene: _name(scene, depth) for scene, depth in depths.items()}
        counts = Counter(name.casefold() for name in names.values())
        alike = [scene for scene, name in names.items() if counts[name.casefold()] > 1]
        if not alike:
            return list(names.values())
        for scene in alike:
            depths[scene] += 1
    raise InputError(f"{alike[0]} and {alike[1]} would give maps of the same name. Rename one.")


def _name(scene: Path, depth: int) -> str:
    """Join the last `depth` parts of a scene's path. Its suffix is added only once the parts have run out."""
    stem = scene.name if scene.is_dir() else scene.stem
    if Path(stem).suffix.lower() in _PACKING_SUFFIXES:
        stem = Path(stem).stem
    parts = [*scene.parts[1:-1], stem]
    name = "-".join(parts[-depth:])
    if depth > len(scene.parts):
        name += scene.suffix.replace(".", "-")
    return name


@dataclass
class _Progress:
    """How far one scene's job has come."""

    job: Job
    plan: TaskResult = field(default_factory=TaskResult)
    """What `tasks.begin` returned, if the scene is done in pieces."""
    pieces_left: int = 0
    report: dict[str, Any] | None = None
    """None until the job has ended, with a map or with an error."""


class _Task(NamedTuple):
    """A call for a worker to make: `function(scene.job, *arguments)`."""

    scene: _Progress
    function: Callable[..., TaskResult]
    arguments: tuple[Any, ...] = ()


def run_jobs(jobs: Sequence[Job], cluster: Cluster, advance: Callable[[float], None]) -> list[dict[str, Any]]:
    """Run the jobs on the cluster, and return a report for each, in their order.

    A report has the "source" and a "status". With "done" or "kept" it describes the map, and with "bad input" or
    "failed" it has an "error". One scene's failure does not stop the others. `advance` is called with each share of a
    scene that is done, and a scene's shares add up to 1.
    """
    scenes = [_Progress(job) for job in jobs]
    queue = deque(_Task(scene, tasks.begin) for scene in scenes)
    running: dict[Any, _Task] = {}
    logged_warnings: set[str] = set()
    while queue or running:
        while queue and len(running) < _MAX_SUBMITTED:
            task = queue.popleft()
            if task.scene.report is None:  # otherwise another piece of the scene has failed
                future = cluster.submit(tasks.attempt, task.function, task.scene.job, *task.arguments)
                running[future] = task

        for future, result in cluster.finished(list(running)):
            task = running.pop(future)
            if result is None:
                source = task.scene.job.source
                result = TaskResult(
                    error=f"{source}: every worker that tried it died. Try `edgehsi run` on it, or more memory."
                )
            for warning in result.warnings:
                if warning not in logged_warnings:
                    logged_warnings.add(warning)
                    log.warning("%s", warning)
            if task.scene.report is None:
                # These go to the front, so that scenes which have begun come before new ones.
                queue.extendleft(reversed(_next_tasks(task, result, advance)))
    return [{"source": str(scene.job.source), **(scene.report or {})} for scene in scenes]


def _next_tasks(task: _Task, result: TaskResult, advance: Callable[[float], None]) -> list[_Task]:
    """Record a task's result in its scene's progress, and return the tasks that can start because of it."""
    scene = task.scene
    if result.error or result.report:
        share_left = scene.pieces_left / len(scene.plan.pieces) if scene.plan.pieces else 1
        advance(share_left)
        scene.report = _end_job(scene.job, result)
        return []

    if task.function is tasks.begin:
        scene.plan = result
        scene.pieces_left = len(result.missing)
        pieces_done = len(result.pieces) - scene.pieces_left
        if pieces_done:
            log.info("%s: resuming with %d of its %d pieces done.", scene.job.source, pieces_done, len(result.pieces))
        advance(pieces_done / len(result.pieces))
        if result.missing:
            return [_Task(scene, tasks.classify_piece, (result.key, piece)) for piece in result.missing]
    else:
        scene.pieces_left -= 1
        advance(1 / len(scene.plan.pieces))

    if scene.pieces_left:
        return []
    return [_Task(scene, tasks.join, (scene.plan.key, scene.plan.pieces))]


def _end_job(job: Job, result: TaskResult) -> dict[str, Any]:
    """Clean up after a finished map, or log why there is none, and return the job's report."""
    if result.report:
        remove_leftovers(job)
        return {"map": str(job.map), **result.report}
    log.warning("Not classified: %s", result.error)
    return {"status": "bad input" if result.is_bad_input else "failed", "error": result.error}

"""From a list of scenes to jobs, and from jobs to maps."""

import logging
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from edgehsi.core.atomic import refuse_overwriting
from edgehsi.core.errors import InputError
from edgehsi.engine.reference_choice import CalibrationSettings
from edgehsi.formats.envi.writer import output_files
from edgehsi.formats.options import ReadOptions
from edgehsi.model.model import load_model
from edgehsi.scene.batch import tasks
from edgehsi.scene.batch.cluster import Cluster
from edgehsi.scene.batch.state import Job, digest, tidy
from edgehsi.scene.batch.tasks import Outcome

log = logging.getLogger(__name__)

_MAX_SUBMITTED = 1000
_PACKING_SUFFIXES = (".tar", ".bil", ".bip", ".bsq")


def plan_jobs(
    sources: Sequence[Path],
    model: Path,
    folder: Path,
    calibration: CalibrationSettings,
    options: ReadOptions,
    piece_lines: int | None,
) -> list[Job]:
    """Refuses what would fail every scene alike."""
    if load_model(model).history_lines is None and piece_lines:
        log.warning("This recipe looks back without limit, so each scene stays in one piece.")
    named = {name: path for name in ("file", "dark", "white") if (path := getattr(calibration, name))}
    for path in named.values():
        if not path.exists() and not path.with_name(f"{path.name}.hdr").exists():
            raise InputError(f"{path}: there is no such file or folder. Check the name.")
    calibration = calibration.model_copy(update={name: path.absolute() for name, path in named.items()})
    if isinstance(options.wavelengths, str) and Path(options.wavelengths).is_file():
        options = replace(options, wavelengths=Path(options.wavelengths).absolute())
    scenes = list(dict.fromkeys(source.absolute() for source in sources))
    model_digest = digest(model)
    maps = [folder.absolute() / f"{name}-map.hdr" for name in _names(scenes)]
    inputs = {path.resolve() for path in (*scenes, *named.values(), model)}
    for file in (file for each in maps for file in output_files(each) if file.resolve() in inputs):
        refuse_overwriting([file], [file])
    jobs = [
        Job(*pair, model.absolute(), model_digest, calibration, options, piece_lines)
        for pair in zip(scenes, maps, strict=True)
    ]
    try:
        for job in jobs:
            job.state.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there ({error.strerror}). Choose another folder.") from error
    return jobs


def _names(scenes: Sequence[Path]) -> list[str]:
    """A scene's own name, with as many of its folders before it as tell it from the others."""

    def name(scene: Path, depth: int) -> str:
        stem = scene.name if scene.is_dir() else scene.stem
        stem = Path(stem).stem if Path(stem).suffix.lower() in _PACKING_SUFFIXES else stem
        parts = [*scene.parts[1:-1], stem][-depth:]
        return "-".join(parts) + (scene.suffix.replace(".", "-") if depth > len(scene.parts) else "")

    depths = dict.fromkeys(scenes, 1)
    for _ in range(max(len(scene.parts) for scene in scenes) + 1):
        counts = Counter(name(scene, depth).casefold() for scene, depth in depths.items())
        alike = [scene for scene, depth in depths.items() if counts[name(scene, depth).casefold()] > 1]
        if not alike:
            return [name(scene, depth) for scene, depth in depths.items()]
        depths |= {scene: depths[scene] + 1 for scene in alike}
    raise InputError(f"{alike[0]} and {alike[1]} would give maps of the same name. Rename one.")


@dataclass
class _Progress:
    job: Job
    plan: Outcome = field(default_factory=Outcome)
    waiting: int = 0
    result: dict[str, Any] | None = None


def run_jobs(jobs: Sequence[Job], cluster: Cluster, advance: Callable[[float], None]) -> list[dict[str, Any]]:
    """A report for each job, in their order. `advance` is told each share of a scene that is done."""
    scenes = [_Progress(job) for job in jobs]
    queue: deque[tuple[Any, ...]] = deque((scene, tasks.begin) for scene in scenes)
    running: dict[Any, tuple[_Progress, Any]] = {}
    told: set[str] = set()
    while queue or running:
        while queue and len(running) < _MAX_SUBMITTED:
            scene, task, *arguments = queue.popleft()
            if scene.result is None:
                running[cluster.submit(tasks.attempt, task, scene.job, *arguments)] = scene, task
        for future, answer in cluster.finished(list(running)):
            scene, task = running.pop(future)
            outcome = answer or Outcome(
                error=f"{scene.job.source}: every worker that tried it died. Try `edgehsi run` on it, or more memory."
            )
            for warning in outcome.warnings:
                if warning not in told:
                    told.add(warning)
                    log.warning("%s", warning)
            if scene.result is None:
                queue.extendleft(reversed(_next_tasks(scene, task, outcome, advance)))
    return [{"source": str(scene.job.source), **(scene.result or {})} for scene in scenes]


def _next_tasks(
    scene: _Progress, task: Any, outcome: Outcome, advance: Callable[[float], None]
) -> list[tuple[Any, ...]]:
    job = scene.job
    if outcome.error or outcome.report:
        advance(scene.waiting / len(scene.plan.pieces) if scene.plan.pieces else 1)
        if outcome.report:
            tidy(job)
            scene.result = {"map": str(job.map), **outcome.report}
        else:
            log.warning("Not classified: %s", outcome.error)
            scene.result = {"status": "bad input" if outcome.is_bad_input else "failed", "error": outcome.error}
        return []
    if task is tasks.begin:
        scene.plan, scene.waiting = outcome, len(outcome.missing)
        if kept := len(outcome.pieces) - scene.waiting:
            log.info("%s: resuming with %d of its %d pieces done.", job.source, kept, len(outcome.pieces))
        advance(kept / len(outcome.pieces))
        if outcome.missing:
            return [(scene, tasks.do_piece, outcome.key, piece) for piece in outcome.missing]
    else:
        scene.waiting -= 1
        advance(1 / len(scene.plan.pieces))
    return [] if scene.waiting else [(scene, tasks.join, scene.plan.key, scene.plan.pieces)]

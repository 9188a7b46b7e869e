"""The demo's run: the same session as `edgehsi run`, with a subscriber in another process."""

import json
import logging
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.console.launch import Console
from edgehsi.core.arrays import Labels, Mask
from edgehsi.core.errors import EdgehsiError
from edgehsi.engine.timing import Workload, time_lines
from edgehsi.formats.opening import open_cube
from edgehsi.model.evaluation import ConfusionMatrix
from edgehsi.model.model import Model
from edgehsi.reports.run_display import status_line
from edgehsi.runtime.session import Session, open_session
from edgehsi.runtime.station import load_station
from edgehsi.sinks.base import Report, Sink
from edgehsi.sinks.ejector import Pulse
from edgehsi_sim.demo.scenes import DARK_FILE, RATE_HZ, WHITE_FILE, DemoScene
from edgehsi_sim.scoring import Fate, JetRecord, fates_of, score

_MAX_AGE_MS = 500  # a first impression should survive a busy laptop
_RELOAD_S = 3  # a page that is silent for less may only be reloading
_WATCHING_RATE_HZ = 200  # the eye cannot follow the full rate
_SUBSCRIBER_TIMEOUT_S = 30
_TIMING_S = 0.2
_MODEL_FILE = "model.ehsi"


@dataclass(frozen=True, eq=False)
class SortOutcome:
    """What the jets did during the first pass through the scene's file."""

    fates: list[Fate]
    blown: Mask
    """Which pixels met a jet, as (lines, samples)."""


def stream(
    scene: DemoScene, folder: Path, console: Console | None
) -> tuple[dict[str, Any], Labels, SortOutcome | None]:
    """Stream the scene through the bus to a subscriber, and score what arrives. Working files go in `folder`.

    Returns the run's report with the demo's own figures added, the labels as the subscriber received them, and what the
    jets did (None if the scene is not sorted). The last two cover the first pass through the file. Raises EdgehsiError
    if the subscriber gives no result.
    """
    scene.model.save(folder / _MODEL_FILE)

    labels_path = folder / "labels.npy"
    flags = {"source.lines": scene.lines, "bus.publish": "tcp://127.0.0.1:0", "bus.wait_subscribers": 1}
    with _without_addresses(), _open_replay(scene, folder, console, RATE_HZ, flags) as session:
        report, output = _run_with_subscriber(session, scene, labels_path)
    if not output:
        raise EdgehsiError("The demo's subscriber ended without a result. Run it again with --debug.")

    labels = np.load(labels_path)
    summary = json.loads(output)
    pulses = summary.pop("pulses")
    end_ns = summary.pop("end_ns")
    report["subscriber"] = summary

    outcome = None
    if task := scene.sort:
        air = JetRecord(task.machine, (Pulse(*pulse) for pulse in pulses))
        fates = fates_of(task.belt, air, task.targets, len(labels), end_ns)
        outcome = SortOutcome(fates, air.blown(len(labels)))
        report["sort"] = score(fates)

    streamed_lines = report["lines"] + sum(report["dropped"].values())
    report["accuracy"] = _accuracy(scene.truth[:streamed_lines], labels[:streamed_lines])
    report["engine_lines_per_s"] = _engine_lines_per_s(scene.model, labels.shape[1])
    return report, labels, outcome


def stream_for_viewer(scene: DemoScene, folder: Path, console: Console, until_unwatched: bool) -> None:
    """Stream the scene again, slowly, endlessly and unscored, for someone who has the page open.

    Call it after `stream`, which leaves the model in `folder`. With `until_unwatched` it ends once the page is closed.
    """
    with _open_replay(scene, folder, console, _WATCHING_RATE_HZ, {}) as session, status_line(session):
        if until_unwatched:
            session.runner.sinks.append(_StopWhenUnwatched(session))
        session.run()


class _StopWhenUnwatched(Sink):
    """Ends the run when nobody has wanted its preview for `_RELOAD_S`."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._last_watched_s = time.monotonic()

    def status(self, status: Report) -> None:
        if self._session.bus and self._session.bus.is_wanted("preview"):
            self._last_watched_s = time.monotonic()
        elif time.monotonic() - self._last_watched_s > _RELOAD_S:
            self._session.runner.stop()


@contextmanager
def _open_replay(
    scene: DemoScene, folder: Path, console: Console | None, rate_hz: int, extra_flags: dict[str, Any]
) -> Iterator[Session]:
    """Open a session that replays the scene's file in a loop at `rate_hz`, and show it on the console, if any."""
    flags = {
        "model": folder / _MODEL_FILE,
        "source.rate_hz": rate_hz,
        "source.loop": True,
        "source.max_age_ms": _MAX_AGE_MS,
        "console": {} if console else None,  # an empty section turns it on, with its defaults
        **extra_flags,
    }
    if scene.sort:
        # The belt slows down with the line rate, so that a line stays the same length of belt.
        machine = scene.sort.machine
        speed_m_s = machine.speed_m_s * rate_hz / machine.rate_hz
        machine = replace(machine, rate_hz=rate_hz, speed_m_s=speed_m_s)
        flags["eject"] = machine.eject_settings(scene.sort.targets)
        flags["calibration"] = {"dark": folder / DARK_FILE, "white": folder / WHITE_FILE}

    station, station_folder = load_station(str(scene.path), flags)
    with open_cube(scene.path) as cube:
        cube.simulated = scene.simulated
        with open_session(station, station_folder, cube=cube) as session:
            if console:
                console.attach(session)
            yield session


def _run_with_subscriber(session: Session, scene: DemoScene, labels_path: Path) -> tuple[dict[str, Any], bytes]:
    """Run the session while `demo.subscriber` listens, and return the run's report and what the subscriber printed."""
    assert session.bus is not None
    lines, samples = scene.truth.shape
    arguments = (session.bus.endpoint, labels_path, RATE_HZ, lines, samples)
    command = [sys.executable, "-m", "edgehsi_sim.demo.subscriber", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stdin=subprocess.DEVNULL) as subscriber:
        try:
            with status_line(session):
                report = dict(session.run())
            output, _ = subscriber.communicate(timeout=_SUBSCRIBER_TIMEOUT_S)
        finally:
            subscriber.kill()
    return report, output


def _accuracy(truth: Labels, labels: Labels) -> float | None:
    """Return the share of the tested pixels that have the right label, or None if no pixel is tested."""
    if not truth.any():
        return None
    return ConfusionMatrix.of(truth, labels).oa


def _engine_lines_per_s(model: Model, samples: int) -> int:
    """Time the engine alone on lines of this width, without a source or a bus."""
    durations_ms = time_lines(model, Workload.of(model.training.means, samples), seconds=_TIMING_S)
    return round(1e3 / float(np.median(durations_ms)))


@contextmanager
def _without_addresses() -> Iterator[None]:
    """Keep the session's notes from the user, who has no need of the bus's address."""
    logger = logging.getLogger(open_session.__module__)
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)

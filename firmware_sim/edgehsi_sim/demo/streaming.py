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
from edgehsi.reports.run_display import status_line
from edgehsi.runtime.session import Session, open_session
from edgehsi.runtime.station import load_station
from edgehsi.sinks.base import Report, Sink
from edgehsi.sinks.ejector import Pulse
from edgehsi_sim.demo.scenes import RATE_HZ, DemoScene
from edgehsi_sim.scoring import Air, Fate, fates_of, score

_MAX_AGE_MS = 500  # a first impression should survive a busy laptop
_RELOAD_S = 3
_WATCHING_RATE_HZ = 200  # the eye cannot follow the full rate


@dataclass(frozen=True, eq=False)
class SortOutcome:
    fates: list[Fate]
    blown: Mask


class _UntilUnwatched(Sink):
    def __init__(self, session: Session) -> None:
        self._session = session
        self._watched_s = time.monotonic()

    def status(self, status: Report) -> None:
        if self._session.bus and self._session.bus.is_wanted("preview"):
            self._watched_s = time.monotonic()
        elif time.monotonic() - self._watched_s > _RELOAD_S:
            self._session.runner.stop()


@contextmanager
def _open(
    scene: DemoScene, folder: Path, console: Console | None, rate_hz: int, flags: dict[str, Any]
) -> Iterator[Session]:
    flags = {
        "model": folder / "model.ehsi",
        "source.rate_hz": rate_hz,
        "source.loop": True,
        "source.max_age_ms": _MAX_AGE_MS,
        "console": console and {},
        **flags,
    }
    if scene.sort:
        machine = scene.sort.machine
        machine = replace(machine, rate_hz=rate_hz, speed_m_s=machine.speed_m_s * rate_hz / machine.rate_hz)
        flags["eject"] = machine.eject_settings(scene.sort.targets)
        flags["calibration"] = {kind: folder / f"{kind.upper()}REF_belt.hdr" for kind in ("dark", "white")}
    cube = open_cube(scene.path)
    cube.simulated = scene.simulated
    with open_session(*load_station(str(scene.path), flags), cube=cube) as session:
        if console:
            console.attach(session)
        yield session


def encore(scene: DemoScene, folder: Path, console: Console, until_unwatched: bool) -> None:
    """The same stream again, endless and unscored, for someone who has the page open."""
    with _open(scene, folder, console, _WATCHING_RATE_HZ, {}) as session, status_line(session):
        if until_unwatched:
            session.runner.sinks.append(_UntilUnwatched(session))
        session.run()


def stream(
    scene: DemoScene, folder: Path, console: Console | None
) -> tuple[dict[str, Any], Labels, SortOutcome | None]:
    """The report, and of the file's first pass the labels as the subscriber received them and what the jets did."""
    logging.getLogger(open_session.__module__).setLevel(logging.WARNING)  # the bus is the demo's own affair
    scene.model.save(folder / "model.ehsi")
    flags = {"source.lines": scene.lines, "bus.publish": "tcp://127.0.0.1:0", "bus.wait_subscribers": 1}
    with _open(scene, folder, console, RATE_HZ, flags) as session:
        assert session.bus is not None
        arguments = (session.bus.endpoint, folder / "labels.npy", RATE_HZ, *scene.truth.shape)
        command = [sys.executable, "-m", "edgehsi_sim.demo.subscriber", *map(str, arguments)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stdin=subprocess.DEVNULL) as subscriber:
            try:
                with status_line(session):
                    report = dict(session.run())
                received, _ = subscriber.communicate(timeout=30)
            finally:
                subscriber.kill()
    if not received:
        raise EdgehsiError("The demo's subscriber ended without a result. Run it again with --debug.")
    labels = np.load(folder / "labels.npy")
    streamed = slice(report["lines"] + sum(report["dropped"].values()))
    tested = scene.truth[streamed]
    durations_ms = time_lines(scene.model, Workload.of(scene.model.training.means, labels.shape[1]), seconds=0.2)
    report["subscriber"] = json.loads(received)
    outcome = None
    pulses = report["subscriber"].pop("pulses")
    end_ns = report["subscriber"].pop("end_ns")
    if sort := scene.sort:
        air = Air(sort.machine, (Pulse(*pulse) for pulse in pulses))
        outcome = SortOutcome(fates_of(sort.belt, air, sort.targets, len(labels), end_ns), air.blown(len(labels)))
        report["sort"] = score(outcome.fates)
    report["accuracy"] = ConfusionMatrix.of(tested, labels[streamed]).oa if tested.any() else None
    report["engine_lines_per_s"] = round(1e3 / float(np.median(durations_ms)))
    return report, labels, outcome

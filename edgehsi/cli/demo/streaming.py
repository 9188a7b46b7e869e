"""The demo's run: the same session as `edgehsi run`, with a subscriber in another process."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.cli.demo.scenes import Scene
from edgehsi.cli.run_display import status_line
from edgehsi.core.arrays import Labels
from edgehsi.core.errors import EdgehsiError
from edgehsi.engine.timing import Workload, time_lines
from edgehsi.formats.opening import open_cube
from edgehsi.model.evaluation import Agreement
from edgehsi.runtime.session import open_session
from edgehsi.runtime.station import load_station

_RATE_HZ = 1000
_MAX_AGE_MS = 500  # a first impression should survive a busy laptop


def stream(scene: Scene, folder: Path) -> tuple[dict[str, Any], Labels]:
    """The report, and the labels of the file's first pass as the subscriber received them."""
    scene.model.save(folder / "model.ehsi")
    flags = {
        "model": folder / "model.ehsi",
        "source.rate_hz": _RATE_HZ,
        "source.loop": True,
        "source.lines": scene.lines,
        "source.max_age_ms": _MAX_AGE_MS,
        "bus.publish": "tcp://127.0.0.1:0",
        "bus.wait_subscribers": 1,
    }
    cube = open_cube(scene.path)
    cube.simulated = scene.simulated
    with open_session(*load_station(str(scene.path), flags), cube=cube) as session:
        assert session.bus is not None
        arguments = (session.bus.endpoint, folder / "labels.npy", *scene.truth.shape)
        command = [sys.executable, "-m", "edgehsi.cli.demo.subscriber", *map(str, arguments)]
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
    report["accuracy"] = Agreement.of(tested, labels[streamed]).oa if tested.any() else None
    report["engine_lines_per_s"] = round(1e3 / float(np.median(durations_ms)))
    return report, labels

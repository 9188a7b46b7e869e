"""Setting the soak up, running it, and judging it."""

import logging
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.engine.engine import Engine
from edgehsi.engine.references import References
from edgehsi.transport.control_client import send_command
from edgehsi.transport.subscriber import Subscriber
from edgehsi_sim.belt_training import train_on_belt
from edgehsi_sim.camera.device import SimulatedCamera
from edgehsi_sim.camera.scenes import conveyor_scene
from edgehsi_sim.conveyor import Conveyor
from edgehsi_sim.sensor import Sensor
from edgehsi_sim.soak.audit import Audit
from edgehsi_sim.soak.disturbances import Disturbances
from edgehsi_sim.soak.usage import judge_usage, read_usage

log = logging.getLogger(__name__)

_RECIPES = ("savgol(11, 2, deriv=1) | sam", "savgol(11, 2) | pca(16, whiten=true) | lda")
_LOOP_LINES = 128
_CALIBRATION_FILE = "camera.ehsc"
_ENDPOINTS_IN_LOG = re.compile(r"Publishing on (\S+).*Taking commands on (\S+)\s", re.DOTALL)
_TIMEOUT_S = 120
_POLL_S = 0.05
_MAX_MEAN_PAUSE_S = 2.0
_MIN_PAUSES = 20  # on average; a short soak pauses less between disturbances, to fit this many in

_MAX_FRAMES_IN_FLIGHT = 256


def run_soak(seconds: float, rate_hz: float, samples: int, bands: int, seed: int) -> dict[str, Any]:
    """Run `edgehsi run` on a simulated camera in a child process, disturb it, and return the report.

    The soak lasts `seconds`, or until every kind of disturbance has been done if that takes longer. The report's
    "failures" lists the checks that failed. Raises EdgehsiError if the station itself fails.
    """
    if sys.platform != "linux":
        raise InputError("The soak reads /proc, so it needs Linux.")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="edgehsi-soak-")))
        log_path = folder / "log"
        camera, models, audit = _prepare(folder, rate_hz, samples, bands, seed)
        command = _station_command(camera.url, models[0], folder / _CALIBRATION_FILE)

        # The pool is entered first so that it is left last: its listener may not end until the station is killed.
        pool = stack.enter_context(ThreadPoolExecutor(1))
        with log_path.open("w") as output:
            station = stack.enter_context(subprocess.Popen(command, stdout=output, stderr=output))
        stack.callback(station.kill)
        bus, control = _wait_for_endpoints(station, log_path)
        listening = pool.submit(_listen, bus, audit, station)
        disturbances = stack.enter_context(closing(Disturbances(camera, bus, control, models, seed)))
        _wait_for_first_line(audit, listening, log_path)

        log.info("Soaking for %g s.", seconds)
        usage = _keep_disturbing(station, disturbances, seconds)

        if station.poll() is None:
            send_command(control, "stop")
        missed = listening.result(_TIMEOUT_S)
        exit_code = station.wait(_TIMEOUT_S)
        if exit_code != 0 or audit.end is None:
            raise _failure(log_path)
        return _judge(audit, camera.frame_counts.sent, missed, np.array(usage), dict(disturbances.done))


def _prepare(
    folder: Path, rate_hz: float, samples: int, bands: int, seed: int
) -> tuple[SimulatedCamera, list[Path], Audit]:
    """Make a camera, its calibration and a model for each recipe in `folder`, and an audit that knows their labels."""
    belt = Conveyor(samples, bands, seed)
    scene = conveyor_scene(belt, _LOOP_LINES)
    camera = SimulatedCamera.create(folder / "camera", scene, rate_hz, "Mono12p")
    dark = scene.dark.mean(axis=0)
    white = scene.white.mean(axis=0)
    References(belt.bands, samples, dark, white, saturation=Sensor.saturation).save(folder / _CALIBRATION_FILE)

    model_paths = [folder / f"model-{number}.ehsi" for number in range(len(_RECIPES))]
    expected = {}
    for path, recipe in zip(model_paths, _RECIPES, strict=True):
        model = train_on_belt(Conveyor(samples, bands, seed + 1), Sensor(bands, samples), recipe)
        model.save(path)
        engine = Engine(model, samples, dark, white, saturation=Sensor.saturation)
        results = (engine.process(camera.line(number)) for number in range(_LOOP_LINES))
        expected[recipe] = [result.labels.tobytes() for result in results if result]
    return camera, model_paths, Audit(expected)


def _station_command(url: str, model: Path, calibration: Path) -> list[str]:
    """Return the command of a station that picks free ports, and waits for the audit to subscribe."""
    command = [sys.executable, "-m", "edgehsi", "run", url]
    command += ["--model", str(model), "--calibration", str(calibration), "--silence-s", "1"]
    command += ["--publish", "0", "--wait-subscribers", "1", "--control", "0"]
    return command


def _failure(log_path: Path) -> EdgehsiError:
    """Return the error for a station that has failed, quoting the last line of its log."""
    last_line = log_path.read_text().strip().rpartition("\n")[2]
    return EdgehsiError(f"The station failed. The last line of its log: {last_line or 'none'}")


def _wait_for_endpoints(station: subprocess.Popen[bytes], log_path: Path) -> tuple[str, str]:
    """Return the station's bus and control endpoints, once it has logged them."""
    deadline = time.monotonic() + _TIMEOUT_S
    while True:
        found = _ENDPOINTS_IN_LOG.search(log_path.read_text())
        if found:
            return found[1], found[2]
        if station.poll() is not None or time.monotonic() > deadline:
            raise _failure(log_path)
        time.sleep(_POLL_S)


def _wait_for_first_line(audit: Audit, listening: Future[int], log_path: Path) -> None:
    """Wait until the audit has heard a line, or the listener has ended."""
    deadline = time.monotonic() + _TIMEOUT_S
    while not audit.lines and not listening.done():
        if time.monotonic() > deadline:
            raise _failure(log_path)
        time.sleep(_POLL_S)


def _listen(bus: str, audit: Audit, station: subprocess.Popen[bytes]) -> int:
    """Pass every bus message to the audit until the run ends, and return how many were missed. Runs in a thread."""
    with closing(Subscriber(bus)) as subscriber:
        while audit.end is None:
            if message := subscriber.receive(timeout_s=1):
                audit.hear(*message)
            elif station.poll() is not None:
                break
        return subscriber.missed.total()


def _keep_disturbing(
    station: subprocess.Popen[bytes], disturbances: Disturbances, seconds: float
) -> list[tuple[float, int]]:
    """Disturb the station until the soak is over or the station exits. Returns its usage between disturbances."""
    usage = []
    mean_pause_s = min(_MAX_MEAN_PAUSE_S, seconds / _MIN_PAUSES)
    deadline = time.monotonic() + seconds
    is_over = False
    while station.poll() is None and not is_over:
        time.sleep(disturbances.pause_s(mean_pause_s))
        is_over = time.monotonic() >= deadline and disturbances.has_done_all
        try:
            usage.append(read_usage(station.pid, disturbances.idle_subscribers))
            if not is_over:  # the last reading shows what the last disturbance left
                disturbances.disturb()
        except (OSError, EdgehsiError):
            if station.poll() is None:  # otherwise its log tells more
                raise
    return usage


def _judge(audit: Audit, sent: int, missed: int, usage: Floats, disturbances: dict[str, int]) -> dict[str, Any]:
    """Check a finished soak, and return its report.

    `sent` counts the camera's frames, and `missed` the bus messages that the audit did not get. `usage` is
    (readings, 2): megabytes and descriptors.
    """
    assert audit.end is not None
    trends, trend_failures = judge_usage(usage)
    return {
        "simulated": True,
        "seconds": audit.end["seconds"],
        "frames_sent": sent,
        "lines": audit.lines,
        "dropped": dict(audit.dropped),
        "wrong_lines": audit.wrong_lines,
        "disturbances": disturbances,
        **trends,
        "failures": _line_failures(audit, sent, missed) + trend_failures,
    }


def _line_failures(audit: Audit, sent: int, missed: int) -> list[str]:
    """Check that every line was labelled rightly or reported as lost, and that camera, station and bus agree."""
    assert audit.end is not None
    failures = []
    if audit.wrong_lines:
        failures.append("Some labels were wrong.")
    if audit.breaks or missed:
        failures.append("Some line numbers were neither labelled nor reported as lost.")

    # The unary plus leaves out causes with a count of zero.
    if audit.end["lines"] != audit.lines or +Counter(audit.end["dropped"]) != +audit.dropped:
        failures.append("The station's counts differ from what the bus carried.")

    # The camera sends nothing while it is unplugged, and its last frames may still be on their way at the end.
    accounted_for = audit.lines + audit.dropped.total()
    min_sent = accounted_for - audit.dropped["disconnected"]
    max_sent = accounted_for + _MAX_FRAMES_IN_FLIGHT
    if not min_sent <= sent <= max_sent:
        failures.append("The camera's count of frames differs from the station's.")
    return failures

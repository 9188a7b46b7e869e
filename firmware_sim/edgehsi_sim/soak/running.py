"""Setting the soak up, running it, and judging it."""

import logging
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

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

log = logging.getLogger(__name__)

_RECIPES = ("savgol(11, 2, deriv=1) | sam", "savgol(11, 2) | pca(16, whiten=true) | lda")
_LOOP_LINES = 128
_MAX_GROWTH_MB = 5
_MAX_EXTRA_DESCRIPTORS = 2
_MAX_FRAMES_IN_FLIGHT = 256
_FEWEST_FOR_A_TREND = 100
_PATIENCE_S = 120


def run_soak(seconds: float, rate_hz: float, samples: int, bands: int, seed: int) -> dict[str, Any]:
    if sys.platform != "linux":
        raise InputError("The soak reads /proc, so it needs Linux.")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="edgehsi-soak-")))
        camera, models, audit = _prepare(folder, rate_hz, samples, bands, seed)
        options = ["--model", models[0], "--calibration", folder / "camera.ehsc", "--silence-s", 1]
        options += ["--publish", 0, "--wait-subscribers", 1, "--control", 0]
        command = [sys.executable, "-m", "edgehsi", "run", camera.url, *map(str, options)]
        pool = stack.enter_context(ThreadPoolExecutor(1))
        with (folder / "log").open("w") as output:
            station = stack.enter_context(subprocess.Popen(command, stdout=output, stderr=output))
        stack.callback(station.kill)
        bus, control = _endpoints(station, folder / "log")
        listening = pool.submit(_listen, bus, audit, station)
        disturbances = stack.enter_context(closing(Disturbances(camera, bus, control, models, seed)))
        deadline = time.monotonic() + _PATIENCE_S
        while not audit.lines and not listening.done():
            if time.monotonic() > deadline:
                raise _failure(folder / "log")
            time.sleep(0.05)
        log.info("Soaking for %g s.", seconds)
        usage = []
        deadline = time.monotonic() + seconds
        while station.poll() is None and (time.monotonic() < deadline or not disturbances.has_done_all):
            time.sleep(disturbances.pause_s(min(2.0, seconds / 20)))
            try:
                usage.append(_usage(station.pid, disturbances.visitors))
                disturbances.disturb()
            except (OSError, EdgehsiError):
                if station.poll() is None:  # otherwise its log tells more
                    raise
        if station.poll() is None:
            send_command(control, "stop")
        missed = listening.result(_PATIENCE_S)
        if station.wait(_PATIENCE_S) or audit.end is None:
            raise _failure(folder / "log")
        return _judge(audit, camera.books.sent, missed, np.array(usage), dict(disturbances.done))


def _failure(log_path: Path) -> EdgehsiError:
    last_words = log_path.read_text().strip().rpartition("\n")[2]
    return EdgehsiError(f"The station failed. Its last words: {last_words or 'none'}")


def _prepare(
    folder: Path, rate_hz: float, samples: int, bands: int, seed: int
) -> tuple[SimulatedCamera, list[Path], Audit]:
    belt = Conveyor(samples, bands, seed)
    scene = conveyor_scene(belt, _LOOP_LINES)
    camera = SimulatedCamera.create(folder / "camera", scene, rate_hz, "Mono12p")
    dark = scene.dark.mean(axis=0)
    white = scene.white.mean(axis=0)
    References(belt.bands, samples, dark, white, saturation=4095).save(folder / "camera.ehsc")
    paths = [folder / f"model-{number}.ehsi" for number in range(len(_RECIPES))]
    expected = {}
    for path, recipe in zip(paths, _RECIPES, strict=True):
        model = train_on_belt(Conveyor(samples, bands, seed + 1), Sensor(bands, samples), recipe)
        model.save(path)
        engine = Engine(model, samples, dark, white, saturation=4095)
        results = filter(None, (engine.process(camera.line(number)) for number in range(_LOOP_LINES)))
        expected[recipe] = [result.labels.tobytes() for result in results]
    return camera, paths, Audit(expected)


def _endpoints(station: subprocess.Popen[bytes], log_path: Path) -> tuple[str, str]:
    deadline = time.monotonic() + _PATIENCE_S
    while not (found := re.search(r"Publishing on (\S+).*Taking commands on (\S+)\s", log_path.read_text(), re.DOTALL)):
        if station.poll() is not None or time.monotonic() > deadline:
            raise _failure(log_path)
        time.sleep(0.05)
    return found[1], found[2]


def _listen(bus: str, audit: Audit, station: subprocess.Popen[bytes]) -> int:
    """Returns how many messages were missed."""
    with closing(Subscriber(bus)) as subscriber:
        while audit.end is None:
            if message := subscriber.receive(timeout_s=1):
                audit.hear(*message)
            elif station.poll() is not None:
                break
        return subscriber.missed.total()


def _usage(pid: int, visitors: int) -> tuple[float, int]:
    """Megabytes of the station's own memory, and its descriptors apart from the visitors' connections."""
    anonymous = re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(anonymous[1]) / 1000 if anonymous else 0, len(list(Path(f"/proc/{pid}/fd").iterdir())) - visitors


def _judge(audit: Audit, sent: int, missed: int, usage: Any, disturbances: dict[str, int]) -> dict[str, Any]:
    """The first quarter is left out of the trends, because buffers are still being touched for the first time."""
    assert audit.end is not None
    _, early, _, late = (np.median(quarter, axis=0) for quarter in np.array_split(usage, 4))
    seen = audit.lines + audit.dropped.total() - audit.dropped["disconnected"]
    checks = {
        "Some labels were wrong.": audit.wrong_lines,
        "Some line numbers were neither labelled nor reported as lost.": audit.breaks or missed,
        "The station's counts differ from what the bus carried.": (audit.end["lines"], +Counter(audit.end["dropped"]))
        != (audit.lines, +audit.dropped),
        "The camera's count of frames differs from the station's.": not (
            seen <= sent <= audit.lines + audit.dropped.total() + _MAX_FRAMES_IN_FLIGHT
        ),
        "Memory grew.": late[0] - early[0] > _MAX_GROWTH_MB and len(usage) >= _FEWEST_FOR_A_TREND,
        "Descriptors leaked.": late[1] - early[1] > _MAX_EXTRA_DESCRIPTORS and len(usage) >= _FEWEST_FOR_A_TREND,
    }
    return {
        "simulated": True,
        "seconds": audit.end["seconds"],
        "frames_sent": sent,
        "lines": audit.lines,
        "dropped": dict(audit.dropped),
        "wrong_lines": audit.wrong_lines,
        "disturbances": disturbances,
        "memory_mb": [round(float(early[0]), 1), round(float(late[0]), 1)],
        "descriptors": [round(early[1]), round(late[1])],
        "trends_judged": len(usage) >= _FEWEST_FOR_A_TREND,
        "failures": [text for text, failed in checks.items() if failed],
    }

"""The highest rate at which `aravis://` loses no line of 640 x 224, over GigE Vision packets on the loopback.

    python -m benchmarks.gige [--seconds S] [--rounds N]

Aravis broadcasts, so this starts itself again in a network namespace that has nothing but loopback.
"""

import argparse
import os
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks.whole_runs import run_command, subscribe_to
from benchmarks.workloads import machine, print_table, without_steal
from edgehsi.engine.references import References
from edgehsi_drivers.aravis.discovery import open_camera
from edgehsi_drivers.camera.link import PACKET_SIZE, SOCKET_BUFFER_LIMIT
from edgehsi_drivers.camera.transport import INCOMPLETE
from edgehsi_sim.belt_training import train_on_belt
from edgehsi_sim.camera.device import SimulatedCamera
from edgehsi_sim.camera.gige import GigeCamera, has_only_loopback, in_own_network
from edgehsi_sim.camera.scenes import conveyor_scene
from edgehsi_sim.conveyor import Conveyor
from edgehsi_sim.sensor import Sensor

SAMPLES = 640
BANDS = 224
RECIPE = "savgol(11, 2) | pca(16, whiten=true) | lda"
PIXEL_FORMAT = "Mono12Packed"
PACKET_SIZES = (1500, 8228)
RATES = (250, 400, 520, 670, 800, 1000, 1250, 1600, 2000, 2500, 3200, 4000)
LOOP_LINES = 128
MAX_STEAL = 0.01
MIN_RATE_SHARE = 0.98  # of the rate that was set. The fake camera slows down when it cannot keep up
BARE_BUFFERS = 256
BARE_POLL_S = 0.001


@dataclass
class Outcome:
    """One run at one rate."""

    lost: int
    lines_per_s: float
    cores: float
    """The share of a core that the receiving process took."""


def bare_aravis(gige, packet_size, rate, seconds):
    """Take each buffer from Aravis and give it back unread. This shows what the fake camera and the loopback allow."""
    with open_camera(gige.address, resend_ms=30) as connection:
        for node, value in {
            "PixelFormat": PIXEL_FORMAT,
            PACKET_SIZE: packet_size,
            "AcquisitionFrameRate": rate,
        }.items():
            connection.node_map.set(node, value)
        buffers = connection.start(BARE_BUFFERS)
        started = time.perf_counter(), time.process_time()
        ids = []
        while time.perf_counter() < started[0] + seconds:
            buffer = buffers.take()
            if buffer is None:
                time.sleep(BARE_POLL_S)
            elif buffer is not INCOMPLETE:
                ids.append(buffers.frame_id(buffer))
                buffers.give_back(buffer)
        cores = (time.process_time() - started[1]) / seconds
    sent = (ids[-1] - ids[0]) % 65535 + 1 if ids else 1  # the ids have 16 bits, and leave out 0
    return Outcome(sent - len(ids), len(ids) / seconds, cores)


def whole_run(folder, gige, packet_size, rate, seconds):
    """Classify each line, track the objects, and publish both to a subscriber."""
    url = f"{gige.url}&pixel_format={PIXEL_FORMAT}&packet_size={packet_size}&rate={rate}"
    files = ("--model", folder / "model.ehsi", "--calibration", folder / "camera.ehsc")
    heard = subscribe_to(
        run_command(url, *files, "--objects", folder / "objects.csv", "--lines", round(rate * seconds))
    )
    return Outcome(heard.lost, heard.lines_per_s, heard.cores.total())


def climb(measure, rounds):
    """Raise the rate until a run falls short. Return the cells for the last good rate and the first bad one."""
    cells = ["none", ""]
    for rate in RATES:
        runs = [without_steal(partial(measure, rate), MAX_STEAL) for _ in range(rounds)]
        lost = sum(run.lost for run in runs)
        slowest = min(run.lines_per_s for run in runs)
        if lost or slowest < MIN_RATE_SHARE * rate:
            return [*cells, f"{rate:,}: {lost:,} lost, and down to {slowest:,.0f} a second"]
        cells = [f"{rate:,}", f"{max(run.cores for run in runs):.2f}"]
    return [*cells, "none was tried"]


def set_up(folder):
    belt = Conveyor(SAMPLES, BANDS, seed=2)
    scene = conveyor_scene(belt, LOOP_LINES)
    dark = scene.dark.mean(axis=0)
    white = scene.white.mean(axis=0)
    References(belt.bands, SAMPLES, dark, white, Sensor.saturation).save(folder / "camera.ehsc")
    train_on_belt(Conveyor(SAMPLES, BANDS, seed=1), Sensor(BANDS, SAMPLES), RECIPE).save(folder / "model.ehsi")
    return SimulatedCamera.create(folder / "camera", scene, max(RATES), "Mono12")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=5, help="of each run")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if not has_only_loopback():
        command = in_own_network([sys.executable, "-m", "benchmarks.gige", *sys.argv[1:]])
        os.execvp(command[0], command)

    print(f"{machine()}, socket buffers of {int(SOCKET_BUFFER_LIMIT.read_text()) >> 10:,} KiB\n")
    rows = []
    with tempfile.TemporaryDirectory() as name, GigeCamera(set_up(Path(name))) as gige:
        bare_aravis(gige, max(PACKET_SIZES), min(RATES), 2)  # the fake camera packs each frame once, and keeps it
        contenders = {"Aravis alone": bare_aravis, "`edgehsi run`": partial(whole_run, Path(name))}
        for packet_size in PACKET_SIZES:
            for contender, measure in contenders.items():
                at_rate = partial(measure, gige, packet_size, seconds=options.seconds)
                rows.append([f"{packet_size:,}", contender, *climb(at_rate, options.rounds)])
    print_table(["Packet size", "Receiver", "Highest loss-free rate", "Its cores", "At the next rate"], rows)


if __name__ == "__main__":
    main()

"""The highest rate at which `aravis://` loses no line of 640 x 224, over GigE Vision packets on the loopback.

    python -m benchmarks.gige [--seconds S] [--rounds N]

Aravis broadcasts, so this starts itself again in a network namespace that has nothing but loopback.
"""

import argparse
import os
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from benchmarks.whole_runs import run_command, subscribe_to
from benchmarks.workloads import machine, print_table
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
RATES = (520, 1000, 1500, 2000, 3000, 6000)
LOOP_LINES = 128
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


def climb(contenders, rounds):
    """Run the contenders in turns at each of the camera's rates, and yield a row for each of them.

    The fake camera skips a frame that it is too late for, with no gap in its ids, so only the measured rate counts.
    No run is discarded for steal: each packet wakes a core, and a virtual machine counts that wait as steal too.
    """
    by_rate = {name: [] for name in contenders}
    for rate in RATES:
        turns = [{name: run(rate) for name, run in contenders.items()} for _ in range(rounds)]
        for name in contenders:
            runs = sorted((turn[name] for turn in turns), key=lambda run: run.lines_per_s)
            middle = replace(runs[len(runs) // 2], lost=sum(run.lost for run in runs))
            by_rate[name].append(middle)
            print(f"Set to {rate:,}: {name} took {middle.lines_per_s:,.0f}/s, lost {middle.lost}", file=sys.stderr)
    for name, outcomes in by_rate.items():
        loss_free = [each for each in outcomes if not each.lost]
        best = max(loss_free, key=lambda each: each.lines_per_s, default=Outcome(0, 0, 0))
        lost_below = sum(each.lost for each in outcomes if each.lines_per_s < best.lines_per_s)
        yield [name, f"{best.lines_per_s:,.0f}", f"{best.cores:.2f}", f"{lost_below:,}"]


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
    parser.add_argument("--seconds", type=float, default=3, help="of each run")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if not has_only_loopback():
        command = in_own_network([sys.executable, "-m", "benchmarks.gige", *sys.argv[1:]])
        os.execvp(command[0], command)

    print(f"{machine()}, socket buffers of {int(SOCKET_BUFFER_LIMIT.read_text()) >> 10:,} KiB\n")
    rows = []
    with tempfile.TemporaryDirectory() as name, GigeCamera(set_up(Path(name))) as gige:
        bare_aravis(gige, max(PACKET_SIZES), min(RATES), 2)  # the fake camera packs each frame once, and keeps it
        for packet_size in PACKET_SIZES:
            contenders = {
                "Aravis alone": partial(bare_aravis, gige, packet_size, seconds=options.seconds),
                "`edgehsi run`": partial(whole_run, Path(name), gige, packet_size, seconds=options.seconds),
            }
            rows += [[f"{packet_size:,}", *row] for row in climb(contenders, options.rounds)]
    print_table(["Packet size", "Receiver", "Highest loss-free rate", "Its cores", "Lost at lower rates"], rows)


if __name__ == "__main__":
    main()

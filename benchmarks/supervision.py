"""What supervision adds to the time of a line, and how soon a pause closes the valves of a busy station.

python -m benchmarks.supervision [cost] [pause] [--quick]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import msgpack
import numpy as np
import zmq

from benchmarks.workloads import machine, print_table
from edgehsi import EdgehsiError
from edgehsi.core.line import Line, Stamp, clock_ns
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.runtime.processor import Processor
from edgehsi.runtime.station import SupervisionSettings
from edgehsi.runtime.supervision.supervisor import Supervisor
from edgehsi.sinks.base import Setup
from edgehsi.sorting.objects import ObjectSettings
from edgehsi.transport.control_client import send_command
from edgehsi_sim.belt_training import RECIPE, train_on_belt
from edgehsi_sim.conveyor import Conveyor
from edgehsi_sim.firmware.valves import ValveFirmware
from edgehsi_sim.sensor import Sensor

SHAPES = ((1024, 224, 1000, "snv | sam"), (640, 224, 500, "snv | lda"), (640, 16, 10_000, "snv | lda"))


def cost_of(samples, bands, rate_hz, recipe, seconds):
    """Time the engine and the supervisor on each line in turn. The inspection, which has its own thread, is apart."""
    belt = Conveyor(samples, bands, 2)
    sensor = Sensor(bands, samples)
    source = SourceInfo("belt", samples, belt.bands, np.dtype(np.uint16))
    references = References(belt.bands, samples, *sensor.references(), sensor.saturation)
    setup = Setup(source, references, train_on_belt(Conveyor(samples, bands, 1), sensor, recipe))
    raw = sensor.expose(belt.render(0, 199)[0])
    processor = Processor(setup)
    supervisor = Supervisor(SupervisionSettings(), ObjectSettings(), samples, is_threaded=False)
    supervisor.begin(setup)

    inspect = supervisor.inspector.take
    deliveries = []
    supervisor.inspector.take = lambda *delivery: deliveries.append(delivery)
    totals_ns = np.zeros(3)
    lines = seconds * rate_hz
    for number in range(lines):
        batch_lines = [Line(raw[number % len(raw)].copy(), Stamp(number, 0, round(number * 1e9 / rate_hz)))]
        started_ns = clock_ns()
        batch = processor.push(batch_lines)
        classified_ns = clock_ns()
        supervisor.labelled_batch(batch)
        supervisor.raw_batch(batch_lines)
        sampled_ns = clock_ns()
        if deliveries:
            inspect(*deliveries.pop())
        totals_ns += (classified_ns - started_ns, sampled_ns - classified_ns, clock_ns() - sampled_ns)
    engine_us, sampling_us, inspection_us = totals_ns / lines / 1000
    shares = (f"{sampling_us:.2f} us, {sampling_us / engine_us:.1%}", f"{inspection_us * rate_hz / 1e6:.1%}")
    return [f"{samples} x {bands} at {rate_hz:,}", f"`{recipe}`".replace("|", "\\|"), f"{engine_us:.1f} us", *shares]


def cost(options):
    rows = [cost_of(*shape, 3 if options.quick else 20) for shape in SHAPES]
    print_table(["Lines", "Recipe", "Classifying", "Sampling", "Inspection, of a core"], rows)


def keep_asking(is_over, endpoint, command, arguments):
    while not is_over.is_set():
        with suppress(EdgehsiError):
            send_command(endpoint, command, **arguments())


def time_pauses(endpoint, board, count):
    """Return the milliseconds from sending each `pause` until the board has dropped its pulses."""
    times_ms = []
    with zmq.Context() as context, context.socket(zmq.REQ) as client:
        client.connect(endpoint)
        for _ in range(count):
            client.send(msgpack.packb({"command": "resume"}))
            client.recv()
            while not board.timer.pending:
                time.sleep(0.001)
            started_ns = clock_ns()
            client.send(msgpack.packb({"command": "pause"}))
            while board.timer.pending:
                time.sleep(0.0002)
            times_ms.append((clock_ns() - started_ns) / 1e6)
            client.recv()
    return times_ms


def pause(options):
    """A station in a process of its own, and the board's firmware on a pseudo-terminal. A pulse waits there for 2 s."""
    with tempfile.TemporaryDirectory() as name, ValveFirmware(Path(name) / "tty") as board:
        folder = Path(name)
        model = folder / "model.ehsi"
        train_on_belt(Conveyor(640, 224, 1), Sensor(224, 640), RECIPE).save(model)
        eject = "classes = ['PVC', 'PS']\nspeed_m_s = 0.2\ndistance_mm = 400\nlanes = 64\nblind = 'reject'"
        (folder / "line.toml").write_text(
            f"model = 'model.ehsi'\nsource.url = 'sim://?rate=200'\ncontrol.endpoint = 'ipc://{folder}/control'\n"
            f"[eject]\n{eject}\noutputs = {json.dumps([board.url])}"
        )
        endpoint = f"ipc://{folder}/control"
        others = {
            "nothing": ("status", None),
            "model swaps": ("model", lambda: {"path": str(model)}),
            "snapshots": ("snapshot", lambda: {"path": str(folder / f"{clock_ns()}.hdr"), "lines": 200}),
            "dark references": ("reference", lambda: {"kind": "dark", "lines": 20}),
        }
        rows = []
        command = [sys.executable, "-m", "edgehsi", "run", folder / "line.toml"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as station:
            try:
                while not board.timer.pending and station.poll() is None:
                    time.sleep(0.1)
                for what, (other, arguments) in others.items():
                    is_over = threading.Event()
                    busy = threading.Thread(target=keep_asking, args=(is_over, endpoint, other, arguments))
                    if arguments:
                        busy.start()
                    times_ms = time_pauses(endpoint, board, 5 if options.quick else 50)
                    is_over.set()
                    send_command(endpoint, "setup")  # waits for the last of them
                    rows.append([what, len(times_ms), f"{np.median(times_ms):.1f}", f"{max(times_ms):.1f}"])
            finally:
                station.terminate()
    print_table(["Under way", "Pauses", "Median, ms", "Worst, ms"], rows)


def main():
    parts = {part.__name__: part for part in (cost, pause)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}")
    print(machine() + "\n")
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()

"""How near `edgehsi run` comes to a bare loop around the engine, in rate and latency, and what a camera may send.

python -m benchmarks.capacity [overload] [latency] [camera] [stages] [demo] [--seconds S] [--rounds N]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.whole_runs import EDGEHSI, run_command, subscribe_to, write_workload
from benchmarks.workloads import NARROW_RECIPE, RECIPES, machine, print_table, reference_workload, without_steal
from edgehsi.engine.references import References
from edgehsi_sim.belt_training import train_on_belt
from edgehsi_sim.camera.device import SimulatedCamera
from edgehsi_sim.camera.scenes import conveyor_scene
from edgehsi_sim.conveyor import Conveyor
from edgehsi_sim.firmware.valves import ValveFirmware
from edgehsi_sim.scoring import Machine
from edgehsi_sim.sensor import Sensor

WORKLOADS = {"SAM": (1024, 224, RECIPES["SAM"]), "Narrow": (640, 16, NARROW_RECIPE)}
OVERLOADS = (1.5, 4)
LATENCY_RATE = 1000
# The dark belt has no shape for SAM to go by, so it falls apart into many specks, which are all tracked.
CAMERAS = {
    "narrow": (*WORKLOADS["Narrow"], 10_000),
    "LDA": (1024, 224, "savgol(11, 2) | pca(16, whiten=true) | lda", 2500),
    "SAM": (*WORKLOADS["SAM"], 2500),
}
CAMERA_MAX_STEAL = 0.01  # of a run of a few seconds, more could be one pause that is longer than a line may wait
CAMERA_LOOP_LINES = 512
TARGETS = ("PVC", "PS")


def workload_folder(root, name):
    folder = root / name
    if not folder.exists():
        samples, bands, recipe = WORKLOADS[name]
        write_workload(folder, reference_workload(samples, bands), {"model": recipe})
    return folder


def bare_loop(folder, rate, seconds):
    command = [sys.executable, "-m", "benchmarks.bare_loop", folder, folder / "model.ehsi", rate, seconds]
    return without_steal(partial(subscribe_to, command))


def replay(folder, rate, seconds, *flags):
    pace = ["--loop", "--rate", round(rate), "--lines", round(rate * seconds)]
    command = run_command(folder / "lines.hdr", "--model", folder / "model.ehsi", *pace, *flags)
    return without_steal(partial(subscribe_to, command))


def with_range(values, style):
    return f"{np.median(values):{style}} ({min(values):{style}} to {max(values):{style}})"


def overload(root, options):
    """In each round the bare loop runs flat out, and `run` is then offered multiples of what it delivered."""
    rows = []
    for name in WORKLOADS:
        folder = workload_folder(root, name)
        rounds = []
        for _ in range(options.rounds):
            capacity = bare_loop(folder, 0, options.seconds).lines_per_s
            delivered = [replay(folder, times * capacity, options.seconds).lines_per_s for times in OVERLOADS]
            rounds.append([capacity, *np.divide(delivered, capacity)])
        capacities, *shares = zip(*rounds, strict=True)
        rows.append([name, with_range(capacities, ",.0f"), *(with_range(each, ".0%") for each in shares)])
    print_table(["", "Bare loop, lines/s", *(f"Delivered of that, offered {times} times" for times in OVERLOADS)], rows)


def latency(root, options):
    folder = workload_folder(root, "SAM")
    contenders = {
        "Bare loop": partial(bare_loop, folder, LATENCY_RATE, options.seconds),
        "`run`": partial(replay, folder, LATENCY_RATE, options.seconds),
        "`run --spin`": partial(replay, folder, LATENCY_RATE, options.seconds, "--spin"),
    }
    rounds = [[measure().latencies_ms for measure in contenders.values()] for _ in range(options.rounds)]
    medians = np.array([[np.median(run) for run in runs] for runs in rounds])
    rows = []
    for column, name in enumerate(contenders):
        every_line = np.concatenate([runs[column] for runs in rounds])
        ratios = medians[:, column] / medians[:, 0]
        rows.append([name, *(f"{each:.2f}" for each in np.percentile(every_line, (50, 99))), with_range(ratios, ".2f")])
    print_table([f"SAM at {LATENCY_RATE:,} lines/s", "p50, ms", "p99, ms", "p50 over the bare loop's"], rows)


def sorting_station(folder, name, valves_url):
    """Write a station that sorts the conveyor's flakes from a simulated camera in Mono12p, and return its file."""
    samples, bands, recipe, rate = CAMERAS[name]
    if not folder.exists():
        folder.mkdir()
        belt = Conveyor(samples, bands, seed=2)
        scene = conveyor_scene(belt, CAMERA_LOOP_LINES)
        SimulatedCamera.create(folder / "camera", scene, rate, "Mono12p")
        dark = scene.dark.mean(axis=0)
        white = scene.white.mean(axis=0)
        References(belt.bands, samples, dark, white, Sensor.saturation).save(folder / "camera.ehsc")
        train_on_belt(Conveyor(samples, bands, seed=1), Sensor(bands, samples), recipe).save(folder / "model.ehsi")

    eject = {**Machine(samples).eject_settings(TARGETS), "outputs": [valves_url] if valves_url else []}
    text = [
        "model = 'model.ehsi'",
        "calibration.file = 'camera.ehsc'",
        f"source.url = '{SimulatedCamera(folder / 'camera').url}'",
        *(f"eject.{key} = {json.dumps(value)}" for key, value in eject.items()),
    ]
    (folder / "station.toml").write_text("\n".join(text))
    return folder / "station.toml"


def camera(root, options):
    """The camera's simulator is a thread in the station's process. The valve board's runs beside the subscriber."""
    rows = []
    for name, (samples, bands, _, rate) in CAMERAS.items():
        for has_board in (False, True):
            with ExitStack() as stack:
                board = stack.enter_context(ValveFirmware(root / "tty")) if has_board else None
                station = sorting_station(root / f"camera-{name}", name, board and board.url)
                command = run_command(station, "--lines", round(rate * options.seconds))
                runs = [without_steal(partial(subscribe_to, command), CAMERA_MAX_STEAL) for _ in range(options.rounds)]
            simulator = np.median([run.cores["simcamera"] for run in runs])
            latencies_ms = np.concatenate([run.latencies_ms for run in runs])
            rows.append(
                [
                    f"{samples} x {bands} at {rate:,}/s, {name}" + ", to a valve board" * has_board,
                    f"{sum(run.lost for run in runs):,} of {round(rate * options.seconds) * len(runs):,}",
                    f"{sum(run.lost == 0 for run in runs)} of {len(runs)}",
                    sum(run.report["lines"] - len(run.arrivals_ns) for run in runs),
                    f"{sum(run.report['objects']['count'] for run in runs):,}",
                    f"{sum(run.report['eject']['late'] for run in runs):,}",
                    *(f"{each:.2f}" for each in np.percentile(latencies_ms, (50, 99))),
                    f"{np.median([run.cores.total() for run in runs]) - simulator:.2f}",
                    f"{simulator:.2f}",
                ]
            )
    counts = ["Lost", "Runs without a loss", "Not heard", "Objects", "Late pulses"]
    print_table(["Simulated camera", *counts, "p50, ms", "p99, ms", "Station, cores", "Camera, cores"], rows)


def stages(root, options):
    """Where the engine's thread spends a camera's line, on average. The timing itself adds a few microseconds."""
    rows = []
    for name, (samples, bands, _, rate) in CAMERAS.items():
        station = sorting_station(root / f"camera-{name}", name, None)
        command = run_command(station, "--lines", round(rate * options.seconds), module="benchmarks.stages")
        runs = [without_steal(partial(subscribe_to, command)).report["stage_us"] for _ in range(options.rounds)]
        cells = [with_range([run[stage] for run in runs], ".0f") for stage in runs[0]]
        rows.append([f"{samples} x {bands} at {rate:,}/s, {name}", *cells, f"{1e6 / rate:.0f}"])
    print_table(["us a line", *runs[0], "Line period"], rows)


def demo(root, options):
    """The first second of `edgehsi demo`. The rule on steal covers the whole command, which takes far longer."""
    command = [*EDGEHSI, "demo", "--lines", "1000", "--png", root / "demo.png", "--json"]
    measure = partial(subprocess.run, command, capture_output=True, check=True)
    reports = [json.loads(without_steal(measure).stdout) for _ in range(options.rounds)]
    heard = [report["subscriber"]["latency_ms"] for report in reports]
    latencies = [with_range([each[quantile] for each in heard], ".2f") for quantile in ("p50", "p99")]
    lost = sum(sum(report["dropped"].values()) for report in reports)
    print_table(["", "Lost", "p50, ms", "p99, ms"], [["The demo's first 1,000 lines", lost, *latencies]])


def main():
    parts = {part.__name__: part for part in (overload, latency, camera, stages, demo)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--seconds", type=float, default=4, help="of each run")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--folder", type=Path, help="keep the workloads here, to use them again")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}")
    print(machine() + "\n")
    with tempfile.TemporaryDirectory() as name:
        for part in options.parts or parts:
            parts[part](options.folder or Path(name), options)


if __name__ == "__main__":
    main()

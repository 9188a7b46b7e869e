"""Sorting: the closed loop in virtual and in real time, the cost of a line, and memory.

python -m benchmarks.sorting [virtual] [real] [cost] [memory] [--spectra TABLE] [--quick]
"""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from benchmarks.workloads import machine, print_table
from edgehsi.core.line import Labelled, Line, LineResult, Stamp
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.formats.envi.writer import CubeWriter
from edgehsi.formats.opening import open_data
from edgehsi.runtime.processor import Processor
from edgehsi.runtime.session import open_session
from edgehsi.runtime.station import load_station
from edgehsi.sinks.base import Setup, Sink
from edgehsi.sinks.ejector import Pulse
from edgehsi.sorting.belt import EjectSettings
from edgehsi.sorting.ejection import Ejection
from edgehsi.sorting.objects import ObjectSettings
from edgehsi.sorting.sorter import Sorter
from edgehsi_sim.belt_training import RECIPE, split_table, train_on_belt
from edgehsi_sim.closed_loop import sort
from edgehsi_sim.conveyor import Conveyor
from edgehsi_sim.firmware.valves import ValveFirmware
from edgehsi_sim.scoring import JetRecord, Machine, fates_of, score
from edgehsi_sim.sensor import Sensor

MACHINE = Machine(samples=640)
TARGETS = ("PVC", "PS")
SHARES = ("hit_within_1_ms", "opened_within_1_ms", "recovery", "purity")


def belt(seed, bands=224, samples=MACHINE.samples, **options):
    """Samples of 1.5 mm and lines of 3 mm, with just over 500 flakes of 12 to 30 mm in each 1,000 lines."""
    return Conveyor(samples, bands, seed, flakes_per_line=0.52, radius=(4, 10), line_pitch=2, **options)


def score_cells(result):
    return [result["flakes"], result["targets"], *(f"{result[name] or 0:.2%}" for name in SHARES)]


def virtual(options):
    cases = [("modelled", belt(1), belt(2), [TARGETS])]
    if options.spectra:
        bands, seen, unseen = split_table(open_data(options.spectra))
        targets = [[name] for name in options.eject or list(seen)[:1]]
        cases.append((options.spectra.name, belt(1, bands, materials=seen), belt(2, bands, materials=unseen), targets))
    rows = []
    for name, training, sorted_belt, choices in cases:
        sensor = Sensor(training.bands.count, training.samples)
        model = train_on_belt(training, sensor)
        for targets in choices:
            for lost in (0, 0.01):
                result = sort(sorted_belt, sensor, model, MACHINE, targets, 1000 if options.quick else 10_000, lost)
                rows.append(
                    [name, ", ".join(targets), result["lost_lines"], *score_cells(result), result["eject"]["late"]]
                )
    print_table(["Spectra", "Ejected", "Lost lines", "Flakes", "Targets", *SHARES, "Late pulses"], rows)


class Epoch(Sink):
    """When line 0 of a paced replay passed the camera."""

    def raw(self, line):
        self.zero_ns = line.stamp.clock_ns - round(line.stamp.number * 1e9 / MACHINE.rate_hz)
        self.end_ns = line.stamp.clock_ns - self.zero_ns


def real(options):
    """A paced replay, the serial driver, and the board's firmware on a pseudo-terminal."""
    lines = 600 if options.quick else 4000
    unseen = belt(2)
    sensor = Sensor(224, MACHINE.samples)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        train_on_belt(belt(1), sensor).save(folder / "model.ehsi")
        for prefix, reference in zip(("DARKREF", "WHITEREF"), sensor.references(), strict=True):
            with CubeWriter(folder / f"{prefix}_belt.hdr", unseen.samples, unseen.bands, np.float32) as writer:
                writer.write(reference)
        with CubeWriter(folder / "belt.hdr", unseen.samples, unseen.bands, np.uint16) as writer:
            for start in range(0, lines, 50):
                writer.write(sensor.expose(unseen.render(start, start + 50)[0]))
        with ValveFirmware(folder / "tty", kept_pulses=None) as board:
            eject = {**MACHINE.eject_settings(TARGETS), "outputs": [board.url]}
            flags = {"model": folder / "model.ehsi", "source.rate_hz": MACHINE.rate_hz, "eject": eject}
            with open_session(*load_station(str(folder / "belt.hdr"), flags)) as session:
                session.runner.sinks.append(epoch := Epoch())
                report = session.run()
    pulses = [Pulse(lane, on - epoch.zero_ns, off - epoch.zero_ns) for lane, on, off in board.timer.history]
    result = score(fates_of(unseen, JetRecord(MACHINE, pulses), TARGETS, lines, epoch.end_ns))
    late = report["eject"]["late"] + board.timer.late
    print_table(
        ["Real time: lost lines", "Flakes", "Targets", *SHARES, "Late pulses"],
        [[sum(report["dropped"].values()), *score_cells(result), late]],
    )


def wide_setup(recipe):
    """Few bands and a cheap classifier, so that the engine's own time hides little."""
    training = belt(1, 32, 1024)
    sensor = Sensor(32, 1024)
    source = SourceInfo("belt", 1024, training.bands, np.dtype(np.uint16), live=False, rate_hz=MACHINE.rate_hz)
    references = References(training.bands, 1024, *sensor.references(), sensor.saturation)
    return Setup(source, references, train_on_belt(training, sensor, recipe)), sensor


def new_sorter(setup, **objects):
    settings = EjectSettings(**replace(MACHINE, samples=1024).eject_settings(TARGETS))
    sorter = Sorter(ObjectSettings(**objects), setup, ejection=Ejection(settings, setup.source))
    sorter.begin(setup)
    return sorter


def cost(options):
    """The two pipelines take each line in turn. The difference is what the spatial work adds."""
    plain, sensor = wide_setup(RECIPE)
    smooth, _ = wide_setup(f"{RECIPE} | majority(5)")
    raw = sensor.expose(belt(2, 32, 1024).render(0, 1000)[0])
    alone = Processor(plain)
    with_majority = Processor(smooth)
    sorter = new_sorter(smooth)
    times = []
    for number in range(2000 if options.quick else 20_000):
        line = Line(raw[number % len(raw)].copy(), Stamp(number, 0, 0))
        start = time.perf_counter()
        alone.push([line])
        classified = time.perf_counter()
        batch = with_majority.push([line])
        smoothed = time.perf_counter()
        if batch.results:
            sorter.labelled_batch(batch)
        sorter.raw_batch([line])
        times.append((smoothed - 2 * classified + start, time.perf_counter() - smoothed))
    majority, sorting = np.array(times).T * 1e6
    parts = {"majority(5)": majority, "objects and schedule": sorting, "together": majority + sorting}
    print_table(
        ["Added to a line of 1024 samples", "Median, us", "Mean, us"],
        [[name, f"{np.median(each):.1f}", f"{each.mean():.1f}"] for name, each in parts.items()],
    )


def memory(options):
    setup = wide_setup("snv | sam")[0]
    lines = 20_000 if options.quick else 1_000_000
    labels = {each.name: each.label for each in setup.classes}
    scenes = {
        "checkerboard": np.where(np.indices((2, 1024)).sum(axis=0) % 2, labels["PVC"], labels["belt"]),
        "all foreground": np.full((1, 1024), labels["PVC"]),
        "flakes": belt(2, 32, 1024).truth(0, 2000),
    }
    rows = []
    for name, scene in scenes.items():
        sorter = new_sorter(setup)
        sizes = []
        results = [LineResult(row, np.zeros(1024, np.float32), np.zeros(1024, np.uint8)) for row in scene.astype("u2")]
        for number in range(lines):
            sorter.labelled(Labelled(Stamp(number, 0, 0), results[number % len(results)]))
            if number + 1 in (lines // 10, lines):
                sizes.append(f"{psutil.Process().memory_info().rss / 1e6:.1f}")
        rows.append([name, f"{lines:,}", f"{sorter.facts()['objects']['count']:,}", *sizes])
    print_table(["Belt", "Lines", "Objects", "MB after a tenth", "MB at the end"], rows)


def main():
    parts = {part.__name__: part for part in (virtual, real, cost, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--spectra", type=Path, help="also sort flakes made of this table's spectra")
    parser.add_argument("--eject", action="append", help="a material of that table; each gets a run of its own")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}")
    print(machine() + "\n")
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()

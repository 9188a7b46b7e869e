"""Qualification of a simulated sorter: what each fault of a plant costs, and how soon an alarm names it.

python -m benchmarks.qualification [faults] [quiet] [--seeds N] [--only TEXT] [--quick]

It ends with exit code 1 if a fault neither keeps 95 % nor raises its alarm in time, or if a clean belt raises one.
"""

import argparse
import logging
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import product

import numpy as np

from benchmarks.workloads import machine, print_table
from edgehsi.sorting.objects import ObjectSettings
from edgehsi_sim.belt_training import train_on_belt
from edgehsi_sim.closed_loop import Trial, sort
from edgehsi_sim.conditions import Conditions
from edgehsi_sim.conveyor import BELT, Conveyor
from edgehsi_sim.drive import Drive
from edgehsi_sim.scoring import Machine
from edgehsi_sim.sensor import Sensor

BANDS = 112
MACHINE = Machine(samples=160, lanes=32)
RECIPES = {
    "demo": "savgol(11, 2) | pca(16, whiten=true) | svm(C=30, gamma=0.03, compress=64)",
    "default": "scale | pca(32) | svm(C=100)",
}
CLEAN_LINES = 3000
FAULT_LINES = 10_000
TARGET = 0.95
ALARM_WITHIN_S = 10
NEAR_STOP_LINES = 100
SPLIT = ObjectSettings(split=True)


@dataclass(frozen=True)
class Row:
    """A fault, and the alarms that would name it rightly."""

    name: str
    right_alarms: tuple[str, ...] = ()
    conditions: dict = field(default_factory=dict)
    belt: dict = field(default_factory=dict)
    drive: Drive | None = None
    slow_by: float = 0.0
    is_told: bool = False
    objects: ObjectSettings = SPLIT
    is_excused: bool = False
    """No sensor shows it, or it is here only for comparison."""


def touching(flakes_per_line):
    return {"flakes_per_line": flakes_per_line, "gap": -4}


STRIP = {"strip": 6}
ROWS = (
    Row("Clean"),
    *(Row(f"Lamp at {lamp:.0%}", ("light-level",), {"lamp": lamp}) for lamp in (0.7, 0.5)),
    Row("Lamp off", ("no-light",), {"lamp": 0}),
    Row("One of two lamps fails", ("light-level", "columns-changed"), {"lamp": 0.5, "lamp_across": 0.6}),
    *(Row(f"Colour tilts by {tilt:.0%}", ("light-colour",), {"lamp_tilt": tilt}) for tilt in (0.03, 0.1)),
    *(Row(f"Dark up by {counts} counts", ("dark-drift",), {"dark_counts": counts}) for counts in (40, 100)),
    Row("Dust on a tenth of the width", ("columns-changed",), {"dust": 0.1}),
    Row("Four times the exposure", ("pixels-saturated", "light-level"), {"overexposure": 4}),
    *(Row(f"Wet, {wet} absorbance", ("material-changed",), {"wet": wet}) for wet in (0.1, 0.3)),
    Row("Glints on half the pixels", ("pixels-saturated",), {"glints": 0.5}),
    Row("Nearly black flakes", ("objects-unseen", "material-changed"), {"flake_level": 0.1}),
    *(Row(f"Spectrum shifted by {nm} nm", ("wavelength-shift",), {"shift_nm": nm}) for nm in (2, 4)),
    *(Row(f"White strip, lamp at {lamp:.0%}", (), {"lamp": lamp}, STRIP) for lamp in (0.7, 0.5)),
    *(Row(f"White strip, colour tilts by {tilt:.0%}", (), {"lamp_tilt": tilt}, STRIP) for tilt in (0.03, 0.1)),
    *(Row(f"Belt {slow:.0%} slow, nobody says so", slow_by=slow, is_excused=True) for slow in (0.03, 0.05)),
    Row("Belt 5% slow, the PLC says so", slow_by=0.05, is_told=True),
    *(
        Row(
            f"Encoder, ramps of {ramp_s:g} s, jitter of {jitter_ms:g} ms",
            belt={"flakes_per_line": 0.4},  # or few would be near a stop
            drive=Drive(run_s=0.5, ramp_s=ramp_s, jitter_ms=jitter_ms),
        )
        for ramp_s, jitter_ms in product((2, 0.5), (0.2, 1))
    ),
    *(
        Row(f"Flakes touch, {cover} cover", belt=touching(rate), drive=Drive(jitter_ms=0.2), is_excused=cover == "27%")
        for cover, rate in (("8%", 0.28), ("15%", 0.53), ("27%", 0.97))
    ),
    Row("Flakes touch, 15% cover, not split", belt=touching(0.53), objects=ObjectSettings(), is_excused=True),
)


def belt(seed, **options):
    """Samples of 1.5 mm and lines of 3 mm, with flakes of 12 to 30 mm."""
    usual = {"flakes_per_line": 0.13, "radius": (4, 10), "line_pitch": 2}
    return Conveyor(MACHINE.samples, BANDS, seed, **usual | options)


@cache
def equipment(recipe):
    logging.getLogger("edgehsi").setLevel(logging.ERROR)
    sensor = Sensor(BANDS, MACHINE.samples)
    return sensor, train_on_belt(belt(1, flakes_per_line=0.4), sensor, RECIPES[recipe])


def run_row(row, recipe, seed, fault_lines):
    lines = CLEAN_LINES + fault_lines
    true = replace(MACHINE, drive=row.drive, speed_m_s=MACHINE.speed_m_s * (1 - row.slow_by))
    told = {"speed_m_s": MACHINE.speed_m_s} if row.slow_by else {}
    trial = Trial(Conditions(**row.conditions), CLEAN_LINES, row.objects, true.speed_m_s if row.is_told else None)
    if row.drive and row.drive.run_s:
        # The flakes that are near the nozzles as the belt stops.
        stops = np.array(row.drive.stops_at(lines / true.rate_hz)) * true.rate_hz - true.distance_mm / true.mm_per_line
        trial = replace(trial, is_scored=lambda flake: np.abs(stops - flake.centroid[0]).min() <= NEAR_STOP_LINES)
    sensor, model = equipment(recipe)
    return sort(belt(seed, **row.belt), sensor, model, true, ["PVC"], lines, told=told, trial=trial)


def judge(row, results):
    """Return a recipe's cells, and whether every seed either sorted well enough or had the right alarm in time."""

    def holds(result):
        alarms = result["alarms"]
        is_named = any(0 <= alarms.get(code, -1) <= ALARM_WITHIN_S for code in row.right_alarms)
        is_early = any(seconds < 0 for seconds in alarms.values())
        return not is_early and (is_named or min(result["recovery"] or 0, result["purity"] or 0) >= TARGET)

    shares = [min(result[name] or 0 for result in results) for name in ("recovery", "purity")]
    codes = sorted({code for result in results for code in result["alarms"]})
    named = []
    for code in codes:
        times = [result["alarms"][code] for result in results if code in result["alarms"]]
        named.append(f"{code} {max(times):g} s" + (f" in {len(times)}" if len(times) < len(results) else ""))
    return [f"{shares[0] * 100:.0f} ({shares[1] * 100:.0f})", ", ".join(named)], all(map(holds, results))


def faults(options, pool):
    rows = [row for row in ROWS if any(text in row.name for text in options.only or [""])]
    seeds = range(2, 2 + options.seeds)
    fault_lines = 5000 if options.quick else FAULT_LINES
    runs = {
        (row.name, recipe): [pool.submit(run_row, row, recipe, seed, fault_lines) for seed in seeds]
        for row, recipe in product(rows, RECIPES)
    }
    table = []
    for row in rows:
        results = {recipe: [run.result() for run in runs[row.name, recipe]] for recipe in RECIPES}
        cells, verdicts = zip(*(judge(row, each) for each in results.values()), strict=True)
        verdict = "yes" if all(verdicts) else "excused" if row.is_excused else "NO"
        table.append([row.name, min(result["targets"] for result in results["demo"]), *cells[0], *cells[1], verdict])
    headings = [f"{recipe}: {column}" for recipe in RECIPES for column in ("recovery (purity)", "alarms")]
    print("The worst of", options.seeds, "seeds:")
    print_table(["Condition", "Targets", *headings, "Holds"], table)
    return all(cells[-1] != "NO" for cells in table)


def run_quiet(recipe, seconds, strip):
    """A belt whose feeder changes every few seconds, between off and far too much."""
    slow = replace(MACHINE, rate_hz=200, speed_m_s=0.6)
    lines = round(seconds * slow.rate_hz)
    rng = np.random.default_rng(strip)
    starts = np.cumsum(rng.uniform(1, 30, seconds) * slow.rate_hz)
    feeds = rng.choice([0, 0, 0.005, 0.02, 0.1, 0.25, 0.5, 1], seconds + 1)
    varying = belt(9 + strip, **touching(2), feed=lambda line: feeds[np.searchsorted(starts, line)], strip=strip)
    sensor, model = equipment(recipe)
    result = sort(varying, sensor, model, slow, ["PVC"], lines, trial=Trial(objects=SPLIT, from_line=0))
    densest = np.mean(belt(9, **touching(2)).truth(0, 2000) != BELT)
    return [recipe, "yes" if strip else "no", seconds, result["flakes"], f"{densest:.0%}", result["alarms"] or "none"]


def quiet(options, pool):
    seconds = 240 if options.quick else 3600
    runs = [pool.submit(run_quiet, recipe, seconds, strip) for recipe, strip in zip(RECIPES, (6, 0), strict=True)]
    table = [run.result() for run in runs]
    print_table(["Recipe", "White strip", "Seconds", "Flakes", "Densest cover", "Alarms"], table)
    return all(cells[-1] == "none" for cells in table)


def main():
    parts = {part.__name__: part for part in (faults, quiet)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", action="append", help="run the faults whose name holds this text")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}")
    print(machine() + "\n")
    with ProcessPoolExecutor() as pool:
        verdicts = [parts[name](options, pool) for name in options.parts or parts]
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()

"""What the background costs: the SVM workload behind a mask, on lines that flakes cover more or less."""

import numpy as np
from threadpoolctl import threadpool_limits

import edgehsi
from benchmarks.workloads import RECIPES, machine, median_microseconds, print_table, reference_workload

FLAKE_SAMPLES = 8
BELT_REFLECTANCE = 0.02
COVERS = (0, 0.05, 0.2, 0.5, 0.8, 1)


def covered(workload, share):
    """The workload's lines, as a dark belt with flakes at random places on a grid of their own width."""
    rng = np.random.default_rng(0)
    belt = np.rint(workload.dark + BELT_REFLECTANCE * (workload.white - workload.dark)).astype(np.uint16)
    places = belt.shape[1] // FLAKE_SAMPLES
    lines = workload.lines.copy()
    for line in lines:
        is_flake = rng.permutation(places) < round(share * places)
        is_belt = np.roll(np.repeat(~is_flake, FLAKE_SAMPLES), rng.integers(FLAKE_SAMPLES))  # not in step with tiles
        line[:, is_belt] = belt[:, is_belt]
    return lines


def main():
    print(machine(), end="\n\n")
    workload = reference_workload()
    model = edgehsi.train(workload.spectra, workload.labels, f"mask(0.1) | {RECIPES['SVM']}")
    engine = edgehsi.Engine(model, workload.lines.shape[2], workload.dark, workload.white)
    belts = {share: covered(workload, share) for share in COVERS}
    contenders = {share: lambda number, lines=lines: engine.process(lines[number]) for share, lines in belts.items()}
    with threadpool_limits(1):
        times = median_microseconds(contenders, range(len(workload.lines)), rounds=20)
    rows = [(f"{share:.0%}", f"{time:.0f}", f"{time / times[1]:.2f}") for share, time in times.items()]
    print_table(("covered", "us a line", "of a full line"), rows)


if __name__ == "__main__":
    main()

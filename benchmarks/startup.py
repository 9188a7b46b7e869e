"""From the start of the process to its first output, which for a run of one line follows the label."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.whole_runs import write_workload
from benchmarks.workloads import RECIPES, machine, print_table, reference_workload


def seconds(arguments, cache):
    started = time.perf_counter()
    command = [Path(sys.executable).with_name("edgehsi"), *map(str, arguments)]
    environment = {**os.environ, "EDGEHSI_CACHE_DIR": str(cache)}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.read(1)
        elapsed = time.perf_counter() - started
        errors = process.communicate()[1]
    assert not process.returncode, errors
    return elapsed


def main():
    print(machine(), end="\n\n")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = []
        write_workload(folder, reference_workload(), RECIPES, 1)
        run = ["run", folder / "lines.hdr", "--model"]
        commands = {
            "`--help`": ["--help"],
            "`run`, SAM": [*run, folder / "SAM.ehsi"],
            "`run`, SVM": [*run, folder / "SVM.ehsi"],
            "`run --control`, which loads every kernel": [*run, folder / "SVM.ehsi", "--control", 0],
            "`warm`": ["warm"],
        }
        for number, (title, arguments) in enumerate(commands.items()):
            cold, *warm = (seconds(arguments, folder / f"cache-{number}") for _ in range(6))
            rows.append((title, f"{cold:.2f}", f"{statistics.median(warm):.2f}"))
    print_table(("", "empty cache, s", "warm cache, s"), rows)


if __name__ == "__main__":
    main()

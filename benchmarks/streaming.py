"""Whole runs at camera rate: `edgehsi run` in one process, and `edgehsi listen` in another."""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import psutil

import edgehsi
from benchmarks.whole_runs import EDGEHSI, endpoint_in, write_workload
from benchmarks.workloads import RECIPES, machine, print_table, reference_workload, without_steal
from edgehsi.transport.control_client import send_command

SWAPPED_RECIPES = {**RECIPES, "compressed SVM": RECIPES["SVM"].removesuffix(")") + ", compress=128)"}
SWAPS = {"swaps": "compressed SVM", "swaps-svm": "SVM"}
HEADINGS = ("run", "lines", "lost", "missed", "p50 ms", "p99 ms", "p99.9 ms", "max ms", "private MB", "peak")


def measure(title, arguments, swap_between=()):
    """One row of the table. Latency runs from a line's acquisition to its arrival at the subscriber."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    options = ["--publish", "0", "--wait-subscribers", "1", "--json", *(["--control", "0"] if swap_between else [])]
    with subprocess.Popen([*EDGEHSI, "run", *map(str, arguments), *options], **pipes) as run:
        listen = [*EDGEHSI, "listen", endpoint_in(run.stderr, "Publishing"), "--json"]
        listener = subprocess.Popen(listen, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        control = swap_between and endpoint_in(run.stderr, "Taking commands")
        private_mb = []
        swaps = 0
        reader = threading.Thread(target=run.stderr.read)
        reader.start()
        ticks = itertools.count()
        with suppress(psutil.Error, edgehsi.EdgehsiError):
            while reader.join(3) or reader.is_alive():
                if next(ticks) % 6 == 0:  # seldom, because walking the page tables holds the run up
                    private_mb.append(psutil.Process(run.pid).memory_full_info().uss / 1e6)
                if control:
                    send_command(control, "model", path=str(swap_between[(swaps + 1) % 2]), timeout_s=5)
                    swaps += 1
        report = json.loads(run.stdout.read())
        heard = json.loads(listener.communicate()[0])
    latency = (f"{value:.2f}" for value in heard["latency_ms"].values())
    counts = (f"{report['lines']:,}", sum(report["dropped"].values()), report["lines"] - heard["lines"])
    memory = (f"{value:.0f}" for value in (private_mb[0], max(private_mb))) if private_mb else ("", "")
    return (title + f", {swaps} swaps" * bool(swaps), *counts, *latency, *memory)


def camera_url(folder, stack):
    command = [Path(sys.executable).with_name("edgehsi-sim"), "camera", folder / "lines.hdr", "--loop-lines", "64"]
    camera = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, stdin=subprocess.PIPE, text=True))
    stack.callback(camera.terminate)
    return camera.stdout.readline().strip()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--rate", type=float, nargs="+", default=[1000])
    parser.add_argument("--file-lines", type=int, default=2000, help="The file loops; 2,000 lines are 0.9 GB.")
    parser.add_argument("--runs", nargs="+", default=["SAM", "SVM", "camera", "swaps", "swaps-svm"])
    options = parser.parse_args()
    print(machine(), end="\n\n")
    rows = []
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        write_workload(folder, reference_workload(), SWAPPED_RECIPES, options.file_lines)
        for rate, run in itertools.product(options.rate, options.runs):
            pace = ["--rate", rate, "--lines", round(rate * options.seconds)]
            if run in RECIPES:
                title = f"File, {run}"
                arguments = [folder / "lines.hdr", "--loop", "--model", folder / f"{run}.ehsi", *pace]
                swapped = ()
            else:
                other = SWAPS.get(run)
                title = "Simulated camera, Mono12p, SAM" + (f" and {other}" if other else "")
                references = ["--dark", folder / "DARKREF_lines.hdr", "--white", folder / "WHITEREF_lines.hdr"]
                arguments = [camera_url(folder, stack), "--model", folder / "SAM.ehsi", *references, *pace]
                swapped = (folder / "SAM.ehsi", folder / f"{other}.ehsi") if other else ()
            rows.append(without_steal(partial(measure, f"{title}, {rate:,.0f}/s", arguments, swapped)))
    print_table(HEADINGS, rows)


if __name__ == "__main__":
    main()

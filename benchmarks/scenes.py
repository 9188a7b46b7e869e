"""A full-size simulated Hyperion scene: `python -m benchmarks.scenes [classify|fuse|memory ...] [--lines N]`.

It needs about 6 GB in the temporary folder.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

import edgehsi
from benchmarks.workloads import machine, print_table
from edgehsi.formats.envi.writer import CubeWriter
from edgehsi_sim.landscape.files import write_landscape
from edgehsi_sim.landscape.scene import generate

RECIPES = ("savgol(11, 2, deriv=1) | sam", "savgol(11, 2) | pca(9, whiten=true) | svm")
METHODS = ("best", "wp-gs")


def measured(folder, *arguments):
    """A command's report, its seconds, and the highest memory of all its processes together, in MB."""
    program = [sys.executable, "-m", "edgehsi", *map(str, arguments), "--json"]
    started = time.perf_counter()
    peak_bytes = 0
    with tempfile.TemporaryFile() as output, psutil.Popen(program, stdout=output, cwd=folder) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                family = (process, *process.children(recursive=True))
                peak_bytes = max(peak_bytes, sum(each.memory_info().rss for each in family))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.05)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, program)
        output.seek(0)
        return json.load(output), time.perf_counter() - started, round(peak_bytes / 1e6)


def train(folder, recipe):
    flags = ("--labels", "train.hdr", "--band-set", "clear", "--recipe", recipe)
    measured(folder, "train", "hyperion", *flags, "-o", "model.ehsi")


def classify(folder):
    rows = []
    for recipe in RECIPES:
        train(folder, recipe)
        runs = [measured(folder, "run", "hyperion", "--model", "model.ehsi", "--out", "map.hdr") for _ in range(3)]
        report, seconds, peak_mb = sorted(runs, key=lambda run: run[1])[1]
        rows.append([f"`{recipe}`".replace("|", "\\|"), f"{report['seconds']:.2f}", f"{seconds:.2f}", peak_mb])
    print_table(("Classified from L1Gst", "After start-up, s", "In all, s", "Peak memory, MB"), rows)


def fuse(folder):
    rows = []
    for method in METHODS:
        flags = ("--band-set", "clear", "--method", method, "-o", "fused.hdr")
        report, seconds, peak_mb = measured(folder, "fuse", "hyperion", "pan.tif", *flags)
        (folder / "fused.raw").unlink()
        rows.append([f"`{method}`", "{lines} x {samples} x {bands}".format(**report), f"{seconds:.1f}", peak_mb])
    print_table(("Fused to 10 m", "Result", "In all, s", "Peak memory, MB"), rows)


def memory(folder):
    train(folder, RECIPES[0])
    rows = []
    with edgehsi.open_cube(folder / "hyperion", as_stored=True) as counts:
        scale = {"data gain values": counts.gain.ravel().tolist(), "data ignore value": 0}
        for repeats in (1, 10):
            with CubeWriter(folder / "long.hdr", counts.shape[2], counts.bands, counts.dtype, {}, scale) as writer:
                for _ in range(repeats):
                    for _, lines in counts.chunks():
                        writer.write(lines)
            scene = ("long.hdr", "--model", "model.ehsi")
            run = measured(folder, "run", *scene, "--out", "map.hdr")
            batch = measured(folder, "batch", *scene, "-o", "maps", "--workers", 2, "--piece-lines", len(counts) // 4)
            if (folder / "map.raw").read_bytes() != (folder / "maps/long-map.raw").read_bytes():
                raise AssertionError("the two maps differ")
            rows.append([writer.lines, run[2], f"{run[1]:.1f}", batch[2], f"{batch[1]:.1f}"])
            (folder / "long.raw").unlink()
    print_table(("Lines of ENVI", "`run`, MB", "`run`, s", "`batch` with 2 workers, MB", "`batch`, s"), rows)


def main():
    parts = {part.__name__: part for part in (classify, fuse, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", type=parts.__getitem__, default=parts.values())
    parser.add_argument("--lines", type=int, default=3400)
    chosen = parser.parse_args()
    print(f"{machine()}; {os.cpu_count()} cores. A simulated scene of {chosen.lines} x 256 x 242.\n")
    with tempfile.TemporaryDirectory() as folder:
        write_landscape(Path(folder), generate(chosen.lines, 256))
        for part in chosen.parts:
            part(Path(folder))


if __name__ == "__main__":
    main()

"""What the benchmarks of whole runs share: workloads on disk, and a lean subscriber."""

import json
import re
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import msgpack
import numpy as np
import zmq

import edgehsi
from edgehsi.core.bands import Bands
from edgehsi.formats.envi.writer import CubeWriter

EDGEHSI = [sys.executable, "-m", "edgehsi"]
SILENCE_MS = 60_000


def write_workload(folder, workload, recipes, file_lines=None):
    """Write `lines.hdr` with its references beside it, and `NAME.ehsi` for each of the named recipes."""
    _, bands, samples = workload.lines.shape
    folder.mkdir(exist_ok=True)
    for name, values in {"DARKREF_lines": workload.dark, "WHITEREF_lines": workload.white}.items():
        with CubeWriter(folder / f"{name}.hdr", samples, Bands(bands), np.float64) as writer:
            writer.write(values)
    with CubeWriter(folder / "lines.hdr", samples, Bands(bands), np.uint16) as writer:
        for number in range(file_lines or len(workload.lines)):
            writer.write(workload.lines[number % len(workload.lines)])
    for name, recipe in recipes.items():
        edgehsi.train(workload.spectra, workload.labels, recipe).save(folder / f"{name}.ehsi")


def endpoint_in(stream, words):
    return next(found[1] for line in stream if (found := re.search(rf"{words} on (\S+)", line)))


@dataclass
class Heard:
    """What a subscriber got of one run."""

    arrivals_ns: np.ndarray
    """When each `line` message came."""
    latencies_ms: np.ndarray
    """How long after its line was due or acquired."""
    cores: Counter
    """The share of a core that the publisher's threads took, by their names."""
    report: dict
    """What the publisher printed as JSON, if anything."""

    @property
    def lines_per_s(self):
        """The rate of arrivals, without the first and last tenth, in which a backlog builds up and is worked off."""
        steady = self.arrivals_ns[len(self.arrivals_ns) // 10 : -len(self.arrivals_ns) // 10]
        return (len(steady) - 1) / (steady[-1] - steady[0]) * 1e9

    @property
    def lost(self):
        return sum(self.report["dropped"].values())


def subscribe_to(command, beside=None):
    """Start a publisher that logs its endpoint, and take and decode all its messages until `end`.

    `beside` is called with the process once its endpoint is known.
    """
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    arrivals_ns = []
    acquired_ns = []
    readings = []
    with subprocess.Popen(list(map(str, command)), **pipes) as run, zmq.Context() as context:
        with context.socket(zmq.SUB) as socket:
            socket.rcvtimeo = SILENCE_MS
            socket.subscribe("")
            socket.connect(endpoint_in(run.stderr, "Publishing"))
            if beside:
                beside(run)
            while not (message := socket.recv()).startswith(b"end "):
                topic, _, body = message.partition(b" ")
                fields = msgpack.unpackb(body)
                if topic == b"line":
                    arrivals_ns.append(time.time_ns())
                    acquired_ns.append(fields["t_ns"])
                elif topic == b"status":
                    readings.append((time.perf_counter_ns(), _busy_ns(run.pid)))
        output, _ = run.communicate()

    cores = Counter()
    if len(readings) > 2:
        (first_ns, first), (last_ns, last) = readings[1], readings[-2]
        cores.update({name: (last[name] - first[name]) / (last_ns - first_ns) for name in last})
    arrivals = np.array(arrivals_ns)
    return Heard(arrivals, (arrivals - acquired_ns) / 1e6, cores, json.loads(output or "{}"))


def run_command(*arguments, module="edgehsi"):
    """The command line of `edgehsi run` for `subscribe_to`."""
    return [sys.executable, "-m", module, "run", *arguments, "--publish", 0, "--wait-subscribers", 1, "--json"]


def _busy_ns(pid):
    """The processor time of a process's threads, summed by their names. Empty outside Linux."""
    busy = Counter()
    for thread in Path(f"/proc/{pid}/task").glob("*"):
        with suppress(OSError):
            busy[(thread / "comm").read_text().strip()] += int((thread / "schedstat").read_text().split()[0])
    return busy

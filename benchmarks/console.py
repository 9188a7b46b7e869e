"""What the console costs: the SAM run of `benchmarks.streaming`, watched, taught and with a stalled browser."""

import argparse
import base64
import json
import os
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import psutil

import edgehsi
from benchmarks.whole_runs import EDGEHSI, endpoint_in, write_workload
from benchmarks.workloads import RECIPES, machine, print_table, reference_workload
from edgehsi.core.line import Line, Stamp
from edgehsi.runtime.acquisition.replay import Replay
from edgehsi.sinks.bus import Bus
from edgehsi.sinks.preview import Preview
from edgehsi.transport.control_client import send_command
from edgehsi.transport.subscriber import Subscriber
from tests.console.rigs import ask, chromium, news_until

HEADINGS = ("while", "lines", "lost", "console MB, at first", "peak", "engine MB, at first", "peak")
PAINTED_EVERY = 97


class Station:
    def __init__(self, run):
        self.url = endpoint_in(run.stderr, "Console")
        self.control = endpoint_in(run.stderr, "Taking commands")
        self.engine = psutil.Process(run.pid)
        (self.server,) = self.engine.children()
        self.rows = []

    @contextmanager
    def phase(self, title):
        before = send_command(self.control, "status")
        self.memory_mb = []
        self.wait(0)
        yield
        self.wait(1)  # a loss is counted once the engine comes to it
        after = send_command(self.control, "status")
        first, peak = (self.memory_mb[0], np.max(self.memory_mb, axis=0))
        lost = sum(after["dropped"].values()) - sum(before["dropped"].values())
        memory = (f"{value:.0f}" for value in (first[0], peak[0], first[1], peak[1]))
        self.rows.append((title, f"{after['lines'] - before['lines']:,}", lost, *memory))

    def wait(self, seconds, each_second=lambda: None):
        for second in range(seconds + 1):
            time.sleep(bool(second))
            each_second()
            self.memory_mb.append([each.memory_info().rss / 1e6 for each in (self.server, self.engine)])


def drop_browser_priority():
    """Run as root, Chromium puts itself ahead of the engine, which an operator's browser cannot."""
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error, ProcessLookupError):
            for thread in process.threads() if "chrom" in process.name() else ():
                os.setpriority(os.PRIO_PROCESS, thread.id, max(os.getpriority(os.PRIO_PROCESS, thread.id), 0))


def paint_by_model(url, folder, name):
    model = edgehsi.load_model(folder / "SAM.ehsi")
    with edgehsi.open_cube(folder / name) as cube:
        engine = edgehsi.Engine(model, cube.shape[2], cube.dark[0], cube.white[0])
        labels = np.array([engine.process(line).labels for line in cube], "<u2")
    labels.ravel()[np.arange(labels.size) % PAINTED_EVERY > 0] = 0
    classes = [asdict(each) for each in model.classes]
    ask(url, "paint", name=name, labels=base64.b64encode(labels.tobytes()).decode(), classes=classes)


def stall(url, stack):
    """A client that asks for all the news, again and again, and never reads a reply."""
    address = urlsplit(url)
    client = stack.enter_context(socket.create_connection((address.hostname, address.port), timeout=5))
    head = f"POST /api/news HTTP/1.1\r\nHost: {address.netloc}\r\nContent-Type: application/json\r\n"
    client.sendall(f"{head}Content-Length: 2\r\n\r\n{{}}".encode() * 100)


def watch_and_teach(station, folder, seconds):
    url = station.url
    ask(url, "files")  # the server has finished starting
    with station.phase("No page is open"):
        station.wait(seconds)
    with chromium() as browser, ExitStack() as stack:
        page = browser.new_page(viewport={"width": 1366, "height": 800})
        page.goto(url)
        drop_browser_priority()
        news_until(url, lambda news: news["batches"])
        with station.phase("A page is open"):
            station.wait(seconds)
        with station.phase("Freezing 400 lines"):
            name = ask(url, "freeze")["name"]
        paint_by_model(url, folder, name)

        def keep_training():
            if (job := ask(url, "news", after=1 << 53)["job"]) is None or job["state"] != "running":
                assert job is None or job["state"] == "done", job
                ask(url, "train", name=name, recipe="auto")

        with station.phase("A page is open, and `auto` trains"):
            station.wait(seconds, keep_training)
        ask(url, "cancel")
        with station.phase("Deploying"):
            ask(url, "deploy", name="SAM.ehsi")
        with station.phase("A page is open, and another client is stalled"):
            stall(url, stack)
            station.wait(seconds)
        with station.phase("The page's script hangs"):
            page.evaluate(f"setTimeout(() => {{ for (const end = Date.now() + {seconds}e3; Date.now() < end; ); }})")
            station.wait(seconds)


def preview_cost_us(folder, is_watched, lines=20_000):
    """The CPU time that the `preview` topic adds to the engine's thread, for a line that is in the cache."""
    with edgehsi.open_cube(folder / "lines.hdr") as cube, closing(Bus("0")) as bus:
        preview = Preview(bus, Replay(cube, 1000).info)
        data = cube[0]
        stream = [Line(data, Stamp(number, 0, number * 1_000_000)) for number in range(lines)]
        with closing(Subscriber(bus.endpoint, ["preview" if is_watched else "end"])):
            assert bus.has_subscribers(1, timeout_ms=5000)
            preview.status({})
            started_ns = time.thread_time_ns()
            for line in stream:
                preview.raw(line)
            return (time.thread_time_ns() - started_ns) / lines / 1e3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60, help="For each phase.")
    parser.add_argument("--file-lines", type=int, default=2000, help="The file loops; 2,000 lines are 0.9 GB.")
    options = parser.parse_args()
    print(machine(), end="\n\n")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_workload(folder, reference_workload(), RECIPES, options.file_lines)
        costs = [(state, f"{preview_cost_us(folder, state == 'watched'):.2f}") for state in ("unwatched", "watched")]
        command = [*EDGEHSI, "run", "lines.hdr", "--model", "SAM.ehsi", "--loop", "--rate", "1000", "--console"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen([*command, "--control", "0", "--json"], cwd=folder, **pipes) as run:
            try:
                watch_and_teach(station := Station(run), folder, options.seconds)
            finally:
                run.terminate()
            report = json.loads(run.communicate()[0])
    whole = ("The whole run, with the browser's start", f"{report['lines']:,}", sum(report["dropped"].values()))
    print_table(HEADINGS, [*station.rows, (*whole, "", "", "", "")])
    print()
    print_table(("`preview`", "µs a line"), costs)


if __name__ == "__main__":
    main()

"""What went wrong under Windows' behaviour, which tests/windows.py imposes here. No Windows has been tried."""

import json
import subprocess
import sys
from itertools import pairwise

import pytest
import zmq

from edgehsi.core import clocks
from edgehsi.core.line import Stamp, clock_ns
from edgehsi.transport.keys import CLIENT, STATION, make_keys, require_keys, use_client_keys
from tests import windows
from tests.commands import cli
from tests.support import TIMEOUT_S

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="open files are found through /proc")


def test_the_imitation_refuses_to_remove_an_open_file(tmp_path):
    with windows.open_files_cannot_be_removed(), (tmp_path / "file").open("w"), pytest.raises(PermissionError):
        (tmp_path / "file").unlink()


@pytest.mark.slow
def test_the_demo_closes_its_files_before_it_removes_them(tmp_path, monkeypatch):
    (tmp_path / "temp").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "temp"))
    with windows.open_files_cannot_be_removed() as refused:
        cli("demo", "--lines", 100, "--no-console", cwd=tmp_path)
    assert (refused, list((tmp_path / "temp").iterdir())) == ([], [])


@pytest.mark.slow
def test_commands_leave_nothing_open_and_can_replace_their_outputs(scan, tmp_path):
    references = ("--dark", scan.dark, "--white", scan.white)
    commands = [
        (*scan.run, "-o", "map.hdr", "--objects", "objects.csv"),
        (*scan.run, "-o", "map.tif"),
        ("train", scan.cube, "--labels", scan.labels, *references, "--recipe", "lda", "-o", "m.ehsi"),
        ("convert", scan.cube, "-o", "copy.hdr", *references),
        ("evaluate", "map.hdr", "--labels", scan.labels),
        ("info", scan.cube),
    ]
    with windows.open_files_cannot_be_removed() as refused:
        for command in commands * 2:
            cli(*command, cwd=tmp_path)
            assert [path for path in tmp_path.iterdir() if windows.is_held(path)] == [], command
    assert refused == []


def test_stamps_keep_their_spacing_under_a_coarse_wall_clock():
    with windows.coarse_wall_clock():
        began_ns = clock_ns()
        stamps = []
        while clock_ns() < began_ns + 5 * windows.TICK_NS:
            stamps.append(Stamp.at(len(stamps), clock_ns()))
    assert all(later.t_ns - earlier.t_ns >= later.clock_ns - earlier.clock_ns for earlier, later in pairwise(stamps))


@pytest.mark.parametrize(("step_ms", "is_monotonic"), [(5000, True), (-300, True), (-5000, False)])
def test_unix_time_follows_a_clock_that_is_set(monkeypatch, step_ms, is_monotonic):
    now_ns = 0
    wall_ns = 10**18
    monkeypatch.setattr(clocks, "clock_ns", lambda: now_ns)
    monkeypatch.setattr(clocks.time, "time_ns", lambda: (wall_ns + now_ns) // windows.TICK_NS * windows.TICK_NS)
    clock = clocks.UnixClock()
    times_ns = []
    for now_ns in range(0, 10**10, 10**6):
        wall_ns += step_ms * 10**6 * (now_ns == 10**9)
        times_ns.append(clock(now_ns))
    assert (times_ns == sorted(times_ns)) == is_monotonic
    assert abs(times_ns[-1] - (wall_ns + now_ns)) <= 16 * 10**6


def test_keys_admit_a_client_without_an_event_loop_that_watches_sockets(tmp_path):
    for name in (STATION, CLIENT):
        make_keys(tmp_path, name)
    with (
        windows.event_loop_that_cannot_watch_sockets(),
        zmq.Context() as context,
        context.socket(zmq.PULL) as station,
        context.socket(zmq.PUSH) as client,
    ):
        client.linger = 0
        stop = require_keys(station, tmp_path)
        try:
            port = station.bind_to_random_port("tcp://127.0.0.1")
            use_client_keys(client, tmp_path)
            client.connect(f"tcp://127.0.0.1:{port}")
            client.send(b"hello")
            assert station.poll(TIMEOUT_S * 1000)
        finally:
            stop()


# Ends the process as it starts its first thread, with code 99 if Windows could hang from then on.
WATCHED_CHILD = """
import os, runpy, stat, sys, threading
def checked(thread):
    is_safe = "numpy" in sys.modules and not stat.S_ISFIFO(os.fstat(0).st_mode)
    os._exit(0 if is_safe else 99)
threading.Thread.start = checked
runpy.run_module(sys.argv[1], run_name="__main__")
"""


@pytest.mark.slow
@pytest.mark.parametrize("module", ["edgehsi.console", "edgehsi.console.training_process"])
def test_children_import_before_their_first_thread_and_never_wait_on_stdin_itself(module, tmp_path):
    message = json.dumps({"address": "127.0.0.1", "port": 0, "token": None, "folder": str(tmp_path)}) + "\n"
    child = subprocess.run([sys.executable, "-c", WATCHED_CHILD, module], input=message, text=True, capture_output=True)
    assert (child.returncode, child.stderr) == (0, "")

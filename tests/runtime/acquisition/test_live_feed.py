"""How the engine's thread and the acquisition thread share a live source, in whole runs."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from edgehsi.core.errors import InputError
from edgehsi.core.source import Address
from edgehsi.formats.raw_cube import RawCube
from edgehsi.runtime import loop, scheduling
from edgehsi.runtime.acquisition import live_feed
from edgehsi.runtime.acquisition.replay import Replay
from edgehsi.runtime.session import open_session
from edgehsi.runtime.station import load_station
from edgehsi.sinks.base import Sink
from edgehsi.sinks.plugin import PluginSink
from edgehsi_sim.camera.device import CameraFaults, FrameSchedule
from tests.commands import cli_json
from tests.drivers.camera_reading import wait_until
from tests.runtime.flags import LOOP, UNHURRIED
from tests.support import TIMEOUT_S, read_map

NEVER_LATE = {"source.max_age_ms": 3_600_000}


class Watcher(Sink):
    """Keeps what it is told, and calls `on_line` with the number of each line."""

    def __init__(self, on_line=lambda number: None):
        self.on_line = on_line
        self.labels = {}
        self.lines = {}
        self.gaps = []
        self.states = []
        self.idle_calls = 0

    def labelled(self, labelled):
        assert labelled.stamp.number == len(self.labels) + sum(gap.count for gap in self.gaps)
        self.labels[labelled.stamp.number] = labelled.result.labels.copy()
        self.on_line(labelled.stamp.number)

    def raw(self, line):
        assert line.stamp.number == next(reversed(self.labels))
        self.lines[line.stamp.number] = line.data.copy()

    def gap(self, first_line, gap):
        self.gaps.append(gap)

    def idle(self):
        self.idle_calls += 1

    def status(self, status):
        self.states.append(status["state"])

    def assert_right(self, scan):
        assert all(np.array_equal(labels, scan.truth[number % 60]) for number, labels in self.labels.items())
        assert all(np.array_equal(line, scan.lines[number % 60]) for number, line in self.lines.items())


class OneThreadOnly(Sink):
    """Notes what it is told or asked on any thread but the main one."""

    def __init__(self):
        self.from_elsewhere = set()

    def _note(self, what):
        if threading.current_thread() is not threading.main_thread():
            self.from_elsewhere.add(what)

    def idle(self):
        self._note("idle")

    def alarms(self):
        self._note("alarms")
        return []

    def facts(self):
        self._note("facts")
        return {}

    def status(self, status):
        self._note(status["state"])


def replaying(scan, flags):
    files = {"model": scan.model, "calibration.dark": scan.dark, "calibration.white": scan.white}
    return open_session(*load_station(str(scan.cube), {**files, "source.loop": True, **flags}))


@pytest.mark.slow
def test_an_overloaded_run_reads_only_the_lines_that_it_classifies(scan, monkeypatch):
    read = []
    read_into = RawCube.read_into

    def counting(cube, start, out):
        read.append(len(out))
        read_into(cube, start, out)

    flags = {"source.rate_hz": 5e6, "source.max_age_ms": 500, "source.lines": 5_000_000}
    with replaying(scan, flags) as session:
        monkeypatch.setattr(RawCube, "read_into", counting)
        session.runner.sinks.append(watcher := Watcher())
        report = session.run()

    assert report["lines"] + report["dropped"]["late"] == 5_000_000
    assert report["lines"] < 500_000
    assert report["lines"] <= sum(read) <= report["lines"] + 100  # a last batch may reach beyond the limit
    assert max(read) > 1
    assert len(watcher.gaps) < 20
    watcher.assert_right(scan)


@pytest.mark.parametrize("has_queue", [True, False])
def test_commands_take_the_source_over_and_give_it_back_without_a_loss_or_a_false_silence(scan, monkeypatch, has_queue):
    monkeypatch.setattr(loop, "_IDLE_S", TIMEOUT_S)  # lines are always due, so no wait is for nothing
    monkeypatch.setattr(live_feed, "_HANG_WAITS", 10_000)  # a busy test machine is no hung driver
    if not has_queue:
        monkeypatch.delattr(Replay, "shed")
    threads = []

    def command(session):
        wait_until(lambda: watcher.labels)
        for _ in range(5):
            session.runner.feed.with_source(lambda source: threads.append(threading.current_thread().name))
        session.runner.stop()

    with replaying(scan, {"source.rate_hz": 2000, **NEVER_LATE}) as session, ThreadPoolExecutor(1) as pool:
        session.runner.sinks.append(watcher := Watcher())
        commanding = pool.submit(command, session)
        report = session.run()
        commanding.result()

    assert threads == ["acquisition"] * 5
    assert (report["reason"], watcher.gaps, watcher.idle_calls) == ("stopped", [], 0)
    watcher.assert_right(scan)


def test_the_end_of_a_paced_file_is_no_silence(scan, monkeypatch):
    monkeypatch.setattr(loop, "_IDLE_S", TIMEOUT_S)
    monkeypatch.setattr(live_feed, "_HANG_WAITS", 10_000)
    with replaying(scan, {"source.loop": False, "source.rate_hz": 1000, **NEVER_LATE}) as session:
        session.runner.sinks.append(watcher := Watcher())
        report = session.run()
    assert (report["lines"], report["reason"], watcher.idle_calls) == (60, "finished", 0)


def test_while_the_engine_hangs_in_the_driver_the_run_says_so_and_takes_commands(scan, monkeypatch):
    is_hanging = threading.Event()
    may_go_on = threading.Event()
    read = Replay.read

    def hang_once(source, out, timeout_s):
        if threading.current_thread() is threading.main_thread() and not is_hanging.is_set():
            is_hanging.set()
            assert may_go_on.wait(TIMEOUT_S)
        return read(source, out, timeout_s)

    def operator(session):
        try:
            assert is_hanging.wait(TIMEOUT_S)
            wait_until(lambda: "stalled" in watcher.states)
            alarms = session.commands.execute("status", {})["alarms"]
            count = len(watcher.labels)
            may_go_on.set()
            wait_until(lambda: len(watcher.labels) > count + 20 and watcher.states[-1] == "running")
            return alarms
        finally:
            may_go_on.set()
            session.runner.stop()

    monkeypatch.setattr(live_feed, "_STALLED_S", 0.3)
    monkeypatch.setattr(Replay, "read", hang_once)
    with replaying(scan, {"source.rate_hz": 200, **NEVER_LATE}) as session, ThreadPoolExecutor(1) as pool:
        plugin = OneThreadOnly()
        session.runner.sinks += [watcher := Watcher(), PluginSink(Address("test"), plugin, is_live=True)]
        operating = pool.submit(operator, session)
        session.run()
        assert any("hangs in its driver" in alarm for alarm in operating.result())
    assert not watcher.gaps
    assert plugin.from_elsewhere == {"stalled"}
    watcher.assert_right(scan)


@pytest.mark.slow
@pytest.mark.parametrize("buffers", [400, 4000], ids=["outlasting its queue", "within its queue"])
def test_a_camera_loses_nothing_to_a_stall_of_the_engine(camera, buffers):
    def stall(number):
        if number == 20:
            wait_until(lambda: camera.camera.frame_counts.sent > 600)

    camera.camera.inject(CameraFaults(lose=FrameSchedule(100, 5), incomplete=FrameSchedule(300, 2)))
    files = {"model": camera.models[0], "calibration.dark": camera.run[5], "calibration.white": camera.run[7]}
    flags = {**files, "source.lines": 700, **NEVER_LATE}
    with open_session(*load_station(f"{camera.url}&buffers={buffers}", flags)) as session:
        session.runner.sinks.append(watcher := Watcher(stall))
        report = session.run()

    assert +Counter(report["dropped"]) == {"missing": 5, "corrupt": 2}
    assert list(watcher.lines) == [*range(100), *range(105, 300), *range(302, 700)]
    assert all(np.array_equal(line, camera.expected(number)) for number, line in watcher.lines.items())
    assert all(np.array_equal(labels, camera.labels[0][number % LOOP]) for number, labels in watcher.labels.items())


@pytest.mark.parametrize("has_queue", [True, False])
def test_spinning_changes_no_result(scan, tmp_path, monkeypatch, has_queue):
    if not has_queue:
        monkeypatch.delattr(Replay, "shed")
    report = cli_json(*scan.run, "--rate", 1000, "--spin", *UNHURRIED, "--out", tmp_path / "map.hdr")
    assert report["lines"] == 60
    assert np.array_equal(read_map(tmp_path / "map.hdr"), scan.truth)


def test_spinning_at_real_time_priority_is_refused_where_linux_would_stop_it(scan, tmp_path, monkeypatch):
    (tmp_path / "limit").write_text("950000\n")
    monkeypatch.setattr(scheduling, "_REAL_TIME_LIMIT", tmp_path / "limit")
    with (
        pytest.raises(InputError, match="sched_rt_runtime_us"),
        replaying(scan, {"source.rate_hz": 100, "engine.spin": True, "engine.priority": 5}),
    ):
        pass

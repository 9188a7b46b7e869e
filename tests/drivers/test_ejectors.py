import re
import shutil
import subprocess
from contextlib import closing

import numpy as np
import pytest

from edgehsi import InputError
from edgehsi.core.errors import DeviceError
from edgehsi.core.line import clock_ns
from edgehsi.runtime.drivers import open_device, parse_address
from edgehsi.sinks.ejector import EJECTORS, Pulse, Vitals
from edgehsi_drivers.board_clock import BoardClock
from edgehsi_drivers.modbus_coils import Coils
from edgehsi_drivers.valve_frames import BEAT, frame, pulse_frames, take_replies
from edgehsi_sim.firmware.faults import Fault
from edgehsi_sim.firmware.valves import ValveFirmware, ValveTimer
from tests.sorting.rig import Rig, belt_with
from tests.support import until

SECOND = 10**9


def alive():
    return Vitals(alive_ns=clock_ns() + 3600 * SECOND)


def opened(url):
    return closing(open_device(EJECTORS, parse_address(url)))


def soon(lanes, seconds=50.0, after_s=0.5):
    on_ns = clock_ns() + round(after_s * SECOND)
    return [Pulse(lane, on_ns, on_ns + round(seconds * SECOND)) for lane in lanes]


@pytest.fixture
def board(tmp_path):
    with ValveFirmware(tmp_path / "tty") as board:
        yield board


def test_the_documented_bytes():
    assert frame(b"B", BEAT.pack(1)).hex(" ") == "a5 5a 42 02 01 00 65 5a"
    assert (
        pulse_frames([Pulse(lane, SECOND, SECOND + 5_000_000) for lane in (3, 4)], int).hex(" ")
        == "a5 5a 50 0c 03 00 02 00 40 42 0f 00 88 13 00 00 d4 5d"
    )


def test_replies_are_found_among_damage():
    valid = frame(b"I", b"\1\x40\0")
    received = bytearray(b"\xa5" + valid[:-1] + b"\0\xa5\x5a" + valid + valid[:7])
    assert list(take_replies(received)) == [(b"I", b"\1\x40\0")]
    assert received == valid[:7]


@pytest.mark.slow
def test_the_board_times_pulses_across_the_wrap_of_its_clock_and_shuts_on_close(board):
    with opened(board.url + "&watchdog_ms=5000") as valves:
        valves.start(64, alive())
        asked = soon([0, 1, 63], 0.005) + soon([9], 0.005, after_s=2.2)
        valves.fire([*asked, *soon([5]), *soon([7], after_s=-1)])
        until(lambda: valves.facts()["fired"] == 4)
        for wanted, done in zip(asked, list(board.timer.history), strict=True):
            assert (done.lane, done.off_ns - done.on_ns) == (wanted.lane, 5_000_000)
            assert abs(done.on_ns - wanted.on_ns) < SECOND / 20
        assert (board.timer.open_lanes(), valves.facts()["late"]) == ({5}, 1)
        assert "did not reach" in valves.trouble()
    until(lambda: not board.timer.is_armed)
    assert (board.timer.open_lanes(), board.timer.timeouts) == (set(), 0)


def test_a_flake_gets_its_air_to_the_microsecond_through_the_driver_and_the_board(tmp_path, monkeypatch):
    """The sorter, the driver and the board share one clock, which only the test moves. The port is a real one."""
    rig = Rig(valve_delay_ms=4)
    for module in ("edgehsi.sinks.ejector", "edgehsi_drivers.valves", "edgehsi_sim.firmware.valves"):
        monkeypatch.setattr(f"{module}.clock_ns", rig.clock)
    with ValveFirmware(tmp_path / "tty") as board, opened(board.url) as valves:
        valves.start(4, rig.vitals)
        rig.ejectors.append(valves)
        rig.feed(belt_with((10, 14, 5, 9), (20, 31, 13, 15), lines=80))
        until(lambda: board.timer.pending == 3)
        rig.now_ms = 200
        until(lambda: board.timer.fired == 3)
    # A line is 1 ms long and its stamp is its middle. The nozzles are 100 ms away, and the valves take 4 ms.
    assert list(board.timer.history) == [
        (1, 105_500_000, 110_500_000),
        (2, 105_500_000, 110_500_000),
        (3, 115_500_000, 127_500_000),
    ]


@pytest.mark.slow
def test_a_stalled_engine_ends_the_heartbeat_and_its_return_rearms(board):
    with opened(board.url + "&watchdog_ms=1000") as valves:
        valves.start(64, vitals := alive())
        valves.fire([*soon([2]), *soon([5, 6], after_s=50)])
        until(board.timer.open_lanes)
        vitals.alive_ns = clock_ns() - SECOND
        until(lambda: board.timer.timeouts)
        assert not board.timer.open_lanes()
        vitals.alive_ns = alive().alive_ns
        valves.fire(soon([3], after_s=1))
        until(lambda: board.timer.open_lanes() == {3})
        assert [valves.facts()[name] for name in ("fired", "unconfirmed")] == [1, 2]
        assert "did not reach" in valves.trouble()


def test_the_board_ignores_an_unknown_kind_but_counts_a_wrong_length(tmp_path):
    board = ValveFirmware(tmp_path / "tty")
    board.handle(bytearray(frame(b"Z", b"new") + frame(b"B", b"long") + frame(b"P") + frame(b"C", b"?")))
    assert board.bad_frames == 3


def test_the_watchdog_cuts_a_pulse_at_its_deadline():
    timer = ValveTimer(2)
    timer.arm(watchdog_ms=250)
    timer.accept([Pulse(0, 1000, SECOND), Pulse(1, SECOND, 2 * SECOND), Pulse(2, 1000, 2000)])
    timer.advance(3 * SECOND)
    assert (list(timer.history), timer.refused) == ([(0, 1000, SECOND // 4)], 1)


@pytest.mark.slow
def test_damaged_replies_and_a_pulled_cable_are_survived(board):
    board.faults.script += [Fault.CORRUPT, Fault.LOST, None, Fault.INCOMPLETE, Fault.EXTRA]
    with opened(board.url + "&watchdog_ms=5000") as valves:
        valves.start(64, alive())
        valves.fire([*soon([2], after_s=50), *soon([3], after_s=-1)])
        until(lambda: valves.facts()["late"])
        board.unplug()
        until(lambda: valves.facts()["unconfirmed"] == 1)
        assert "until it is back" in valves.trouble()
        valves.fire(soon([1]))
        until(lambda: valves.facts()["unsent"] == 1)
        board.replug()
        until(lambda: "until it is back" not in valves.trouble())
        valves.fire(soon([4]))
        until(lambda: board.timer.open_lanes() == {4})


def test_a_wrong_board_is_refused(board):
    with opened(board.url) as valves, pytest.raises(InputError, match="has 64 valves"):
        valves.start(65, alive())
    with opened(f"valves://{board.path}?baud=9600&timeout_s=0.1") as valves, pytest.raises(DeviceError, match="baud"):
        valves.start(64, alive())


@pytest.mark.parametrize("error", [0, 0.005, -0.005])
def test_the_boards_clock_is_followed_through_slow_replies_its_wrap_and_a_reset(error):
    rng = np.random.default_rng(0)
    clock = BoardClock()
    for zero_ns, first_s in ((-4292 * SECOND, 0), (4 * SECOND, 5)):
        for host_ns in range(first_s * SECOND, (first_s + 5) * SECOND, SECOND // 20):
            out_ns, back_ns = 100_000 + rng.exponential(1_000_000, 2) * (rng.random() < 0.7)
            clock_us = int((host_ns + out_ns - zero_ns) * (1 + error) / 1000) % (1 << 32)
            clock.add(host_ns + round((out_ns + back_ns) / 2), clock_us, round(out_ns + back_ns))
        in_a_second = (host_ns + SECOND - zero_ns) * (1 + error) % (1000 << 32)
        assert clock.board_ns(host_ns + SECOND) % (1000 << 32) == pytest.approx(in_a_second, abs=100_000)


@pytest.mark.slow
def test_a_board_whose_clock_is_fast_is_measured_and_fires_on_time(tmp_path):
    with ValveFirmware(tmp_path / "tty", clock_error=0.03) as board, opened(board.url + "&watchdog_ms=5000") as valves:
        valves.start(4, alive())
        until(lambda: valves.facts()["clock_ppm"] == pytest.approx(30_000, abs=300))
        (asked,) = soon([1], 1, after_s=50)
        valves.fire([asked])
        until(lambda: board.timer.pending)
        ((off_ns, on_ns, _),) = board.timer._queue
    assert on_ns == pytest.approx(asked.on_ns, abs=SECOND / 10)  # unmeasured, it would be 1.5 s early
    assert off_ns - on_ns == pytest.approx(SECOND, rel=0.002)


def test_a_cancelled_board_closes_at_once_without_an_alarm_and_takes_later_pulses(board):
    with opened(board.url + "&watchdog_ms=5000") as valves:
        valves.start(64, alive())
        valves.fire([*soon([2]), *soon([3], after_s=50)])
        until(board.timer.open_lanes)
        valves.cancel()
        valves.fire(soon([4], after_s=1))
        until(lambda: board.timer.open_lanes() == {4})
        assert (board.timer.pending, valves.trouble(), valves.facts()["fired"]) == (1, None, 1)


@pytest.mark.parametrize(("poll_ms", "is_too_slow"), [(4, False), (25, True)])
def test_coils_know_whether_their_pulses_were_read(poll_ms, is_too_slow):
    coils = Coils(2)
    for start_ns in range(0, SECOND, 30_000_000):  # 10 ms of air in two pieces
        coils.add([Pulse(1, start_ns, start_ns + 9_000_000), Pulse(1, start_ns + 9_000_000, start_ns + 10_000_000)], 0)
    words = [coils.read(now_ns)[0] for now_ns in range(0, 2 * SECOND, poll_ms * 1_000_000)]
    assert set(words) == {0, 2}
    assert bool(coils.often_unread) == bool(coils.unread) == is_too_slow


@pytest.mark.slow
def test_a_plc_that_never_comes_or_goes_is_an_alarm_but_a_monitor_is_not(monkeypatch):
    now_ns = [0]
    monkeypatch.setattr("edgehsi_drivers.modbus.clock_ns", lambda: now_ns[0])
    with opened("modbus://:0") as modbus:
        modbus.start(4, alive())
        url = modbus.facts()["url"]
        states = []
        for table, seconds in ((None, 0), (None, 6), ("3", 30), ("0", 1), (None, 2), ("3", 1), ("0", 0)):
            if table:
                mbpoll(url, table, 4)
            now_ns[0] += seconds * SECOND
            states.append((modbus.is_connected, modbus.trouble() and modbus.trouble().kind.code))
    quiet = (False, None)
    away = (False, "output-away")
    assert states == [quiet, away, quiet, (True, None), away, away, (True, None)]


def mbpoll(url, table, count, *written, first=0):
    if not shutil.which("mbpoll"):
        pytest.skip("mbpoll is not installed")
    how = ["-r", str(first + 1), *([] if written else ["-c", str(count)])]
    command = ["mbpoll", "-1", "-o", "10", "-p", url.rpartition(":")[2], "-t", table, *how, "127.0.0.1", *written]
    done = subprocess.run(command, capture_output=True, text=True, timeout=30)
    return None if done.returncode else [int(value) for value in re.findall(r"^\[\d+\]:\s+(\d+)", done.stdout, re.M)]


@pytest.mark.slow
def test_mbpoll_sees_the_coils_and_counters():
    with opened("modbus://:0") as modbus:
        modbus.start(70, vitals := alive())
        url = modbus.facts()["url"]
        assert url.startswith("modbus://127.0.0.1:")
        modbus.fire([*soon([0, 9, 17, 69], after_s=0), *soon([1], after_s=50), *soon([2], 1, after_s=-2)])
        assert mbpoll(url, "0", 70) == mbpoll(url, "1", 70) == [lane in (0, 9, 17, 69) for lane in range(70)]
        assert mbpoll(url, "0", 1, "1") is None
        vitals.objects = 65536 + 7
        vitals.late = 3
        first = mbpoll(url, "3", 14)
        assert [first[0], *first[2:]] == [1, 1, 70, 1, 7, 0, 0, 0, 0, 0, 3, 0, 0]
        vitals.alive_ns = clock_ns() - SECOND
        assert not any(mbpoll(url, "0", 70))
        assert mbpoll(url, "4", 3)[1:] != first[1:3]
        vitals.alive_ns = alive().alive_ns
        modbus.shut()
        assert not any(mbpoll(url, "0", 70))
        with opened(url) as second, pytest.raises(DeviceError, match="cannot listen"):
            second.start(1, vitals)

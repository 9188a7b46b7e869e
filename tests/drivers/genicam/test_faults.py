"""The driver, through harvesters, against our producer's faults."""

import gc
import logging
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing

import numpy as np
import psutil
import pytest

from edgehsi.core.errors import DeviceError
from edgehsi.core.line import Loss, clock_ns
from edgehsi_drivers.genicam import find_devices, open_source
from edgehsi_sim.camera.device import CameraFaults, FrameSchedule
from tests.drivers.camera_reading import TIMEOUT_S, Reader, blank_line, next_line, started, wait_until
from tests.drivers.rigs_camera import camera_rig


def test_lost_frames_and_a_stalled_reader_are_told_apart(tmp_path):
    faults = CameraFaults(lose=FrameSchedule(100, 5), frame_limit=250)
    with camera_rig(tmp_path, faults=faults) as rig, started(rig.address) as source:
        reader = Reader(source).read_to(120)
        wait_until(lambda: rig.camera.frame_counts.sent == 250)
        resumed_ns = clock_ns()
        reader.read_to(250)
    assert reader.lost == {Loss.MISSING: 5}
    assert set(range(250)) - set(reader.lines) == set(range(100, 105))
    reader.assert_in_place(rig.expected)
    # The queued lines keep their age, by which the run loop counts them as late.
    assert (reader.times_ns[240] - reader.times_ns[140]) / 1e6 == pytest.approx(200, rel=0.1)
    assert resumed_ns - reader.times_ns[140] > 100e6


def test_fifty_incomplete_frames_on_four_buffers(tmp_path):
    with camera_rig(tmp_path, faults=CameraFaults(incomplete=FrameSchedule(10, 50))) as rig:
        with started(rig.with_options(buffers=4, trigger="Software")) as source:
            reader = Reader(source).read_to(80)
        assert rig.camera.frame_counts.sent == 80
    assert reader.lost == {Loss.CORRUPT: 50}
    assert sorted(reader.lines) == [*range(10), *range(60, 80)]
    reader.assert_in_place(rig.expected)


@pytest.mark.parametrize(
    "quirks",
    [{}, {"ids_hide_underruns": True}, {"no_underrun_count": True}, {"no_timestamps": True, "no_waiting_count": True}],
    ids=["both", "count only", "ids only", "bare"],
)
@pytest.mark.parametrize("more", [0, 5])
def test_underruns_count_once_and_in_their_place(tmp_path, quirks, more):
    with camera_rig(tmp_path, faults=CameraFaults(**quirks)) as rig:
        with started(rig.with_options(buffers=8, trigger="Line1")) as source:
            reader = Reader(source, more)

            def send(count):
                total = rig.camera.frame_counts.sent + count
                rig.camera.pulse(count)
                wait_until(lambda: rig.camera.frame_counts.sent == total)

            send(3)
            reader.read_to(3)
            send(28)
            reader.read_to(11)
            for position in range(32, 50):
                send(1)
                reader.read_to(position)
        assert rig.camera.frame_counts.underruns == 20
    assert reader.lost == {Loss.MISSING: 20}
    reader.assert_in_place(rig.expected)


def test_the_counts_balance_under_all_faults_at_once(tmp_path):
    faults = CameraFaults(
        lose=FrameSchedule(7, 3, 50),
        incomplete=FrameSchedule(9, 4, 31),
        stall=FrameSchedule(40, 1, 170),
        stall_ms=30,
        short_ids=True,
        first_id=65_400,
        padding_bytes=3,
        frame_limit=600,
    )
    with camera_rig(tmp_path, rate_hz=2000, faults=faults) as rig:
        with started(rig.with_options(buffers=600)) as source:
            reader = Reader(source).read_to(600)
        counts = rig.camera.frame_counts
    assert reader.lost == {Loss.MISSING: counts.lost, Loss.CORRUPT: counts.incomplete}
    assert counts.sent == 600 == len(reader.lines) + reader.lost.total()
    assert (counts.lost, counts.incomplete > 50) == (36, True)
    reader.assert_in_place(rig.expected)


@pytest.mark.parametrize("restart_id", [1, 9, 30_000])
def test_neither_a_wrap_nor_a_restart_is_a_loss(tmp_path, restart_id, caplog):
    faults = CameraFaults(short_ids=True, first_id=65_530, restart=FrameSchedule(30), restart_id=restart_id)
    with camera_rig(tmp_path, faults=faults) as rig, started(rig.address) as source:
        reader = Reader(source).read_to(40)
    assert not reader.lost
    reader.assert_in_place(rig.expected)
    assert caplog.text.count("taken as a restart") == 1


def test_frames_held_up_on_their_way_come_old(tmp_path):
    with (
        camera_rig(tmp_path, faults=CameraFaults(stall=FrameSchedule(50), frame_limit=60)) as rig,
        started(rig.address) as source,
    ):
        reader = Reader(source).read_to(51)
        assert clock_ns() - reader.times_ns[50] > 150e6
        assert not reader.read_to(60).lost


def test_a_silent_camera_times_out(tmp_path):
    with camera_rig(tmp_path, faults=CameraFaults(frame_limit=0)) as rig, started(rig.address) as source:
        assert source.read(blank_line(source), 0) is None
        before = time.monotonic()
        assert source.read(blank_line(source), 0.6) is None
        assert time.monotonic() - before >= 0.59
        rig.camera.inject(CameraFaults())
        np.testing.assert_array_equal(next_line(source), rig.expected(0))


@pytest.mark.parametrize("no_waiting_count", [False, True])
def test_other_threads_run_while_it_waits(tmp_path, no_waiting_count):
    faults = CameraFaults(no_waiting_count=no_waiting_count)
    with camera_rig(tmp_path, faults=faults) as rig, started(rig.with_options(trigger="Line1")) as source:
        line = blank_line(source)
        reading = threading.Event()
        helper = threading.Thread(target=lambda: reading.wait() and rig.camera.pulse())
        helper.start()
        interval_s = sys.getswitchinterval()
        sys.setswitchinterval(2 * TIMEOUT_S)  # now the helper runs only if the read gives up the GIL
        try:
            reading.set()
            assert source.read(line, TIMEOUT_S) is not None
        finally:
            sys.setswitchinterval(interval_s)
            helper.join()


@pytest.mark.slow
def test_ctrl_c_interrupts_a_read(tmp_path):
    script = """
import sys, numpy
from edgehsi.core.source import Address
from edgehsi_drivers.genicam import open_source
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
source = open_source(Address("genicam", options={"cti": sys.argv[1]}))
source.start()
try:
    print(*[name for name in ("sklearn", "scipy.signal", "edgehsi_sim") if name in sys.modules], flush=True)
    source.read(numpy.empty((20, 48), "u2"), 60)
except KeyboardInterrupt:
    assert source.read(numpy.empty((20, 48), "u2"), 0.01) is None
    source.close()
    print("interrupted")
"""
    with camera_rig(tmp_path, faults=CameraFaults(frame_limit=0)) as rig:
        command = [sys.executable, "-c", script, rig.address.options["cti"]]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
            try:
                assert child.stdout.readline() == "\n"
                with pytest.raises(DeviceError, match="Close any other program"):
                    open_source(rig.address)
            finally:
                child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=TIMEOUT_S) == ("interrupted\n", "")
    assert child.returncode == 0


@pytest.mark.slow
def test_unplugging_and_coming_back_leaks_nothing(tmp_path):
    process = psutil.Process()
    held = []
    with camera_rig(tmp_path) as rig:
        for _ in range(3):
            with started(rig.address) as source:
                np.testing.assert_array_equal(next_line(source), rig.expected(0))
                rig.unplug()
                with pytest.raises(DeviceError, match=r"SIM0001.*no longer answers"):
                    Reader(source).read_to(10_000)
                with pytest.raises(DeviceError, match="no longer answers"):
                    source.set_shutter(True)
            source.close()
            assert find_devices(rig.address.options) == []
            with pytest.raises(DeviceError, match=r"camera\.cti found none"):
                open_source(rig.address)
            rig.replug()
            gc.collect()
            kept = sum(type(each).__name__ in ("NodeMap", "ImageAcquirer") for each in gc.get_objects())
            held.append((process.num_fds(), process.num_threads(), kept))
    assert np.less_equal(held[-1], held[0]).all(), held


def test_unplugging_before_the_start(tmp_path):
    with camera_rig(tmp_path) as rig:
        with closing(open_source(rig.address)) as source:
            rig.unplug()
            with pytest.raises(DeviceError, match="does not start"):
                source.start()
        rig.replug()
        with started(rig.address) as source:
            np.testing.assert_array_equal(next_line(source), rig.expected(0))


def test_a_second_open_and_a_search_leave_the_first_reader_alone(tmp_path):
    with camera_rig(tmp_path) as rig, started(rig.with_options(trigger="Software")) as source:
        with pytest.raises(DeviceError, match="in use"):
            open_source(rig.address)
        assert len(find_devices(rig.address.options)) == 1
        Reader(source).read_to(5).assert_in_place(rig.expected)


def test_a_closed_camera_refuses_politely(tmp_path):
    with camera_rig(tmp_path) as rig:
        with started(rig.address) as source:
            line = blank_line(source)
        for use in (source.start, lambda: source.read(line, 0), lambda: source.set_exposure(5)):
            with pytest.raises(DeviceError, match="closed"):
                use()


@pytest.mark.slow
def test_a_rate_that_the_camera_does_not_reach_is_reported(tmp_path, caplog):
    with camera_rig(tmp_path) as rig, started(rig.with_options(rate=500, exposure_us=10_000)) as source:
        with caplog.at_level(logging.WARNING):
            Reader(source).read_to(230)
        assert source.info.rate_hz == pytest.approx(100, rel=0.2)
    assert caplog.text.count("set to 500 lines/s but runs at about") == 1

"""Frames that wait in the producer's queue: taking them in batches, shedding them, and keeping their times."""

from itertools import pairwise

import pytest

from edgehsi.core.line import Loss, clock_ns
from edgehsi_drivers.camera import timing
from edgehsi_sim.camera.device import CameraFaults, FrameSchedule
from tests.drivers.camera_reading import Reader, started, wait_until
from tests.drivers.rigs_camera import camera_rig

FRAMES = 300
PERIOD_NS = 250_000


@pytest.fixture
def rig(tmp_path):
    with camera_rig(tmp_path, rate_hz=1e9 / PERIOD_NS, faults=CameraFaults(frame_limit=FRAMES)) as rig:
        yield rig


def wait_for_all(rig):
    wait_until(lambda: rig.camera.frame_counts.sent == FRAMES)


@pytest.mark.parametrize("options", [{}, {"crop_samples": "3:30", "flip_bands": "true"}], ids=["whole", "cropped"])
def test_batches_stop_at_every_fault_so_that_each_frame_is_in_its_place_or_counted(rig, options):
    faults = CameraFaults(
        lose=FrameSchedule(7, 3, 50),
        incomplete=FrameSchedule(20, 2, 31),
        short_ids=True,
        first_id=65_400,
        padding_bytes=3,
        frame_limit=FRAMES,
    )
    rig.camera.inject(faults)
    with started(rig.with_options(**options)) as source:
        wait_for_all(rig)
        reader = Reader(source, more=9).read_to(FRAMES - 2)
    lost = [number for number in range(FRAMES - 2) if 7 <= number % 50 < 10]
    incomplete = [number for number in range(FRAMES - 2) if 20 <= number % 31 < 22 and number not in lost]

    assert reader.lost == {Loss.MISSING: len(lost), Loss.CORRUPT: len(incomplete)}
    assert set(range(FRAMES - 2)) - set(reader.lines) == {*lost, *incomplete}
    assert reader.taken_waiting > 180
    reader.assert_in_place(lambda number: rig.expected(number)[::-1, 3:30] if options else rig.expected(number))


def test_a_change_of_pixel_format_in_a_backlog_is_followed(rig, caplog):
    rig.camera.inject(CameraFaults(frame_limit=10))
    with started(rig.address) as source:
        wait_until(lambda: rig.camera.frame_counts.sent == 10)
        rig.camera._registers.write(pixel_format=0x010C0006)  # Mono12Packed, whose frames are just as long
        rig.camera.inject(CameraFaults(frame_limit=FRAMES))
        wait_for_all(rig)
        reader = Reader(source, more=63).read_to(40)
    reader.assert_in_place(rig.expected)
    assert "sends Mono12Packed" in caplog.text


def test_late_frames_are_counted_without_being_unpacked_and_frames_missing_among_them_stay_missing(rig, monkeypatch):
    rig.camera.inject(CameraFaults(lose=FrameSchedule(50, 4), frame_limit=FRAMES))
    with started(rig.address) as source:
        reader = Reader(source).read_to(10)
        wait_for_all(rig)
        reader.read_to(20)
        source.shed(reader.times_ns[19] + 100 * PERIOD_NS)
        decoder = source._stream.decoder
        unpacked = []
        unpack = decoder._unpack
        monkeypatch.setattr(decoder, "_unpack", lambda *arguments: unpacked.append(1) or unpack(*arguments))
        reader.read_to(FRAMES)

    assert reader.lost[Loss.MISSING] == 4
    assert reader.lost[Loss.LATE] >= 95
    assert len(unpacked) == len(reader.lines) - 20 == FRAMES - 20 - reader.lost.total()
    assert all(time_ns >= reader.times_ns[19] + 100 * PERIOD_NS for time_ns in list(reader.times_ns.values())[20:])
    reader.assert_in_place(rig.expected)


@pytest.mark.parametrize("more", [0, 9])
def test_no_frame_of_a_backlog_is_dated_after_it_was_seen_waiting(rig, monkeypatch, more):
    monkeypatch.setattr(timing, "_MAX_DRIFT", 10.0)  # what a real drift would add up to in a long overload
    with started(rig.address) as source:
        wait_for_all(rig)
        reader = Reader(source, more).read_to(1)
        seen_ns = clock_ns()
        reader.read_to(FRAMES - 1)
    times_ns = list(reader.times_ns.values())
    assert times_ns[-1] <= seen_ns
    assert all(earlier <= later for earlier, later in pairwise(times_ns))


@pytest.mark.parametrize(
    ("options", "quirks", "queue_s"),
    [
        ({}, {}, 0.2),
        ({"buffers": 400}, {}, 0.1),
        ({}, {"no_timestamps": True}, 0),
        ({}, {"no_waiting_count": True}, 0),
        ({"trigger": "Software"}, {}, 0),
    ],
)
def test_frames_may_wait_only_where_they_keep_their_times(rig, options, quirks, queue_s):
    rig.camera.inject(CameraFaults(**quirks))
    with started(rig.with_options(**options)) as source:
        assert source.queue_s == 0
        wait_until(lambda: rig.camera.frame_counts.sent > 3 or "trigger" in options)
        Reader(source).read_to(3)
        assert source.queue_s == pytest.approx(queue_s)

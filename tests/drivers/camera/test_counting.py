"""Losses and times, on sequences that would take a producer too long to play."""

import pytest

from edgehsi_drivers.camera.counting import FrameLossCounter
from edgehsi_drivers.camera.timing import FrameClock

MS = 1_000_000


def missing(ids, underruns=None, apart_s=0.001):
    counter = FrameLossCounter("camera", buffers=4, rate_hz=1000)
    found = []
    for index, frame_id in enumerate(ids):
        counter.note_underruns(underruns[index] if underruns else 0)
        found.append(counter.valid(frame_id, apart_s, 1 + index * apart_s))
    return found


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        ([65534, 65535, 1, 2], 0),
        ([65534, 65535, 0, 1], 0),
        ([65535, 65536, 65537], 0),
        ([65533, 3], 4),
        ([2**32 - 2, 2**32 - 1, 0], 0),
        ([500, 501, 1], 0),
        ([500, 501, 40_000], 0),
        ([60_000, 7], 0),
        ([0, 0, 0], 0),
        ([None, None], 0),
        ([99, 105], 5),
    ],
)
def test_ids(ids, expected):
    assert sum(missing(ids)) == expected


def test_a_long_jump_is_a_loss_if_the_time_allows_it():
    assert missing([500, 40_000], apart_s=40) == [0, 39_499]


def test_a_triggered_camera_can_lose_a_burst_after_an_idle_hour():
    counter = FrameLossCounter("camera", buffers=4, rate_hz=None)
    assert [counter.valid(frame_id, 0.1, 3600) for frame_id in (1, 102)] == [0, 100]


@pytest.mark.parametrize("gap_at", range(2, 9))
def test_underruns_count_once_wherever_the_ids_show_them(gap_at):
    ids = [index + 7 * (index >= gap_at) for index in range(14)]
    assert sum(missing(ids, [0] + [7] * 13)) == 7


def test_underruns_lie_behind_the_full_buffers():
    assert missing(range(7), [0] + [7] * 6) == [0, 0, 0, 0, 0, 7, 0]


def test_a_later_gap_is_not_taken_for_an_old_underrun():
    assert sum(missing([*range(12), 15], [0] + [7] * 12)) == 10


@pytest.mark.parametrize("drift", [-1e-4, 1e-4])
def test_drift_does_not_add_up_over_an_hour(drift):
    clock = FrameClock()
    for second in range(1, 3600):
        now_ns = second * 1000 * MS
        assert 0 <= now_ns - clock.place(round(now_ns * (1 + drift)), now_ns, None) < MS


@pytest.mark.parametrize("step_ms", [-60_000, 60_000])
def test_a_step_of_the_cameras_clock_does_not_age_frames(step_ms):
    clock = FrameClock()
    for frame in range(20):
        stamp_ms = 100_000 + frame + step_ms * (frame >= 10)
        assert frame * MS - clock.place(stamp_ms * MS, frame * MS, None) == 0


def test_a_clock_that_ticks_too_slowly_is_given_up():
    clock = FrameClock()
    ages = [n * 10 * MS - clock.place(n * MS, n * 10 * MS, (n * 10 - 1) * MS) for n in range(1, 50)]
    assert set(ages[4:]) == {0}

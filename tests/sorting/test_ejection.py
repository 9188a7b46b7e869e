import time
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgehsi import InputError
from tests.sorting.rig import CLASSES, PET, SAMPLES, Rig, belt_with

FLAKE = (10, 14, 5, 9)
ON_TIME = [(1, 109.5, 114.5), (2, 109.5, 114.5)]
ENCODER = {"encoder_mm_per_line": 3}


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, ON_TIME),
        (ENCODER, ON_TIME),
        ({"valve_delay_ms": 4, "margin_ms": 1}, [(1, 104.5, 111.5), (2, 104.5, 111.5)]),
        ({"min_pulse_ms": 8}, [(1, 109.5, 117.5), (2, 109.5, 117.5)]),
        ({"samples": (7, 0)}, [(0, 109.5, 114.5), (1, 109.5, 114.5)]),
        ({"classes": ["PET"]}, []),
    ],
)
def test_a_flake_is_met_at_its_place_and_time(settings, expected):
    assert Rig(**settings).feed(belt_with(FLAKE)).openings == expected


def test_overlapping_pulses_merge_into_one():
    assert Rig().feed(belt_with((10, 20, 0, 0), (13, 15, 2, 3))).sent == [(0, 109_500_000, 120_500_000)]
    assert Rig().feed(belt_with((10, 15, 0, 0), (13, 20, 2, 3))).openings == [(0, 109.5, 120.5)]
    assert Rig(min_rest_ms=3).feed(belt_with((10, 15, 0, 0), (18, 25, 0, 0))).openings == [(0, 109.5, 125.5)]


@pytest.mark.parametrize("settings", [{}, ENCODER])
def test_lost_lines_move_nothing(settings):
    assert Rig(**settings).feed(belt_with(FLAKE), lost={2, 3, 4, 5, 6, 12, 40, 41}).openings == ON_TIME
    assert Rig(**settings).feed(belt_with(FLAKE), lost={10, 14}).openings == [(1, 110, 114), (2, 110, 114)]


@pytest.mark.parametrize("settings", [{}, ENCODER])
def test_an_object_longer_than_the_distance_is_hit_all_along_and_stays_one(settings):
    rig = Rig(**settings).feed(belt_with((10, 409, 0, 3), lines=600))
    assert rig.openings == [(0, 109.5, 509.5)]
    assert (rig.vitals.objects, rig.vitals.late) == (1, 0)


def test_a_valve_rests_after_its_longest_pulse():
    rig = Rig(max_pulse_ms=40, min_rest_ms=5).feed(belt_with((10, 109, 0, 3)))
    assert rig.openings == [(0, 109.5, 149.5), (0, 154.5, 194.5), (0, 199.5, 209.5)]


def test_a_late_pulse_is_counted_and_not_fired():
    rig = Rig().feed(belt_with(FLAKE), latency_ms=96)
    assert (rig.sent, rig.vitals.late) == ([], 2)
    assert "late" in rig.sorter.alarms()[0]
    rig.now_ms += 59_000
    assert rig.sorter.alarms()
    rig.now_ms += 2000
    assert not rig.sorter.alarms()


@pytest.mark.parametrize("settings", [{}, {"blind": "reject"}, ENCODER])
def test_a_pause_fires_nothing_and_is_an_alarm_until_it_ends(settings):
    rig = Rig(**settings)
    image = belt_with((20, 24, 0, 3), (220, 224, 4, 7), (420, 424, 8, 11), lines=600)
    rig.feed(image[:110])
    assert rig.sorter.ejection.pause() == pytest.approx(0.0145)
    rig.feed(image[110:400], first=110, lost=range(300, 350))
    assert "paused" in rig.sorter.alarms()[0]
    rig.sorter.ejection.resume()
    rig.feed(image[400:], first=400)
    assert ([lane for lane, _, _ in rig.openings], rig.sorter.alarms()) == ([0, 2], [])
    assert (rig.vitals.ejected, rig.vitals.missed) == (1, 0)  # the first flake's air was called off


def test_an_encoder_follows_a_belt_that_slows_down_or_stops():
    slowed = Rig(**ENCODER).feed(belt_with(FLAKE), seen_ms=lambda number: max(number, 2 * number - 30))
    assert slowed.openings == [(1, 189, 199), (2, 189, 199)]
    stopped = Rig(**ENCODER, blind="reject").feed(belt_with(FLAKE)[:50]).wait(1000)
    assert not stopped.sent
    stopped.feed(belt_with(), first=50, seen_ms=lambda number: number + 1000)
    assert stopped.openings == [(1, 1109.5, 1114.5), (2, 1109.5, 1114.5)]


def test_a_step_of_the_wall_clock_moves_no_valve(monkeypatch):
    rig = Rig()
    monkeypatch.setattr(time, "time_ns", lambda: -3600 * 10**9 * (rig.now_ms > 12))
    monkeypatch.setattr(time, "time", lambda: time.time_ns() / 1e9)
    assert rig.feed(belt_with(FLAKE), wall_ns=lambda number: time.time_ns()).openings == ON_TIME


@pytest.mark.parametrize("blind", ["pass", "reject"])
class TestBlind:
    def check(self, rig, blind, first, last):
        assert rig.openings == [(lane, first + 99.5, last + 100.5) for lane in range(4 * (blind == "reject"))]
        assert (rig.vitals.blind_lines, rig.vitals.late, rig.vitals.blind) == (last - first + 1, 0, False)

    def test_lost_lines(self, blind):
        self.check(Rig(blind=blind).feed(belt_with(), lost={5, *range(20, 30)}), blind, 20, 29)

    def test_while_references_are_taken(self, blind):
        rig = Rig(blind=blind).feed(belt_with(lines=20))
        rig.sorter.begin(rig.setup(classes=None))
        rig.feed(np.zeros((300, SAMPLES)), first=20)
        assert rig.vitals.blind
        rig.sorter.begin(rig.setup())
        self.check(rig.feed(belt_with(), first=320), blind, 20, 319)

    def test_a_vanished_source(self, blind):
        rig = Rig(blind=blind).feed(belt_with(lines=20)).wait(320)
        assert rig.vitals.blind
        self.check(rig.feed(belt_with(lines=400), first=20, lost=range(20, 330)), blind, 20, 329)


def test_what_was_seen_before_the_source_vanished_is_still_ejected():
    assert Rig().feed(belt_with(FLAKE)[:15]).wait(200).openings == ON_TIME


def test_a_swap_is_followed_or_refused():
    rig = Rig().feed(belt_with(FLAKE)[:15])
    with pytest.raises(InputError, match=r"eject\.classes names 'PVC'"):
        rig.sorter.check(rig.setup(CLASSES[:2]))
    with pytest.raises(InputError, match="every pulse would be late"):
        rig.sorter.check(rig.setup(delay_lines=99))
    renumbered = (CLASSES[0], type(CLASSES[0])(PET, "PVC", (0, 0, 0)))
    rig.sorter.check(rig.setup(renumbered))
    rig.sorter.begin(rig.setup(renumbered))
    rig.feed(np.minimum(belt_with((10, 14, 0, 1)), PET), first=15)
    assert rig.openings == [(0, 124.5, 129.5), *ON_TIME]
    rig.sorter.end({}, keep=False)
    assert rig.is_shut


boxes = st.tuples(st.integers(0, 150), st.integers(3, 90), st.integers(0, 15), st.integers(0, 3))


@pytest.mark.slow
@given(st.lists(boxes, max_size=12), st.sampled_from([{}, ENCODER]), st.sampled_from([7, 500]))
def test_pulses_cover_the_targets_within_their_limits(boxes, settings, longest):
    image = belt_with(*((top, top + long, left, left + wide) for top, long, left, wide in boxes), lines=400)
    rig = Rig(**settings, min_pulse_ms=5, min_rest_ms=3, max_pulse_ms=longest).feed(image)
    assert rig.vitals.late == 0
    assert all(5 <= off - on <= longest for _, on, off in rig.openings)
    assert all(one[0] != two[0] or two[1] - one[2] >= 3 for one, two in pairwise(rig.openings))
    for line, sample in np.argwhere(image > PET) if longest == 500 else ():
        assert any(lane == sample // 4 and on < line + 100 < off for lane, on, off in rig.openings)

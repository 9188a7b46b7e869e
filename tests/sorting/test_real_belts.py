"""Ramps, changes of speed, touching flakes and standing belts, and the count of what really got air."""

import numpy as np
import pytest

from edgehsi import InputError
from edgehsi.sorting.objects import ObjectSettings
from edgehsi_sim.drive import Drive
from tests.sorting.rig import PET, Rig, belt_with

ENCODER = {"encoder_mm_per_line": 3}


def feed_in_time(rig, image, times_ms, stamps_ms=None):
    """Feed each line at its time, and let the sorter idle in between as the run loop does."""
    for number, row in enumerate(image):
        rig.wait(times_ms[number] - 9)
        stamp_ms = times_ms[number] if stamps_ms is None else stamps_ms[number]
        rig.feed([row], number, latency_ms=times_ms[number] + 1 - stamp_ms, seen_ms=lambda _, at=stamp_ms: at)
    return rig


def has_air(rig, times_ms):
    on, off = np.array(rig.openings)[:, 1:].T
    return ((np.asarray(times_ms)[..., None] >= on) & (np.asarray(times_ms)[..., None] <= off)).any(axis=-1)


@pytest.mark.parametrize("ramp_s", [0.5, 2])
@pytest.mark.parametrize("jitter_ms", [0, 0.5])
def test_pulses_follow_an_encoder_through_a_stop_and_no_valve_is_open_while_it_stands(ramp_s, jitter_ms):
    drive = Drive(run_s=0.3133, ramp_s=ramp_s)
    (stop,) = np.array(drive.stops_at(0.4 + ramp_s)) * 1000
    lines = np.arange(int(stop) + 150)
    times_ms = drive.seconds_at(lines / 1000) * 1000
    fronts = np.arange(int(stop) - 200, int(stop), 9)
    image = belt_with(*((front, front + 3, 0, 3) for front in fronts), lines=len(lines))
    stamps_ms = times_ms + np.random.default_rng(0).normal(0, jitter_ms, len(lines))
    rig = feed_in_time(Rig(**ENCODER), image, times_ms, stamps_ms)

    assert has_air(rig, times_ms[fronts[:, None] + 100 + np.arange(4)]).mean(axis=1).min() >= 0.5
    assert not has_air(rig, times_ms[fronts + 106]).any()
    stopped_ms = 1000 * (drive.run_s + ramp_s)
    assert not has_air(rig, np.arange(stopped_ms + 100, stopped_ms + 1000)).any()
    assert (rig.vitals.ejected, rig.vitals.late, rig.sorter.alarms()) == (len(fronts), 0, [])


def test_a_belt_that_halts_with_a_flake_at_the_nozzles_gets_air_again_only_when_it_moves():
    times_ms = np.arange(400) + 5000 * (np.arange(400) >= 150)
    rig = feed_in_time(Rig(**ENCODER), belt_with((10, 209, 0, 3), lines=400), times_ms)
    (_, first_on, first_off), (_, second_on, second_off) = rig.openings
    assert (first_on, second_off) == (109.5, 5309.5)
    assert first_off < 220
    assert 5150 < second_on < 5155


def test_a_change_of_speed_applies_to_what_is_already_on_its_way():
    rig = Rig()
    rig.sorter.ejection.set_speed(3)
    image = belt_with((10, 14, 0, 3), lines=400)
    rig.feed(image[:50])
    rig.sorter.ejection.set_speed(1.5)  # at 50 ms, with 59.5 of its 100 ms still to go
    assert rig.feed(image[50:], first=50).openings == [(0, 169, 179)]
    assert rig.sorter.facts()["eject"]["speed_m_s"] == 1.5


@pytest.mark.parametrize("blind", ["pass", "reject"])
def test_at_a_speed_of_0_no_valve_opens_and_flakes_wait(blind):
    rig = Rig(blind=blind)
    rig.sorter.ejection.set_speed(3)
    rig.feed(belt_with((10, 14, 0, 3), lines=50))
    rig.sorter.ejection.set_speed(0)
    rig.feed(belt_with((0, 999, 8, 11), lines=1000), first=50, lost=range(500, 600))
    assert not rig.sent
    rig.sorter.ejection.set_speed(3)
    assert rig.feed(belt_with(), first=1050).openings == [(0, 1109.5, 1114.5)]


def test_a_speed_is_refused_if_the_nozzles_cannot_be_met_or_an_encoder_tells_it():
    with pytest.raises(InputError, match="every pulse would be late"):
        Rig().sorter.ejection.set_speed(300)
    with pytest.raises(InputError, match="encoder"):
        Rig(**ENCODER).sorter.ejection.set_speed(1)


def test_a_flake_that_stands_in_view_gets_air_for_a_while_and_then_an_alarm():
    rig = Rig(max_blow_s=1, max_pulse_ms=5000)
    rig.feed(belt_with((0, 2999, 0, 3), (2500, 2504, 8, 11), lines=3000))
    assert [(lane, round(off - on, -2)) for lane, on, off in rig.openings] == [(0, 1000), (2, 0)]
    assert [alarm.kind.code for alarm in rig.sorter.alarms()] == ["valve-duty"]
    rig.feed(belt_with((50, 54, 0, 3)), first=3000)
    assert (rig.openings[1], rig.sorter.alarms()) == ((0, 3149.5, 3154.5), [])


@pytest.mark.parametrize(("length", "codes"), [(50, []), (170, ["valve-duty"])])
def test_a_valve_that_is_open_most_of_the_time_is_an_alarm(length, codes):
    rig = Rig()
    for first in range(0, 10_400, 200):
        rig.sorter.alarms()
        rig.feed(belt_with((0, length - 1, 0, 3)), first)
    assert [alarm.kind.code for alarm in rig.sorter.alarms()] == codes


@pytest.mark.parametrize(("split", "expected"), [(False, []), (True, [(2, 109.5, 114.5)])])
def test_flakes_that_touch_get_their_own_decisions_if_objects_are_split(split, expected):
    image = belt_with((10, 14, 8, 11))
    image[8:18, 2:8] = PET
    assert Rig(ObjectSettings(split=split)).feed(image).openings == expected


@pytest.mark.parametrize(
    ("settings", "latency_ms", "lines", "counts"),
    [
        ({}, 1, 200, (2, 0)),
        ({}, 1, 100, (0, 0)),  # their air has not begun yet
        ({}, 96, 200, (0, 2)),
        ({"samples": (0, 7)}, 1, 200, (1, 1)),
        ({"lanes": 1}, 1, 200, (2, 0)),  # one pulse serves both
    ],
)
def test_only_objects_that_got_air_count_as_ejected(settings, latency_ms, lines, counts):
    rig = Rig(**settings).feed(belt_with((10, 14, 0, 3), (11, 14, 12, 15), lines=lines), latency_ms=latency_ms)
    assert (rig.vitals.ejected, rig.vitals.missed) == counts


def test_a_long_object_is_counted_once_and_none_is_while_the_output_is_away():
    rig = Rig().feed(belt_with((10, 329, 0, 3), lines=500))
    rig.is_connected = False
    rig.feed(belt_with((10, 14, 0, 3)), first=500)
    assert (rig.vitals.ejected, rig.vitals.missed) == (1, 1)

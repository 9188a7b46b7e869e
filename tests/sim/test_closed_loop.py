from functools import cache

import pytest

from edgehsi.formats.opening import open_data
from edgehsi_sim.belt_training import split_table, train_on_belt
from edgehsi_sim.closed_loop import Trial, sort
from edgehsi_sim.conditions import Conditions
from edgehsi_sim.conveyor import Conveyor
from edgehsi_sim.scoring import Machine
from edgehsi_sim.sensor import Sensor

MACHINE = Machine(samples=640)
SENSOR = Sensor(40, 640)


def belt(seed):
    return Conveyor(640, 40, seed, flakes_per_line=0.52, radius=(4, 10), line_pitch=2)


@cache
def model():
    return train_on_belt(belt(1), SENSOR)


@pytest.mark.slow
@pytest.mark.parametrize("lost_share", [0, 0.01])
def test_500_flakes_a_second_are_hit_on_time(lost_share):
    result = sort(belt(2), SENSOR, model(), MACHINE, ["PVC", "PS"], 1500, lost_share)
    assert result["flakes"] > 650
    assert bool(result["lost_lines"]) == bool(lost_share)
    assert result["hit_within_1_ms"] >= 0.99
    assert result["purity"] >= 0.98
    assert result["eject"]["late"] == 0


@pytest.mark.slow
def test_the_score_sees_a_wrong_station_and_repeats():
    def told(**settings):
        return sort(belt(2), SENSOR, model(), MACHINE, ["PVC"], 300, told=settings)

    assert told(valve_delay_ms=0)["hit_within_1_ms"] < 0.05
    assert told(distance_mm=350)["recovery"] < 0.2
    assert told(samples=(639, 0))["recovery"] < 0.2
    assert told(margin_ms=40)["purity"] < 0.9
    assert told() == told()


def test_a_table_is_split_into_runs_with_a_guard(data):
    table = open_data(data / "polymers" / "polymers.csv")
    _, seen, unseen = split_table(table)
    assert (len(seen["PVC"]), len(unseen["PVC"]), table.names.count("PVC")) == (33, 33, 70)
    assert not {row.tobytes() for row in seen["PVC"]} & {row.tobytes() for row in unseen["PVC"]}
    assert 0.5 < max(each.max() for each in seen.values()) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize(("strip", "alarms"), [(0, {"light-level"}), (6, set())])
def test_a_failing_lamp_is_an_alarm_unless_a_white_strip_keeps_the_sort(strip, alarms):
    slow = Machine(samples=640, rate_hz=200, speed_m_s=0.6)
    dimmed = Conveyor(640, 40, 2, flakes_per_line=0.52, radius=(4, 10), line_pitch=2, strip=strip)
    result = sort(dimmed, SENSOR, model(), slow, ["PVC"], 1600, trial=Trial(Conditions(lamp=0.5), from_line=400))
    assert result["alarms"].keys() == alarms
    assert all(0 < seconds < 10 for seconds in result["alarms"].values())
    assert alarms or result["recovery"] > 0.95

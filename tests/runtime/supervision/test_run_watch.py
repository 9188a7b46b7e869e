import time
from types import SimpleNamespace

import pytest

from edgehsi.core.line import Gap, Loss
from edgehsi.runtime.station import SupervisionSettings
from edgehsi.runtime.supervision.run_watch import RunWatch


def alarmed_seconds(lost_in, cause=Loss.MISSING):
    """Run 100 lines a second for 40 s, and list the seconds at whose end there is an alarm."""
    now = SimpleNamespace(s=0)
    watch = RunWatch(SupervisionSettings(), lambda: 100 * now.s, lambda: now.s * 10**9)
    alarmed = []
    for now.s in range(40):
        watch.gap(0, Gap(lost_in(now.s), cause))
        if watch.alarms():
            alarmed.append(now.s)
    return alarmed


def test_lost_lines_are_an_alarm_while_they_are_many():
    assert alarmed_seconds(lambda second: 80 * (10 <= second < 20)) == list(range(10, 29))
    assert alarmed_seconds(lambda second: 3) == []
    assert alarmed_seconds(lambda second: 100 * (second == 0)) == []  # a sender's backlog at the start
    assert alarmed_seconds(lambda second: 80, Loss.DISCONNECTED) == []


@pytest.mark.parametrize(
    ("white_h", "dark_h", "codes"),
    [(1, 1, []), (30, 30, ["white-old"]), (30, 1, ["white-old"]), (1, 30, ["dark-old"]), (None, None, [])],
)
def test_each_reference_has_its_own_age(white_h, dark_h, codes):
    now_ns = time.time_ns()
    white_ns, dark_ns = (hours and now_ns - hours * 3600 * 10**9 for hours in (white_h, dark_h))
    watch = RunWatch(SupervisionSettings(), lambda: 0)
    watch.begin(SimpleNamespace(references=SimpleNamespace(taken_ns=white_ns, dark_taken_ns=dark_ns)))
    assert [alarm.kind.code for alarm in watch.alarms()] == codes

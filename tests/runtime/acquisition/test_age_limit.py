"""When waiting lines are shed."""

from edgehsi.runtime.acquisition.age_limit import AgeLimit

MS = 1_000_000


def test_the_limit_follows_the_greatest_age_in_steps_of_a_millisecond():
    limit = AgeLimit(100 * MS)
    times_ms = [1000, 1000.4, 1000.9, 1001.2, 1005]
    assert [limit.late_before_ns(round(now * MS), 0) / MS for now in times_ms] == [900, 900, 900, 901.2, 905]


def test_a_short_age_has_short_steps():
    limit = AgeLimit(2 * MS)
    assert [limit.late_before_ns(round(now * MS), 0) / MS for now in (10, 10.05, 10.1)] == [8, 8, 8.1]


def test_a_gap_that_the_sorter_can_bridge_is_not_lengthened():
    limit = AgeLimit(100 * MS)
    assert {limit.late_before_ns(1000 * MS, late) for late in range(4)} == {900 * MS}


def test_a_longer_gap_makes_room_and_more_so_while_the_overload_lasts():
    limit = AgeLimit(100 * MS)
    assert limit.late_before_ns(1000 * MS, 4) == 910 * MS
    assert limit.late_before_ns(1002 * MS, 50) == 910 * MS  # the same gap
    assert limit.late_before_ns(1005 * MS, 0) == 910 * MS
    assert limit.late_before_ns(1030 * MS, 4) == 980 * MS
    assert limit.late_before_ns(2000 * MS, 4) == 1910 * MS

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgehsi.core.bands import Bands
from edgehsi.core.line import Gap, Line, Loss, Stamp, clock_ns
from edgehsi.core.source import SourceInfo
from edgehsi.runtime.acquisition.ring import Ring

HOUR_NS = 3600 * 10**9


@given(st.lists(st.sampled_from(["fresh", "fresh", "stale", "lose", "take"]), max_size=80), st.integers(1, 5))
def test_every_line_comes_out_intact_and_in_place_or_is_counted(actions, max_lines):
    ring = Ring(SourceInfo("test", 2, Bands(1), np.dtype(np.uint16)), HOUR_NS, slots=4)
    sent = 0
    position = 0
    stale = set()
    lost = Counter()
    held = []

    def take():
        nonlocal position, held
        assert all((line.data == line.stamp.number).all() for line in held)
        gaps, held = ring.take(0, max_lines)
        assert len(held) <= max_lines
        for gap in gaps:
            lost[gap.cause] += gap.count
            position += gap.count
        for line in held:
            assert line.stamp.number == position
            assert position not in stale
            position += 1

    for action in actions:
        if action == "take":
            take()
        elif action == "lose":
            ring.lose(Gap(3, Loss.CORRUPT))
            sent += 3
        else:
            slot = ring.claim()
            slot[...] = sent
            stale |= {sent} if action == "stale" else set()
            ring.put(Line(slot, Stamp.at(sent, clock_ns() - 2 * HOUR_NS * (action == "stale"))))
            sent += 1
    ring.close()
    with pytest.raises(EOFError):  # noqa: PT012
        for _ in range(len(actions) + 2):
            take()
    assert (position, lost[Loss.CORRUPT], lost[Loss.LATE]) == (sent, 3 * actions.count("lose"), len(stale))

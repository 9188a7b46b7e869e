"""Checking a station's bus messages against the labels that every line should have."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from edgehsi.core.line import Loss


class Audit:
    """Counts the lines and gaps that a station publishes, and those that are not as they should be.

    `expected` holds, for each recipe, the labels of each line of the camera's loop as bytes. The first recipe is
    assumed until a `meta` message names one.
    """

    def __init__(self, expected: Mapping[str, list[bytes]]) -> None:
        self.lines = 0
        self.wrong_lines = 0
        self.breaks = 0
        """How often a line or gap did not begin where the previous one ended."""
        self.dropped: Counter[str] = Counter()
        """The lines that were reported as lost, by cause."""
        self.end: Mapping[str, Any] | None = None
        """The station's `end` message, once it has come."""
        self._expected = expected
        self._loop_labels = next(iter(expected.values()))
        self._next_line = 0
        self._loop_start: int | None = 0  # the number of a line at which the loop began, or None while unknown

    def hear(self, topic: str, fields: Mapping[str, Any]) -> None:
        """Check and count one message from the bus."""
        if topic == "meta":
            self._loop_labels = self._expected[fields["recipe"]]
        elif topic == "end":
            self.end = fields
        elif topic == "gap":
            self._advance(fields["line"], fields["count"])
            self.dropped[fields["cause"]] += fields["count"]
            if fields["cause"] == Loss.DISCONNECTED:
                self._loop_start = None
        elif topic == "line":
            self._advance(fields["line"], 1)
            self.lines += 1
            self._check(fields["line"], fields["labels"])

    def _advance(self, first: int, count: int) -> None:
        if first != self._next_line:
            self.breaks += 1
        self._next_line = first + count

    def _check(self, number: int, labels: bytes) -> None:
        """Count the line as wrong unless its labels are those of its place in the loop."""
        loop = self._loop_labels
        if self._loop_start is not None:
            if labels != loop[(number - self._loop_start) % len(loop)]:
                self.wrong_lines += 1
            return

        # The camera starts its loop anew when it comes back, so the place is found from a line that is unique.
        matches = loop.count(labels)
        if matches == 1:
            self._loop_start = number - loop.index(labels)
        elif matches == 0:
            self.wrong_lines += 1

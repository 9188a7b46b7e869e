"""The soak's own subscriber, which knows what every line should be."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from edgehsi.core.line import Loss


class Audit:
    """`expected` holds, for each recipe, the labels of each line of the camera's loop as bytes."""

    def __init__(self, expected: Mapping[str, list[bytes]]) -> None:
        self.lines = self.wrong_lines = self.breaks = 0
        self.dropped: Counter[str] = Counter()
        self.end: Mapping[str, Any] | None = None
        self._expected = expected
        self._current = next(iter(expected.values()))
        self._next = 0
        self._loop_start: int | None = 0

    def hear(self, topic: str, fields: Mapping[str, Any]) -> None:
        if topic == "meta":
            self._current = self._expected[fields["recipe"]]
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
        self.breaks += first != self._next
        self._next = first + count

    def _check(self, number: int, labels: bytes) -> None:
        """The camera starts its loop anew when it comes back, so the place is then found from a line that is unique."""
        if self._loop_start is not None:
            self.wrong_lines += labels != self._current[(number - self._loop_start) % len(self._current)]
        elif (matches := self._current.count(labels)) == 1:
            self._loop_start = number - self._current.index(labels)
        else:
            self.wrong_lines += not matches

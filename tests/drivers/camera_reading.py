"""Reading a camera in tests."""

import time
from collections import Counter
from contextlib import closing, contextmanager

import numpy as np

from edgehsi.core.line import Gap, Loss
from edgehsi.runtime.drivers import SOURCES, open_device

TIMEOUT_S = 20


@contextmanager
def started(address):
    with closing(open_device(SOURCES, address)) as source:
        source.start()
        yield source


def blank_line(source):
    return np.empty((source.info.bands.count, source.info.samples), source.info.dtype)


def next_line(source):
    line = blank_line(source)
    result = source.read(line, TIMEOUT_S)
    assert result is not None
    assert not isinstance(result, Gap)
    return line


def wait_until(condition):
    """The producer's thread has no event to wait on."""
    deadline = time.monotonic() + TIMEOUT_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


class Reader:
    """Numbers lines as the run loop does. After each line it asks for up to `more` that are waiting."""

    def __init__(self, source, more=0):
        self.more = more
        self.taken_waiting = 0
        self.source = source
        self.position = 0
        self.lines = {}
        self.times_ns = {}
        self.lost = Counter()

    def read_to(self, position):
        while self.position < position:
            line = blank_line(self.source)
            result = self.source.read(line, TIMEOUT_S)
            assert result is not None
            count, cause = (result.count, result.cause) if isinstance(result, Gap) else (result.missing_before, None)
            self.lost += Counter({cause or Loss.MISSING: count})
            self.position += count
            if cause is None:
                self._add(line, result.clock_ns)
                self._read_waiting(min(self.more, position - self.position))
        return self

    def _read_waiting(self, count):
        lines = np.empty((max(count, 0), *blank_line(self.source).shape), np.uint16)
        for line, time_ns in zip(lines, self.source.read_waiting(lines), strict=False):
            self._add(line, time_ns)
            self.taken_waiting += 1

    def _add(self, line, time_ns):
        self.lines[self.position] = line
        self.times_ns[self.position] = time_ns
        self.position += 1

    def assert_in_place(self, expected):
        assert self.lines
        for number, line in self.lines.items():
            np.testing.assert_array_equal(line, expected(number), err_msg=f"line {number}")

"""The demo's second process, which listens to the bus and also plays the valve board.

    python -m edgehsi_sim.demo.subscriber ENDPOINT LABELS.npy RATE_HZ LINES SAMPLES

When the run ends, it saves the labels of the first LINES lines (0 where a line never came) and prints one JSON object:
how many `lines` it received, their `latency_ms`, the `pulses` that the valves fired, and the valves' last time,
`end_ns`. The valves' times count from when line 0 was acquired.
"""

import json
import signal
import sys
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import numpy as np

from edgehsi.core.clocks import clock_ns, unix_ns
from edgehsi.runtime.supervision.counters import LatencyHistogram
from edgehsi.sinks.ejector import Pulse
from edgehsi.transport.subscriber import Subscriber, result_of
from edgehsi_sim.firmware.valves import ValveTimer

_WATCHDOG_MS = 30_000
_RECEIVE_TIMEOUT_S = 30
_NS_PER_S = 1_000_000_000


class _Recorder:
    """Keeps the labels and latencies of the bus's `line` messages, and fires the pulses of its `eject` messages."""

    def __init__(self, rate_hz: int, lines: int, samples: int) -> None:
        self.labels = np.zeros((lines, samples), np.uint16)
        self._rate_hz = rate_hz
        self._latency = LatencyHistogram()
        self._received_lines = 0
        self._zero_ns: int | None = None  # the wall-clock time of line 0, once a line has come
        self._now_ns = 0
        # Only the first pass through the file is scored. Its last line reaches the jets within a further second.
        self._scored_until_ns = lines * 1e9 / rate_hz + 1e9
        self._valves = ValveTimer(samples)  # more lanes than the demo's machine has
        self._valves.arm(_WATCHDOG_MS)

    def on_line(self, fields: Mapping[str, Any]) -> None:
        self._latency.add(unix_ns(clock_ns()) - fields["t_ns"])
        self._received_lines += 1
        number = fields["line"]
        if not self._zero_ns:
            self._zero_ns = fields["t_ns"] - number * _NS_PER_S // self._rate_hz
        self._valves.beat()
        if number < len(self.labels):
            self.labels[number] = result_of(fields).labels

    def on_eject(self, fields: Mapping[str, Any]) -> None:
        if not self._zero_ns:
            return
        self._now_ns = unix_ns(clock_ns()) - self._zero_ns
        self._valves.advance(self._now_ns)
        for pulse in fields["pulses"]:
            on_ns = fields["t_ns"] - self._zero_ns + pulse["in_ns"]
            if on_ns < self._scored_until_ns:
                self._valves.accept([Pulse(pulse["lane"], on_ns, on_ns + pulse["for_ns"])])

    def finish(self) -> dict[str, Any]:
        """Shut the valves, and return the summary to print."""
        self._valves.shut()
        return {
            "lines": self._received_lines,
            "latency_ms": self._latency.summary_ms(),
            "pulses": list(self._valves.history),
            "end_ns": self._now_ns,
        }


def main(endpoint: str, path: str, rate_hz: str, lines: str, samples: str) -> None:
    """Listen until the run ends or falls silent, then save the labels and print the summary."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C ends the run, which then tells us
    recorder = _Recorder(int(rate_hz), int(lines), int(samples))

    with closing(Subscriber(endpoint)) as subscriber:
        while message := subscriber.receive(timeout_s=_RECEIVE_TIMEOUT_S):
            topic, fields = message
            if topic == "end":
                break
            if topic == "line":
                recorder.on_line(fields)
            elif topic == "eject":
                recorder.on_eject(fields)

    summary = recorder.finish()
    np.save(path, recorder.labels)
    print(json.dumps(summary))


if __name__ == "__main__":
    main(*sys.argv[1:])

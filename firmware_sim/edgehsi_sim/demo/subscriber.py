"""The demo's second process, which also plays the valve board.

Arguments: the endpoint, a file for the labels, the line rate, and the labels' lines and samples.
"""

import json
import signal
import sys
import time
from contextlib import closing

import numpy as np

from edgehsi.runtime.supervision.counters import LatencyHistogram
from edgehsi.sinks.ejector import Pulse
from edgehsi.transport.subscriber import Subscriber, result_of
from edgehsi_sim.firmware.valves import ValveTimer

_WATCHDOG_MS = 30_000


def main(endpoint: str, path: str, rate_hz: str, lines: str, samples: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C ends the run, which then tells us
    labels = np.zeros((int(lines), int(samples)), np.uint16)
    latency = LatencyHistogram()
    received = 0
    valves = ValveTimer(int(samples))
    zero_ns = None
    now_ns = 0
    valves.arm(_WATCHDOG_MS)
    with closing(Subscriber(endpoint)) as subscriber:
        while (message := subscriber.receive(timeout_s=30)) and message[0] != "end":
            topic, fields = message
            if topic == "line":
                latency.add(time.time_ns() - fields["t_ns"])
                received += 1
                zero_ns = zero_ns or fields["t_ns"] - fields["line"] * 1_000_000_000 // int(rate_hz)
                valves.beat()
                if fields["line"] < len(labels):
                    labels[fields["line"]] = result_of(fields).labels
            elif topic == "eject" and zero_ns:
                valves.advance(now_ns := time.time_ns() - zero_ns)
                for pulse in fields["pulses"]:
                    on_ns = fields["t_ns"] - zero_ns + pulse["in_ns"]
                    if on_ns < len(labels) * 1e9 / int(rate_hz) + 1e9:  # only the first pass is scored
                        valves.accept([Pulse(pulse["lane"], on_ns, on_ns + pulse["for_ns"])])
    valves.shut()
    np.save(path, labels)
    summary = {"lines": received, "latency_ms": latency.summary_ms()}
    print(json.dumps({**summary, "pulses": list(valves.history), "end_ns": now_ns}))


if __name__ == "__main__":
    main(*sys.argv[1:])

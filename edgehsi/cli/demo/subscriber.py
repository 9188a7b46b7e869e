"""The demo's second process. Arguments: the endpoint, a file for the labels, and their lines and samples."""

import json
import signal
import sys
import time
from contextlib import closing

import numpy as np

from edgehsi.runtime.counters import LatencyHistogram
from edgehsi.sinks.subscriber import Subscriber, result_of


def main(endpoint: str, path: str, lines: str, samples: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C ends the run, which then tells us
    labels, latency, received = np.zeros((int(lines), int(samples)), np.uint16), LatencyHistogram(), 0
    with closing(Subscriber(endpoint)) as subscriber:
        while (message := subscriber.receive(timeout_s=30)) and message[0] != "end":
            topic, fields = message
            if topic == "line":
                latency.add(time.time_ns() - fields["t_ns"])
                received += 1
                if fields["line"] < len(labels):
                    labels[fields["line"]] = result_of(fields).labels
    np.save(path, labels)
    print(json.dumps({"lines": received, "latency_ms": latency.summary_ms()}))


if __name__ == "__main__":
    main(*sys.argv[1:])

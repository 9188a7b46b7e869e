"""The yardstick for whole runs: classify a line that is in memory when it is due, and publish it. Nothing else.

    python -m benchmarks.bare_loop FOLDER MODEL RATE SECONDS

It counts nothing and can lose nothing. With a RATE of 0 it runs as fast as it can.
"""

import itertools
import sys
import time
from pathlib import Path

import msgpack
import numpy as np
import zmq

import edgehsi


def main(folder, model, rate, seconds):
    cube = edgehsi.open_cube(folder / "lines.hdr")
    lines = list(np.asarray(cube))
    engine = edgehsi.Engine(edgehsi.load_model(model), cube.shape[2], cube.dark.mean_line(), cube.white.mean_line())
    engine.process(lines[0])
    pack = msgpack.Packer().pack
    socket = zmq.Context().socket(zmq.XPUB)
    print(f"Publishing on tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}", file=sys.stderr, flush=True)
    socket.recv()  # the subscription
    time.sleep(0.1)

    started_ns = time.time_ns()
    for number in itertools.count():
        now_ns = time.time_ns()
        due_ns = started_ns + round(number / rate * 1e9) if rate else now_ns
        if now_ns > started_ns + seconds * 1e9:
            break
        if due_ns > now_ns:
            time.sleep((due_ns - now_ns) / 1e9)
        result = engine.process(lines[number % len(lines)])
        fields = {
            "run": "0123456789abcdef",
            "seq": number,
            "line": number,
            "t_ns": due_ns,
            "labels": result.labels.tobytes(),
            "scores": result.scores.tobytes(),
            "flags": result.flags.tobytes(),
        }
        socket.send(b"line " + pack(fields))

    time.sleep(0.3)  # so that there is room for the last message
    socket.send(b"end " + pack({}))
    socket.close(linger=1000)
    socket.context.term()


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]), float(sys.argv[4]))

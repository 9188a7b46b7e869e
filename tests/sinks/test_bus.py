import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from edgehsi import InputError
from edgehsi.transport.endpoints import full_endpoint, is_local
from tests.commands import running
from tests.support import Listener

PUBLISH = ("--publish", 0, "--wait-subscribers")


@pytest.mark.slow
def test_awaited_subscribers_get_every_line_of_a_replay_however_late_they_read(scan):
    before_ns = time.time_ns()
    with running(*scan.run, "--loop", "--lines", 20_000, *PUBLISH, 2) as run:
        small = {"rcvhwm": 10, "rcvbuf": 4096}
        with (
            Listener(run.bus, ("meta", "line", "end", "status"), **small) as listener,
            running("listen", run.bus) as other,
        ):
            listener.until("end")
            assert run.finish()["lines"] == 20_000
            heard = other.finish()
    lines = listener.all("line")
    meta = listener.heard[0][1]
    assert (meta["version"], meta["width"], [each["label"] for each in meta["classes"]]) == (1, 37, [1, 2, 3, 4])
    assert [each["seq"] for each in lines] == [each["line"] for each in lines] == list(range(20_000))
    assert {fields["run"] for _, fields in listener.heard} == {meta["run"]}
    assert before_ns < lines[0]["t_ns"] < lines[-1]["t_ns"] < time.time_ns()
    assert (len(lines[0]["scores"]), len(lines[0]["flags"])) == (4 * 37, 37)
    assert all(np.array_equal(labels, scan.truth[number % 60]) for number, labels in listener.labels().items())
    assert (heard["lines"], heard["missed"], heard["class_counts"]["Unclassified"]) == (20_000, 0, 0)


@pytest.mark.slow
def test_a_late_subscriber_learns_the_classes_and_a_conflating_one_gets_whole_messages(scan):
    with running(*scan.run, "--loop", "--rate", 500, "--publish", 0) as run, Listener(run.bus) as first:
        first.until("line", lambda line: line["line"] > 20)
        with Listener(run.bus) as late, Listener(run.bus, ["line"], conflate=True) as viewer:
            assert len(late.until("meta")["classes"]) == 4
            seen = viewer.until("line")["line"]
            first.until("line", lambda line: line["line"] > seen + 200)
            assert viewer.until("line")["line"] > seen + 100
    assert all(np.array_equal(labels, scan.truth[number % 60]) for number, labels in viewer.labels().items())


@pytest.mark.slow
def test_a_stalled_subscriber_slows_nobody_and_sees_its_gaps_and_their_age(scan, tmp_path):
    options = (
        "--loop",
        "--rate",
        3000,
        "--max-age-ms",
        10_000,
        "--publish",
        f"ipc://{tmp_path}/bus",
        "--wait-subscribers",
        2,
    )
    with (
        running(*scan.run, *options) as run,
        Listener(run.bus, rcvhwm=10) as slow,
        Listener(run.bus, ["status"]) as watcher,
    ):
        status = watcher.until("status", lambda status: status["lines"] > 5000)
        assert slow.until("line")["t_ns"] < status["t_ns"] - 1e9
        slow.until("line", lambda line: line["seq"] > 5000)
    assert np.diff([line["seq"] for line in slow.all("line")]).max() > 1000


@pytest.mark.slow
def test_the_documented_subscriber_works(scan):
    example = re.search(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/bus.md").read_text(), re.DOTALL)[1]
    assert len(example.strip().splitlines()) <= 10
    with running(*scan.run, *PUBLISH, 1) as run:
        script = example.replace("tcp://127.0.0.1:5555", run.bus)
        printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.splitlines()[-1].startswith("59 [")


@pytest.mark.parametrize(
    ("text", "endpoint", "local"),
    [
        ("5555", "tcp://127.0.0.1:5555", True),
        (":5555", "tcp://127.0.0.1:5555", True),
        ("tcp://localhost:1", "tcp://127.0.0.1:1", True),
        ("tcp://[::1]:1", "tcp://[::1]:1", True),
        ("ipc://bus", "ipc://bus", True),
        ("tcp://*:5555", "tcp://*:5555", False),
        ("0.0.0.0:5555", "tcp://0.0.0.0:5555", False),
    ],
)
def test_endpoints_are_local_unless_told_otherwise(text, endpoint, local):
    assert (full_endpoint(text), is_local(text)) == (endpoint, local)


@pytest.mark.parametrize("text", ["", "tcp://host", "70000", "http://127.0.0.1:80"])
def test_other_text_is_no_endpoint(text):
    with pytest.raises(InputError, match="not an endpoint"):
        full_endpoint(text)

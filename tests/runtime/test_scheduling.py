"""A processor and a priority for the engine's thread."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.commands import refusal, running
from tests.runtime.flags import ENDLESS
from tests.support import Listener

pytestmark = pytest.mark.slow


def test_only_the_engine_is_pinned_and_threads_change_no_label(scan):
    allowed = os.sched_getaffinity(0)
    with (
        running(*scan.run, *ENDLESS, "--cpu", max(allowed), "--threads", 2, "--publish", 0) as run,
        Listener(run.bus) as listener,
    ):
        listener.until("line", lambda line: line["line"] > 10)
        threads = {int(path.name) for path in Path(f"/proc/{run.process.pid}/task").iterdir()}
        assert os.sched_getaffinity(run.process.pid) == {max(allowed)}
        assert all(os.sched_getaffinity(thread) == allowed for thread in threads - {run.process.pid})
    assert all((labels == scan.truth[number % 60]).all() for number, labels in listener.labels().items())
    assert "--cpu must be one of" in refusal(*scan.run, "--cpu", 9999)


def test_real_time_priority_is_taken_or_refused_clearly(scan):
    may = subprocess.run(
        [sys.executable, "-c", "import os; os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(5))"],
        capture_output=True,
    )
    if may.returncode:
        assert "LimitRTPRIO" in refusal(*scan.run, "--priority", 5)
        return
    with running(*scan.run, *ENDLESS, "--priority", 5, "--publish", 0) as run, Listener(run.bus) as listener:
        listener.until("line")
        assert os.sched_getscheduler(run.process.pid) == os.SCHED_FIFO

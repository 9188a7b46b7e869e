"""`edgehsi-sim soak`, and its check of every line."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from edgehsi_sim.soak.audit import Audit
from edgehsi_sim.soak.usage import judge_usage


@pytest.mark.slow
def test_a_short_soak():
    soak = [
        Path(sys.executable).with_name("edgehsi-sim"),
        "soak",
        "--minutes",
        "0.1",
        "--samples",
        "96",
        "--bands",
        "24",
        "--json",
    ]
    done = subprocess.run(soak, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr + done.stdout
    report = json.loads(done.stdout)
    assert (len(report["disturbances"]), report["wrong_lines"]) == (7, 0)
    assert report["lines"] > 500


def test_the_soak_notices_a_wrong_label_and_a_silent_loss():
    audit = Audit({"a": [b"0", b"1", b"2"]})
    for number, labels in ((0, b"0"), (1, b"2"), (3, b"0")):
        audit.hear("line", {"line": number, "labels": labels})
    assert (audit.wrong_lines, audit.breaks) == (1, 1)


@pytest.mark.parametrize(
    ("readings", "added", "failures"),
    [
        (slice(20, None), (70, 1), []),  # buffers that are touched once, early on
        (slice(400, 410), (24, 3), []),  # given back
        (slice(540, None), (24, 0), ["Memory grew."]),
        (slice(599, None), (6, 0), ["Memory grew."]),
        (slice(595, None), (0, 3), ["Descriptors leaked."]),
    ],
)
def test_the_soak_notices_growth_however_late_it_comes(readings, added, failures):
    usage = np.full((600, 2), (231.0, 19))
    usage[readings] += added
    assert judge_usage(usage)[1] == failures

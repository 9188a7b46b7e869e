"""`edgehsi-sim soak`, and its check of every line."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from edgehsi_sim.soak.audit import Audit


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

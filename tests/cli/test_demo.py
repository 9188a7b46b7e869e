"""`edgehsi demo`"""

import json

import pytest
from PIL import Image

from tests.commands import cli


@pytest.mark.slow
@pytest.mark.parametrize(("scene", "lines", "accuracy"), [("conveyor", 1000, 0.97), ("indian-pines", 145, 0.75)])
def test_demo(tmp_path, scene, lines, accuracy):
    flags = [] if scene == "conveyor" else ["--no-console"]
    done = cli("demo", "--scene", scene, "--lines", lines, *flags, "--json", cwd=tmp_path)
    report = json.loads(done.stdout)
    assert ("Console on http://127.0.0.1:" in done.stderr) == (not flags)
    assert report["subscriber"]["lines"] == report["lines"] == lines - sum(report["dropped"].values())
    assert report["accuracy"] > accuracy * report["lines"] / lines - 0.1 * (report["lines"] < lines)
    assert report["simulated"] == (scene == "conveyor")
    assert len(Image.open(tmp_path / report["png"]).getcolors(1 << 24)) > 100
    if scene == "conveyor":
        assert report["sort"]["targets"] > 3
        assert report["alarms_raised"].keys() <= {"lines-lost", "pulses-late"}  # which a busy machine can cause
        assert report["eject"]["pulses"] + report["eject"]["late"] > report["sort"]["targets"]
        assert report["sort"]["recovery"] == 1 or report["subscriber"]["latency_ms"]["max"] > 200

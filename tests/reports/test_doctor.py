"""`edgehsi doctor`"""

from pathlib import Path

import genicam
import pytest

from tests.commands import cli, cli_json


@pytest.mark.slow
def test_doctor(scan, tmp_path):
    producers = {"GENICAM_GENTL64_PATH": str(Path(genicam.__file__).parent)}
    (tmp_path / "file.toml").write_text("source.url = 'scan.hdr'\ncalibration.white = 'w.hdr'")
    options = (tmp_path / "file.toml", "--model", scan.model, "--rate", 0.01)
    findings = cli_json("doctor", *options, env=producers)["findings"]
    assert "a simulated line of 37 samples" in findings[-1]["text"]
    levels = {each["subject"]: each["level"] for each in findings}
    assert levels["kernel cache"] == levels["viky.cti"] == levels["model.ehsi"] == "ok"
    assert "socket buffers" in levels
    (tmp_path / "broken.cti").write_text("not a library")
    eject = "eject = {classes = ['PVC'], distance_mm = 100, speed_m_s = 1, lanes = 2}"
    source = f"url = 'sts://{tmp_path}/absent'\nrate_hz = 1e9"
    (tmp_path / "s.toml").write_text(f"model = 'model.ehsi'\ncalibration.dark = 'no.hdr'\n{eject}\n[source]\n{source}")
    done = cli("doctor", tmp_path / "s.toml", env={"GENICAM_GENTL64_PATH": str(tmp_path)}, code=1)
    assert f"problem with: broken.cti, {tmp_path}/absent, eject, lines, model.ehsi" in done.stderr

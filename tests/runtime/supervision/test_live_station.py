"""Alarms and corrections in real time, on their own thread."""

import json
import re

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from edgehsi.engine.references import load_calibration
from edgehsi.transport.control_client import send_command
from edgehsi_sim.belt_training import train_on_belt
from edgehsi_sim.conveyor import Conveyor
from edgehsi_sim.sensor import Sensor
from tests.commands import running
from tests.drivers.test_ejectors import mbpoll
from tests.runtime.plant import DARK, EJECT, SAMPLES, WHITE, flakes, sorting
from tests.runtime.supervision.test_monitoring import fetch
from tests.support import Listener, until

pytestmark = pytest.mark.slow


def test_an_alarm_reaches_the_log_the_bus_the_metrics_the_health_check_and_modbus(tmp_path, caplog):
    caplog.set_level("INFO")
    with sorting(tmp_path, f"{EJECT}outputs = ['modbus://:0']\n[metrics]\nendpoint = 0") as plant:
        site = re.search(r"metrics on (http://127.0.0.1:\d+)", caplog.text)[1]
        plc = plant.ask("status")["eject"]["outputs"][0]["url"]
        mbpoll(plc, "3", 1)  # a monitor, so that no PLC is missed
        plant.show(lambda number: 0 * flakes(number))
        with Listener(plant.session.bus.endpoint, ["status"]) as listener:
            status = listener.until("status", lambda status: status["alarms"] and status["eject"]["blind"])
            listener.until("status", lambda later: later["t_ns"] > status["t_ns"])  # so every sink has had the first
        assert (status["alarm_codes"][0], status["alarm_severities"][0]) == ("no-light", "blind")
        assert "[no-light]" in caplog.text

        code, body = fetch(f"{site}/health")
        assert (code, json.loads(body)["alarm_codes"][0]) == (503, "no-light")
        families = {each.name: each for each in text_string_to_metric_families(fetch(f"{site}/metrics")[1])}
        assert {"code": "no-light", "severity": "blind"} in [
            s.labels for s in families["edgehsi_alarm"].samples if s.value
        ]
        assert families["edgehsi_latency_seconds"].type == "summary"
        registers = mbpoll(plc, "3", 23)
        assert (registers[2], registers[19] & 4, registers[20]) == (2, 4, 3)

        plant.show(flakes)
        until(lambda: "no-light" not in plant.codes())


def test_a_followed_lamp_is_kept_over_a_new_dark_but_never_saved(tmp_path):
    def lit(level):
        return lambda number: level * np.where(np.arange(SAMPLES) < 4, 1, flakes(number))

    with sorting(tmp_path, f"{EJECT}[supervision]\nwhite_strip = [0, 3]") as plant:
        runner = plant.session.runner
        plant.show(lit(0.5))
        until(lambda: np.allclose(runner.setup.references.white - DARK, (WHITE - DARK) / 2, rtol=0.01))
        plant.show(lit(0))
        assert plant.ask("reference", kind="dark", save=str(tmp_path / "new.ehsc"))["applied"]
        assert np.allclose(runner.setup.references.followed_light, 0.5, rtol=0.01)
    assert np.allclose(load_calibration(tmp_path / "new.ehsc").white, WHITE, atol=1)


@pytest.mark.parametrize(("feed", "wait_s"), [(0, 1000), (3, 0)], ids=["on an empty belt", "on schedule"])
def test_the_shutter_renews_a_dark_that_has_drifted(tmp_path, feed, wait_s):
    train_on_belt(Conveyor(64, 24, 1), Sensor(24, 64), "snv | lda").save(tmp_path / "model.ehsi")
    source = f"sim://?samples=64&bands=24&rate=200&dark_counts=60&feed={feed}"
    tables = f"[supervision]\ndark_every_s = 2\ndark_wait_s = {wait_s}"
    (tmp_path / "line.toml").write_text(f"model = 'model.ehsi'\nsource.url = '{source}'\n{tables}")
    with running("run", tmp_path / "line.toml", "--control", 0) as run:
        run.wait_for("The dark reference has been renewed")
        setup = send_command(run.control, "setup")
        assert send_command(run.control, "status")["calibration_age_s"] is None
    dark, white = Sensor(24, 64).references()
    assert np.mean(np.frombuffer(setup["dark"]) - dark.ravel()) == pytest.approx(60, abs=0.5)
    assert np.allclose(np.frombuffer(setup["white"]) - np.frombuffer(setup["dark"]), (white - dark).ravel())


def test_a_camera_without_a_shutter_says_that_its_dark_is_not_renewed(tmp_path):
    with sorting(tmp_path, "[supervision]\ndark_every_s = 1\ndark_wait_s = 0") as plant:
        until(lambda: "dark-not-renewed" in plant.codes())
        assert "no shutter" in " ".join(plant.ask("status")["alarms"])
        assert np.array_equal(plant.session.runner.setup.references.dark, DARK)

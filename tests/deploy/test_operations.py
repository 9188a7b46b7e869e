"""What an operator relies on: the service unit, metrics, logs, keys, scheduling and the doctor."""

import json
import os
import shutil
import socket
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path

import genicam
import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

from edgehsi.core.errors import EdgehsiError
from edgehsi.runtime.acquisition import live_feed
from edgehsi.runtime.acquisition.replay import Replay
from edgehsi.runtime.session import open_session
from edgehsi.runtime.station import load_station
from edgehsi.transport.control_client import send_command
from edgehsi.transport.keys import make_keys
from edgehsi_sim.soak.audit import Audit
from tests.support import Listener, cli, cli_json, refusal, running

DEPLOY = Path(__file__).parents[2] / "deploy"
ENDLESS = ("--loop", "--rate", 200)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_the_unit_passes_systemd_analyze(tmp_path):
    unit = tmp_path / "edgehsi.service"
    unit.write_text((DEPLOY / unit.name).read_text().replace("/opt/edgehsi/bin", str(Path(sys.executable).parent)))
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (verified.returncode, verified.stderr) == (0, "")


@pytest.fixture
def supervisor():
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0edgehsi-test-{os.getpid()}")
        listener.settimeout(60)
        yield listener, f"@edgehsi-test-{os.getpid()}"


def test_systemd_hears_of_readiness_progress_and_the_end(scan, supervisor):
    listener, address = supervisor
    with running(*scan.run, *ENDLESS, env={**os.environ, "NOTIFY_SOCKET": address}) as run:
        for _ in range(2):
            assert {b"READY=1", b"WATCHDOG=1"} <= set(listener.recv(1000).splitlines())
        run.process.terminate()
        while listener.recv(1000) != b"STOPPING=1":
            pass
        run.finish()


def test_the_watchdog_goes_hungry_when_a_driver_hangs(scan, supervisor, monkeypatch):
    listener, address = supervisor
    heard = []

    def hang(source, out, timeout_s):
        while not heard or b"stalled" not in heard[-1]:
            heard.append(listener.recv(1000))
        raise EOFError

    monkeypatch.setenv("NOTIFY_SOCKET", address)
    monkeypatch.setattr(live_feed, "_STALLED_S", 0.2)
    monkeypatch.setattr(Replay, "read", hang)
    with open_session(*load_station(str(scan.cube), {"model": scan.model, "source.rate_hz": 100})) as session:
        session.run()
    assert b"WATCHDOG" not in heard[-1]


def fetch(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def test_metrics_and_health(scan):
    with running(*scan.run, *ENDLESS, "--metrics", 0, "--publish", 0, "--wait-subscribers", 1) as run:
        site = run.wait_for(r"metrics on (http://127.0.0.1:\d+)")[1]
        assert fetch(f"{site}/health") == (503, '{"healthy": false, "problems": ["The run has not begun."]}')
        with Listener(run.bus) as listener:
            listener.until("status", lambda status: status["seq"] > 1)
        families = {each.name: each.samples for each in text_string_to_metric_families(fetch(f"{site}/metrics")[1])}
        assert fetch(f"{site}/health")[0] == 200
        assert "in use" in refusal(*scan.run, "--metrics", site.removeprefix("http://"), code=1)
    assert sum(each.value for each in families["edgehsi_pixels"]) == 37 * families["edgehsi_lines"][0].value > 0
    assert {each.labels["cause"] for each in families["edgehsi_lines_lost"]} >= {"late", "missing"}
    assert "process_resident_memory_bytes" in families


def test_structured_logs(scan):
    done = cli("--log-json", *scan.run[:4], "--publish", 0, "--record", scan.cube, code=2)
    entry = json.loads(done.stderr.splitlines()[-1])
    assert (list(entry), entry["level"]) == (["time", "level", "logger", "message"], "error")
    assert all(json.loads(line) for line in cli(*scan.run, "--publish", 0, "--log-json").stderr.splitlines())


def test_with_keys_only_known_clients_listen_or_control(scan, tmp_path, monkeypatch):
    station, mine, stranger = (tmp_path / name for name in ("station", "mine", "stranger"))
    assert cli_json("keys", station, "--client", "plc")["made"] == ["plc", "station"]
    assert (station / "station.key_secret").stat().st_mode & 0o077 == 0
    assert cli_json("keys", station, "--client", "plc")["made"] == []
    make_keys(stranger, "client")
    mine.mkdir()
    (station / "plc.key_secret").rename(mine / "plc.key_secret")
    for folder in (mine, stranger):
        shutil.copy(station / "station.key", folder)
    monkeypatch.setattr("edgehsi.transport.control_client._CONNECT_MS", 700)
    with (
        running(*scan.run, *ENDLESS, "--keys", station, "--publish", 0, "--control", 0) as run,
        Listener(run.bus) as plain,
    ):
        assert cli_json("listen", run.bus, "--keys", mine, "--lines", 20)["lines"] == 20
        assert not plain.socket.poll(0, zmq.POLLIN)
        assert "nothing came" in refusal("listen", run.bus, "--keys", stranger, "--timeout-s", 0.5, code=1)
        for keys in (None, stranger):
            with pytest.raises(EdgehsiError):
                send_command(run.control, "stop", timeout_s=0.7, keys=keys)
        assert cli_json("control", "--keys", mine, run.control, "status")["state"] == "running"
    assert "expected a CURVE key" in refusal(*scan.run, "--keys", mine, "--publish", 0)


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

"""The console's server and its processes, without a browser."""

import base64
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest

from edgehsi.transport.control_client import send_command
from tests.commands import refusal, running
from tests.console.rigs import ask, news_until, request, station
from tests.drivers.rigs_camera import sim_rig
from tests.support import TIMEOUT_S, Listener, write_envi

TOKEN = "a-token-of-enough-letters"
SMALL = "sim://conveyor?samples=32&bands=16&rate=50"


def encoded(labels):
    return base64.b64encode(labels.astype("<u2").tobytes()).decode()


def paint(url, name, labels, code=200):
    classes = [{"label": label, "name": f"class {label}", "colour": [label, 0, 0]} for label in (1, 2, 3, 4)]
    return ask(url, "paint", code, name=name, labels=encoded(labels), classes=classes)


@pytest.mark.slow
def test_the_server_starts_without_the_compiler():
    check = "import sys, edgehsi.console.server; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], check=True)


@pytest.mark.slow
def test_requests_need_the_token_the_right_host_and_the_same_origin(tmp_path):
    with station(tmp_path, SMALL, console=f"port = 0\ntoken = '{TOKEN}'") as run:

        def status(**headers):
            return request(run.url, "/api/files", **{"Authorization": f"Bearer {TOKEN}", **headers})[0]

        assert status() == status(Origin=run.url.rstrip("/")) == status(Host="localhost:80") == 200
        assert request(run.url, "/api/files")[0] == status(Authorization="Bearer é") == 401
        assert (
            status(Origin="http://other.example") == status(Origin="null") == status(Origin="http://127.0.0.1") == 403
        )
        assert status(Host="other.example") == status(Host="127.0.0.1.other.example") == 403
        assert status(Content_Type="text/plain") == 415
        code, page, headers = request(run.url, "/", b"", "GET")
        assert (code, TOKEN.encode() in page, TOKEN in run.log) == (200, False, False)
        assert "default-src 'none'" in headers["content-security-policy"]
        assert request(run.url, "/../server.py", b"", "GET")[0] == 404


@pytest.mark.parametrize(
    ("settings", "told"),
    [("address = '0.0.0.0'", "Set a token"), ("token = 'short'", "16 to 256"), ("address = 'belt'", "IP address")],
)
def test_unsafe_settings_are_refused(tmp_path, settings, told):
    (tmp_path / "s.toml").write_text(f"[source]\nurl = '{SMALL}'\n[console]\n{settings}")
    assert told in refusal("run", tmp_path / "s.toml")


def test_a_port_in_use_and_a_map_without_a_model_are_refused(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        (tmp_path / "s.toml").write_text(f"[source]\nurl = '{SMALL}'\n[console]\nport = {taken.getsockname()[1]}")
        assert "cannot listen" in refusal("run", tmp_path / "s.toml", code=1)
    assert "needs a model" in refusal("run", SMALL, "--console", "--out", tmp_path / "map.hdr")


@pytest.mark.slow
def test_files_outside_the_folder_and_bad_input_are_refused(scan, tmp_path):
    folder = tmp_path / "station"
    with station(folder, SMALL) as run:
        (folder / "link.hdr").symlink_to(scan.cube)
        write_envi(folder / "half.hdr", scan.lines).with_suffix(".raw").unlink()
        (folder / "half.raw").symlink_to(scan.cube.with_suffix(".raw"))
        for name in (f"../{scan.cube.name}", str(scan.cube), "link.hdr", "half.hdr", "a\0b"):
            assert "outside the station's folder" in ask(run.url, "freeze", 400, recording=name)["error"]
        assert "outside" in ask(run.url, "deploy", 400, name=str(scan.model))["error"]
        assert "no frozen image" in ask(run.url, "scene", 400, name="station.toml")["error"]
        assert request(run.url, "/api/news", b"[")[0] == request(run.url, "/api/nothing")[0] == 400
        news_until(run.url, lambda news: news["status"])
        name = ask(run.url, "freeze", lines=4)["name"]
        assert "4 lines of 32 samples" in paint(run.url, name, np.ones((3, 32)), 400)["error"]
        assert "no class" in paint(run.url, name, np.full((4, 32), 9), 400)["error"]
        assert "Nothing is painted" in ask(run.url, "train", 400, name=name)["error"]


@pytest.mark.slow
def test_the_preview_is_sent_only_while_watched_and_holds_the_true_pixels(tmp_path):
    with (
        sim_rig(tmp_path, samples=300, bands=60, rate=50) as rig,
        station(tmp_path, rig.url, "--publish", 0, "--control", 0, "--wait-subscribers", 1) as run,
    ):
        ask(run.url, "files")
        with Listener(run.bus) as listener:
            assert listener.until("line")["line"] == 0
            listener.until("status", lambda status: status["seq"] > 2)
            assert not listener.all("preview")
            line = news_until(run.url, lambda news: news["batches"])["batches"][-1]["lines"][-1]
            found = ask(run.url, "spectrum", line=line, sample=100)
            preview = listener.until("preview")
            listener.until("line", lambda _: [topic for topic, _ in listener.heard[-40:]].count("preview") == 0)
        planes = np.frombuffer(preview["planes"], preview["dtype"]).reshape(-1, 3, 300)
        assert np.array_equal(planes, [rig.expected(number)[preview["bands"]] for number in preview["lines"]])
        assert preview["frame"] == rig.expected(preview["lines"][-1]).tobytes()
        reflectance = (rig.expected(line) - rig.dark) / (rig.white - rig.dark)
        assert (found["line"], found["sample"]) == (line, 100)
        assert found["y"] == pytest.approx(reflectance[::2, 100], rel=1e-5)
        taken = send_command(run.control, "snapshot", path=str(tmp_path / "few.hdr"), lines=1)
        assert (tmp_path / "few.raw").read_bytes() == rig.expected(taken["first_line"]).tobytes()


@pytest.mark.slow
def test_training_reports_failure_can_be_cancelled_and_ends_with_a_killed_run(scan, tmp_path):
    def outcome():
        return news_until(run.url, lambda news: news["job"]["state"] != "running")["job"]

    with station(tmp_path, scan.cube, *scan.run[2:], "--rate", 20, "--loop") as run:
        name = ask(run.url, "freeze", recording=scan.cube.name)["name"]
        paint(run.url, name, scan.truth)
        ask(run.url, "train", name=name, recipe="snvv | sam")
        assert "Did you mean 'snv'" in outcome()["error"]
        ask(run.url, "train", name=name, recipe="auto")
        assert "being trained" in ask(run.url, "train", 400, name=name)["error"]
        ask(run.url, "cancel")
        assert (outcome()["state"], ask(run.url, "files")["models"]) == ("cancelled", [])
        ask(run.url, "train", name=name, recipe="auto")
        news_until(run.url, lambda news: news["job"]["progress"] > 0)
        engine = psutil.Process(run.process.pid)
        server, trainer = engine.children(recursive=True)
        assert trainer.nice() > server.nice() > engine.nice()
        assert trainer.environ()["OPENBLAS_NUM_THREADS"] == "1"
        run.process.kill()
        run.process.stderr.read()  # all three hold this pipe, so it ends when the last of them does
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", urlsplit(run.url).port), TIMEOUT_S)


@pytest.mark.slow
def test_the_demo_goes_on_when_told_to(tmp_path):
    with running("demo", "--lines", 50, "--watch", cwd=tmp_path) as run:
        url = run.wait_for(r"goes on at (\S+)")[1]
        news_until(url, lambda news: news["batches"] and news["batches"][-1]["lines"][-1] > 50)
        run.process.terminate()
        assert run.finish()["reason"] == "finished"

"""What watches a station from outside: systemd's watchdog, the metrics and the health check."""

import os
import socket
import urllib.error
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

from edgehsi.runtime.acquisition import live_feed
from edgehsi.runtime.acquisition.replay import Replay
from edgehsi.runtime.session import open_session
from edgehsi.runtime.station import load_station
from tests.commands import refusal, running
from tests.runtime.flags import ENDLESS
from tests.support import Listener


@pytest.fixture
def supervisor():
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0edgehsi-test-{os.getpid()}")
        listener.settimeout(60)
        yield listener, f"@edgehsi-test-{os.getpid()}"


@pytest.mark.slow
def test_systemd_hears_of_readiness_progress_and_the_end(scan, supervisor):
    listener, address = supervisor
    with running(*scan.run, *ENDLESS, new_interpreter=True, env={**os.environ, "NOTIFY_SOCKET": address}) as run:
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


@pytest.mark.slow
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

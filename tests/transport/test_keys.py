"""CURVE keys on the bus and the control socket."""

import shutil

import pytest
import zmq

from edgehsi.core.errors import EdgehsiError
from edgehsi.transport.control_client import send_command
from edgehsi.transport.keys import make_keys
from tests.commands import cli_json, refusal, running
from tests.runtime.flags import ENDLESS
from tests.support import Listener


@pytest.mark.slow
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
    monkeypatch.setattr("edgehsi.transport.control_client._CONNECT_TIMEOUT_MS", 700)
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

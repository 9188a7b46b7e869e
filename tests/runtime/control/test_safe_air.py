"""Stopping the jets comes first, and lasts."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import msgpack
import numpy as np
import pytest
import zmq

from edgehsi import EdgehsiError, InputError
from edgehsi.runtime.control.server import ControlServer
from edgehsi.transport.control_client import send_command
from edgehsi_sim.firmware.valves import ValveFirmware
from tests.drivers.test_ejectors import mbpoll
from tests.runtime.plant import EJECT, SPECTRA, bare_belt, flakes, sorting, train
from tests.support import TIMEOUT_S, Listener, until


class HeldStation:
    """Holds each command that has the key `hold` until it is let go."""

    def __init__(self):
        self.begun = []
        self.air_stopped_by = []
        self.let_go = threading.Event()

    def stop_air_for(self, name, arguments):
        self.air_stopped_by += [name] * (name == "pause")
        return name == "pause"

    def execute(self, name, arguments):
        self.begun.append(name)
        if "hold" in arguments:
            self.let_go.wait(TIMEOUT_S)
        return {}


@pytest.fixture(params=["tcp", "ipc"])
def held(request, tmp_path):
    station = HeldStation()
    with (
        closing(ControlServer("0" if request.param == "tcp" else f"ipc://{tmp_path}/c")) as server,
        zmq.Context() as context,
    ):
        server.serve(station)

        def send(command, **keys):
            """Return the client's socket once the server has its request."""
            waiting = len(server._unanswered)
            client = context.socket(zmq.REQ)
            client.linger = 0
            client.rcvtimeo = TIMEOUT_S * 1000
            client.connect(server.endpoint)
            client.send(msgpack.packb({"command": command, **keys}))
            until(lambda: len(server._unanswered) > waiting)
            clients.append(client)
            return client

        clients = []
        station.send = send
        station.server = server
        yield station
        station.let_go.set()
        for client in clients:
            client.close()


def test_a_command_whose_client_has_gone_is_dropped_and_others_keep_their_order(held):
    held.send("snapshot", hold=True)
    gone = held.send("model")
    last = held.send("record")
    gone.close()
    until(lambda: any(request.refusal for request in held.server._unanswered.copy()))
    for name in ("status", "pause"):
        send_command(held.server.endpoint, name)
    held.let_go.set()
    assert msgpack.unpackb(last.recv())["ok"]
    assert held.begun == ["snapshot", "status", "pause", "record"]


def test_a_pause_acts_before_its_turn_and_calls_off_a_resume_that_waits(held):
    held.send("speed", hold=True)
    resume = held.send("resume")
    pause = held.send("pause")
    assert held.air_stopped_by == ["pause"]
    pause.close()  # a pause holds even if its client leaves
    held.let_go.set()
    assert not msgpack.unpackb(resume.recv())["ok"]
    until(lambda: held.begun == ["speed", "pause"])


@pytest.mark.slow
def test_a_pause_closes_the_valves_while_the_engine_and_another_command_are_held_up(tmp_path):
    release = threading.Event()
    with (
        ValveFirmware(tmp_path / "tty") as board,
        sorting(tmp_path, f"{EJECT}outputs = ['{board.url}&watchdog_ms=60000']") as plant,
        Listener(plant.session.bus.endpoint, ["eject"]) as listener,
        ThreadPoolExecutor() as pool,
    ):
        pool.submit(plant.ask, "snapshot", path=str(tmp_path / "long.hdr"), lines=10_000)
        listener.until("eject")
        until(lambda: board.timer.pending)
        held = threading.Event()
        plant.session.runner.calls.post(lambda: held.set() or release.wait(TIMEOUT_S))
        held.wait(TIMEOUT_S)
        assert plant.ask("pause") == {"paused": True}
        until(lambda: not board.timer.pending)
        release.set()

        listener.until("eject", lambda message: message["shut"])
        paused_at = plant.session.runner.position
        until(lambda: plant.session.runner.position > paused_at + 100)
        assert not board.timer.pending
        plant.ask("resume")
        until(lambda: board.timer.pending)
        plant.ask("stop")
    assert not (tmp_path / "line.paused").exists()


@pytest.mark.slow
def test_a_pause_of_valves_outlasts_a_restart_even_of_a_renamed_station(tmp_path):
    with_valves = f"{EJECT}outputs = ['modbus://:0']"
    with sorting(tmp_path, with_valves) as plant:
        plant.ask("pause")
    with sorting(tmp_path, f"{EJECT}outputs = ['modbus://127.0.0.1:0']", "other.toml") as plant:
        assert not plant.ask("status")["eject"]["paused"]
    for name in ("line.toml", "renamed.toml"):
        with sorting(tmp_path, with_valves, name) as plant:
            until(lambda: plant.ask("status")["objects"]["count"] > 2)
            status = plant.ask("status")
            assert (status["eject"]["pulses"], "ejection-paused" in status["alarm_codes"]) == (0, True)
    with sorting(tmp_path, with_valves) as plant:
        plant.ask("resume")
    assert not list(tmp_path.glob("*.paused"))


@pytest.mark.slow
def test_a_white_pauses_ejection_until_it_is_resumed_and_one_of_the_belt_is_refused(tmp_path):
    with sorting(tmp_path, f"{EJECT}blind = 'reject'") as plant, ThreadPoolExecutor() as pool:
        plant.show(bare_belt)
        taking = pool.submit(plant.ask, "reference", kind="white", lines=400)
        until(lambda: plant.session.runner.setup.shows_reference)
        pulses = plant.ask("status")["eject"]["pulses"]
        with pytest.raises(EdgehsiError, match="being taken"):
            plant.ask("resume")
        assert (taking.result()["applied"], taking.result()["codes"][-1]) == (False, "white-unlike-last")

        plant.show(lambda number: np.full_like(bare_belt(), 0.9))
        assert plant.ask("reference", kind="white")["applied"]
        plant.show(flakes)
        eject = plant.ask("status")["eject"]
        assert (eject["paused"], eject["pulses"]) == (True, pulses)
        plant.ask("resume")
        until(lambda: plant.ask("status")["eject"]["pulses"] > pulses)


@pytest.mark.slow
def test_a_model_is_swapped_in_only_with_a_background(tmp_path):
    rubber = {"rubber": SPECTRA["belt"], "PE": SPECTRA["PE"], "PVC": SPECTRA["PVC"]}
    with sorting(tmp_path) as plant:
        with pytest.raises(InputError, match="--background"):
            plant.ask("model", path=str(train(tmp_path / "guessed.ehsi", rubber)))
        plant.ask("model", path=str(train(tmp_path / "declared.ehsi", rubber, background="rubber")))
        ejected = plant.ask("status")["eject"]["ejected"]
        until(lambda: plant.ask("status")["eject"]["ejected"] > ejected + 5)
    assert plant.report["objects"]["decisions"].keys() == {"PVC"}


@pytest.mark.slow
@pytest.mark.parametrize("may_control", [True, False])
def test_a_plc_may_always_pause_and_with_control_may_set_the_speed_and_resume(tmp_path, may_control):
    with sorting(tmp_path, f"{EJECT}outputs = ['modbus://:0?control={may_control}']") as plant:
        url = plant.ask("status")["eject"]["outputs"][0]["url"]

        def write(first, *values):
            is_taken = mbpoll(url, "4", 0, *map(str, values), first=first) is not None
            eject = plant.ask("status")["eject"]
            return is_taken, eject["paused"], eject["speed_m_s"]

        assert write(22, 1) == (True, True, 1)
        assert write(3, 1) == write(22, 7) == (False, True, 1)
        assert write(21, 800, 2) == ((True, False, 0.8) if may_control else (False, True, 1))
        plant.ask("pause")
        assert write(21, 800, 2)[1]  # the same cycle again does not undo an operator's pause
        assert not write(21, 60_000)[0]  # too fast for the nozzles

"""Changing a running station through its control socket, and `calibrate`, which uses the same commands."""

import csv
import socket
from contextlib import suppress

import numpy as np
import pytest
import zmq

import edgehsi
from edgehsi.transport.control_client import send_command
from edgehsi_sim.camera.device import CameraFaults, FrameSchedule
from edgehsi_sim.firmware.sts import StsFirmware
from tests.commands import cli, cli_json, refusal, running
from tests.drivers.rigs_serial import (
    bench_for,
    sts_rig,
)
from tests.runtime.flags import BUS, LOOP, UNHURRIED
from tests.support import Listener, read_map

pytestmark = pytest.mark.slow


def test_swaps_lose_nothing_and_the_recording_replays_bit_for_bit(camera, tmp_path):
    camera.camera.inject(CameraFaults(lose=FrameSchedule.parse("30-32")))
    with (
        running(*camera.run, *BUS, *UNHURRIED, "--control", 0, "--record", tmp_path / "rec") as run,
        Listener(run.bus) as live,
    ):
        live.until("line", lambda line: line["line"] > 40)
        swaps = [cli_json("control", run.control, "model", camera.models[which])["first_line"] for which in (1, 0, 1)]
        assert "not a valid model" in refusal("control", run.control, "model", tmp_path / "dark.hdr")
        assert cli_json("control", run.control, "status")["recipe"] == "scale | pca(5) | svm"
        cli("control", run.control, "stop")
        live.until("end")
        report = run.finish()
    assert sum(report["dropped"].values()) == 3
    for number, labels in live.labels().items():
        assert np.array_equal(labels, camera.labels[np.searchsorted(swaps, number, "right") % 2][number % LOOP])
    assert [meta["classes"][0]["label"] for meta in live.all("meta")][-3:] == [11, 1, 11]

    with running("run", tmp_path / "rec", *BUS) as replay, Listener(replay.bus) as again:
        again.until("end")
        assert replay.finish()["dropped"] == report["dropped"]
    keys = ("line", "labels", "scores", "flags")
    assert [[line[key] for key in keys] for line in again.all("line")] == [
        [line[key] for key in keys] for line in live.all("line")
    ]
    with (tmp_path / "rec" / "part-000001.csv").open() as index:
        rows = list(csv.DictReader(index))
    assert (rows[0]["t_ns"], rows[30]["lost"], rows[30]["cause"]) == (str(live.all("line")[0]["t_ns"]), "3", "missing")
    assert cli_json("info", tmp_path / "rec")["lines"] == report["lines"]


def test_recording_starts_and_stops_on_command(camera, tmp_path):
    with running(*camera.run, *BUS, *UNHURRIED, "--control", 0) as run, Listener(run.bus) as listener:
        first = cli_json("control", run.control, "record", "rec", cwd=tmp_path)["first_line"]
        assert "Already recording" in refusal("control", run.control, "record", tmp_path / "other")
        listener.until("line", lambda line: line["line"] > first + 10)
        lines = cli_json("control", run.control, "stop-recording")["recording"]["lines"]
    with edgehsi.open_cube(tmp_path / "rec" / "part-000001.hdr") as cube:
        assert np.array_equal(cube[:], [camera.expected(first + number) for number in range(lines)])
        assert np.array_equal(cube.white[0], camera.white)


def test_references_taken_in_mid_run_mask_their_lines_and_bad_ones_are_not_used(camera, tmp_path):
    with running(*camera.run[:4], *BUS, *UNHURRIED, "--control", 0) as run, Listener(run.bus) as listener:
        assert cli_json("control", run.control, "reference", "dark")["next"] == "white"
        assert "varied" in cli("control", run.control, "reference", "white", "--lines", LOOP, code=2).stderr
        camera.camera.show_white_tile(True)
        verdict = cli_json("control", run.control, "reference", "white", "--save", tmp_path / "c.ehsc")
        assert (verdict["applied"], verdict["problems"]) == (True, [])
        assert (
            "Take them again"
            in send_command(run.control, "exposure", exposure_us=verdict["exposure_us"] / 2)["alarms"][0]
        )
        send_command(run.control, "stop")
        assert listener.until("end")["flag_counts"]["masked"] >= (64 + LOOP + 64) * 48
    assert cli_json("info", tmp_path / "c.ehsc")["exposure_us"] == verdict["exposure_us"]


def test_calibrate_a_camera_then_run_with_it(camera, tmp_path):
    path = tmp_path / "c.ehsc"
    camera.camera.show_white_tile(True)
    verdict = cli_json("calibrate", camera.url, "-o", path, "--yes")
    assert 0.5 < verdict["signal_share"] < 0.95
    saved = path.read_bytes()
    exposure_us = verdict["exposure_us"]
    assert (
        "saturates"
        in cli("calibrate", f"{camera.url}&exposure_us={exposure_us * 1.8}", "-o", path, "--yes", code=2).stderr
    )
    assert path.read_bytes() == saved
    camera.camera.show_white_tile(False)
    options = ("--model", camera.models[0], "--calibration", path, "--lines", 100, *UNHURRIED)
    assert not cli_json("run", f"{camera.url}&exposure_us={exposure_us}", *options, "--out", tmp_path / "map.hdr")[
        "alarms"
    ]
    flakes = np.array(camera.labels[0][:100]) > 1
    assert np.mean((read_map(tmp_path / "map.hdr") == camera.labels[0][:100])[flakes]) > 0.9
    assert "exposure" in cli_json("run", f"{camera.url}&exposure_us={exposure_us / 2}", *options)["alarms"][0]
    assert "48 samples" in refusal("run", "sim://?samples=30&bands=20", *options)


def test_a_grey_panel_and_another_pixel_format_are_allowed_for(camera, tmp_path):
    camera.camera.show_white_tile(True)
    url = f"{camera.url}&pixel_format=Mono10p"
    cli("calibrate", url, "-o", tmp_path / "c.ehsc", "--yes", "--white-reflectance", 0.4)
    cli(
        "run", camera.url, "--calibration", tmp_path / "c.ehsc", "--lines", 20, *UNHURRIED, "--record", tmp_path / "rec"
    )
    cli("convert", tmp_path / "rec", "-o", tmp_path / "tile.hdr")
    assert np.nanmedian(edgehsi.open_cube(tmp_path / "tile.hdr")) == pytest.approx(0.4, abs=0.002)


def test_calibrate_asks_for_the_dark_where_there_is_no_shutter(tmp_path):
    bench = bench_for(StsFirmware)
    with sts_rig(tmp_path, light=bench, exposure_us=10_000) as rig:
        assert "no shutter" in refusal("calibrate", rig.url, "-o", tmp_path / "c.ehsc", "--yes")
        with running("calibrate", rig.url, "-o", tmp_path / "c.ehsc") as run:
            for prompt, view in (("Cover", "dark"), ("white tile", "white")):
                run.wait_for(prompt)
                bench.show(view)
                print(file=run.process.stdin, flush=True)
            assert run.finish()["applied"]


def test_control_answers_nonsense_and_ignores_what_a_web_page_could_send(scan):
    with running(*scan.run, "--loop", "--rate", 100, "--control", 0) as run:
        with zmq.Context.instance().socket(zmq.REQ) as client:
            client.connect(run.control)
            client.send(b"\xc1 nonsense")
            assert b"Expected a MessagePack map" in client.recv()
        stop = b"\x81\xa7command\xa4stop"
        with socket.create_connection(("127.0.0.1", int(run.control.rpartition(":")[2])), timeout=30) as page:
            page.sendall(b"POST".ljust(ord("P") + 1) + b"\x01\x01" + bytes([len(stop) + 1, 0]) + stop)
            with suppress(ConnectionResetError):
                while page.recv(100):
                    pass
        with pytest.raises(edgehsi.InputError, match="Did you mean 'status'"):
            send_command(run.control, "stats")
        assert send_command(run.control, "status")["state"] == "running"
    assert "other hosts" in refusal(*scan.run, "--control", "tcp://*:0")

"""Whole runs from simulated instruments, through the real drivers."""

import csv
import signal
import socket
import time
from contextlib import suppress

import numpy as np
import pytest
import zmq

import edgehsi
from edgehsi.runtime.session import open_session
from edgehsi.runtime.station import load_station
from edgehsi.sinks.base import Sink
from edgehsi.transport.control_client import send_command
from edgehsi_sim.camera.device import Faults, Frames
from edgehsi_sim.firmware import faults as wire
from edgehsi_sim.firmware.sts import StsFirmware
from tests.drivers.rigs_camera import camera_rig
from tests.drivers.rigs_serial import (
    Playback,
    bench_for,
    chromation_rig,
    csv_rig,
    stage_rig,
    sts_rig,
    tcp_rig,
    wait_until,
)
from tests.support import Listener, cli, cli_json, read_map, refusal, running, write_envi

BUS = ("--publish", 0, "--wait-subscribers", 1)
UNHURRIED = ("--max-age-ms", 30_000)  # a busy test machine must not add losses of its own
LOOP = 256


@pytest.fixture
def camera(tmp_path):
    """With two models, references on disk, and the labels that each model gives for each line of the loop."""
    with camera_rig(tmp_path, loop_lines=LOOP) as rig:
        reflectance, truth = rig.conveyor.render(0, LOOP)
        spectra = reflectance.transpose(0, 2, 1).reshape(-1, 20)
        rig.models = []
        rig.labels = []
        for shift, recipe in enumerate(["snv | sam", "scale | pca(5) | svm"]):
            model = edgehsi.train(spectra[::9], truth.ravel()[::9] + 10 * shift, recipe)
            rig.models.append(tmp_path / f"model-{shift}.ehsi")
            model.save(rig.models[-1])
            engine = edgehsi.Engine(model, 48, rig.dark, rig.white, saturation=4095)
            rig.labels.append([engine.process(rig.expected(number)).labels for number in range(LOOP)])
        dark, white = (write_envi(tmp_path / f"{name}.hdr", getattr(rig, name)[None]) for name in ("dark", "white"))
        rig.run = ("run", rig.url, "--model", rig.models[0], "--dark", dark, "--white", white)
        yield rig


def test_every_frame_is_labelled_in_its_place_or_counted_by_cause(camera):
    camera.camera.inject(
        Faults(lose=Frames.parse("100-104"), incomplete=Frames.parse("200-249"), first_id=65400, short_ids=True)
    )
    with running(*camera.run, *BUS, *UNHURRIED, "--lines", 400) as run, Listener(run.bus) as listener:
        listener.until("end")
        report = run.finish()
    assert (report["lines"], report["dropped"]["missing"], report["dropped"]["corrupt"]) == (345, 5, 50)
    assert list(listener.labels()) == [*range(100), *range(105, 200), *range(250, 400)]
    assert all(np.array_equal(labels, camera.labels[0][number % LOOP]) for number, labels in listener.labels().items())
    assert {key: listener.all("gap")[0][key] for key in ("line", "count", "cause")} == {
        "line": 100,
        "count": 5,
        "cause": "missing",
    }


def test_a_stall_of_processing_is_counted_apart_from_frames_that_never_came(camera):
    class Stalling(Sink):
        def __init__(self):
            self.seen = {}

        def labelled(self, labelled):
            self.seen[labelled.stamp.number] = labelled.result.labels.copy()
            if len(self.seen) == 120:
                time.sleep(0.2)

    camera.camera.inject(Faults(lose=Frames.parse("100-104")))
    flags = {
        "model": camera.models[0],
        "calibration.dark": camera.run[5],
        "calibration.white": camera.run[7],
        "source.lines": 600,
    }
    with open_session(*load_station(camera.url, flags)) as session:
        session.runner.sinks.append(sink := Stalling())
        report = session.run()
    assert report["dropped"]["missing"] == 5
    assert report["dropped"]["late"] >= 40
    assert report["lines"] + sum(report["dropped"].values()) == 600
    assert all(np.array_equal(labels, camera.labels[0][number % LOOP]) for number, labels in sink.seen.items())


def test_a_silent_camera_gives_a_timely_error_and_ctrl_c_works_meanwhile(camera):
    camera.camera.inject(Faults(frame_limit=0))
    assert "none came for 0.3 s" in refusal(*camera.run, "--silence-s", 0.3, code=1)
    with running(*camera.run, *BUS, "--silence-s", 0) as run, Listener(run.bus) as listener:
        assert listener.until("status", lambda status: status["seq"] > 0)["lines_per_s"] == 0
        run.process.send_signal(signal.SIGINT)
        assert run.finish()["reason"] == "stopped"


@pytest.mark.parametrize("kind", ["camera", "sts"])
def test_a_source_that_vanishes_is_reopened_and_the_gap_is_on_the_bus(kind, request, tmp_path):
    with sts_rig(tmp_path) as spectrometer:
        rig = request.getfixturevalue("camera") if kind == "camera" else spectrometer
        start = rig.run if kind == "camera" else ("run", rig.url, "--model", spectrometer_model(StsFirmware, tmp_path))
        with running(*start, *BUS, *UNHURRIED, "--silence-s", 1) as run, Listener(run.bus) as listener:
            listener.until("line", lambda line: line["seq"] == 15)
            rig.unplug()
            assert listener.until("status", lambda status: status["state"] == "reconnecting")["alarms"]
            rig.replug()
            gap = listener.until("gap", lambda gap: gap["cause"] == "disconnected")
            listener.until("line")
            run.process.terminate()
            report = run.finish()
    before, after = listener.all("line")[-2:]
    assert report["dropped"]["disconnected"] == gap["count"] > 0
    if kind == "camera":
        assert after["line"] - before["line"] == pytest.approx((after["t_ns"] - before["t_ns"]) / 1e9 * 500, rel=0.2)


def test_a_source_that_stays_away_ends_the_run_and_keeps_the_map(camera, tmp_path):
    station = tmp_path / "station.toml"
    station.write_text(f"[source]\nurl = '{camera.url}'\nsilence_s = 1\nreconnect_s = 0.3\n")
    with (
        running("run", station, *camera.run[2:], *BUS, "--out", tmp_path / "map.hdr") as run,
        Listener(run.bus) as listener,
    ):
        listener.until("line")
        camera.unplug()
        assert "did not come back" in listener.until("end")["error"]
        run.finish(code=1)
    assert np.array_equal(read_map(tmp_path / "map.hdr")[-1], listener.labels()[max(listener.labels())])


def test_swaps_lose_nothing_and_the_recording_replays_bit_for_bit(camera, tmp_path):
    camera.camera.inject(Faults(lose=Frames.parse("30-32")))
    with (
        running(*camera.run, *BUS, *UNHURRIED, "--control", 0, "--record", tmp_path / "rec") as run,
        Listener(run.bus) as live,
    ):
        live.until("line", lambda line: line["line"] > 40)
        swaps = [cli_json("control", run.control, "model", camera.models[which])["first_line"] for which in (1, 0, 1)]
        assert "not a sound model" in refusal("control", run.control, "model", tmp_path / "dark.hdr")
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


def spectrometer_model(firmware, folder):
    light = Playback(firmware)
    names = [light.materials[number % len(light.materials)] for number in range(20)]
    edgehsi.train([light.spectrum(number) for number in range(20)], names, "snv | sam").save(folder / "field.ehsi")
    return folder / "field.ehsi"


@pytest.mark.parametrize("make_rig", [sts_rig, chromation_rig, csv_rig])
def test_a_spectrometer_prints_its_matches_logs_them_and_counts_what_was_damaged(make_rig, tmp_path):
    with make_rig(tmp_path) as rig:
        light = rig.device.light
        log = tmp_path / "log.csv"
        model = spectrometer_model(type(rig.device), tmp_path)
        rig.device.faults = wire.Faults(script=[None] * 5 + [wire.Fault.INCOMPLETE, None, wire.Fault.LOST])
        printed = cli("run", rig.url, "--model", model, "--log", log, "--lines", 12, *UNHURRIED).stdout
    rows = list(csv.reader(log.read_text(encoding="utf-8-sig").splitlines()))
    assert len(rows) - 1 == printed.count("[angle: ") == 10
    for row in rows[1:]:
        assert np.array_equal(np.float32(row[9:]), rig.expected(int(row[1]))[:, 0])
        assert row[4] == light.materials[(int(row[1]) + rig.probes) % len(light.materials)]


def test_readings_are_gathered_without_a_model_and_then_trained_on(tmp_path):
    with sts_rig(tmp_path) as rig:
        printed = cli("run", rig.url, "--log", tmp_path / "log.csv", "--material", "leaf", "--lines", 3, *UNHURRIED)
    assert printed.stdout.count("(counts)") == 3
    assert "on 3 spectra of 1 class:" in cli("train", tmp_path / "log.csv", "-o", tmp_path / "m.ehsi").stdout
    model = edgehsi.load_model(tmp_path / "m.ehsi")
    assert (model.classes[0].name, model.training.units) == ("leaf", "counts")


def test_tcp_lines_become_a_map(tmp_path):
    with tcp_rig(tmp_path, lines=50, live="false") as rig:
        model = edgehsi.train(rig.expected(0).T, np.arange(24) + 1, "sam")
        model.save(tmp_path / "m.ehsi")
        cli("run", rig.url, "--model", tmp_path / "m.ehsi", "--out", tmp_path / "map.hdr")
    assert np.array_equal(
        read_map(tmp_path / "map.hdr"), [model.predict(rig.expected(number).T) for number in range(50)]
    )


def scan_station(camera, stage, folder, length_mm):
    (folder / "scan.toml").write_text(f"""
model = "model-0.ehsi"
source = {{ url = '{camera.url}', max_age_ms = 30000 }}
output.map = "scan.hdr"
[stage]
url = '{stage.url}'
start_mm = 2
run_up_mm = 1
length_mm = {length_mm}
field_of_view_mm = 1.92
""")
    return folder / "scan.toml"


def test_a_stage_moves_at_the_speed_that_gives_square_pixels(camera, tmp_path):
    with stage_rig(tmp_path) as stage, running("run", scan_station(camera, stage, tmp_path, 8)) as run:
        assert float(run.wait_for(r"at (\S+) mm/s")[1]) == pytest.approx(0.04 * 500, rel=0.05)
        run.finish()
        assert not stage.device.moving
    assert read_map(tmp_path / "scan.hdr").shape == (200, 48)


@pytest.mark.parametrize("cause", ["ctrl-c", "camera"])
def test_the_stage_stops_when_the_scan_does(camera, tmp_path, cause):
    with stage_rig(tmp_path) as stage:
        station = scan_station(camera, stage, tmp_path, 90)
        with running("run", station, *BUS, "--silence-s", 0.5) as run, Listener(run.bus) as listener:
            listener.until("line")
            assert stage.device.moving
            camera.unplug() if cause == "camera" else run.process.send_signal(signal.SIGINT)
            run.finish(code=int(cause == "camera"))
        wait_until(lambda: not stage.device.moving)
        assert stage.device.position * float(stage.address.options["microstep_um"]) < 80_000


def test_devices_lists_the_simulated_camera(camera):
    found = cli_json("devices", "--cti", camera.address.options["cti"])["devices"]
    assert [device for device in found if device["url"].startswith("genicam://")]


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

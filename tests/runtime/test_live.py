"""Whole runs from simulated instruments, through the real drivers."""

import csv
import signal
import time

import numpy as np
import pytest

import edgehsi
from edgehsi.runtime.session import open_session
from edgehsi.runtime.station import load_station
from edgehsi.sinks.base import Sink
from edgehsi_sim.camera.device import CameraFaults, FrameSchedule
from edgehsi_sim.firmware import faults as wire
from edgehsi_sim.firmware.sts import StsFirmware
from tests.commands import cli, cli_json, refusal, running
from tests.drivers.rigs_serial import (
    Playback,
    chromation_rig,
    csv_rig,
    sts_rig,
    tcp_rig,
)
from tests.runtime.flags import BUS, LOOP, UNHURRIED
from tests.support import Listener, read_map


@pytest.mark.slow
def test_every_frame_is_labelled_in_its_place_or_counted_by_cause(camera):
    camera.camera.inject(
        CameraFaults(
            lose=FrameSchedule.parse("100-104"),
            incomplete=FrameSchedule.parse("200-249"),
            first_id=65400,
            short_ids=True,
        )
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


@pytest.mark.slow
def test_a_stall_of_processing_is_counted_apart_from_frames_that_never_came(camera):
    class Stalling(Sink):
        def __init__(self):
            self.seen = {}

        def labelled(self, labelled):
            self.seen[labelled.stamp.number] = labelled.result.labels.copy()
            if len(self.seen) == 120:
                time.sleep(0.2)

    camera.camera.inject(CameraFaults(lose=FrameSchedule.parse("100-104")))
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


@pytest.mark.slow
def test_a_silent_camera_gives_a_timely_error_and_ctrl_c_works_meanwhile(camera):
    camera.camera.inject(CameraFaults(frame_limit=0))
    assert "none came for 0.3 s" in refusal(*camera.run, "--silence-s", 0.3, code=1)
    with running(*camera.run, *BUS, "--silence-s", 0) as run, Listener(run.bus) as listener:
        assert listener.until("status", lambda status: status["seq"] > 0)["lines_per_s"] == 0
        run.process.send_signal(signal.SIGINT)
        assert run.finish()["reason"] == "stopped"


@pytest.mark.slow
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


@pytest.mark.slow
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


def spectrometer_model(firmware, folder):
    light = Playback(firmware)
    names = [light.materials[number % len(light.materials)] for number in range(20)]
    edgehsi.train([light.spectrum(number) for number in range(20)], names, "snv | sam").save(folder / "field.ehsi")
    return folder / "field.ehsi"


@pytest.mark.slow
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


def test_devices_lists_the_simulated_camera(camera):
    found = cli_json("devices", "--cti", camera.address.options["cti"])["devices"]
    assert [device for device in found if device["url"].startswith("genicam://")]

"""What real cameras do, through genicam:// here, and through aravis:// in a network of its own."""

import json
import logging
import zipfile
from contextlib import closing

import numpy as np
import pytest

from edgehsi.core.errors import InputError
from edgehsi.core.line import Loss
from edgehsi.engine.references import load_calibration
from edgehsi.runtime.drivers import SOURCES, open_device
from edgehsi_sim.camera.device import CameraFaults, FrameSchedule
from tests.commands import cli
from tests.drivers.camera.stations import belt_model, calibrate, share_right, station
from tests.drivers.camera_reading import Reader, started
from tests.drivers.rigs_camera import TRANSPORTS
from tests.support import until

pytestmark = pytest.mark.slow
ALWAYS = FrameSchedule(every=1)


@pytest.fixture(params=TRANSPORTS)
def rig(request, tmp_path):
    with TRANSPORTS[request.param](tmp_path) as made:
        yield made


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def scene_line(rig, line):
    return next((number for number in range(256) if np.array_equal(line, rig.expected(number))), None)


def test_a_camera_that_lost_its_power_comes_back_as_it_was(rig):
    with closing(open_device(SOURCES, rig.with_options(pixel_format="Mono8", nodes="DigitalGain=1", rate=250))):
        pass  # another program, whose settings the run takes over without naming them
    with station(rig.url) as run:
        run.more_lines(3)
        first = run.seen.lines[0]
        rig.power_off()
        run.alarm("source-away")
        before = len(run.seen.lines)
        rig.replug()
        run.more_lines(3)
        info = run.runner.feed.info
    assert (info.saturation, info.rate_hz, info.camera_settings["DigitalGain"]) == (255, 250, 1)
    np.testing.assert_array_equal(list(run.seen.lines.values())[before], first)


def test_a_calibration_brings_back_its_gain_format_and_exposure(rig, tmp_path, trained, caplog):
    url = rig.url_with(nodes="DigitalGain=1", exposure_us=rig.camera.exposure_us / 2)
    assert calibrate(rig, tmp_path / "c.ehsc", url)["applied"]
    assert load_calibration(tmp_path / "c.ehsc").camera_settings["DigitalGain"] == 1
    with closing(open_device(SOURCES, rig.with_options(pixel_format="Mono8", nodes="DigitalGain=0", exposure_us=50))):
        pass

    model = belt_model(rig, trained, tmp_path / "m.ehsi")
    with station(rig.url, model=model, calibration__file=tmp_path / "c.ehsc") as run:
        run.more_lines(100)
    assert share_right(rig, run, 100) > 0.97
    assert (run.report["alarms"], warnings_in(caplog)) == ([], [])

    other_gain = rig.url_with(nodes="DigitalGain=2")
    with (
        pytest.raises(InputError, match=r"c\.ehsc: it was taken with other settings.*DigitalGain is 2 and was 1"),
        station(other_gain, calibration__file=tmp_path / "c.ehsc"),
    ):
        pass


def test_a_shutter_that_never_moves_gives_no_calibration(rig, tmp_path):
    rig.camera.inject(CameraFaults(stick=ALWAYS))
    reply = calibrate(rig, tmp_path / "c.ehsc")
    assert (reply["applied"], reply["codes"]) == (False, ["shutter-stuck"])
    assert not (tmp_path / "c.ehsc").exists()


@pytest.mark.parametrize(
    "stuck", [FrameSchedule(1), FrameSchedule(2), FrameSchedule(1, 6)], ids=["closing", "opening", "long"]
)
def test_a_shutter_that_sticks_for_a_while_is_tried_again(rig, tmp_path, stuck):
    rig.camera.inject(CameraFaults(stick=stuck))  # pulse 0 opens it at the start
    assert calibrate(rig, tmp_path / "c.ehsc")["applied"]
    references = load_calibration(tmp_path / "c.ehsc")
    assert np.abs(references.dark - rig.dark).mean() < 3
    assert references.white.mean() == pytest.approx(rig.white.mean(), rel=0.01)


def test_a_stuck_shutter_leaves_the_dark_in_use_alone(rig, tmp_path):
    calibrate(rig, tmp_path / "c.ehsc")
    with station(rig.url, calibration__file=tmp_path / "c.ehsc") as run:
        assert run.ask("reference", {"kind": "dark", "lines": 8})["applied"]
        dark = run.runner.setup.references.dark
        rig.camera.inject(CameraFaults(stick=ALWAYS))
        assert run.ask("reference", {"kind": "dark", "lines": 8})["codes"] == ["shutter-stuck"]
        assert run.runner.setup.references.dark is dark


def test_missed_triggers_keep_every_line_at_its_place_on_the_belt(rig):
    rig.camera.run_encoder(500)
    with started(rig.with_options(trigger="Line0", exposure_us=3000, nodes="DigitalGain=0")) as source:
        reader = Reader(source, more=5).read_to(600)
        source.set_exposure(rig.camera.exposure_us)  # from here on none is missed, and the lines can be recognised
        reader.read_to(reader.position + 200)
        assert "has missed" in source.camera_health.alarms()[0]
    assert reader.lost[Loss.MISSING] >= 290
    assert source.camera_health.statistics()["missed_triggers"] == rig.camera.frame_counts.missed_triggers
    last = max(reader.lines)
    assert scene_line(rig, reader.lines[last]) == last % 256


def test_a_trigger_that_was_left_on_is_named_and_one_that_was_asked_for_is_not(rig):
    with station(rig.url_with(trigger="Line0")) as run:
        health = run.runner.feed.camera_health
        health._started_ns -= 10**10
        assert health.alarms() == []
    with station(rig.url) as run:
        assert "left waiting for a trigger on Line0. Give a rate or trigger=off" in run.alarm("trigger-left-on")
        rig.camera.run_encoder(200)
        until(lambda: not run.runner.status["alarms"])


def test_a_calibration_pack_gives_the_wavelengths(rig, tmp_path):
    centres = np.linspace(935, 1720, 20).round(2)
    with zipfile.ZipFile(tmp_path / "2100004_FX17.scp", "w") as pack:
        for binning, table in ((1, centres), (2, centres[::2])):
            pack.writestr(f"spectral/wlcal{binning}b.wls", "".join(f"{centre}\t8.00\r\n" for centre in table))
    with closing(open_device(SOURCES, rig.with_options(wavelengths=tmp_path / "2100004_FX17.scp"))) as source:
        np.testing.assert_array_equal(source.info.bands.wavelengths_nm, centres)


def test_the_doctor_streams_and_saves_the_nodes(rig, tmp_path):
    # Its exit code is not asked for, since a busy machine may slow the fake camera down.
    cli("doctor", "--camera", rig.url_with(rate=100), "--seconds", 0.5, "--save", tmp_path / "report.json", code=None)
    report = json.loads((tmp_path / "report.json").read_text())
    levels = {finding["subject"]: finding["level"] for finding in report["findings"]}
    assert [levels[name] for name in ("camera", "packet size", "buffers", "light", "shutter")] == ["ok"] * 5
    assert (report["nodes"]["Width"], report["nodes"]["TriggerMode"], report["simulated"]) == (48, "Off", True)
    assert report["statistics"]["lines"] > 5
    assert report["statistics"]["packet_size"] == 8228

"""More of what real cameras do, which only our own producer can imitate."""

import logging
import re
import zipfile
from contextlib import closing

import numpy as np
import pytest

from edgehsi.core.errors import DeviceError, InputError
from edgehsi.reports.camera_checks import try_camera
from edgehsi_drivers.camera import link
from edgehsi_drivers.genicam import open_source
from edgehsi_sim.camera.device import CameraFaults, FrameSchedule
from tests.commands import refusal
from tests.drivers.camera.stations import belt_model, calibrate, station
from tests.drivers.camera_reading import Reader, next_line, started
from tests.drivers.rigs_camera import camera_rig
from tests.support import Listener, until

ALWAYS = FrameSchedule(every=1)
FRAME_PIXELS = 48 * 20


@pytest.fixture
def rig(tmp_path):
    with camera_rig(tmp_path) as made:
        yield made


def describe_anew(rig, old, new):
    description = rig.camera.folder / "camera.xml"
    text = description.read_text()
    assert old in text
    description.write_text(text.replace(old, new))


def test_packets_are_cut_to_the_network_card_s_mtu_before_the_first_frame(rig, monkeypatch, caplog):
    monkeypatch.setattr(link, "route_mtu", lambda *_: 1502)
    rig.camera.inject(CameraFaults(mtu=1502))
    with started(rig.address) as source:
        np.testing.assert_array_equal(next_line(source), rig.expected(0))
        assert source.camera_health.statistics() == {"packet_size": 1500}
    assert not caplog.records


def test_packets_that_a_switch_drops_are_made_smaller(rig, caplog):
    rig.camera.inject(CameraFaults(mtu=1500))
    with station(rig.url) as run:
        run.more_lines(5)
    assert (run.report["camera"], run.report["alarms"]) == ({"packet_size": 1500}, [])
    assert "no frame came whole at a packet size of 8228 bytes, so it is now 1500" in caplog.text


@pytest.mark.parametrize(
    ("options", "mtu", "cure"),
    [({"packet_size": 8228}, 1500, "8228 bytes.*Give packet_size=1500"), ({}, 1400, "1500 bytes. Try a smaller")],
)
def test_nothing_but_incomplete_frames_is_an_alarm_that_names_the_packet_size(rig, options, mtu, cure):
    rig.camera.inject(CameraFaults(mtu=mtu))
    with station(rig.url_with(**options)) as run:
        until(lambda: re.search(cure, " ".join(run.runner.status["alarms"])))
        assert run.runner.status["alarm_codes"][0] == "frames-incomplete"
        assert run.runner.status["alarm_severities"][0] == "blind"
        rig.camera.inject(CameraFaults())
        until(lambda: "frames-incomplete" not in run.runner.status["alarm_codes"])


def test_the_doctor_names_what_keeps_a_camera_from_a_loss_free_run(rig):
    def problems(**options):
        findings = try_camera(rig.url_with(**options), None, None, 0.3, read_nodes=False).findings
        return " ".join(each.text for each in findings if each.level in ("problem", "warning"))

    assert problems(rate=400) == ""
    assert "though it is set to 400" in problems(exposure_us=5000)
    rig.camera.inject(CameraFaults(lose=FrameSchedule(10, 1, 10), stick=ALWAYS))
    assert re.search(r"were lost: \d+ missing.*no darker behind it", problems(exposure_us=800))
    rig.camera.inject(CameraFaults(link_limit=FRAME_PIXELS * 3 // 2 * 420))
    assert "they take 95% of that" in problems(rate=400)
    rig.unplug()
    assert "found none" in problems()


def test_a_write_that_fails_on_the_wire_is_made_again_and_is_never_bad_input(rig):
    rig.camera.inject(CameraFaults(fail_write=FrameSchedule(0, 2, 3)))
    with closing(open_source(rig.with_options(rate=250, nodes="DigitalGain?=1"))) as source:
        assert (source.info.rate_hz, source.info.camera_settings["DigitalGain"]) == (250, 1)
    rig.camera.inject(CameraFaults(fail_write=ALWAYS))
    with pytest.raises(DeviceError, match=r"requests to it fail on the way.*not acknowledged"):
        open_source(rig.address)


def test_writes_that_fail_while_reconnecting_only_delay_it(rig):
    with station(rig.url_with(rate=250)) as run:
        run.more_lines(3)
        rig.power_off()
        run.alarm("source-away")
        rig.camera.inject(CameraFaults(fail_write=FrameSchedule(rig.camera._registers["writes"], 7)))
        rig.replug()
        run.more_lines(3)
    assert run.report["dropped"]["disconnected"] > 0


def test_a_camera_that_comes_back_with_another_window_is_not_used(rig):
    with closing(open_source(rig.with_options(nodes="Width=40,OffsetX=4"))):
        pass
    with station(rig.url) as run:
        run.more_lines(3)
        rig.unplug()
        run.alarm("source-away")
        lines = len(run.seen.lines)
        rig.camera._registers.write(offset_x=8)
        rig.replug()
        until(lambda: "OffsetX is 8 and was 4" in run.alarm("source-away"))
        assert len(run.seen.lines) == lines


def test_a_calibration_brings_back_its_binning(rig, tmp_path):
    with closing(open_source(rig.with_options(profile="generic", nodes="BinningVertical=2"))):
        pass
    (tmp_path / "quick.toml").write_text((rig.camera.folder / "profile.toml").read_text().replace("wavelengths", "#"))
    url = rig.url_with(profile=tmp_path / "quick.toml")
    assert calibrate(rig, tmp_path / "c.ehsc", url)["applied"]
    rig.power_off()
    rig.replug()
    with station(url, calibration__file=tmp_path / "c.ehsc") as run:
        assert run.runner.feed.info.bands.count == 10


@pytest.mark.slow
def test_air_comes_on_time_when_every_second_trigger_is_missed(tmp_path, trained):
    with camera_rig(tmp_path) as rig:
        model = belt_model(rig, trained, tmp_path / "m.ehsi")
        calibrate(rig, tmp_path / "c.ehsc")
        encoder_hz = 1.25e6 / rig.camera.exposure_us
        eject = {"classes": ["PE", "PP", "PVC"], "encoder_mm_per_line": 1, "distance_mm": encoder_hz, "lanes": 4}
        flags = {"model": model, "calibration__file": tmp_path / "c.ehsc", "eject": eject, "bus__publish": 0}
        with station(rig.url_with(trigger="Line0"), **flags) as run, Listener(run.bus) as listener:
            listener.until("status")
            rig.camera.run_encoder(encoder_hz)
            listener.until("eject", lambda message: message["pulses"])
            assert "came too fast" in run.alarm("triggers-missed")

    # The belt takes a second to the nozzles. If the missed triggers were not counted, it would seem to take two.
    first = next(message for message in listener.all("eject") if message["pulses"])
    air_ns = first["t_ns"] + first["pulses"][0]["in_ns"]
    assert (air_ns - listener.all("line")[0]["t_ns"]) / 1e9 == pytest.approx(1.1, abs=0.25)


def test_a_link_that_is_too_slow_gets_a_packed_format_or_a_refusal(tmp_path):
    faults = CameraFaults(link_limit=FRAME_PIXELS * 2 * 400)
    with camera_rig(tmp_path, pixel_format="Mono12", faults=faults) as rig:
        with pytest.raises(InputError, match=r"500 lines/s in Mono12 need 8 Mbit/s.*carries 533 lines/s in Mono12p"):
            open_source(rig.with_options(rate=500, pixel_format="Mono12"))
        with pytest.raises(InputError, match="limited to 6 Mbit/s"):
            open_source(rig.with_options(rate=540))
        with started(rig.with_options(rate=500)) as source:
            assert source.info.camera_settings["PixelFormat"] == "Mono12p"
            Reader(source).read_to(5).assert_in_place(rig.expected)


@pytest.mark.parametrize(("is_usb", "limit_mb", "buffers"), [(True, 16, 62), (True, 0, 234), (False, 16, 234)])
def test_a_usb_camera_queues_no_more_than_linux_allows(tmp_path, monkeypatch, is_usb, limit_mb, buffers):
    (tmp_path / "limit").write_text(f"{limit_mb}\n")
    monkeypatch.setattr(link, "USB_MEMORY", tmp_path / "limit")
    with (
        camera_rig(tmp_path, samples=640, bands=224, loop_lines=1, faults=CameraFaults(usb=is_usb)) as rig,
        closing(open_source(rig.address)) as source,
    ):
        advice = [text for level, subject, text in source.diagnose() if subject == "buffers"]
    assert advice[0].startswith(f"{buffers} frames can wait")
    assert ("Linux allows USB 16 MB" in advice[0]) == (buffers == 62)


@pytest.mark.parametrize(("source_name", "rate_hz"), [("FixedRate", 500), ("Freerun", None)])
def test_allied_vision_s_own_pace_is_no_external_trigger(rig, source_name, rate_hz):
    describe_anew(rig, '"Line0"', f'"{source_name}"')
    with closing(open_source(rig.with_options(nodes=f"TriggerMode=On,TriggerSource={source_name}"))) as source:
        assert (source.info.rate_hz, source.info.max_silence_s) == (rate_hz, 5)


def test_point_grey_s_automatic_rate_is_turned_off_for_a_rate(rig):
    entries = (
        '<EnumEntry Name="Off"><Value>0</Value></EnumEntry><EnumEntry Name="Continuous"><Value>1</Value></EnumEntry>'
    )
    node = f'<Enumeration Name="AcquisitionFrameRateAuto">{entries}<Value>1</Value></Enumeration>'
    describe_anew(rig, '<Port Name="Device"/>', f'<Port Name="Device"/>{node}')
    for options, state in (({}, "Continuous"), ({"rate": 100}, "Off")):
        with closing(open_source(rig.with_options(**options))) as source:
            assert source.read_nodes()["AcquisitionFrameRateAuto"] == state


def write_pack(path, first_nm):
    with zipfile.ZipFile(path, "w") as pack:
        for binning in (1, 2, 4):
            rows = (f"{first_nm + 10 * binning * row}.5 5.5" for row in range(20 // binning))
            pack.writestr(f"spectral/wlcal{binning}b.wls", "\n".join(rows))
    return path


def test_the_pack_s_table_goes_by_the_binning_and_the_pack_by_the_correction(rig, tmp_path, caplog):
    def wavelengths(pack, nodes):
        with closing(open_source(rig.with_options(wavelengths=pack, nodes=nodes))) as source:
            return source.info.bands.wavelengths_nm[:2].tolist()

    plain = write_pack(tmp_path / "210004_calpack.scp", 403)
    with caplog.at_level(logging.WARNING):
        assert wavelengths(plain, "") == [403.5, 413.5]
    assert "another pack with FX in its name" in caplog.text

    corrected = write_pack(tmp_path / "210004_FX10_calpack.scp", 400)
    assert wavelengths(corrected, "BinningVertical=2") == [400.5, 420.5]
    with pytest.raises(InputError, match=r"Give 210004_FX10_calpack\.scp"):
        wavelengths(plain, "")
    assert wavelengths(plain, "BinningVertical=4,AberCorrection_Enable=false") == [403.5, 443.5]
    with pytest.raises(InputError, match="Add nodes=AberCorrection_Enable=true"):
        wavelengths(corrected, "")
    with pytest.raises(InputError, match="expected 3 wavelengths, but this pack has 20 at a binning of 1, 10 at"):
        wavelengths(plain, "Height=3")


@pytest.mark.slow
def test_multi_roi_is_refused_for_other_sources():
    assert "multi-ROI is for aravis://" in refusal("run", "sim://", "--multi-roi")

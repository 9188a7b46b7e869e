"""aravis:// against Aravis's own fake camera, over GigE Vision packets. Only test_in_own_network.py runs this."""

import signal
import subprocess
import threading
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

from edgehsi.core.errors import DeviceError, InputError
from edgehsi.core.line import Loss
from edgehsi.core.source import Address
from edgehsi_drivers.aravis import connection, find_devices, open_source
from edgehsi_sim.camera.device import CameraFaults
from tests.commands import cli, cli_json
from tests.drivers.camera.stations import station
from tests.drivers.camera_reading import Reader, next_line, started, wait_until
from tests.drivers.rigs_camera import aravis_rig
from tests.support import read_map, write_envi


@pytest.fixture
def rig(tmp_path):
    with aravis_rig(tmp_path) as made:
        yield made


@contextmanager
def network_without_jumbo_frames():
    """The fake camera lets its packets be fragmented, so the fragments are given no memory to be joined in."""
    limits = [Path(f"/proc/sys/net/ipv4/ipfrag_{end}_thresh") for end in ("low", "high")]
    before = [limit.read_text() for limit in limits]
    subprocess.run(["ip", "link", "set", "lo", "mtu", "1500"], check=True)
    for limit in limits:
        limit.write_text("0")
    try:
        yield
    finally:
        for limit, value in zip(limits[::-1], before[::-1], strict=True):
            limit.write_text(value)
        subprocess.run(["ip", "link", "set", "lo", "mtu", "65536"], check=True)


def test_the_whole_job_gives_the_labels_of_the_same_frames_from_a_file(tmp_path):
    with aravis_rig(tmp_path, samples=96, bands=56, rate_hz=200) as rig:
        calibration = tmp_path / "camera.ehsc"
        rig.camera.show_white_tile(True)
        cli("calibrate", rig.url, "-o", calibration, "--yes")
        rig.camera.show_white_tile(False)
        unhurried = ("--calibration", calibration, "--max-age-ms", 30_000, "--max-lost", 0)
        cli("run", rig.url, *unhurried, "--record", tmp_path / "teach", "--lines", 128)
        truth = rig.conveyor.truth(0, 256)
        labels = write_envi(tmp_path / "labels.hdr", truth[:128, None].astype(np.uint8))
        cli(
            "train", tmp_path / "teach", "--labels", labels, "--recipe", "savgol(7, 2) | lda", "-o", tmp_path / "m.ehsi"
        )
        model = ("--model", tmp_path / "m.ehsi")
        report = cli_json("run", rig.url, *unhurried, *model, "-o", tmp_path / "live.hdr", "--lines", 256)
        frames = np.array([rig.expected(number) for number in range(256)])

    belt = write_envi(tmp_path / "belt.hdr", frames, rig.conveyor.bands.wavelengths_nm)
    cli("run", belt, *model, "--calibration", calibration, "-o", tmp_path / "file.hdr")
    np.testing.assert_array_equal(read_map(tmp_path / "live.hdr"), read_map(tmp_path / "file.hdr"))
    assert np.mean(read_map(tmp_path / "live.hdr") == truth) > 0.95
    assert report["camera"]["received_packets"] > 256
    assert (report["simulated"], report["alarms"]) == (True, [])


@pytest.mark.parametrize("resend_ms", [0, 30])
def test_with_packets_dropped_every_frame_is_exact_and_in_its_place_or_counted(tmp_path, resend_ms):
    with aravis_rig(tmp_path) as rig, started(rig.with_options(packet_size=576, resend_ms=resend_ms)) as source:
        reader = Reader(source, more=7).read_to(3)
        for lost_ppm, position in ((30_000, 300), (700_000, 400), (0, 600)):  # at 70 %, whole frames vanish too
            rig.camera.inject(CameraFaults(lost_packets_ppm=lost_ppm))
            reader.read_to(position)
        reader.read_to(rig.camera.frame_counts.sent + 1)
        next_line(source)
    reader.assert_in_place(rig.expected)
    assert len(reader.lines) + reader.lost.total() == reader.position
    assert max(reader.lines) == reader.position - 1
    assert reader.lost[Loss.CORRUPT] > 50
    counts = source.camera_health.statistics()
    assert counts["missing_packets"] >= reader.lost[Loss.CORRUPT]
    assert (counts["resend_requests"] > 0) == (resend_ms > 0)


def test_frames_that_find_no_buffer_are_counted_once(rig):
    with started(rig.with_options(buffers=4)) as source:
        reader = Reader(source).read_to(2)
        sent = rig.camera.frame_counts.sent
        wait_until(lambda: rig.camera.frame_counts.sent > sent + 200)  # the 16-bit ids wrap meanwhile
        reader.read_to(sent + 220)
    assert reader.lost.total() > 150
    reader.assert_in_place(rig.expected)


@pytest.mark.parametrize(("name", "shift"), [("Mono12Packed", 0), ("Mono8", 4)])
def test_other_formats_are_bit_exact(rig, name, shift):
    with started(rig.with_options(pixel_format=name)) as source:
        Reader(source).read_to(5).assert_in_place(lambda number: rig.expected(number) >> shift)


def test_the_fake_camera_with_its_own_nodes(tmp_path):
    options = {"nodes": "Width=64,Height=16,GainRaw=0", "exposure_us": 10_000, "rate": 100, "pixel_format": "Mono16"}
    with aravis_rig(tmp_path, is_plain=True) as rig:
        with started(rig.with_options(**options)) as source:
            assert (source.info.samples, source.info.rate_hz, source.info.exposure_us) == (64, 100, 10_000)
            line = next_line(source).astype(int)
            assert source.read_nodes()["DeviceVendorName"] == "Aravis"
        np.testing.assert_array_equal(line[1:, :-1], line[:-1, 1:])  # its pattern is a diagonal ramp
        assert np.ptp(line)
        with started(rig.with_options(trigger="Software")) as source:
            assert len(Reader(source).read_to(3).lines) == 3


def test_the_packet_size_is_cut_to_the_mtu_and_one_that_is_forced_raises_the_alarm(rig):
    with network_without_jumbo_frames():
        with started(rig.address) as source:
            np.testing.assert_array_equal(next_line(source), rig.expected(0))
            assert source.camera_health.statistics()["packet_size"] == 1500
        with station(rig.url_with(packet_size=8228, resend_ms=10)) as run:
            assert "Its packet size is 8228 bytes" in run.alarm("frames-incomplete")


def test_only_a_search_that_was_asked_for_sends_anything(rig):
    def datagrams_sent():
        names, values = (
            row.split() for row in Path("/proc/net/snmp").read_text().splitlines() if row.startswith("Udp:")
        )
        return int(values[names.index("OutDatagrams")])

    before = datagrams_sent()
    assert "aravis" not in cli("devices").stdout
    assert datagrams_sent() == before
    assert [(each.url, each.description) for each in find_devices({"gige": True})] == [
        ("aravis://127.0.0.1", "Aravis FX17e imitation SIM0001")
    ]
    assert datagrams_sent() > before
    assert "aravis://127.0.0.1" in cli("devices", "--gige").stdout


@pytest.mark.parametrize("target", ["", "SIM0001"])
def test_a_camera_is_found_by_its_serial_number_or_alone_and_gets_its_profile(rig, target):
    with closing(open_source(Address("aravis", target))) as source:
        assert source._profile.models == ("*FX17*",)


@pytest.mark.parametrize(
    ("target", "options", "error", "message"),
    [
        ("SIM0002", {}, DeviceError, "expected the camera SIM0002, but found Aravis FX17e imitation SIM0001"),
        ("127.0.0.1:3956", {}, InputError, "without a port"),
        ("127.0.0.1", {"nodes": "DigitalGian=1"}, InputError, "Did you mean DigitalGain"),
        ("127.0.0.1", {"nodes": "Width=8"}, InputError, "read-only or locked"),
        ("127.0.0.1", {"nodes": "DigitalGain=4"}, InputError, "whole number from 0 to 3"),
        ("127.0.0.1", {"pixel_format": "RGB8"}, InputError, "Choose from: Mono"),
        ("127.0.0.1", {"regions": "0:4"}, InputError, "it has no multi-ROI"),
    ],
)
def test_mistakes_are_explained_and_release_the_camera(rig, target, options, error, message):
    with pytest.raises(error, match=message):
        open_source(Address("aravis", target, options))
    open_source(rig.address).close()


def test_a_camera_in_use_is_refused_and_its_reader_is_left_alone(rig):
    with started(rig.address) as source:
        with pytest.raises(DeviceError, match="it is in use"):
            open_source(rig.address)
        Reader(source).read_to(5).assert_in_place(rig.expected)


def test_a_write_whose_answer_is_late_is_made_again(rig):
    with started(rig.address) as source:
        rig.gige.process.send_signal(signal.SIGSTOP)  # the fault itself, which outlasts one request
        waking = threading.Timer(0.7, rig.gige.process.send_signal, [signal.SIGCONT])
        waking.start()
        source.set_exposure(400)
        waking.join()
        assert source.info.exposure_us == 400


def test_socket_buffers_that_are_smaller_than_a_frame_are_named(rig, tmp_path, monkeypatch, caplog):
    (tmp_path / "rmem_max").write_text("1024\n")
    monkeypatch.setattr(connection, "SOCKET_BUFFER_LIMIT", tmp_path / "rmem_max")
    with started(rig.address):
        assert "sysctl -w net.core.rmem_max=33554432" in caplog.text

"""What holds for every serial spectrometer, through pyserial and a pseudo-terminal."""

import os
import termios
from contextlib import closing

import numpy as np
import pytest

from edgehsi.core.errors import DeviceError, InputError
from edgehsi.core.line import Gap, Loss
from edgehsi.core.source import Address
from edgehsi_drivers import serial_port
from edgehsi_sim.firmware.chromation import ChromationFirmware
from edgehsi_sim.firmware.csv_sensor import CsvFirmware
from edgehsi_sim.firmware.faults import Fault, Faults
from edgehsi_sim.firmware.sts import StsFirmware
from tests.drivers.rigs_serial import bench_for, chromation_rig, csv_rig, open_address, reading, sts_rig, wait_until

RIGS = {StsFirmware: sts_rig, ChromationFirmware: chromation_rig, CsvFirmware: csv_rig}
HURRIED = {"timeout_s": 0.25}
SCHEMES = [firmware.scheme for firmware in RIGS]


@pytest.fixture(params=RIGS, ids=SCHEMES)
def firmware(request):
    return request.param


@pytest.fixture
def make_rig(firmware, tmp_path):
    return lambda **options: RIGS[firmware](tmp_path, **options)


def test_wavelengths_are_the_instruments(firmware, make_rig):
    with make_rig() as rig, reading(rig.address) as reader:
        np.testing.assert_allclose(reader.source.info.bands.wavelengths_nm, firmware.wavelengths_nm, rtol=1e-12)
        assert reader.source.info.samples == 1


@pytest.mark.slow
def test_counts_balance(firmware, make_rig):
    spoiling = [Fault.LOST, Fault.INCOMPLETE, Fault.EXTRA, Fault.EXTRA]
    # Chromation can tell a changed byte only by the spike that it makes; test_chromation.py covers that.
    spoiling += [] if firmware is ChromationFirmware else [Fault.CORRUPT] * 2
    script = [fate for fault in spoiling for fate in (fault, None)]
    with make_rig(**HURRIED) as rig, reading(rig.address) as reader:
        # A busy machine may look too late to see the stall, so that frame may go either way.
        faults = rig.device.faults = Faults(script=[*script, Fault.STALLED], stall_s=0.45)
        reader.read_until(lambda: len(reader.lines) == len(spoiling) + 3)
        assert reader.total == faults.sent
        assert reader.wrong_lines(rig.expected) == []
        assert [number for number in reader.lines if number < len(script) and script[number]] == []


@pytest.mark.slow
def test_a_read_returns_in_mid_spectrum_and_the_next_finishes_it(make_rig):
    with make_rig(timeout_s=30) as rig, reading(rig.address) as reader:
        faults = rig.device.faults = Faults(script=[Fault.STALLED], stall_s=0.7)
        reader.read_until(lambda: faults.sent)
        assert [reader.read(timeout_s) for timeout_s in (0.02, 0, 0.02)] == [None] * 3
        np.testing.assert_array_equal(reader.next_line(), rig.expected(0))
        assert reader.total == faults.sent == 1


@pytest.mark.slow
def test_a_pause_of_the_caller_is_not_blamed_on_the_instrument(make_rig):
    with make_rig(**HURRIED) as rig, reading(rig.address) as reader:
        assert reader.read(0) is None
        rig.device.finished.wait(0.5)
        reader.next_line()
        assert reader.total == 1


def test_unplugged_in_mid_frame_and_back(make_rig):
    with make_rig() as rig:
        with reading(rig.address) as reader:
            faults = rig.device.faults = Faults(script=[None, None, Fault.UNPLUGGED], away_s=60)
            error = reader.read_to_end()
            assert "the port has gone" in str(error)
            assert (len(reader.lines), reader.corrupt, faults.sent) == (2, 1, 3)
        rig.unplug()
        with pytest.raises(DeviceError, match="no such port"):
            open_address(rig.address)
        rig.replug()
        with reading(rig.address) as reader:
            np.testing.assert_array_equal(reader.next_line(), rig.expected(3 + rig.probes))


def test_a_second_open_is_refused_and_disturbs_nothing(make_rig):
    with make_rig() as rig, reading(rig.address) as reader:
        reader.read(0)
        with pytest.raises(DeviceError, match="already in use"):
            open_address(rig.address)
        np.testing.assert_array_equal(reader.next_line(), rig.expected(0))


@pytest.mark.slow
def test_falling_silent_ends_in_an_error(make_rig):
    with make_rig(**HURRIED) as rig, reading(rig.address) as reader:
        faults = rig.device.faults = Faults({Fault.LOST: 1})
        assert "3 requests in a row got no answer" in str(reader.read_to_end())
        assert reader.missing == faults.sent == 3


def test_signal_follows_the_exposure_from_the_very_next_line(firmware, make_rig):
    bench = bench_for(firmware)
    with make_rig(light=bench, exposure_us=2000) as rig, reading(rig.address) as reader:
        bench.show("dark")
        dark = reader.next_line().mean()
        bench.show("white")
        short = reader.next_line().mean() - dark
        assert reader.read(0) is None  # a request at the old exposure is now under way
        reader.source.set_exposure(8000)
        assert reader.source.info.exposure_us == rig.device.exposure_us == 8000
        assert (reader.next_line().mean() - dark) / short == pytest.approx(4, rel=0.02)
        assert reader.total == 3
        for impossible in (0, 1e12, float("nan")):
            with pytest.raises(InputError, match="expected exposure_us from"):
                reader.source.set_exposure(impossible)


@pytest.mark.slow
def test_average_is_the_mean_of_the_sound_scans(make_rig):
    with make_rig(average=3, **HURRIED) as rig, reading(rig.address) as reader:
        rig.device.faults = Faults(script=[None, Fault.INCOMPLETE])
        assert reader.read_until(lambda: reader.total).corrupt == 1
        np.testing.assert_allclose(reader.next_line(), np.mean([rig.expected(i) for i in (0, 2, 3)], 0), rtol=1e-6)


class Glint:
    """Every fourth scan clips in band 20."""

    def __init__(self, firmware):
        self.firmware = firmware
        self.taken = 0

    def counts(self, exposure_us):
        self.taken += 1
        counts = np.full(len(self.firmware.wavelengths_nm), 1000)
        counts[20] = 1000 if self.taken % 4 else self.firmware.full_scale
        return counts


def test_average_does_not_hide_saturation(firmware, make_rig):
    with make_rig(light=Glint(firmware), average=4) as rig, reading(rig.address) as reader:
        assert np.flatnonzero(reader.next_line() >= reader.source.info.saturation).tolist() == [20]


@pytest.mark.slow
def test_the_wrong_baud_rate_is_named_and_the_port_released(make_rig):
    with make_rig() as rig:
        wrong = Address(
            rig.address.scheme, rig.address.target, {**rig.address.options, "baud": 921600, "timeout_s": 0.05}
        )
        with pytest.raises(DeviceError, match="set to 921600 baud"):
            open_address(wrong)
        open_address(rig.address).close()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [*SCHEMES, "zaber"])
def test_silence_at_open(scheme):
    ours, theirs = os.openpty()
    options = {"timeout_s": 0.05, "baud": 2_000_000} | ({"microstep_um": 1} if scheme == "zaber" else {})
    with open(ours), open(theirs), pytest.raises(DeviceError, match="but found silence"):  # noqa: PTH123
        open_address(Address(scheme, os.ttyname(theirs), options))


@pytest.mark.parametrize("scheme", ["sts", "chromation"])
def test_another_kind_of_device_is_not_taken_for_ours(tmp_path, scheme):
    with csv_rig(tmp_path, rate_hz=500) as rig, pytest.raises(DeviceError, match="baud"):
        open_address(Address(scheme, rig.address.target, {"baud": rig.device.baud, "timeout_s": 0.1}))


@pytest.mark.parametrize(
    ("scheme", "options", "message"),
    [
        ("sts", {"exposure": "5"}, "Did you mean 'exposure_us'"),
        ("sts", {"exposure_us": "5"}, "greater than or equal to 10"),
        ("sts", {"baud": "fast"}, "baud: .* found 'fast'"),
        ("sts", {"average": 0}, "average"),
        ("sts", {"wavelengths": "a", "wavelength_polynomial": [1, 2]}, "not both"),
        ("chromation", {"gain": "3"}, "1, 2.5, 4 or 5"),
        ("chromation", {"first_pixel": 9, "last_pixel": 8}, "Swap them"),
        ("csv-serial", {"average": "2"}, "needs saturation"),
        ("csv-serial", {"exposure_us": "2"}, "without exposure_command"),
        ("csv-serial", {"request": "a\nb"}, "request"),
        ("zaber", {}, "'microstep_um' is missing"),
        ("sts", {}, "none is named"),
    ],
)
def test_bad_options_are_refused_before_any_port_is_opened(scheme, options, message):
    with pytest.raises(InputError, match=message):
        open_address(Address(scheme, "", options))


def test_a_file_is_not_a_port_and_is_left_alone(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("mine")
    with pytest.raises(DeviceError, match="cannot open this as a serial port"):
        open_address(Address("sts", str(path)))
    assert path.read_text() == "mine"


def test_a_port_that_vanishes_while_it_is_set_up(monkeypatch):
    ours, theirs = os.openpty()
    name = os.ttyname(theirs)
    flush = termios.tcflush
    monkeypatch.setattr(termios, "tcflush", lambda *arguments: os.close(ours) or flush(*arguments))
    with open(theirs), pytest.raises(DeviceError, match="Input/output error"):  # noqa: PTH123
        open_address(Address("sts", name))


def test_listing_ports_opens_none(tmp_path, monkeypatch):
    # A pseudo-terminal is not among the system's serial ports, so one is put on pyserial's list.
    from serial.tools.list_ports_common import ListPortInfo

    port = ListPortInfo(str(tmp_path / "absent"))
    port.description = "FT232R USB UART"
    port.serial_number = "A50285BI"
    monkeypatch.setattr(serial_port, "comports", lambda: [port])
    (device,) = serial_port.find_devices({})
    assert device.url == port.device
    assert "FT232R USB UART, serial number A50285BI" in device.description


def test_sts_undoes_averaging_left_by_another_program(tmp_path):
    with sts_rig(tmp_path) as rig:
        rig.device.scans_to_average = 5
        with reading(rig.address) as reader:
            assert reader.source.info.name == "Ocean STS SIM00001"
            np.testing.assert_array_equal(reader.next_line(), rig.expected(0))


def test_sts_without_checksums_warns_and_still_refuses_impossible_counts(tmp_path, caplog):
    light = Glint(StsFirmware)
    with sts_rig(tmp_path, light, checksums=False) as rig, reading(rig.address) as reader:
        assert "sends no checksums" in caplog.text
        light.firmware = type("Overrange", (StsFirmware,), {"full_scale": 16384})
        assert reader.read_until(lambda: reader.total == 4).corrupt == 1
        assert list(reader.lines) == [0, 1, 2]


def test_sts_ignores_the_reply_to_a_run_that_was_cut_short(tmp_path):
    with sts_rig(tmp_path, exposure_us=200_000) as rig:
        with closing(open_address(rig.address)) as source:
            assert source.read(np.empty((1024, 1), np.float32), 0) is None
            wait_until(lambda: rig.device.light.taken)
        with reading(rig.address) as reader:
            np.testing.assert_array_equal(reader.next_line(), rig.expected(1))


def test_endless_damage_ends_in_an_error(tmp_path):
    with csv_rig(tmp_path, rate_hz=500) as rig, reading(rig.address) as reader:
        rig.device.faults = Faults({Fault.EXTRA: 1})
        assert "in a row failed their checks" in str(reader.read_to_end())
        assert reader.corrupt >= 20


@pytest.mark.slow
def test_a_lost_reply_is_missing_and_a_short_one_corrupt(make_rig):
    with make_rig(**HURRIED) as rig, reading(rig.address) as reader:
        rig.device.faults = Faults(script=[Fault.LOST, Fault.INCOMPLETE])
        assert [reader.read(30), reader.read(30)] == [Gap(1, Loss.MISSING), Gap(1, Loss.CORRUPT)]

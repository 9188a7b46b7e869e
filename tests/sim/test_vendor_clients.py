"""Other people's clients against our firmware. Each runs in a process of its own, since some wait for ever."""

import json
import subprocess
import sys

import numpy as np
import pytest

from edgehsi_sim.firmware.chromation import ChromationFirmware
from edgehsi_sim.firmware.stage import StageFirmware
from edgehsi_sim.firmware.sts import StsFirmware
from tests.drivers.rigs_serial import Playback

BAUD = 115200


def run_client(package, device, script):
    """The `found` that the script computes, given `port`."""
    pytest.importorskip(package)
    program = f"import json, sys\nport = sys.argv[1]\n{script}\nprint(json.dumps(found))"
    with device:
        done = subprocess.run([sys.executable, "-c", program, device.path], capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


SEABREEZE = f"""
from seabreeze.cseabreeze import SeaBreezeAPI, SeaBreezeDevice
api = SeaBreezeAPI()
assert api.add_rs232_device_location(b"STS", port.encode(), {BAUD})
device = SeaBreezeDevice(2)  # the handle of the first device added; list_devices() would also search the USB bus
device.open()
meter = device.f.spectrometer
meter.set_integration_time_micros(2500)
found = [device.serial_number, meter.get_wavelengths().tolist(), meter.get_intensities().tolist()]
"""


def test_seabreeze_reads_the_sts(tmp_path):
    sts = StsFirmware(tmp_path / "tty", BAUD, Playback(StsFirmware))
    serial_number, wavelengths_nm, counts = run_client("seabreeze", sts, SEABREEZE)
    assert (serial_number, sts.exposure_us) == ("SIM00001", 2500)
    np.testing.assert_allclose(wavelengths_nm, sts.wavelengths_nm, rtol=1e-6)
    np.testing.assert_array_equal(counts, sts.light.spectrum(sts.light.taken - 1))


MICROSPEC = """
from microspeclib.simple import MicroSpecSimpleInterface
kit = MicroSpecSimpleInterface(device=port, timeout=10)
statuses = [kit.setExposure(250).status, kit.setSensorConfig(1, 1, 31).status, kit.setSensorConfig(1, 3, 31).status]
found = [statuses, kit.getExposure().cycles, kit.getSensorConfig().row_bitmap, kit.captureFrame().pixels]
"""


def test_chromations_client_reads_the_kit(tmp_path):
    kit = ChromationFirmware(tmp_path / "tty", BAUD, Playback(ChromationFirmware))
    statuses, cycles, rows, pixels = run_client("microspeclib", kit, MICROSPEC)
    assert (statuses, cycles, rows, kit.exposure_us) == ([0, 0, 1], 250, 31, 5000)
    np.testing.assert_array_equal(pixels[7:], kit.light.spectrum(0))


ZABER_SERIAL = """
from zaber.serial import AsciiDevice, AsciiSerial
axis = AsciiDevice(AsciiSerial(port), 1).axis(1)
axis.home()
axis.move_abs(4000)
axis.move_rel(-1000)
found = [axis.get_position(), axis.send("move abs 99999999").data]
"""

ZABER_MOTION = """
from zaber_motion import BadDataException
from zaber_motion.ascii import Connection
with Connection.open_serial_port(port, direct=True) as connection:
    connection.default_request_timeout = 10_000
    axis = connection.get_device(1).get_axis(1)
    axis.home()
    axis.move_absolute(4000)
    axis.move_relative(-1000)
    try:
        axis.move_absolute(99999999)
    except BadDataException:
        found = [axis.get_position(), "BADDATA"]
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("package", "script"), [("zaber.serial", ZABER_SERIAL), ("zaber_motion", ZABER_MOTION)], ids=["serial", "motion"]
)
def test_zabers_clients_drive_the_stage(tmp_path, package, script):
    stage = StageFirmware(tmp_path / "tty", BAUD)
    assert run_client(package, stage, script) == [3000, "BADDATA"]
    assert stage.position == 3000

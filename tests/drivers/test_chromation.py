import os
import select
import subprocess
import sys
import threading
import tty
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest

from edgehsi.core.errors import InputError
from edgehsi.core.source import Address
from edgehsi_drivers.chromation import largest_spike
from edgehsi_sim.firmware.chromation import ChromationFirmware
from edgehsi_sim.firmware.faults import Fault, Faults
from tests.drivers.rigs_serial import Playback, chromation_rig, open_address, reading

MAX_SPIKE = 1500


@contextmanager
def null_modem():
    """The names of two pseudo-terminals that are wired to each other."""
    left, left_end = os.openpty()
    right, right_end = os.openpty()
    done = threading.Event()

    def carry():
        while not done.is_set():
            for ready in select.select([left, right], [], [], 0.02)[0]:
                os.write(left + right - ready, os.read(ready, 4096))

    tty.setraw(left_end)
    tty.setraw(right_end)
    thread = threading.Thread(target=carry)
    thread.start()
    try:
        yield os.ttyname(left_end), os.ttyname(right_end)
    finally:
        done.set()
        thread.join()
        for end in (left, left_end, right, right_end):
            os.close(end)


@pytest.mark.slow
def test_reads_the_vendors_emulator():
    pytest.importorskip("microspeclib")
    script = Path(sys.executable).with_name("microspec_emulator.py")
    with null_modem() as (ours, theirs), ExitStack() as stack:
        command = [sys.executable, script, "-t", "0.1", "-p", "-f", theirs]
        emulator = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        stack.callback(emulator.kill)
        assert emulator.stdout.readline()  # it has opened its port
        with reading(Address("chromation", ours, {"gain": "2.5", "exposure_us": "1234", "timeout_s": 10})) as reader:
            assert reader.source.info.exposure_us == 1240
            for _ in range(3):
                assert reader.next_line()[:, 0].tolist() == [111, 222, 333, 444]
            assert reader.total == 3


def test_binning_and_pixel_range(tmp_path):
    options = {"binning": "false", "first_pixel": 15, "last_pixel": 114, "gain": 4}
    with chromation_rig(tmp_path, **options) as rig, reading(rig.address) as reader:
        np.testing.assert_array_equal(reader.next_line(), np.repeat(2 * rig.expected(0)[:50], 2, axis=0))


def test_a_pixel_that_the_kit_lacks(tmp_path):
    with chromation_rig(tmp_path, last_pixel=400) as rig, pytest.raises(InputError, match="the kit sends 392"):
        open_address(rig.address)


def test_a_restart_of_the_kit_is_not_passed_over(tmp_path):
    with chromation_rig(tmp_path) as rig, reading(rig.address) as reader:
        rig.device.power_on()
        assert "lost its exposure setting" in str(reader.read_to_end())
        assert not reader.lines


def test_a_late_spectrum_that_starts_like_the_exposure_reply(tmp_path):
    # 392 cycles and 392 pixels give the same four bytes.
    with chromation_rig(tmp_path, exposure_us=392 * 20, timeout_s=0.25) as rig, reading(rig.address) as reader:
        expose = rig.device.expose

        def late_once():
            rig.device.expose = expose
            rig.device.pause(0.45)
            return expose()

        rig.device.expose = late_once
        reader.read_until(lambda: len(reader.lines) == 3)
        assert reader.wrong_lines(rig.expected) == []


@pytest.mark.slow
@pytest.mark.parametrize("max_spike", [None, MAX_SPIKE])
def test_changed_bytes_pass_unless_their_spike_is_refused(tmp_path, max_spike):
    with chromation_rig(tmp_path, max_spike=max_spike) as rig, reading(rig.address) as reader:
        faults = rig.device.faults = Faults({Fault.CORRUPT: 0.5}, seed=1)
        reader.read_until(lambda: reader.total == 60)
        assert faults.sent == 60
        worst = max(np.abs(line - rig.expected(number)).max() for number, line in reader.lines.items())
        if max_spike:
            assert 0 < reader.corrupt <= faults.injected[Fault.CORRUPT]
            assert worst < 2 * max_spike
        else:
            assert worst > 10 * MAX_SPIKE


def test_the_spike_guard_passes_every_modelled_material():
    playback = Playback(ChromationFirmware)
    assert max(largest_spike(playback.spectrum(number)) for number in range(200)) < MAX_SPIKE


@pytest.mark.parametrize(
    ("counts", "spike"), [([5], 0), ([10, 10, 900, 900], 0), ([10, 500, 20], 490), ([7, 7, 0, 9, 9], 7), ([9, 1, 1], 8)]
)
def test_largest_spike(counts, spike):
    assert largest_spike(np.array(counts, np.uint16)) == spike

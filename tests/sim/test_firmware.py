import time

import pytest
import serial

from edgehsi.core.errors import InputError
from edgehsi_sim.firmware.chromation import ChromationFirmware
from edgehsi_sim.firmware.faults import Fault, Faults, parse_rates
from edgehsi_sim.firmware.stage import StageFirmware
from tests.drivers.rigs_serial import bench_for, reading, sts_rig, wait_until

FRAME = bytes(range(100))


def test_faults_are_seeded_and_do_what_they_say():
    first, second, other = (Faults(dict.fromkeys(Fault, 0.1), seed) for seed in (1, 1, 2))
    struck = [first.strike(FRAME) for _ in range(2000)]
    assert struck == [second.strike(FRAME) for _ in range(2000)] != [other.strike(FRAME) for _ in range(2000)]
    assert first.sent == 2000
    assert all(150 < first.injected[fault] == sum(fate is fault for fate, *_ in struck) < 250 for fault in Fault)
    for fate, now, later in struck:
        assert (now + later == FRAME) == (fate in (None, Fault.STALLED))
        assert (len(now) > len(FRAME)) == (fate is Fault.EXTRA)
        assert (not now) == (fate is Fault.LOST)


@pytest.mark.parametrize("texts", [["lost"], ["lots=0.1"], ["lost=nan"], ["lost=-1"], ["lost=0.6", "extra=0.6"]])
def test_bad_fault_rates(texts):
    with pytest.raises(InputError, match="--fault"):
        parse_rates(texts)


def test_replies_are_no_faster_than_the_baud_rate(tmp_path):
    kit = ChromationFirmware(tmp_path / "tty", 38400, bench_for(ChromationFirmware))
    with kit, serial.Serial(str(kit.path), 38400, timeout=30) as port:
        began = time.monotonic()
        port.write(b"\x0b")
        assert len(port.read(788)) == 788
        assert time.monotonic() - began >= 788 * 10 / 38400


def test_a_board_comes_back_by_itself_under_the_same_name(tmp_path):
    with sts_rig(tmp_path) as rig:
        rig.device.faults = Faults(script=[Fault.UNPLUGGED], away_s=0.05)
        with reading(rig.address) as reader:
            reader.read_to_end()
        wait_until(lambda: rig.device.exposure_us == 10_000)  # its power-on value
        with reading(rig.address) as reader:
            assert (reader.next_line() == rig.expected(1)).all()
    assert not rig.device.path.is_symlink()


def test_a_stage_at_full_speed_comes_to_rest_when_stopped(tmp_path):
    with (
        StageFirmware(tmp_path / "tty", 2_000_000) as stage,
        serial.Serial(str(stage.path), stage.baud, timeout=30) as port,
    ):
        port.write(b"/home\n")
        port.readline()
        wait_until(lambda: not stage.moving)
        for halt in (b"/stop\n", b"/move vel 0\n") * 10:
            port.write(b"/move vel 1000000\n" + halt)
            assert b" OK " in port.readline()
            assert b" OK IDLE " in port.readline()
        assert stage.position > 0


def test_a_port_never_replaces_a_file(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("mine")
    with pytest.raises(InputError, match="cannot make the port"):
        StageFirmware(path, 9600).replug()
    assert path.read_text() == "mine"


def test_an_error_in_the_firmware_reaches_its_owner(tmp_path):
    stage = StageFirmware(tmp_path / "tty", 9600)
    stage.handle = lambda received: 1 / 0
    with pytest.raises(ZeroDivisionError), stage:
        stage.finished.wait(30)

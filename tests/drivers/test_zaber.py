import signal
from contextlib import closing

import pytest

from edgehsi.core.errors import DeviceError, InputError
from edgehsi_sim.firmware.faults import Fault, Faults
from tests.drivers.rigs_serial import open_address, stage_rig, wait_until

USUAL_SPEED = 327_680


@pytest.fixture
def rig(tmp_path):
    with stage_rig(tmp_path, timeout_s=0.25) as rig:
        yield rig


@pytest.fixture
def stage(rig):
    with closing(open_address(rig.address)) as stage:
        stage.home()
        wait_until(lambda: not stage.is_moving())
        yield stage


@pytest.fixture
def creeping(rig, stage):
    stage.move_to(200, 0.5)
    assert stage.is_moving()
    return stage


def test_moves_at_the_given_speed_and_then_at_its_own(rig, stage):
    assert stage.position_mm() == 0
    stage.move_to(1.5, 25)
    assert rig.device.settings["maxspeed"] == 81_920  # 50,000 microsteps a second, times 1.6384
    wait_until(lambda: not stage.is_moving())
    assert (stage.position_mm(), rig.device.position) == (1.5, 3000)
    stage.move_to(0)
    assert rig.device.settings["maxspeed"] == USUAL_SPEED


def test_close_stops_and_restores_the_speed(rig, creeping):
    creeping.close()
    creeping.close()
    assert not rig.device.moving
    assert rig.device.settings["maxspeed"] == USUAL_SPEED
    with pytest.raises(DeviceError, match="has been closed"):
        creeping.position_mm()


@pytest.mark.parametrize(
    ("position_mm", "speed_mm_s", "message"),
    [
        (301, None, "from 0 to 300 mm"),
        (float("nan"), None, "from 0 to 300 mm"),
        (10, 0, "speed that the stage can reach"),
        (10, float("inf"), "speed that the stage can reach"),
        (10, 5000, "refused a speed of 5000 mm/s"),
    ],
)
def test_a_bad_move_stops_the_stage(rig, creeping, position_mm, speed_mm_s, message):
    with pytest.raises(InputError, match=message):
        creeping.move_to(position_mm, speed_mm_s)
    assert not rig.device.moving


def test_ctrl_c_in_mid_command_stops_the_stage(rig, creeping):
    handle = rig.device.handle

    def interrupt_instead_of_answering(received):
        if received:
            received.clear()
            rig.device.handle = handle
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs start with it ignored
    rig.device.handle = interrupt_instead_of_answering
    with pytest.raises(KeyboardInterrupt):
        creeping.is_moving()
    signal.signal(signal.SIGINT, previous)
    assert not rig.device.moving


@pytest.mark.slow
def test_a_stage_that_is_heard_no_more_is_still_told_to_stop(rig, creeping, caplog):
    rig.device.faults = Faults(script=[Fault.LOST] * 6)
    with pytest.raises(DeviceError, match="expected a reply from Zaber device 1"):
        creeping.is_moving()
    assert not rig.device.moving
    assert "may still be moving" in caplog.text


def test_a_move_needs_homing(rig):
    with closing(open_address(rig.address)) as stage, pytest.raises(DeviceError, match="Home it first"):
        stage.move_to(10)


def test_a_stall_is_an_error_until_homed(rig, creeping):
    rig.device.jam()
    for act in (creeping.is_moving, lambda: creeping.move_to(1)):
        with pytest.raises(DeviceError, match="FS: it stalled"):
            act()
    creeping.home()
    wait_until(lambda: not creeping.is_moving())
    assert creeping.position_mm() == 0


def test_stopping_short_is_an_error(rig, creeping):
    rig.device.halt()
    with pytest.raises(DeviceError, match="sent to 200 mm, but stopped at"):
        creeping.is_moving()


@pytest.mark.slow
def test_damaged_replies_are_asked_for_again(rig, stage):
    stage.move_to(0.617)
    wait_until(lambda: not stage.is_moving())
    script = [Fault.CORRUPT, Fault.INCOMPLETE, None, Fault.EXTRA, Fault.LOST, None, Fault.STALLED]
    rig.device.faults = Faults(script=script, stall_s=0.3)
    assert [stage.position_mm() for _ in range(4)] == [0.617] * 4
    assert not rig.device.faults.script


def test_unplugging_warns_that_the_stage_may_still_move(rig, creeping, caplog):
    rig.unplug()
    with pytest.raises(DeviceError, match="the port has gone"):
        creeping.is_moving()
    assert "may still be moving" in caplog.text


def test_a_stage_that_sends_no_checksums(rig):
    rig.device.settings["comm.checksum"] = 0
    with closing(open_address(rig.address)) as stage:
        assert stage.position_mm() == 5


@pytest.mark.parametrize(("option", "message"), [("axis", "BADAXIS"), ("device", "Zaber device 2")])
def test_an_absent_axis_or_device(rig, option, message):
    rig.options |= {option: 2}
    with pytest.raises(DeviceError, match=message):
        open_address(rig.address)


def test_a_second_open_is_refused(rig, stage):
    with pytest.raises(DeviceError, match="already in use"):
        open_address(rig.address)

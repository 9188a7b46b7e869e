"""A lab scan, with a simulated camera over a simulated stage."""

import signal

import pytest

from tests.commands import running
from tests.drivers.rigs_serial import (
    stage_rig,
    wait_until,
)
from tests.runtime.flags import BUS
from tests.support import Listener, read_map

pytestmark = pytest.mark.slow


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

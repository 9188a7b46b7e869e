import csv
import signal
from dataclasses import replace

import numpy as np
import pytest

import edgehsi
from edgehsi.runtime.session import open_session
from edgehsi.runtime.station import load_station
from edgehsi_sim.firmware.valves import ValveFirmware
from tests.commands import cli, cli_json, refusal, running
from tests.drivers.test_ejectors import mbpoll
from tests.support import Listener, materials, until, write_envi

NAMES = np.array(["Background", "=PET", "PVC"])
STATION = """model = "model.ehsi"
[source]
url = "belt.hdr"
[objects]
rules = ["PVC > 5%"]
[eject]
classes = ["PVC"]
lanes = 4
speed_m_s = 1
distance_mm = 500
line_rate_hz = 200
max_pulse_ms = 60000
"""


@pytest.fixture
def station(tmp_path):
    """A clean flake, one with a tenth of PVC, and an endless strip of PVC in the last lane."""
    spectra, labels, wavelengths = materials(bands=24, classes=3, noise=0.002)
    edgehsi.train(spectra, NAMES[labels - 1], "snv | sam", wavelengths).save(tmp_path / "model.ehsi")
    truth = np.zeros((40, 32), int)
    truth[5:10, 2:6] = 1
    truth[20:25, 10:14] = 1
    truth[22, 11:13] = 2
    truth[:, 28:] = 2
    write_envi(tmp_path / "belt.hdr", np.ascontiguousarray(spectra[truth].transpose(0, 2, 1)), wavelengths)
    (tmp_path / "line.toml").write_text(STATION)
    return tmp_path / "line.toml"


@pytest.mark.slow
def test_objects_need_no_station_file(station):
    folder = station.parent
    run = ("run", folder / "belt.hdr", "--model", folder / "model.ehsi", "--objects")
    assert "3: 2 =PET, 1 PVC" in cli(*run, folder / "objects.csv").stdout
    rows = list(csv.reader((folder / "objects.csv").open()))
    assert rows[0][-3:] == ["t_ns", "share_=PET", "share_PVC"]
    assert [",".join(row) for row in rows[1:]] == [
        "1,'=PET,20,5,9,2,5,7.0,3.5,0,0,,1.0,0",
        "2,'=PET,20,20,24,10,13,22.0,11.5,0,0,,0.9,0.1",
        "3,PVC,160,0,39,28,31,19.5,29.5,1,0,,0,1.0",
    ]
    assert "also an input" in refusal(*run, folder / "belt.raw")
    with (
        running(*run[:-1], "--publish", 0, "--wait-subscribers", 1) as live,
        Listener(live.bus, ("object", "end")) as bus,
    ):
        assert bus.until("end")["objects"]["count"] == len(bus.all("object")) == 3


@pytest.mark.slow
def test_a_recording_tells_its_line_rate_unless_the_station_does(station):
    folder = station.parent
    cli("run", folder / "belt.hdr", "--rate", 400, "--max-age-ms", 30_000, "--record", folder / "rec")
    recorded = STATION.replace("belt.hdr", "rec")

    def strip_ms(text):
        station.write_text(text)
        with running("run", station, "--publish", 0, "--wait-subscribers", 1) as run, Listener(run.bus) as bus:
            bus.until("end")
        return sum(pulse["for_ns"] for each in bus.all("eject") for pulse in each["pulses"] if pulse["lane"] == 3) / 1e6

    assert strip_ms(recorded.replace("line_rate_hz = 200", "")) == pytest.approx(40 * 1000 / 400)
    assert strip_ms(recorded) == pytest.approx(40 * 1000 / 200)


@pytest.mark.slow
def test_a_replay_gives_the_same_objects_and_schedule_each_time(station):
    def heard():
        with running("run", station, "--publish", 0, "--wait-subscribers", 1) as run, Listener(run.bus) as bus:
            bus.until("end")
            assert run.finish()["eject"]["ejected"] == 2
        return [[{**fields, "run": None} for fields in bus.all(topic)] for topic in ("object", "eject")]

    objects, ejections = first = heard()
    assert first == heard()
    assert [(each["decision"], each["eject"]) for each in objects] == [("=PET", False), ("PVC", True), ("PVC", True)]
    pulses = [
        (each["lane"], told["t_ns"] + each["in_ns"], each["for_ns"]) for told in ejections for each in told["pulses"]
    ]
    assert (1, 597_500_000, 25_000_000) in pulses
    assert sum(length for lane, _, length in pulses if lane == 3) == 200_000_000
    assert ejections[-1]["shut"]


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["stop", "error", "kill"])
def test_valves_close_however_the_run_ends(station, ending):
    with ValveFirmware(station.with_name("tty")) as board:
        station.write_text(f'{STATION}outputs = ["{board.url}&watchdog_ms=2000", "modbus://:0"]')
        with running("run", station, "--rate", 200, "--loop") as run:
            url = run.wait_for(r"modbus://\S+")[0]
            until(lambda: 3 in board.timer.open_lanes())
            until(lambda: mbpoll(url, "0", 4) == [0, 0, 0, 1])
            timeouts = board.timer.timeouts
            if ending == "error":
                station.with_name("belt.raw").write_bytes(b"")
            else:
                run.process.send_signal(signal.SIGTERM if ending == "stop" else signal.SIGKILL)
            report = run.finish({"stop": 0, "error": 2, "kill": -signal.SIGKILL}[ending])
        until(lambda: not board.timer.is_armed)
        assert not board.timer.open_lanes()
        assert board.timer.timeouts - timeouts == (ending == "kill")
        assert ending != "stop" or report["eject"]["pulses"] > 0


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ('["PVC"]', '["pvc"]', "Did you mean 'PVC'"),
        ("PVC > 5%", "PCV > 5%", "names 'PCV'"),
        ("PVC > 5%", "PVC is high", "Write it like"),
        ("speed_m_s = 1", "", "either speed_m_s or encoder"),
        ("line_rate_hz = 200", "", "does not tell its line rate"),
        ("distance_mm = 500", "distance_mm = 0.5", "every pulse would be late"),
        ("lanes = 4", "lanes = 40", "do not fit"),
        ("lanes = 4", 'lanes = 4\noutputs = ["modbus://:0"]', "Give --rate"),
    ],
)
def test_a_mistake_is_refused_before_any_file_is_replaced(station, old, new, told):
    station.write_text(STATION.replace(old, new))
    before = set(station.parent.iterdir())
    flags = {"output.objects": station.with_name("objects.csv")}
    with pytest.raises(edgehsi.InputError, match=told), open_session(*load_station(str(station), flags)):
        pass
    assert set(station.parent.iterdir()) == before


def test_valves_are_not_driven_from_counts_by_a_model_of_reflectance(station, scan):
    model = edgehsi.load_model(scan.model)
    replace(model, training=replace(model.training, units="reflectance")).save(scan.model)
    station.write_text(STATION.replace("belt.hdr", "scan.hdr").replace("PVC", "1") + 'outputs = ["modbus://:0"]')
    with pytest.raises(edgehsi.InputError, match="cannot be right"), open_session(*load_station(str(station), {})):
        pass


@pytest.mark.slow
def test_the_demo_sorts_a_users_spectra(data, tmp_path):
    table = data / "polymers" / "polymers.csv"
    report = cli_json("demo", "--spectra", table, "--eject", "PMMA", "--lines", 1000, "--no-console", cwd=tmp_path)
    assert report["sort"]["targets"] > 0
    assert report["objects"]["decisions"]["PMMA"] > 0


@pytest.mark.slow
def test_a_running_sorter_follows_or_refuses_a_new_model(station):
    spectra, labels, wavelengths = materials(bands=24, classes=3, noise=0.002)
    smooth = station.with_name("smooth.ehsi")
    other = station.with_name("other.ehsi")
    edgehsi.train(spectra, NAMES[labels - 1], "snv | sam | majority(3)", wavelengths).save(smooth)
    edgehsi.train(spectra, labels, "snv | sam", wavelengths).save(other)
    with (
        running("run", station, "--rate", 200, "--loop", "--publish", 0, "--control", 0) as run,
        Listener(run.bus) as bus,
    ):
        assert "names 'PVC'" in refusal("control", run.control, "model", other)
        first_line = cli_json("control", run.control, "model", smooth)["first_line"]
        smoothed = bus.until("object", lambda found: found["first_line"] > first_line and found["first_sample"] == 10)
        assert (smoothed["shares"], smoothed["eject"]) == ({"=PET": 1}, False)  # the speck of PVC is outvoted
        bus.until("eject", lambda told: any(pulse["lane"] == 3 for pulse in told["pulses"]))
        assert cli_json("control", run.control, "pause") == {"paused": True}
        bus.until("status", lambda status: status["eject"]["paused"] and status["alarms"])
        run.process.terminate()
        assert bus.until("eject", lambda told: told["shut"])["pulses"] == []

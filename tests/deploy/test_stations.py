"""The example stations, with simulators in the place of their instruments."""

import csv
import re
import tomllib
from contextlib import closing
from pathlib import Path

import pytest

import edgehsi
from edgehsi.core.bands import Bands
from edgehsi.engine.references import References
from edgehsi_drivers.genicam import open_source
from edgehsi_sim.belt_training import train_on_belt
from edgehsi_sim.camera.device import CameraFaults
from edgehsi_sim.firmware.sts import StsFirmware
from edgehsi_sim.firmware.valves import ValveFirmware
from edgehsi_sim.sensor import Sensor
from tests.commands import cli_json
from tests.drivers.rigs_camera import camera_rig
from tests.drivers.rigs_serial import BAUD, bench_for, stage_rig, sts_rig
from tests.support import read_map

STATIONS = Path(__file__).parents[2] / "deploy" / "stations"


def install(name, folder, **urls):
    """Only the instruments' addresses and the port numbers change."""
    text = re.sub(r"^(publish|endpoint) = \d+", r"\1 = 0", (STATIONS / name).read_text(), flags=re.MULTILINE)
    for scheme, url in urls.items():
        text, count = re.subn(rf'"{scheme}://[^"]*"', f'"{url}"', text)
        assert count == 1
    (folder / name).write_text(text)
    return ("run", folder / name, "--max-age-ms", 30_000)


def equip(camera, folder, model_name):
    train_on_belt(camera.conveyor, Sensor(20, camera.conveyor.samples), "snv | scale | lda").save(folder / model_name)
    References(camera.conveyor.bands, camera.conveyor.samples, camera.dark, camera.white).save(folder / "camera.ehsc")


@pytest.mark.slow
def test_the_conveyor(tmp_path):
    with camera_rig(tmp_path, samples=64) as camera, ValveFirmware(tmp_path / "valves", BAUD) as board:
        equip(camera, tmp_path, "flakes.ehsi")
        report = cli_json(*install("conveyor.toml", tmp_path, aravis=camera.url, valves=board.url), "--lines", 1000)
    with (tmp_path / "objects.csv").open(encoding="utf-8-sig") as table:
        assert "PVC" in {row["decision"] for row in csv.DictReader(table)}
    assert report["eject"]["pulses"] >= board.timer.fired > 0
    assert report["eject"]["ejected"] > report["eject"]["missed"]
    assert board.timer.fired > board.timer.late
    # The nozzles are 200 ms away, so only a line that a busy machine held up for long can excuse a late pulse.
    assert report["eject"]["late"] == 0 or report["latency_ms"]["max"] > 50


@pytest.mark.parametrize(("name", "samples"), [("conveyor.toml", 640), ("lab-scanner.toml", 1024)])
def test_the_rate_fits_the_link_of_an_fx_that_wakes_in_mono12(tmp_path, name, samples):
    rate_hz = tomllib.loads((STATIONS / name).read_text())["source"]["rate_hz"]
    faults = CameraFaults(link_limit=896_000_000 // 8)
    with (
        camera_rig(tmp_path, samples=samples, bands=224, loop_lines=2, pixel_format="Mono12", faults=faults) as camera,
        closing(open_source(camera.with_options(rate=rate_hz))) as source,
    ):
        assert [level for level, subject, _ in source.diagnose() if subject == "link"] == ["ok"]


@pytest.mark.slow
def test_the_lab_scanner(tmp_path):
    with camera_rig(tmp_path) as camera, stage_rig(tmp_path) as stage:
        equip(camera, tmp_path, "samples.ehsi")
        report = cli_json(*install("lab-scanner.toml", tmp_path, aravis=camera.url, zaber=stage.url))
    assert read_map(tmp_path / "scan.hdr").shape == (96, 48)
    assert cli_json("info", tmp_path / "scans")["lines"] == report["lines"]


def test_the_field_laptop(tmp_path):
    bench = bench_for(StsFirmware)
    seen = {}
    for view in ("dark", "white", *bench.materials):
        bench.show(view)
        seen[view] = bench.counts(10_000).astype(float)
    dark = seen.pop("dark")
    white = seen.pop("white")
    References(Bands(len(dark)), 1, dark[:, None], white[:, None]).save(tmp_path / "spectrometer.ehsc")
    edgehsi.train([(each - dark) / (white - dark) for each in seen.values()], list(seen), "sam").save(
        tmp_path / "library.ehsi"
    )
    with sts_rig(tmp_path, light=bench, exposure_us=10_000, average=4) as rig:
        cli_json(*install("field-laptop.toml", tmp_path, sts=rig.url), "--lines", 3)
    with (tmp_path / "field-log.csv").open(encoding="utf-8-sig") as table:
        assert [row["class"] for row in csv.DictReader(table)] == [list(seen)[-1]] * 3

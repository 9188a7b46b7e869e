import os
import resource
import threading

import numpy as np
import pytest
import spectral

from edgehsi.core.bands import Bands
from edgehsi.core.line import Line, Stamp
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.formats.recording import Recording
from edgehsi.runtime.session import open_session
from edgehsi.runtime.station import load_station
from edgehsi.sinks.base import Setup
from edgehsi.sinks.recording import recorder
from edgehsi.sinks.recording.writer import DiskLimits
from tests.commands import cli, cli_json, refusal, running
from tests.sinks.recording.examples import record_with_a_new_white
from tests.support import Listener, read_map

LINE_BYTES = 24 * 37 * 2


def station(scan, folder, record):
    (folder / "s.toml").write_text(f"source.url = 'scan.hdr'\n[record]\nfolder = 'rec'\n{record}")
    return ("run", folder / "s.toml", *scan.run[2:])


def test_a_part_is_plain_envi_and_a_second_run_adds_to_the_folder(scan, tmp_path):
    for _ in range(2):
        cli(*scan.run, "--record", tmp_path / "rec")
    part = spectral.envi.open(str(tmp_path / "rec" / "part-000002.hdr"))
    assert np.array_equal(part.open_memmap(interleave="bil"), scan.lines)
    assert np.allclose(part.bands.centers, scan.wavelengths)
    cli("run", tmp_path / "rec", "--out", tmp_path / "map.hdr")
    assert np.array_equal(read_map(tmp_path / "map.hdr"), np.tile(scan.truth, (2, 1)))
    other = ("run", "sim://?samples=30&bands=24", "--model", scan.model)
    assert "another instrument" in refusal(*other, "--record", tmp_path / "rec")


@pytest.mark.slow
def test_parts_rotate_within_the_budget_and_other_files_stay(scan, tmp_path):
    (tmp_path / "rec").mkdir()
    (tmp_path / "rec" / "notes.txt").write_text("mine")
    cli(*station(scan, tmp_path, "part_mb = 0.1\nbudget_mb = 0.5"), "--loop", "--lines", 1200)
    assert 300_000 < sum(path.stat().st_size for path in (tmp_path / "rec").iterdir()) <= 500_000
    assert (tmp_path / "rec" / "notes.txt").read_text() == "mine"
    kept = Recording(tmp_path / "rec")
    assert len(kept.parts) > 2
    assert np.array_equal(kept[:], np.tile(scan.lines, (20, 1, 1))[-len(kept) :])


@pytest.mark.slow
@pytest.mark.parametrize("after_line", [30, 171, 1013])
def test_after_kill_9_every_whole_line_replays(scan, tmp_path, after_line):
    options = ("--loop", "--publish", 0, "--wait-subscribers", 1)
    with running(*station(scan, tmp_path, "part_mb = 0.05"), *options) as run, Listener(run.bus) as listener:
        listener.until("line", lambda line: line["line"] >= after_line and (tmp_path / "rec/part-000002.hdr").exists())
        run.process.kill()
    last = max((tmp_path / "rec").glob("part-*.hdr")).with_suffix(".raw")
    with last.open("ab") as torn:
        torn.write(bytes(1))
    on_disk = sum(path.stat().st_size // LINE_BYTES for path in (tmp_path / "rec").glob("part-*.raw"))
    assert cli_json("run", tmp_path / "rec", "--out", tmp_path / "map.hdr")["lines"] == on_disk
    assert np.array_equal(read_map(tmp_path / "map.hdr"), scan.truth[np.arange(on_disk) % 60])


@pytest.mark.slow
def test_a_full_disk_stops_the_recording_with_an_alarm_and_the_run_goes_on(scan, tmp_path):
    cli(*scan.run)  # fills the kernel cache, which the limit would hit too

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    with running(
        *scan.run, "--loop", "--lines", 500, "--record", tmp_path / "rec", new_interpreter=True, preexec_fn=limit_files
    ) as run:
        report = run.finish(code=1)
    assert (report["lines"], report["recording"]["lines"]) == (500, 100_000 // LINE_BYTES)
    assert "has stopped: File too large" in report["alarms"][0]
    assert np.array_equal(Recording(tmp_path / "rec")[:], scan.lines[:56])


def test_a_disk_that_hangs_never_blocks_a_live_run(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_BUFFER_BYTES", 100)
    os.mkfifo(tmp_path / "part-000001.raw")  # opening it blocks until someone reads
    source = SourceInfo("camera", 5, Bands(2), np.dtype(np.uint16))
    sink = recorder.Recorder(tmp_path, source, DiskLimits())
    sink.begin(Setup(source, References(source.bands, 5), None))
    for number in range(20):
        sink.raw(Line(np.ones((2, 5), np.uint16), Stamp(number, 0, 0)))
    assert "cannot keep up" in sink.alarms()[0]
    reader = threading.Thread(target=(tmp_path / "part-000001.raw").read_bytes)
    reader.start()
    sink.close()
    reader.join()


def test_a_replay_with_another_saturation_still_follows_the_recorded_references(tmp_path):
    record_with_a_new_white(tmp_path / "rec")
    station, folder = load_station(str(tmp_path / "rec"), {"calibration.saturation": 4000})
    with open_session(station, folder, needs_model=False) as session:
        session.run()
    assert (session.runner.setup.references.white[0, 0], session.runner.setup.references.saturation) == (3000, 4000)

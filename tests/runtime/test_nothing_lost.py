"""Full disks, shared folders, tidying and kills lose nothing, and do not stop a sorter."""

import csv
import errno
import resource
import shutil
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from edgehsi.core.atomic import PendingFile
from edgehsi.core.errors import DeviceError, InputError, StorageError
from edgehsi.formats.recording import Recording
from edgehsi.formats.tables.csv_text import add_rows
from edgehsi.runtime.acquisition.source_reader import SourceReader, SourceTimeouts
from edgehsi_sim.source import SimSettings, SimSource
from tests.commands import cli, cli_json, refusal, running
from tests.runtime.flags import ENDLESS, UNHURRIED
from tests.runtime.plant import EJECT, SPECTRA, bare_belt, sorting, train
from tests.support import Listener, read_map, until

RECORD = "[record]\nfolder = 'rec'\n"


@contextmanager
def files_limited_to(size):
    """Python ignores SIGXFSZ, so a longer file fails as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_rows_that_do_not_fit_leave_no_torn_row(tmp_path):
    add_rows(tmp_path / "t.csv", b"a,b\r\n", b"1,2\r\n")
    with pytest.raises(OSError, match="too large"), files_limited_to(17):
        add_rows(tmp_path / "t.csv", b"a,b\r\n", b"3,4\r\n5,6\r\n")
    assert (tmp_path / "t.csv").read_bytes() == b"a,b\r\n1,2\r\n"


@pytest.mark.slow
@pytest.mark.parametrize("lines", [300, 1000], ids=["in the last buffer", "in mid-run"])
def test_a_live_map_keeps_its_lines_on_a_full_disk_and_the_run_goes_on(scan, tmp_path, lines):
    cli(*scan.run)  # fills the kernel cache, which the limit would hit too
    options = ("--loop", "--rate", 2000, "--lines", lines, *UNHURRIED, "--out", tmp_path / "map.hdr")

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))

    with running(*scan.run, *options, new_interpreter=True, preexec_fn=limit_files) as run:
        report = run.finish(code=1)
    assert (report["lines"], report["alarm_codes"]) == (lines, ["writing-failed"])
    assert np.array_equal(read_map(tmp_path / "map.hdr"), scan.truth[np.arange(10_000 // 37) % 60])


@pytest.mark.slow
def test_a_disk_that_is_full_at_the_start_is_an_alarm_for_a_sorter_and_exit_code_1_for_others(
    scan, tmp_path, monkeypatch
):
    real_open = Path.open

    def open_unless_new(path, mode="r", *arguments, **options):
        if "x" in mode:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real_open(path, mode, *arguments, **options)

    train(tmp_path / "model.ehsi")
    monkeypatch.setattr(Path, "open", open_unless_new)
    with sorting(tmp_path, f"{EJECT}[output]\nmap = 'map.hdr'\nobjects = 'objects.csv'") as plant:
        until(lambda: plant.ask("status")["eject"]["ejected"])
        assert plant.codes().count("writing-failed") == 2
    assert "No space" in refusal(*scan.run, "--out", tmp_path / "map.hdr", code=1)


def test_only_abandoned_partial_files_of_the_same_output_are_swept(tmp_path):
    in_use = PendingFile(tmp_path / "a[1].csv")
    for name in (".a[1].csv.0123abcd.partial", ".b.csv.0123abcd.partial"):
        (tmp_path / name).touch()
    PendingFile(tmp_path / "a[1].csv").discard()
    in_use.commit()
    assert sorted(path.name for path in tmp_path.iterdir()) == [".b.csv.0123abcd.partial", "a[1].csv"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["map.hdr", "map.tif"])
def test_the_map_of_a_killed_run_is_recovered_and_one_that_is_being_written_is_not_shared(scan, tmp_path, name):
    options = (*scan.run, "--out", tmp_path / "out" / name)
    with running(*options, "--loop", "--rate", 1000, *UNHURRIED, "--publish", 0) as run, Listener(run.bus) as listener:
        listener.until("line", lambda line: line["line"] > 500)
        assert "another run" in refusal(*options, *ENDLESS, code=1)
    assert "was killed" in cli(*options).stderr
    (recovered,) = (tmp_path / "out").glob("map-recovered-*.hdr")
    labels = read_map(recovered)
    assert len(labels) > 250
    assert np.array_equal(labels, scan.truth[np.arange(len(labels)) % 60])
    assert not list((tmp_path / "out").glob(".*"))


@pytest.mark.slow
def test_a_second_station_does_not_record_to_the_same_folder_but_sorts(tmp_path):
    with sorting(tmp_path, RECORD) as first:
        with pytest.raises(StorageError, match="another run"), sorting(tmp_path, RECORD):
            pass
        with sorting(tmp_path, RECORD + EJECT) as second:
            assert "writing-failed" in second.codes()
    assert len(Recording(tmp_path / "rec")) == first.report["recording"]["lines"] + sum(
        first.report["dropped"].values()
    )


@pytest.mark.parametrize("tidied", ["part-*.raw", "part-*.hdr", "*.csv", "*REF*"])
def test_a_tidied_recording_is_added_to_and_nothing_in_it_is_overwritten(scan, tmp_path, tidied):
    cli(*scan.run, "--record", tmp_path / "rec")
    for path in list((tmp_path / "rec").glob(tidied)):
        path.unlink()
    cli(*scan.run, "--record", tmp_path / "rec")
    assert (tmp_path / "rec" / "part-000002.raw").exists()
    if tidied.startswith("part"):
        assert np.array_equal(Recording(tmp_path / "rec")[:], scan.lines)


@pytest.mark.slow
def test_a_recording_that_is_deleted_under_the_run_begins_again(tmp_path):
    with sorting(tmp_path, RECORD) as plant:
        until((tmp_path / "rec" / "part-000001.hdr").exists)
        shutil.rmtree(tmp_path / "rec")
        until((tmp_path / "rec" / "part-000002.hdr").exists)
    assert not plant.report["recording"]["failed"]


@pytest.mark.slow
def test_a_replay_parts_objects_at_a_break_and_follows_a_new_class(tmp_path):
    wider = {"ABS": 0.3 + 0 * SPECTRA["PE"], **SPECTRA}  # it takes the first label, and so moves all the others

    def lying(name):
        return lambda number: np.where(np.arange(32) < 6, wider[name][:, None], bare_belt())

    with sorting(tmp_path, "") as plant:
        for name in ("PVC", "PE", "ABS"):
            if name == "ABS":
                plant.ask("model", path=str(train(tmp_path / "wider.ehsi", wider)))
            plant.show(lying(name))
            first = plant.ask("record", folder=str(tmp_path / "rec"))["first_line"]
            until(lambda: plant.session.runner.position > first + 5)  # noqa: B023
            plant.ask("stop-recording")
    report = cli_json("run", tmp_path / "rec", "--out", tmp_path / "map.hdr", "--objects", tmp_path / "objects.csv")
    assert report["objects"]["decisions"] == {"PVC": 1, "PE": 1, "ABS": 1}
    names = {each["label"]: each["name"] for each in cli_json("info", tmp_path / "map.hdr")["classes"]}
    labels = read_map(tmp_path / "map.hdr")
    assert [names[label] for label in dict.fromkeys(labels[:, 0].tolist())] == ["PVC", "PE", "ABS"]
    assert {names[label] for label in labels[:, -1]} == {"belt"}


@pytest.mark.slow
def test_rows_of_an_appended_table_name_their_run_and_an_older_table_is_still_added_to(tmp_path):
    def rows_after_a_run(name):
        with sorting(tmp_path, f"[output]\nobjects = '{name}'") as plant:
            until(lambda: plant.ask("status")["objects"]["count"])
        with (tmp_path / name).open() as table:
            return plant.session.bus.run, list(csv.DictReader(table))

    first, _ = rows_after_a_run("new.csv")
    second, rows = rows_after_a_run("new.csv")
    assert [row["run"] for row in rows if row["id"] == "1"] == [first, second]
    (tmp_path / "old.csv").write_text(",".join(list(rows[0])[:-1]) + "\n")
    assert rows_after_a_run("old.csv")[1][0].keys() == rows[0].keys() - {"run"}


def test_bad_input_in_mid_run_is_not_the_exit_code_of_a_wrong_station(tmp_path, monkeypatch):
    def line(source, number):
        if number == 3:
            raise InputError("The camera refused a setting.")
        return np.zeros((8, 8))

    monkeypatch.setattr(SimSource, "line", line)
    assert "refused" in cli("run", "sim://?samples=8&bands=8", "--record", tmp_path / "rec", code=1).stderr


def test_a_camera_that_refuses_a_setting_while_it_starts_up_is_tried_again():
    settings = SimSettings(samples=8, bands=8, rate=1000)
    attempts = []

    def reopen():
        attempts.append(True)
        if len(attempts) < 3:
            raise InputError("The camera refused a setting.")
        return SimSource(settings)

    reader = SourceReader(SimSource(settings), reopen, SourceTimeouts())
    reader.start()
    until(lambda: reader.read(np.empty((8, 8), np.uint16), 1)[1])
    reader.reconnect(DeviceError("It has gone."), threading.Event())
    until(lambda: reader.read(np.empty((8, 8), np.uint16), 1)[1])
    assert (len(attempts), reader.trouble) == (3, None)

import os

import pytest

from edgehsi.core.errors import EdgehsiError
from edgehsi.sorting import object_table
from tests.support import until


@pytest.mark.parametrize("may_wait", [True, False])
def test_a_disk_that_hangs_is_an_error_and_not_a_hang(tmp_path, monkeypatch, may_wait):
    monkeypatch.setattr(object_table, "_WRITE_TIMEOUT_S", 0.2)
    monkeypatch.setattr(object_table, "_MAX_QUEUED_OBJECTS", 2)
    table = object_table.ObjectTable(tmp_path / "objects.csv", ["PE"], may_wait)
    unread, pipe = os.pipe()
    os.dup2(pipe, table._file.stream.fileno())
    larger_than_the_pipe = {**dict.fromkeys(object_table._COLUMNS, 0), "decision": "PE" * 100_000, "shares": {}}

    def write():
        for _ in range(10):
            table.add(larger_than_the_pipe)
        table.commit()

    with pytest.raises(EdgehsiError, match="no answer"):
        write()
    table.close()
    assert not (tmp_path / "objects.csv").exists()
    os.close(unread)
    os.close(pipe)


def test_an_instrument_s_objects_are_added_to_the_file_also_after_a_crash(tmp_path):
    path = tmp_path / "objects.csv"
    for run in (1, 2):
        table = object_table.ObjectTable(path, ["PE"], may_wait=False, appends=True)
        table.add({**dict.fromkeys(object_table._COLUMNS, run), "decision": "PE", "shares": {}})
        table.close()  # without a commit
        with path.open("ab") as stream:
            stream.write(b"cut")
    assert [row.split(",")[0] for row in path.read_text().splitlines()] == ["id", "1", "cut", "2", "cut"]
    with pytest.raises(EdgehsiError, match="other columns"):
        object_table.ObjectTable(path, ["PVC"], may_wait=False, appends=True)


def test_rows_that_could_not_be_added_are_counted_and_writing_goes_on(tmp_path):
    folder = tmp_path / "day"
    fields = {**dict.fromkeys(object_table._COLUMNS, 0), "decision": "PE", "shares": {}}
    table = object_table.ObjectTable(folder / "objects.csv", ["PE"], may_wait=False, appends=True)
    folder.rmdir()
    folder.touch()
    table.add(fields)
    until(lambda: table.left_out == 1)
    assert "writing failed" in table.alarms()[0]
    folder.unlink()
    table.add(fields)
    table.commit()
    assert (table.left_out, len((folder / "objects.csv").read_text().splitlines())) == (1, 2)

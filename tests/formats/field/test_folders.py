"""Folders of spectra: which files count, and what their spectra are named after."""

import numpy as np
import pytest

import edgehsi
from edgehsi.formats.opening import open_data
from tests.commands import cli
from tests.support import write_envi


def write(root, *names, scale=1):
    for number, name in enumerate(names):
        path = root / name
        path.parent.mkdir(exist_ok=True)
        path.write_text("".join(f"{400 + 10 * band} {scale * (0.2 + 0.01 * band * number)}\n" for band in range(8)))


def classes(root, *arguments):
    done = cli("train", *arguments, "--recipe", "sam", "-o", root / "m.ehsi")
    return sorted(each.name for each in edgehsi.load_model(root / "m.ehsi").classes), done.stderr


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (["Spectrum00001", "Spectrum00007"], ["Spectrum00001", "Spectrum00002"]),
        (["oak1", "oak2", "oak4"], ["pine_1", "pine_2"]),
        (["250527_0942_R001", "250527_0951_R002"], ["250527_1010_R003"]),
    ],
)
def test_numbered_files_take_their_folders_names_however_they_are_given(tmp_path, first, second):
    data = tmp_path / "data"
    data.mkdir()
    files = [f"oak/{name}.txt" for name in first] + [f"pine/{name}.txt" for name in second]
    write(data, *files)
    for arguments in ([data], [data / "oak", data / "pine"], [data / name for name in files]):
        found, notes = classes(tmp_path, *arguments)
        assert found == ["oak", "pine"]
        assert "only numbered" in notes
        assert "warning" not in notes
    assert len(classes(tmp_path, data, "--name-from", "file")[0]) == len({*first, *second})


def test_files_that_are_named_after_materials_keep_their_names(tmp_path):
    write(tmp_path, "monday/PA6.txt", "monday/PA66.txt", "tuesday/PA6.txt", "tuesday/PA66.txt")
    found, notes = classes(tmp_path, tmp_path / "monday", tmp_path / "tuesday")
    assert (found, "warning" in notes) == (["PA6", "PA66"], False)
    assert classes(tmp_path, tmp_path / "monday/PA6.txt", tmp_path / "tuesday/PA66.txt") == (["PA6", "PA66"], "")


def test_where_either_could_be_meant_the_flag_is_named_and_settles_it(tmp_path):
    write(tmp_path, "PET/bottle.txt", "PET/tray.txt", "PP/cup.txt")
    folders = (tmp_path / "PET", tmp_path / "PP")
    found, notes = classes(tmp_path, *folders)
    assert found == ["bottle", "cup", "tray"]
    assert notes.startswith("warning")
    assert "--name-from folder" in notes
    (tmp_path / "m.ehsi").unlink()
    assert classes(tmp_path, tmp_path) == (found, notes)  # their parent says it once too
    assert classes(tmp_path, *folders, "--name-from", "folder") == (["PET", "PP"], "")


def test_a_folder_gives_what_its_files_give_when_they_are_named(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("nm,PET,PP\n400,0.1,0.2\n410,0.3,0.4\n420,0.5,0.6\n")
    (tmp_path / "b.Master.Transmission").write_text("400 0.7\n410 0.8\n420 0.9\n")
    (tmp_path / "README.txt").write_text("Measured in 2024.")
    library = "file type = ENVI Spectral Library\nwavelength = {400, 410, 420}\nspectra names = {PS}\n"
    write_envi(tmp_path / "c.hdr", np.float32([[[0.25, 0.5, 0.75]]]), None, library)

    whole = open_data(tmp_path)
    parts = [open_data(tmp_path / name) for name in ("a.csv", "b.Master.Transmission", "c.hdr")]
    assert whole.names == sum((part.names for part in parts), ()) == ("PET", "PP", "b.Master", "PS")
    assert np.array_equal(whole.values, np.concatenate([part.values for part in parts]))
    assert not caplog.text


def test_subfolders_that_are_passed_over_are_named(tmp_path, caplog):
    write(tmp_path, "a.txt", "more/b.txt")
    assert open_data(tmp_path).names == ("a",)
    assert "not those in more" in caplog.text


def test_percentages_among_fractions_are_pointed_out(tmp_path, caplog):
    write(tmp_path, "set/a.txt", "set/b.txt")
    write(tmp_path, "set/dark.txt", scale=0.05)
    open_data(tmp_path / "set")
    assert not caplog.text

    write(tmp_path, "set/c.txt", scale=100)
    open_data(tmp_path / "set")
    assert "different scales" in caplog.text
    assert "different scales" in classes(tmp_path, tmp_path / "set/a.txt", tmp_path / "set/c.txt")[1]


def test_metadata_and_ground_truth_in_a_folder_are_not_spectra(tmp_path, caplog):
    for name in ("oak", "pine"):
        (tmp_path / f"{name}.csv").write_text("nm,R\n400,0.1\n410,0.2\n420,0.3\n")
    (tmp_path / "notes.csv").write_text("file,Lat,Lon,Temp (C)\noak.csv,50.1,8.2,21\npine.csv,50.2,8.3,22\n")
    np.save(tmp_path / "truth.npy", np.eye(4, dtype=int))
    assert open_data(tmp_path).names == ("oak", "pine")
    assert "notes.csv: holds facts about samples" in caplog.text
    assert "truth.npy: it is an image" in caplog.text

import re
import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose

from edgehsi import InputError
from edgehsi.formats.opening import open_data

FILES = {
    "a.sig": "/*** Spectra Vista SIG Data ***/\nname= x.sig\ndata= \n400.0  8.0  2.0  25.00\n410.0  8.0  4.0  50.00\n",
    "b.sed": "Channels: 2\nColumns [3]:\nData:\nWvl\tReflect. %\tRad. (Target)\n"
    " 400.0\t25.0\t2E+000\n 410.0\t50.0\t4E+000\n",
    "c.txt": "Number of Pixels in Spectrum: 2\n>>>>>Begin Spectral Data<<<<<\n"
    "4.0E2\t0.25\n410\t0.5\n>>>>>End Data<<<<<",
    "d.txt": "X Units: Wavelength (micrometers)\nY Units:Reflectance (percent)\nNumber of X Values: 2\n\n"
    " 0.40\t25.0\n0.41\t50.0",
}


def asd_bytes(version=b"as7"):
    header = bytearray(version.ljust(484, b"\0"))
    header[186] = 1
    header[199] = 2
    struct.pack_into("<ff", header, 191, 400, 10)
    struct.pack_into("<H", header, 204, 2)
    return bytes(header) + struct.pack("<2dh2dH3s2d", 2, 4, -1, 0, 0, 3, b"ref", 8, 8)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(("mark", "encoding", "line_end"), [(".", "ascii", "\n"), (",", "utf-16", "\r\n")])
def test_text_formats_in_either_locale(tmp_path, name, mark, encoding, line_end):
    (tmp_path / name).write_bytes(re.sub(r"(?<=\d)\.", mark, FILES[name]).replace("\n", line_end).encode(encoding))
    spectra = open_data(tmp_path / name)
    assert spectra.names == (name[0],)
    assert (spectra.bands.wavelengths_nm.tolist(), spectra.values.tolist()) == ([400, 410], [[0.25, 0.5]])


@pytest.mark.parametrize("name", FILES)
def test_a_text_file_that_is_cut_short_is_refused(tmp_path, name):
    (tmp_path / name).write_text(FILES[name][: FILES[name].rindex("41") + 3])
    with pytest.raises(InputError, match="cut short"):
        open_data(tmp_path / name)


def test_asd_is_divided_by_its_reference_unless_it_already_was(tmp_path):
    for version, expected in ((b"as7", [0.25, 0.5]), (b"ASD", [2, 4])):
        (tmp_path / "a.asd").write_bytes(asd_bytes(version))
        assert open_data(tmp_path / "a.asd").values.tolist() == [expected]
    (tmp_path / "a.asd").write_bytes(asd_bytes()[:-4])
    with pytest.raises(InputError, match="cut short"):
        open_data(tmp_path / "a.asd")


def test_a_folder_names_spectra_after_files_and_tells_what_it_left_out(tmp_path, caplog):
    for name, text in {**FILES, "notes.txt": "Sunny.", "photo.jpg": "", "f.csv": "nm,R\n400,0.25\n410,0.5"}.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "e.001").write_bytes(asd_bytes())
    spectra = open_data(tmp_path)
    assert spectra.names == ("a", "b", "c", "d", "e.001", "f")
    assert spectra.values.tolist() == [[0.25, 0.5]] * 6
    assert "notes.txt" in caplog.text


def test_a_folder_of_several_instruments_shares_one_axis_without_invented_values(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("400,0.1\n410,0.2\n420,0.4")
    (tmp_path / "b.csv").write_text("440,0.7\n420,0.5\n400,0.3")
    spectra = open_data(tmp_path)
    assert spectra.bands.wavelengths_nm.tolist() == [400, 410, 420, 430, 440]
    assert_allclose(spectra.values, [[0.1, 0.2, 0.4, np.nan, np.nan], [0.3, 0.4, 0.5, 0.6, 0.7]])
    assert "interpolated" in caplog.text

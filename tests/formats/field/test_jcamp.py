"""JCAMP-DX."""

import numpy as np
import pytest

from edgehsi import InputError
from edgehsi.formats.opening import open_data

# One series in each of the standard's ways of writing it, worked out by hand.
VALUES = [1, 2, 3, 3, 2, 1, 0, -1, -2, -13]
FORMS = {
    "plain": "400 1 2 3 3 2\n450 1 0 -1 -2 -13",
    "exponents": "400 1.0E0 0.2e1 30E-1 3.0E+00 2.\n450 1.0 0.0 -0.1E1 -2.0 -1.3E1",
    "packed": "400+1+2+3+3+2\n450+1+0-1-2-13",
    "squeezed": "400ABCCB\n450A@aba3",
    "differences": "400AJJ%j\n440Bjjjjj1\n490a3",
    "duplicates": "400AJT%jT\n450AjUj1\n490a3  $$ the check",
    "a duplicated value": "400ABCTB\n450A@aba3",
}


def evenly_spaced(body, units="NANOMETERS"):
    return (
        f"##TITLE=leaf\n##JCAMP-DX=4.24\n##XUNITS={units}\n##YFACTOR=0.5\n##FIRST X=400\n##LASTX=490\n##NPOINTS=10\n"
        f"##XYDATA=(X++(Y..Y))\n{body}\n##END=\n"
    )


def points(title, value):
    return f"##TITLE= {title}\n##XUNITS= MICROMETERS\n##XYPOINTS= (XY..XY)\n0.4, {value}; 0.5, 1\n0.6, 2\n##END=\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "a.jdx").write_text(text)
        return open_data(tmp_path / "a.jdx")

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_compression_gives_the_same_values(read, form, caplog):
    spectra = read(evenly_spaced(FORMS[form]))
    assert (spectra.names, spectra.values.tolist()) == (("a",), [[value / 2 for value in VALUES]])
    assert spectra.bands.wavelengths_nm.tolist() == list(range(400, 500, 10))
    assert not caplog.text


def test_wavenumbers_become_nanometres(read):
    spectra = read(evenly_spaced(FORMS["plain"], "1/CM"))
    np.testing.assert_allclose(spectra.bands.wavelengths_nm[[0, -1]], [25_000, 1e7 / 490])


def test_blocks_are_spectra_except_the_readings_behind_a_processed_one(read):
    link = "##TITLE= all\n##BLOCKS= 2\n"
    spectra = read(link + points("white PET", 7) + points("dark PP", 8))
    assert (spectra.names, spectra.values[:, 0].tolist()) == (("white PET", "dark PP"), [7, 8])
    spectra = read(link + points("DARK SPECTRUM", 7) + points("PROCESSED SPECTRUM", 8) + points("REFERENCE", 9))
    assert (spectra.values.tolist(), spectra.bands.wavelengths_nm.tolist()) == ([[8, 1, 2]], [400, 500, 600])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (evenly_spaced("400AJJ%j\n440Cjjjjj1"), "fails its own check"),
        (evenly_spaced("400 1 2 3"), "cut short"),
        (evenly_spaced("400As99999999999"), "past the limit"),
        (evenly_spaced("400JJ"), "cannot be read as JCAMP-DX"),
        (evenly_spaced("400 1 2 ~ 3"), "cannot be read as JCAMP-DX"),
        (evenly_spaced(FORMS["plain"], "HZ"), "optical spectrum"),
        ("##TITLE= peaks\n##PEAK TABLE= (XY..XY)\n400, 1\n500, 2\n##END=\n", "no XYDATA or XYPOINTS"),
    ],
)
def test_what_is_damaged_or_no_spectrum_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)

"""Tables with one value in each row."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgehsi import InputError
from edgehsi.formats.opening import open_data
from edgehsi.formats.options import ReadOptions

CENTRES = [950, 960, 970, 980, 990, 1000, 1010, 1020]


def read(folder, rows, **options):
    (folder / "t.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    return open_data(folder / "t.csv", ReadOptions(**options))


@given(
    names=st.lists(st.sampled_from(["PET", "PP", "PA 6"]), min_size=2, max_size=5),
    heading=st.sampled_from(["wavelength", "Wavelength (nm)", "variable"]),
    extras=st.sets(st.sampled_from(["id", "row", "fwhm", "std"])),
    is_by_wavelength=st.booleans(),
    is_descending=st.booleans(),
    seed=st.integers(0, 99),
)
def test_known_spectra_come_back_in_any_layout(
    tmp_path_factory, names, heading, extras, is_by_wavelength, is_descending, seed
):
    rng = np.random.default_rng(seed)
    values = rng.uniform(0, 1, (len(names), len(CENTRES))).round(4)
    cells = list(itertools.product(range(len(names)), range(len(CENTRES))[:: -1 if is_descending else 1]))
    if is_by_wavelength:
        cells.sort(key=lambda cell: cell[1])
    columns = rng.permutation(["class", heading, "value", *sorted(extras)]).tolist()
    rows = [columns]
    for row, (spectrum, band) in enumerate(cells):
        known = {"class": names[spectrum], heading: CENTRES[band], "value": values[spectrum, band], "row": row}
        known.update(id=f"s{spectrum}", fwhm=7.5, std=0.01)
        rows.append([known[column] for column in columns])

    spectra = read(tmp_path_factory.mktemp("long"), rows)
    assert spectra.bands.wavelengths_nm.tolist() == CENTRES
    assert sorted(zip(spectra.names, spectra.values.tolist(), strict=True)) == sorted(
        zip(names, values.tolist(), strict=True)
    )


def test_spectra_one_below_another_without_names_are_separate(tmp_path):
    spectra = read(tmp_path, [(centre, value) for value in (0.25, 0.5) for centre in CENTRES])
    assert spectra.values.tolist() == [[0.25] * 8, [0.5] * 8]


def test_a_spectrum_that_lacks_a_row_is_left_out_and_named(tmp_path, caplog):
    rows = [(name, centre, 0.5) for name in ("PET", "PP", "PS") for centre in CENTRES]
    del rows[10]
    assert read(tmp_path, [("sample", "nm", "R"), *rows]).names == ("PET", "PS")
    assert "'PP' (from row 10)" in caplog.text


def test_the_user_chooses_among_columns_that_could_name_the_spectra(tmp_path):
    rows = [(name, site, centre, 0.5) for name, site in (("oak", "hill"), ("ash", "dale")) for centre in CENTRES]
    table = [("tree", "site", "wavelength", "reflectance"), *rows]
    with pytest.raises(InputError, match="--name-column"):
        read(tmp_path, table)
    assert read(tmp_path, table, name_column="site").names == ("hill", "dale")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("nm", "a", "b")] + [(centre, 0.1, 0.2) for centre in CENTRES * 2], "one column of values"),
        ([("nm", "R")] + [(centre + shift, 0.1) for shift in (0, 0.5) for centre in CENTRES], "wavelengths repeat"),
        ([("class", "nm", "R")] + [("PET", centre, 0.1) for centre in (CENTRES * 2)[:-1]], "do not all have"),
    ],
    ids=["two columns of values", "other wavelengths", "a row missing among namesakes"],
)
def test_what_cannot_be_told_apart_is_refused(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, rows)


def test_detectors_that_overlap_or_come_in_another_order_are_one_spectrum(tmp_path, caplog):
    for centres in ([*range(400, 1010, 10), *range(980, 1900, 10)], [*range(1000, 2500, 10), *range(400, 1000, 10)]):
        spectra = read(tmp_path, [("nm", "R"), *((centre, 0.5) for centre in centres)])
        assert spectra.bands.wavelengths_nm.tolist() == centres
    assert not caplog.text


def test_a_row_of_units_and_a_column_of_remarks_are_passed_over(tmp_path):
    rows = [(name, centre / 1000, 0.5, f"seen {centre}") for name in ("PET", "PP") for centre in CENTRES]
    spectra = read(tmp_path, [("sample", "wavelength", "reflectance", "remarks"), ("", "um", "[-]", ""), *rows])
    assert (spectra.names, spectra.bands.wavelengths_nm.tolist()) == (("PET", "PP"), CENTRES)

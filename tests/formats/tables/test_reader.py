import csv
import io
from contextlib import suppress

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from edgehsi import InputError
from edgehsi.formats.opening import open_data
from edgehsi.formats.options import ReadOptions

IN_COLUMNS = "Wavelength,PET,PP\n400,0.1,0.6\n410,0.3,0.4\n420,0.2,0.5\n"
IN_ROWS = "class,400,410,420\nPET,0.1,0.3,0.2\nPP,0.6,0.4,0.5\n"
VALUES = [[0.1, 0.3, 0.2], [0.6, 0.4, 0.5]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_data(tmp_path / "t.csv", ReadOptions(**options))

    return read


@st.composite
def saved_tables(draw):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    names = draw(st.lists(st.sampled_from(["PET", "grün 2", 'a "b", c', "x;y", "PA 6"]), min_size=1, max_size=5))
    centres = pick(400, 999.5) + pick(1, 2.25, -10) * np.arange(draw(st.integers(3, 9)))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    values = np.round(rng.uniform(-0.1, 1, (len(names), len(centres))) * pick(1, 4000), 4)
    delimiter, mark = pick(",.", ",,", ";,", ";.", "\t.", "\t,", "|.")
    style = pick("{:.4f}", "{:,.4f}", "{:.9E}", " {:+.4f} ")

    def number(value):
        return style.format(value).translate(str.maketrans(".,", ",.") if mark == "," else {})

    in_rows = draw(st.booleans())
    corner = pick("class", "Name", "", "Wavelength (nm)") if in_rows else pick("Wavelength (nm)", "nm", "")
    rows = [
        [corner, *map(number, centres)],
        *([name, *map(number, each)] for name, each in zip(names, values, strict=True)),
    ]
    rows = rows if in_rows else [list(column) for column in zip(*rows, strict=True)]
    rows = pick([], [["Scans of 12 May 2024"], []], [["# exported"]], [["Averages", "10"], []]) + rows
    rows += pick([], [[], []], [["Checked by QA"]])
    padding = pick([], [""])
    text = io.StringIO()
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    writer = csv.writer(text, delimiter=delimiter, lineterminator=pick("\n", "\r\n", "\r"), quoting=quoting)
    writer.writerows(row + padding for row in rows)
    return text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252")), names, centres, values


@pytest.mark.slow
@settings(max_examples=300)
@given(table=saved_tables())
def test_a_table_reads_the_same_however_it_was_saved(tmp_path_factory, table):
    content, names, centres, values = table
    path = tmp_path_factory.mktemp("table") / "t.csv"
    path.write_bytes(content)
    spectra = open_data(path)
    assert spectra.names == tuple(names)
    assert_array_equal(spectra.bands.wavelengths_nm, centres)
    assert_allclose(spectra.values, values)


@pytest.mark.slow
@settings(max_examples=300)
@given(
    rows=st.lists(
        st.lists(st.sampled_from(["", "nm", "class", "a", "b1", "b2", "1", "2", "0.5", "400", "410", '"'])), max_size=6
    ),
    layout=st.sampled_from([None, "rows", "columns"]),
)
def test_any_cells_are_read_or_refused_but_never_crash(tmp_path_factory, rows, layout):
    path = tmp_path_factory.mktemp("table") / "t.csv"
    path.write_text("\n".join(map(",".join, rows)))
    with suppress(InputError):
        spectra = open_data(path, ReadOptions(spectra_in=layout))
        assert spectra.values.shape == (len(spectra.names), spectra.bands.count)


@pytest.mark.parametrize(
    "content",
    [
        ",Wavelength,PET,PP\n0,400,0.1,0.6\n1,410,0.3,0.4\n2,420,0.2,0.5",
        ",class,400,410,420\n0,PET,0.1,0.3,0.2\n1,PP,0.6,0.4,0.5",
        "sample,400 nm,410 nm,420 nm,Material\ns1,0.1,0.3,0.2,PET\ns2,0.6,0.4,0.5,PP",
        "class,X400,X410,X420\nPET,0.1,0.3,0.2\nPP,0.6,0.4,0.5",
        "class,410,400,420\nPET,0.3,0.1,0.2\nPP,0.4,0.6,0.5",
        "# um PET PP\n0.40  0.1  0.6\n0.41  0.3  0.4\n0.42  0.2  0.5",
        "sep=;\nWavelength;PET;PP\nnm;%;%\n400;10%;60%\n410;30%;40%\n420;20%;50%",
        "PET,PP,Wavelength\n0.1,0.6,400\n0.3,0.4,410\n0.2,0.5,420",
        "Wavelength,s1,s2\nclass,PET,PP\n400,0.1,0.6\n410,0.3,0.4\n420,0.2,0.5",
        "nm,PET,nm,PP\n400,0.1,400,0.6\n410,0.3,410,0.4\n420,0.2,420,0.5",
        "PET,,PP,\nWavelength (nm),Abs,Wavelength (nm),Abs\n400,0.1,400,0.6\n410,0.3,410,0.4\n420,0.2,420,0.5",
        IN_COLUMNS.replace("400", "\uff14\uff10\uff10"),
        "Operator,Bob,Lab,B\n" + IN_ROWS,
        "Report,2024,5\n" + IN_ROWS,
        "Scans,of,12,May\n" + IN_ROWS.removeprefix("class"),
        IN_COLUMNS.replace("0,", "0 nm,"),
        IN_COLUMNS + "Total,0.6,1.5",
        IN_ROWS + "Total,0.7,0.7,0.7",
        IN_ROWS.replace("PP", "class,400,410,420\nPP"),
    ],
)
def test_ordinary_forms(read, content):
    spectra = read(content)
    assert (spectra.names, spectra.bands.wavelengths_nm.tolist()) == (("PET", "PP"), [400, 410, 420])
    assert_allclose(spectra.values, VALUES)


@pytest.mark.parametrize("content", [IN_ROWS, IN_COLUMNS])
def test_numbers_can_be_class_names(read, content):
    spectra = read(content.replace("PET", "1").replace("PP", "2"))
    assert (spectra.names, spectra.values.tolist()) == (("1", "2"), VALUES)


@pytest.mark.parametrize("headings", ["", "class,b1,b2,b3\n", "label,0,1,2\n", "name,red,green,blue\n"])
def test_rows_without_wavelengths(read, headings):
    spectra = read(headings + IN_ROWS.partition("\n")[2])
    assert (spectra.names, spectra.values.tolist(), spectra.bands.wavelengths_nm) == (("PET", "PP"), VALUES, None)


def test_repeats_that_pandas_numbered_are_one_class(read):
    assert read("nm,PET,PET.1,PA6.6\n400,1,2,3\n410,3,1,2").names == ("PET", "PET", "PA6.6")


@pytest.mark.parametrize(("content", "place"), [(IN_ROWS, "row 2"), (IN_COLUMNS, "column B")])
@pytest.mark.parametrize("cell", ["", "none", "#DIV/0!", "inf"])
@pytest.mark.parametrize("lost", ["0.1", "0.3", "0.2"])
def test_a_spectrum_with_a_missing_cell_is_left_out_and_named(read, caplog, content, place, cell, lost):
    assert read(content.replace(lost, cell)).values.tolist() == VALUES[1:]
    assert f"'PET' ({place})" in caplog.text


@pytest.mark.parametrize(
    ("content", "message", "option", "first"),
    [
        ("nm;a\n400;1,234\n410;2,345", "'1,234' in row 2.*--decimal", {"decimal": "comma"}, [1.234, 2.345]),
        ("nm;a\n400;1.234\n410;2.345", "'1.234' in row 2.*--decimal", {"decimal": "comma"}, [1234, 2345]),
        ("nm;a\n400,5;1.234\n410;0,5", "'1.234' in row 2.*--decimal", {"decimal": "point"}, [1.234, 0.5]),
        ("400,500,600\n410,7,8\n420,9,6", "--spectra-in", {"spectra_in": "columns"}, [500, 7, 9]),
        ("PET,PP\n0.5,0.2\n0.1,0.3\n0.6,0.1", "--spectra-in", {"spectra_in": "columns"}, [0.5, 0.1, 0.6]),
        ("site,crop,400,410,420\na,b,3,1,2", "'site', 'crop'.*--name-column", {"name_column": "crop"}, [3, 1, 2]),
    ],
)
def test_an_ambiguous_table_names_the_option_that_settles_it(read, content, message, option, first):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, **option).values[0].tolist() == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("Dear colleague,\nhello.", "expected a table"),
        (IN_COLUMNS.replace("0.", "0,"), "row 2 has more cells"),
        (IN_ROWS.replace("PP", "PP, black"), "row 3 has more cells"),
        (IN_ROWS.replace("PET", '"PET'), "quotation mark in row 2"),
        (IN_COLUMNS.replace("400", "n/a"), "expected a wavelength in row 2"),
        (IN_COLUMNS.replace("410", ""), "expected a wavelength in row 3"),
        (IN_ROWS + "class,500,510,520\nPS,1,2,3", "another table begins in row 4"),
        ("nm,a,nm,b\n400,1,401,2\n410,3,411,4", "other wavelengths"),
        ("class,nm,value\na,400,1\na,410,2\nb,400,3\nb,410,4", "wavelengths repeat"),
    ],
)
def test_broken_tables_are_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_name_without_any_values_is_pointed_out(read, caplog):
    assert read(IN_ROWS.replace("PP", "PS,,,\nPP")).names == ("PET", "PP")
    assert "'PS' (row 3)" in caplog.text


def test_a_name_is_not_mistaken_for_wavelengths(read):
    assert read(IN_COLUMNS.replace("PET", "Microwave tray")).names == ("Microwave tray", "PP")


def test_a_column_without_a_wavelength_is_pointed_out(read, caplog):
    assert read("class,moisture,400,410\nPET,12.5,1,2\nPP,11,3,4").bands.count == 2
    assert "B ('moisture')" in caplog.text


def test_a_code_page_is_announced_and_can_be_chosen(read, caplog):
    content = IN_ROWS.replace("PP", "Стекло").encode("cp1251")
    assert read(content).values.tolist() == VALUES
    assert "--encoding" in caplog.text
    assert read(content, encoding="cp1251").names == ("PET", "Стекло")


def test_a_workbook_with_a_title_merged_names_and_two_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("May")
    for row in (["Trial 7"], [], ["nm", "PET", None, "PP"], [400, 1.234, 2, "0,5"], [410, 1e-7, 4, 6]):
        sheet.append(row)
    sheet.merge_cells("A1:D1")
    sheet.merge_cells("B3:C3")
    book.save(tmp_path / "a.xlsx")
    spectra = open_data(tmp_path / "a.xlsx")
    assert (spectra.names, spectra.values.tolist()) == (("PET", "PET", "PP"), [[1.234, 1e-7], [2, 4], [0.5, 6]])
    book.copy_worksheet(sheet).title = "June"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match=r"May, June.*--sheet"):
        open_data(tmp_path / "a.xlsx")
    assert open_data(tmp_path / "a.xlsx", ReadOptions(sheet="June")).names == spectra.names


def test_a_repeat_s_number_may_itself_repeat(read):
    assert read("nm,A,A.1,A.1\n400,1,2,3\n410,4,5,6\n").names == ("A", "A", "A.1")

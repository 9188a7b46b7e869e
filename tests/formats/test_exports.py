"""Other programs' exports: what in them is no spectrum, what they say of their bands, and what is too large."""

import struct
import zipfile

import numpy as np
import openpyxl
import pytest
import rasterio
import tifffile

from edgehsi import InputError
from edgehsi.formats.opening import open_data
from edgehsi.formats.options import ReadOptions
from tests.commands import cli
from tests.formats.field.test_readers import asd_bytes
from tests.support import write_envi

PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 0, 0, -30, 0)}


@pytest.fixture
def read(tmp_path):
    def read(content, name="t.txt", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_data(tmp_path / name, ReadOptions(**options))

    return read


@pytest.mark.parametrize(
    "content",
    [
        "name: 01U1\0\0\0\0\r\nWave;Sample;Dark;Reference;Reflectance\n[nm];[counts];[counts];[counts];\n"
        "400;9;1;8;0.25\n410;9;1;8;0.5\n420;9;1;8;0.75\n",
        "Jaz Data File\n>>>>>Begin Processed Spectral Data<<<<<\nW\tD\tR\tS\tP\n"
        "400\t1\t9\t3\t0.25\n410\t1\t9\t5\t0.5\n420\t1\t9\t7\t0.75\n>>>>>End Processed Spectral Data<<<<<\n",
        "ENVI ASCII Plot File [Mon Mar 04 10:00:00 2019]\nColumn 1: Wavelength\nColumn 2: t~~1\n"
        "  0.40  0.25\n  0.41  0.5\n  0.42  0.75\n",
        "nm,t,t std\n400,0.25,0.01\n410,0.5,0.02\n420,0.75,0.01\n",
        "class,400,410,420\n,nm,nm,nm\nFWHM,8,8,9\nband,1,2,3\nt,0.25,0.5,0.75\n",
        "400\t410\t420\tclass\nc\tc\tc\td\n\t\t\tclass\n0.25\t0.5\t0.75\tt\n",
    ],
    ids=["Avantes", "Jaz", "ENVI plot", "uncertainty", "details of bands", "Orange"],
)
def test_one_spectrum_is_found_among_what_comes_with_it(read, caplog, content):
    spectra = read(content)
    assert (spectra.names, spectra.values.tolist()) == (("t",), [[0.25, 0.5, 0.75]])
    assert spectra.bands.wavelengths_nm.tolist() == [400, 410, 420]
    assert not caplog.text


def test_materials_may_be_called_dark_or_white(read):
    assert read("nm,dark,white,PET\n400,0.1,0.9,0.5\n410,0.1,0.8,0.4\n").names == ("dark", "white", "PET")


def test_a_raw_asd_file_is_divided_by_the_white_in_it(read, caplog):
    content = bytearray(asd_bytes())
    content[186] = 0
    assert read(bytes(content), "a.asd").values.tolist() == [[0.25, 0.5]]
    assert read(bytes(content), "a.asd", as_stored=True).values.tolist() == [[2, 4]]
    assert not caplog.text
    struct.pack_into("<H", content, 484 + 16, 0)
    assert read(bytes(content), "a.asd").values.tolist() == [[2, 4]]
    assert "no white reference" in caplog.text


@pytest.mark.parametrize("mark", ["-1.23e+34", "-9999", "-32768", "-3.4028235E38"])
def test_a_fill_value_is_no_measurement(read, caplog, mark):
    spectra = read(f"nm,a,b,c\n400,{mark},{mark},{mark}\n410,0.1,{mark},0.3\n420,0.4,0.5,0.6\n430,0.7,0.8,0.9\n")
    assert (spectra.names, spectra.good_bands.tolist()) == (("a", "c"), [False, True, True, True])
    assert f"{float(mark):g} is taken to mark a missing value" in caplog.text


def test_among_other_very_low_values_it_is_one(read, caplog):
    assert read("nm,a\n400,-999\n410,-1250\n420,700\n").values.tolist() == [[-999, -1250, 700]]
    assert not caplog.text


@pytest.mark.parametrize(
    "table",
    [
        '"pixel","wavelength"\n"1","950.5"\n"2","1055.25"\n"3","1160"\n',
        "pixel,wavelength,note\n1,950.5,checked\n2,1055.25,\n3,1160,not sure\n",
        "name\twavelength (um)\nfirst\t0.9505\nsecond\t1.05525\nthird\t1.16\n",
        "pixel;wavelength\n1;950,5\n2;1.055,25\n3;1.160\n",
        "950,5\n1.055,25\n1.160,0\n",
    ],
)
def test_wavelengths_as_a_spreadsheet_saves_them(tmp_path, table):
    np.save(tmp_path / "c.npy", np.ones((2, 4, 3)))
    (tmp_path / "w.csv").write_text(table)
    with open_data(tmp_path / "c.npy", ReadOptions(wavelengths=tmp_path / "w.csv")) as cube:
        assert cube.wavelengths_nm.tolist() == [950.5, 1055.25, 1160]


def test_thousands_points_among_a_tables_wavelengths(read, caplog):
    assert read("class,950,990,1.030\nPET,0.5,0.6,0.7\n").bands.wavelengths_nm.tolist() == [950, 990, 1030]
    assert "1.03 is read as 1030" in caplog.text


def test_centimetres_are_a_unit_of_wavelengths(tmp_path):
    entries = "wavelength units = Centimeters\nwavelength = {0.00005, 0.00006}\n"
    with open_data(write_envi(tmp_path / "c.hdr", np.ones((2, 2, 2), "u1"), None, entries)) as cube:
        assert cube.wavelengths_nm.tolist() == [500, 600]


@pytest.mark.parametrize("place", ["bands", "dataset", "ENVI"])
def test_a_geotiff_tells_its_wavelengths_and_bad_bands(tmp_path, place):
    with rasterio.open(tmp_path / "c.tif", "w", "GTiff", 4, 4, 3, dtype="int16", nodata=-32768, **PLACE) as image:
        image.write(np.ones((3, 4, 4), "int16"))
        if place == "bands":
            for band, centre in enumerate((0.46, 0.465, 0.47), 1):
                image.update_tags(band, wavelength=centre, wavelength_units="Micrometers", bbl=int(band != 2))
        else:
            tags = {"wavelength": "{ 0.46, 0.465, 0.47 }", "wavelength_units": "Micrometers", "bbl": "{1, 0, 1}"}
            image.update_tags(ns=None if place == "dataset" else place, **tags)
    with open_data(tmp_path / "c.tif") as cube:
        assert (cube.wavelengths_nm.tolist(), cube.good_bands.tolist()) == ([460, 465, 470], [True, False, True])


def test_a_stack_of_pages_says_how_it_was_read_and_follows_its_wavelengths(tmp_path):
    values = np.random.default_rng(0).integers(1, 100, (5, 6, 7)).astype("int16")
    values[2, 3] = -9999
    tifffile.imwrite(tmp_path / "c.tif", values, extratags=[(42113, "s", 0, "-9999", False)])  # GDAL's no-data value
    assert "5 bands. If it is not, give --axes" in cli("info", tmp_path / "c.tif").stderr
    with open_data(tmp_path / "c.tif", ReadOptions(wavelengths=range(400, 470, 10))) as cube:
        np.testing.assert_array_equal(cube[:].transpose(0, 2, 1), np.where(values < 0, np.nan, values))


def test_replacing_an_output_removes_what_gdal_noted_of_the_old_one(tmp_path):
    for level in (9, 3):
        write_envi(
            tmp_path / "s.hdr", np.full((2, 2, 2), level, "f4"), None, "map info = {UTM, 1, 1, 0, 0, 2, 2, 33}\n"
        )
        cli("convert", tmp_path / "s.hdr", "-o", tmp_path / "c.hdr")
        with rasterio.open(tmp_path / "c.raw") as image:
            assert image.stats()[0].max == level


@pytest.mark.parametrize(
    ("content", "name", "called"),
    [
        (b"\x0a\x0a\xfe\xfe\0\0\0\0", "leaf.0", "Bruker OPUS"),
        (b"Spectral Data File\r\n\0\0\x01", "leaf.spa", "OMNIC"),
        (b"\x00\x4b\x00\x80\x01\x02\0\0\0\0\x07", "leaf.spc", "SPC"),
        (b"CDF\x01\0\0\0\0", "scene.nc", "NetCDF"),
        (b'{"wavelengths": [400, 410],\n "values": [0.1, 0.2]}', "leaf.json", "JSON"),
        (b"; ENVI Output of ROIs (5.3)\n 1 2 3\n 2 3 4\n", "rois.txt", "ROIs"),
        (np.array([26, 27, 28, 27] * 500, "<u2").tobytes(), "dark.bin", "raw ENVI data, but has no header"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_read_is_refused_by_its_name(read, content, name, called):
    with pytest.raises(InputError, match=called):
        read(content, name)


@pytest.mark.parametrize(
    ("content", "limit"),
    [("0.5," * 300_000 + "\n", "cells in a row"), ("400,0.5\n" * 300_000, "rows")],
    ids=["wide", "tall"],
)
def test_a_huge_table_is_refused_before_its_cells_are_read(read, monkeypatch, content, limit):
    monkeypatch.delattr("edgehsi.formats.tables.grid._grid")
    with pytest.raises(InputError, match=f"{limit}.* is past the limit"):
        read(content * 2)


@pytest.mark.parametrize(
    "extra",
    [
        '<row r="1048576"><c r="XFD1048576" s="0"/></row></sheetData>',
        '</sheetData><mergeCells><mergeCell ref="E1:XFD1048576"/></mergeCells>',
        '</sheetData><mergeCells><mergeCell ref="A5:XFD1048576"/></mergeCells>',
    ],
    ids=["a formatted cell", "a merge beside", "a merge below"],
)
def test_empty_cells_do_not_make_a_workbook_large(tmp_path, extra):
    book = openpyxl.Workbook()
    for row in (["Wavelength", "A"], [400, 0.1], [410, 0.2]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", extra.encode()))
    assert open_data(tmp_path / "b.xlsx").values.tolist() == [[0.1, 0.2]]

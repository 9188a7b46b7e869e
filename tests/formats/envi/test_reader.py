import gzip
import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from edgehsi import InputError, open_cube
from edgehsi.formats import blocks
from edgehsi.formats.labels.reader import read_labels
from edgehsi.formats.opening import open_data
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.file_info import describe_file
from tests.formats.envi.examples import AXES, CODES, counts, gdal, gdal_lines, write_envi


@pytest.mark.parametrize("interleave", AXES)
@pytest.mark.parametrize("big_endian", [False, True])
@pytest.mark.parametrize("dtype", CODES)
def test_every_layout_reads_as_gdal_reads_it(tmp_path, dtype, big_endian, interleave):
    values = counts(dtype=dtype)
    with open_cube(write_envi(tmp_path / "a.hdr", values, interleave, big_endian, offset=13)) as cube:
        assert cube.dtype == np.dtype(dtype)
        assert_array_equal(cube[:], gdal_lines(tmp_path / "a.raw"))
        assert_array_equal(cube[:], values)
        assert_array_equal(cube[3], values[3])


@pytest.mark.parametrize("interleave", AXES)
def test_threads_read_any_lines_across_blocks(tmp_path, monkeypatch, interleave):
    monkeypatch.setattr(blocks, "_BLOCK_BYTES", 130)
    values = counts(lines=40)
    cube = open_cube(write_envi(tmp_path / "a.hdr", values, interleave))
    starts = np.random.default_rng(1).integers(0, 36, 300).tolist()
    with ThreadPoolExecutor(4) as pool:
        for start, lines in zip(starts, pool.map(lambda start: cube.read(start, start + 5), starts), strict=True):
            assert_array_equal(lines, values[start : start + 5])
    with pytest.raises(IndexError):
        cube.read(38, 41)


def test_bil_is_read_straight_into_the_buffer(tmp_path):
    values = counts(3, 224, 1024)
    cube = open_cube(write_envi(tmp_path / "a.hdr", values))
    out = np.empty_like(values[:1])
    tracemalloc.start()
    cube.read_into(2, out)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(out[0], values[2])
    assert peak_bytes < out.nbytes / 20


@pytest.mark.slow
def test_opening_imports_nothing_heavy(tmp_path):
    header = write_envi(tmp_path / "a.hdr", counts())
    code = (
        "import sys, edgehsi, edgehsi.formats.references, edgehsi.formats.labels.reader;"
        "edgehsi.open_cube(sys.argv[1])[0];"
        "print({'scipy', 'sklearn', 'numba', 'PIL', 'rasterio', 'h5py', 'openpyxl'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, header], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("header", "data"),
    [
        ("a.hdr", "a"),
        ("a.hdr", "a.cube"),
        ("a.hdr", "a.anything"),
        ("a.bil.hdr", "a.bil"),
        ("A.HDR", "a.Raw"),
        ("scan 1.5 mm [é].hdr", "scan 1.5 mm [é]"),
        ("a.hdr", "a.raw.gz"),
        ("a.hdr", "a.gz"),
    ],
)
def test_header_data_file_and_folder_give_the_same(tmp_path, header, data):
    values = counts()
    write_envi(tmp_path / "x.hdr", values, "bsq").rename(tmp_path / header)
    pixels = (tmp_path / "x.raw").rename(tmp_path / data)
    if data.endswith(".gz"):
        pixels.write_bytes(gzip.compress(pixels.read_bytes()))
    for sidecar in (".png", ".log", ".sta"):
        (tmp_path / header).with_suffix(sidecar).write_bytes(bytes(values.nbytes))
    (tmp_path / f"._{header}").write_bytes(b"\0\5")
    for path in (tmp_path / header, pixels, tmp_path):
        assert_array_equal(open_cube(path)[:], values)


def test_pixels_that_begin_like_gzip_or_text_are_still_pixels(tmp_path):
    for start in (b"\x1f\x8b\x08\x00", b"ASD\x00", b"1,2\n"):
        values = np.frombuffer(start * 6, np.uint8).reshape(2, 3, 4)
        assert_array_equal(open_cube(write_envi(tmp_path / "a.hdr", values).with_suffix(".raw"))[:], values)


def test_two_possible_data_files_are_not_guessed_between(tmp_path):
    write_envi(tmp_path / "a.hdr", counts(seed=1), suffix=".img")
    header = write_envi(tmp_path / "a.hdr", counts(seed=2))
    with pytest.raises(InputError, match=r"a\.img, a\.raw\. Name the data file"):
        open_cube(header)
    assert_array_equal(open_cube(tmp_path / "a.img")[:], counts(seed=1))


@pytest.mark.parametrize("interleave", AXES)
def test_truncation_is_refused_at_opening_and_while_reading(tmp_path, interleave):
    header = write_envi(tmp_path / "a.hdr", counts(), interleave)
    cube = open_cube(header, as_stored=True)  # which reads nothing yet
    os.truncate(tmp_path / "a.raw", 279)
    with pytest.raises(InputError, match="cut short while"):
        cube[6]
    with pytest.raises(InputError, match=r"truncated.*280 bytes, but it has 279"):
        open_cube(header)


def test_truncated_gzip_is_refused(tmp_path):
    header = write_envi(tmp_path / "a.hdr", counts())
    (tmp_path / "a.raw").write_bytes(gzip.compress(counts().tobytes())[:-30])
    with pytest.raises(InputError, match="cut short"):
        open_cube(header)


def test_surplus_data_are_pointed_out(tmp_path, caplog):
    header = write_envi(tmp_path / "a.hdr", counts())
    (tmp_path / "a.raw").write_bytes(counts(dtype="f4").tobytes())
    open_cube(header)
    assert "longer than" in caplog.text


def test_missing_byte_order_is_little_endian_with_a_note(tmp_path, caplog):
    header = write_envi(tmp_path / "a.hdr", counts())
    header.write_text(header.read_text().replace("byte order = 0", ""))
    assert_array_equal(open_cube(header)[:], counts())
    assert "little-endian" in caplog.text


def test_missing_interleave_is_asked_for(tmp_path):
    header = write_envi(tmp_path / "a.hdr", counts(), "bip")
    header.write_text(header.read_text().replace("bip", ""))
    with pytest.raises(InputError, match="--axes"):
        open_cube(header)
    assert_array_equal(open_cube(header, axes="bip")[:], counts())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("data type = 12", "data type = 6", "real numbers"),
        ("data type = 12", "", "must give 'data type'"),
        ("bands = 4", "bands = 99999999", "bands is past the limit"),
        ("samples = 5", "samples = 1e12", "samples is past the limit"),
        ("lines = 7", "lines = -7", "whole number from 1"),
        ("lines = 7", "lines = nan", "whole number from 1"),
        ("lines = 7", "lines = 7\nlines = 6", "twice"),
        ("byte order = 0", "byte order = 2", "0 .little-endian. or 1"),
        ("ENVI", "ENVI\nwavelength = {1, 2}", "4 bands, but 2 wavelengths"),
        ("ENVI", "ENVI\nbbl = {1, 0}", "4 numbers"),
        ("ENVI", "ENVI\ndescription = {open\nbyte order = 1\nfwhm = {1}", "never closed"),
        ("ENVI", "ENVI\nmajor frame offsets = {4, 0}", "frame offsets"),
        pytest.param("ENVI", "ENVI\n" + ";" * (17 << 20), "bytes is past the limit", id="huge"),
    ],
)
def test_faulty_headers_are_refused(tmp_path, old, new, message):
    header = write_envi(tmp_path / "a.hdr", counts())
    header.write_text(header.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        open_cube(header)


def test_a_header_that_is_a_picture_gets_one_line(tmp_path):
    Image.new("RGB", (4, 4)).save(tmp_path / "a.hdr", "PNG")
    (tmp_path / "b.hdr").write_bytes(b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n-Y 1 +X 1\n\x80\x80\x80\x81")
    for name in ("a.hdr", "b.hdr"):
        with pytest.raises(InputError, match=r"^[^\n]*expected an ENVI header, but this is a (PNG|picture)[^\n]*$"):
            open_cube(tmp_path / name)


def test_hdf4_beside_a_header_is_never_read_as_raw_bytes(tmp_path):
    header = write_envi(tmp_path / "EO1.hdr", counts(), suffix=".L1R")
    (tmp_path / "EO1.L1R").write_bytes(b"\x0e\x03\x13\x01" + bytes(1000))
    for path in (header, tmp_path / "EO1.L1R", tmp_path):
        with pytest.raises(InputError, match="HDF4"):
            open_cube(path)


def test_a_header_without_data_is_reported_but_not_opened(tmp_path):
    header = write_envi(tmp_path / "a.hdr", counts())
    (tmp_path / "a.raw").unlink()
    report = describe_file(header)
    assert [report[key] for key in ("lines", "samples", "bands", "dtype")] == [7, 5, 4, "uint16"]
    assert "data are missing" in report["note"]
    with pytest.raises(InputError, match="data are missing"):
        open_cube(header)


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ("wavelength = {0.46, 0.5, 1, 2}\nwavelength units = Micrometers", [460, 500, 1000, 2000]),
        ("wavelength = {0.46, 0.5, 1, 2}\nwavelength units = Unknown", [460, 500, 1000, 2000]),
        ("wavelength = {460, 500, 1000, 2000}\nwavelength units = um", [460, 500, 1000, 2000]),
        ("wavelength = {4000, 5000, 8000, 10000}\nwavelength units = Wavenumber", [2500, 2000, 1250, 1000]),
        ("wavelength = {900, 800, 700, 600}", [900, 800, 700, 600]),
        ("wavelength = {400,5, 410,5, 420,5, 430,5}", [400.5, 410.5, 420.5, 430.5]),
        ("band names = {B1 (400 nm), B2 (410 nm), B3 (420 nm), B4 (430 nm)}", [400, 410, 420, 430]),
        ("wavelength = {1, 2, 3, 4}", None),
        ("wavelength = {0, 0, 0, 0}", None),
        ("band names = {5, 6, 7, 9}", None),
    ],
)
def test_wavelengths_come_as_nanometres(tmp_path, entries, expected):
    found = open_cube(write_envi(tmp_path / "a.hdr", counts(), extra=entries)).wavelengths_nm
    assert (found if found is None else found.tolist()) == expected


def test_the_user_can_give_wavelengths_and_their_unit(tmp_path, caplog):
    header = write_envi(tmp_path / "a.hdr", counts(), extra="wavelength = {4000, 5000, 8000, 10000}")
    open_cube(header)
    assert "--wavelength-units cm-1" in caplog.text
    assert open_data(header, ReadOptions(wavelength_units="cm-1")).wavelengths_nm.tolist() == [2500, 2000, 1250, 1000]
    (tmp_path / "w.txt").write_text("Wellenlänge (µm)\r\n0,4\r\n0,5\r\n0,6\r\n0,7\r\n", encoding="utf-16")
    np.save(tmp_path / "w.npy", [400, 500, 600, 700])
    other = write_envi(tmp_path / "b.hdr", counts(), extra="wavelength = {400, 500, 600, 700}")
    for given in ("400:700", "400,500,600,700", tmp_path / "w.txt", tmp_path / "w.npy", other):
        assert open_data(header, ReadOptions(wavelengths=given)).wavelengths_nm.tolist() == [400, 500, 600, 700]


def test_scale_no_data_and_bad_bands_are_applied(tmp_path):
    values = counts(dtype="i2")
    values[1, 2, 3] = -99
    values[0, 0, 0] = 32767
    extra = "reflectance scale factor = 10000\ndata ignore value = -99\nbbl = {1, 0, 1.0, 1}"
    cube = open_cube(write_envi(tmp_path / "a.hdr", values, extra=extra))
    assert cube.dtype == np.float32
    assert_allclose(cube[:], np.where(values == -99, np.nan, values / 10000), rtol=1e-6)
    assert np.argwhere(cube[:] >= cube.saturation).tolist() == [[0, 0, 0]]
    assert cube.good_bands.tolist() == [True, False, True, True]
    assert_array_equal(open_cube(tmp_path / "a.hdr", as_stored=True)[:], values)


def test_gains_and_offsets_are_applied_and_clipped_values_do_not_pass(tmp_path):
    values = counts()
    values[2, 1, 0] = 65535
    extra = "data gain values = {0, 0.5, 2, 1}\ndata offset values = {0, 1, -1, 0}"
    cube = open_cube(write_envi(tmp_path / "a.hdr", values, extra=extra))
    expected = values * np.array([[0], [0.5], [2], [1]]) + [[0], [1], [-1], [0]]
    assert_array_equal(cube[:], np.where(values == 65535, np.nan, expected))
    assert cube.good_bands.tolist() == [False, True, True, True]


def test_the_scale_factor_divides_the_offset_as_well_as_the_gain(tmp_path):
    extra = "data gain values = {2, 2, 2, 2}\ndata offset values = {500, 0, -100, 30}\nreflectance scale factor = 1000"
    expected = (2 * counts() + np.array([[500], [0], [-100], [30]])) / 1000
    assert_allclose(open_cube(write_envi(tmp_path / "a.hdr", counts(), extra=extra))[:], expected, atol=1e-6)


def test_one_scale_stated_twice_is_applied_once(tmp_path):
    extra = "data gain values = {0.01, 0.01, 0.01, 0.01}\nreflectance scale factor = 100"
    assert_allclose(open_cube(write_envi(tmp_path / "a.hdr", counts(), extra=extra))[:], counts() / 100, rtol=1e-6)


def test_zero_is_no_data_only_for_a_whole_pixel(tmp_path):
    values = counts()
    values[:, 0] = 0
    values[3, :, 2] = 0
    missing = np.isnan(open_cube(write_envi(tmp_path / "a.hdr", values, extra="data ignore value = 0"))[:])
    assert missing.sum() == 4
    assert missing[3, :, 2].all()


def test_a_rounded_no_data_marker_is_recognised(tmp_path):
    values = counts(dtype="f4")
    values[0, 1, 2] = np.finfo(np.float32).min
    cube = open_cube(write_envi(tmp_path / "a.hdr", values, extra="data ignore value = -3.40282e+38"))
    assert np.argwhere(np.isnan(cube[:])).tolist() == [[0, 1, 2]]


def test_a_header_describes_the_tiff_beside_it(tmp_path):
    def pair(name, values, extra):
        write_envi(tmp_path / f"{name}.hdr", values, extra=f"file type = TIFF\n{extra}").with_suffix(".raw").unlink()
        with gdal(tmp_path / f"{name}.tif", "w", "GTiff", 5, 7, values.shape[1], dtype=values.dtype) as image:
            image.write(values.transpose(1, 0, 2))
        return tmp_path / f"{name}.hdr"

    cube = open_cube(pair("a", counts(), "reflectance scale factor = 100\nbbl = {1, 0, 1, 1}"))
    assert_allclose(cube[:], counts() / 100, rtol=1e-6)
    assert cube.good_bands.tolist() == [True, False, True, True]
    assert tmp_path / "a.hdr" in cube.files
    assert read_labels(pair("m", counts(bands=1) % 2, "class names = {none, PET}")).names == {1: "PET"}

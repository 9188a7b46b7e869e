"""Real files, against readers that share no code with ours."""

import csv
import json
import warnings

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat
from spectral.io import envi

from edgehsi import InputError, open_cube
from edgehsi.engine.reference_choice import CalibrationSettings, references_for_cube
from edgehsi.formats.labels.reader import read_labels
from edgehsi.formats.opening import open_data
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.file_info import describe_file
from tests.formats.envi.examples import gdal_lines


def spectral_header(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return envi.read_envi_header(path)


def centres_nm(header):
    centres = np.array([float(word) for item in header["wavelength"] for word in item.split()])
    return centres * 1000 if centres.max() < 3 else centres


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["indian-pines", "specim-fx10", "hyperion-paris", "headwall-corn", "gdal-envi"])
def test_envi_cubes_equal_gdal(data, folder):
    headers = list((data / folder).rglob("*.hdr"))
    assert headers
    for header in headers:
        with open_cube(header) as cube, open_cube(cube.path) as by_data:
            assert_array_equal(cube[:], gdal_lines(cube.path))
            assert_array_equal(by_data[-1], cube[-1])
            if "wavelength" in (entries := spectral_header(header)):
                assert_allclose(cube.wavelengths_nm, centres_nm(entries))
        json.dumps(describe_file(header), allow_nan=False)


def test_headers_of_many_writers_equal_spectral_python(data):
    refusals = {"hylite_hypercloud": "must give 'data type'", "not_envi_esri_bil_style": "begins with 'ENVI'"}
    headers = list((data / "envi-headers").glob("*.hdr"))
    assert len(headers) > len(refusals)
    for header in headers:
        if header.stem in refusals:
            with pytest.raises(InputError, match=refusals[header.stem]):
                describe_file(header)
            continue
        report = describe_file(header)
        entries = spectral_header(header)
        assert all(report[key] == int(entries[key]) for key in ("lines", "samples", "bands"))
        assert report["dtype"] == np.dtype(envi.envi_to_dtype[entries["data type"]]).name
        assert report["data_missing"]
        if "wavelength" in entries:
            assert_allclose(report["wavelengths_nm"], centres_nm(entries))
    assert describe_file(data / "envi-headers/avirisng_radiance.hdr")["wavelengths_nm"][::424] == [376.44, 2500.12]


@pytest.mark.parametrize("name", ["library_berlin", "usgs_splib07_aviris95_envi"])
def test_libraries_equal_spectral_python(data, name):
    ours = open_data(data / f"libraries/{name}.sli")
    theirs = envi.open(data / f"libraries/{name}.hdr")
    assert_array_equal(ours.values, np.where(theirs.spectra < -1e24, np.nan, theirs.spectra))
    assert_allclose(ours.bands.wavelengths_nm, np.array(theirs.bands.centers) * 1000)
    assert list(ours.names) == [" ".join(name.split()) for name in theirs.names]


def test_class_names_of_indian_pines(data):
    labels = read_labels(data / "indian-pines/truth.hdr", (145, 145))
    assert (len(labels.names), labels.names[1], np.count_nonzero(labels.labels)) == (16, "Alfalfa", 10249)


def test_the_sediment_scan_meets_its_wider_references(data):
    cube = open_cube(data / "sediment-core")
    scan, dark, white = (
        tifffile.imread(data / f"sediment-core/{prefix}CORE_XYZ.tif").transpose(0, 2, 1)
        for prefix in ("", "DARKREF_", "WHITEREF_")
    )
    assert_array_equal(cube[:], scan)
    assert cube.wavelengths_nm[:2].tolist() == [560.84, 585.49]
    expected = dark.mean(axis=0), np.where(white.max(axis=0) == 4095, 4095, white.mean(axis=0))
    references = references_for_cube(CalibrationSettings(), cube, ReadOptions())
    assert_allclose([references.dark, references.white], np.array(expected)[..., 88:1287])


def test_an_unrelated_dark_frame_is_not_used(data, caplog):
    assert open_cube(data / "headwall-corn").dark is None
    assert "darkReference.hdr is not used" in caplog.text


def test_matlab_crops(data):
    classes, target = (data / f"muufl/an_hsi_img_for_{name}_demo.mat" for name in ("class", "tgt_det"))
    for path, centres in ((classes, "wavlength"), (target, "wavelengths")):
        assert_array_equal(open_cube(path)[:], loadmat(path)["hsi_sub"].transpose(0, 2, 1))
        assert_allclose(open_cube(path).wavelengths_nm, loadmat(path)[centres].ravel())
    assert_array_equal(read_labels(target, (36, 36)).labels, loadmat(target)["gtImg_sub"])
    assert open_data(target, ReadOptions("tgt_spectra")).values.shape == (1, 72)
    training = open_data(classes, ReadOptions("train_data"))
    assert (training.values.shape, training.names.count("Trees")) == ((38, 72), 5)
    assert_array_equal(training.values[-5:], loadmat(classes)["train_data"][0, 4]["Spectra"].T)


def test_polymers_without_the_spectrum_that_has_gaps(data, caplog):
    path = data / "polymers/polymers.csv"
    axis, *columns = (
        each for each in zip(*csv.reader(path.read_text().splitlines()), strict=True) if "none" not in each
    )
    spectra = open_data(path)
    assert spectra.names == tuple(column[0].strip() for column in columns)
    assert_array_equal(spectra.values, np.array([column[1:] for column in columns], float))
    assert_allclose(spectra.bands.wavelengths_nm, np.array(axis[1:], float))
    assert "left out 1 of 335 spectra for missing values: 'HDPE' (column G)" in caplog.text


def test_hyperion_tables(data):
    path = data / "hyperion-tables/Hyperion_Spectral_Irradiance.txt"
    spectra = open_data(path)
    assert_array_equal([spectra.bands.wavelengths_nm, *spectra.values], np.loadtxt(path, skiprows=2, usecols=(1, 2)).T)
    assert open_data(path.with_name("Hyperion_Spectral_Coverage.tab")).bands.wavelengths_nm[7] == 426.82


# The count of bands, band 101's centre and value, and the sum of all values. They were read with nirs4all-formats
# 0.2.11 (percentages divided by 100), but for the ratio in v7_field, which is pyASDReader 1.2.3's.
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("1566060_09506_working.sed", (2151, 450, 0.088325, 430.357028)),
        ("250527_0942_R001_T002-en.sig", (992, 484.4, 0.1158, 103.2441)),
        ("3L9257.000", (2151, 450, 0.032505594, 590.079295)),
        ("BNL13001_000_laptop.sig", (1024, 484.1, 0.0256, 204.8595)),
        ("OOusb4000.txt", (3648, 200.21, 265.693, 87744.106)),
        ("OceanView.txt", (2389, 234.8, -3.3282, -4773.021506)),
        ("ecostress_a.spectrum.txt", (561, 500, 0.2159, 108.770397)),
        ("spec.csv", (1994, 321.34, 4.737, 19631.427)),
        ("v7_field_44231B009.asd", (2151, 450, 0.128547584, 838.204581)),
        ("v7sample00000.asd", (2151, 450, 1304.253661, 32368614.711664)),
    ],
)
def test_field_spectra(data, name, expected):
    spectra = open_data(data / "field-spectra" / name)
    (values,) = spectra.values
    assert_allclose((len(values), spectra.bands.wavelengths_nm[100], values[100], values.sum()), expected)


def test_the_english_and_german_sig_files_are_equal(data):
    english, german = (open_data(data / f"field-spectra/250527_0942_R001_T002-{each}.sig") for each in ("en", "de"))
    assert_array_equal(english.values, german.values)
    assert_array_equal(english.bands.wavelengths_nm, german.bands.wavelengths_nm)

"""Cubes and spectra from TIFF, MATLAB and NumPy files."""

import itertools
import os
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io.matlab
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from edgehsi import InputError, open_cube
from edgehsi.formats import blocks
from edgehsi.formats.labels.reader import read_labels
from edgehsi.formats.opening import open_data
from edgehsi.formats.options import ReadOptions
from tests.formats.envi.examples import counts, gdal

VALUES = counts()
IMAGE = VALUES.transpose(0, 2, 1)
CENTRES = [400, 410, 420, 430]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_BYTES", 130)


def save_v73(path, variables):
    """As MATLAB lays it out: a text block before the HDF5 data, and the axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            for key, array in value.items() if isinstance(value, dict) else [("", value)]:
                file.create_dataset(f"{name}/{key}".rstrip("/"), data=np.atleast_2d(array).T, compression="gzip")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
def test_npy_in_any_axis_order(tmp_path, axes, order):
    np.save(tmp_path / "a.npy", np.array(VALUES.transpose(axes), ">u2", order=order))
    names = ",".join(("lines", "bands", "samples")[axis] for axis in axes)
    assert_array_equal(open_cube(tmp_path / "a.npy", axes=names)[:], VALUES)


def test_npy_axes_follow_the_wavelengths_or_are_announced(tmp_path, caplog):
    np.save(tmp_path / "a.npy", VALUES)
    assert_array_equal(open_cube(tmp_path / "a.npy", wavelengths_nm=CENTRES)[:], VALUES)
    assert not caplog.text
    assert open_cube(tmp_path / "a.npy").shape == (7, 5, 4)
    assert "--axes" in caplog.text


@pytest.mark.parametrize(
    "array", [np.array([{}]), np.zeros((2, 2, 2), complex), np.zeros((2,) * 4), np.zeros((0, 2, 2))]
)
def test_npy_that_is_not_plain_numbers_is_refused(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match="numbers"):
        open_cube(tmp_path / "a.npy")


@pytest.mark.parametrize("save", [savemat, save_v73])
def test_matlab_finds_its_cube_wavelengths_and_labels(tmp_path, save):
    truth = np.arange(35.0).reshape(7, 5) % 3
    save(tmp_path / "a.mat", {"hsi": {"data": IMAGE, "wl": np.array(CENTRES) / 1000}, "gt": truth, "m": np.eye(4)})
    with open_cube(tmp_path / "a.mat") as cube:
        assert_array_equal(cube[:], VALUES)
        assert cube.wavelengths_nm.tolist() == CENTRES
    assert_array_equal(read_labels(tmp_path / "a.mat", (7, 5)).labels, truth)
    with pytest.raises(InputError, match="--labels-variable"):
        read_labels(tmp_path / "a.mat")


@pytest.mark.parametrize("save", [savemat, save_v73])
def test_matlab_asks_which_of_several_cubes(tmp_path, save):
    save(tmp_path / "a.mat", {"raw": IMAGE, "turned": VALUES.transpose(1, 0, 2), "x": CENTRES})
    with pytest.raises(InputError, match=r"--variable from: raw \(7 x 5 x 4\), turned"):
        open_cube(tmp_path / "a.mat")
    with pytest.raises(InputError, match="no numeric variable 'rwa'"):
        open_cube(tmp_path / "a.mat", variable="rwa")
    assert_array_equal(open_data(tmp_path / "a.mat", ReadOptions("turned", wavelengths="x"))[:], VALUES)


def test_an_hdf5_file_that_matlab_itself_wrote():
    spectra = open_data(Path(scipy.io.matlab.__file__).with_name("tests") / "data/testhdf5_7.4_GLNX86.mat")
    assert_allclose(spectra.values, [np.arange(9) * np.pi / 4])


def test_a_matlab_matrix_with_wavelengths_is_spectra(tmp_path):
    savemat(tmp_path / "a.mat", {"X": VALUES[0], "wavelengths": CENTRES})
    assert_array_equal(open_data(tmp_path / "a.mat").values, VALUES[0].T)


@pytest.mark.parametrize(
    ("array", "layout"),
    [
        (IMAGE, {"planarconfig": "contig", "compression": "zlib", "rowsperstrip": 2}),
        (IMAGE, {"planarconfig": "contig", "tile": (16, 16), "bigtiff": True, "byteorder": ">"}),
        (VALUES.transpose(1, 0, 2), {"planarconfig": "separate"}),
        (VALUES.transpose(1, 0, 2), {"imagej": True}),
    ],
    ids=["strips", "tiles", "planes", "pages"],
)
def test_tiff_layouts(tmp_path, array, layout):
    tifffile.imwrite(tmp_path / "a.tif", array, photometric="minisblack", **layout)
    cube = open_cube(tmp_path / "a.tif")
    assert cube.dtype == np.uint16
    assert_array_equal(list(cube), VALUES)


def test_tiff_pages_that_are_lines(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", IMAGE, photometric="minisblack")
    assert_array_equal(open_cube(tmp_path / "a.tif", axes="bip")[:], VALUES)


def test_geotiff_wavelengths_scale_and_no_data(tmp_path):
    with gdal(tmp_path / "a.tif", "w", "GTiff", 5, 7, 4, dtype="uint16", nodata=VALUES[0, 0, 0]) as image:
        image.write(VALUES.transpose(1, 0, 2))
        image.scales = [0.5] * 4
        image.offsets = [1] * 4
        for band, centre in enumerate(CENTRES, start=1):
            image.update_tags(band, wavelength=centre / 1000, wavelength_units="Micrometers")
    cube = open_cube(tmp_path / "a.tif")
    assert cube.wavelengths_nm.tolist() == CENTRES
    assert_allclose(cube[:], np.where(np.equal(VALUES, VALUES[0, 0, 0]), np.nan, VALUES / 2 + 1))


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", np.save),
        ("a.mat", lambda path, image: savemat(path, {"a": image})),
        ("b.mat", lambda path, image: save_v73(path, {"a": image})),
        ("a.tif", lambda path, image: tifffile.imwrite(path, image, photometric="minisblack", planarconfig="contig")),
    ],
)
def test_truncated_containers_are_refused_at_opening(tmp_path, name, save):
    save(tmp_path / name, counts(50, 40, 6))
    os.truncate(tmp_path / name, (tmp_path / name).stat().st_size * 2 // 3)
    with pytest.raises(InputError, match="cut short"):
        open_cube(tmp_path / name)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "a.tif", VALUES[0])
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r"rasterio.*\[files\]"):
        open_cube(tmp_path / "a.tif")

"""Values in other units than the model learned."""

from dataclasses import replace

import numpy as np
import pytest

import edgehsi
from edgehsi.core.bands import Bands
from edgehsi.core.source import SourceInfo
from edgehsi.engine.reference_choice import CalibrationSettings, bright_value_to_check, references_for_cube
from edgehsi.engine.references import References
from edgehsi.engine.unit_checks import unit_warnings
from edgehsi.formats.options import ReadOptions
from tests.support import materials, write_envi

SPECTRA, LABELS, _ = materials(bands=12, noise=0.002)
SOURCES = {
    "spectrometer": SourceInfo("sts", 1, Bands(12), np.dtype("f4"), saturation=16383),
    "file of fractions": SourceInfo("a", 1, Bands(12), np.dtype("f4"), bright_value=0.8),
    "file x 10,000": SourceInfo("b", 1, Bands(12), np.dtype("i2"), bright_value=8000),
}


@pytest.mark.parametrize(
    ("scale", "recipe", "source", "is_calibrated", "told"),
    [
        (1, "sam", "spectrometer", True, None),
        (1, "sam", "spectrometer", False, "counts without a white reference"),
        (9000, "sam", "spectrometer", False, None),
        (9000, "snv | sam", "spectrometer", True, "become reflectance"),
        (100, "sam", "spectrometer", True, None),
        (100, "mindist", "spectrometer", True, "become reflectance"),
        (100, "mindist", "file of fractions", False, "times that"),
        (1, "mindist", "file x 10,000", False, "times that"),
        (1, "sam", "file x 10,000", False, None),
        (10_000, "mindist", "file x 10,000", False, None),
    ],
)
def test_a_table_tells_no_units_but_its_values_do(scale, recipe, source, is_calibrated, told):
    references = References(Bands(12), 1)
    if is_calibrated:
        references = replace(references, white=np.full((12, 1), 9000.0))
    found = unit_warnings(edgehsi.train(SPECTRA * scale, LABELS, recipe), references, SOURCES[source])
    assert [told in each for each in found] == [True] if told else not found


def warnings_of(path, model):
    cube = edgehsi.open_cube(path)
    source = cube.source_info(bright_value_to_check(CalibrationSettings(), cube))
    return unit_warnings(model, References(source.bands, source.samples), source)


def test_reflectance_stored_in_whole_numbers_is_not_taken_for_counts(tmp_path):
    lines = np.rint(SPECTRA.T[None] * 10_000).astype(np.uint16)
    path = write_envi(tmp_path / "a.hdr", lines, extra="reflectance scale factor = 10000\n")
    assert edgehsi.train(edgehsi.open_cube(path), LABELS[None], "lda").training.units == "unknown"
    assert warnings_of(path, edgehsi.train(SPECTRA, LABELS, "lda")) == []


def test_neither_a_dark_class_nor_a_bad_band_raises_an_alarm(tmp_path):
    spectra = np.where((LABELS == 1)[:, None], SPECTRA / 50, SPECTRA).astype(np.float32)
    marked = np.where(np.arange(12) == 3, np.float32(-9999), spectra)
    path = write_envi(tmp_path / "a.hdr", marked.T[None], extra="bbl = {1, 1, 1, 0, 1, 1, 1, 1, 1, 1, 1, 1}\n")
    model = edgehsi.train(edgehsi.open_cube(path), LABELS[None], "mindist")
    assert (
        warnings_of(path, model)
        == warnings_of(write_envi(tmp_path / "b.hdr", spectra[LABELS == 1].T[None]), model)
        == []
    )


@pytest.mark.parametrize("has_white", [False, True])
def test_lines_are_read_for_their_bright_value_only_without_a_white(scan, has_white):
    with edgehsi.open_cube(scan.cube) as cube:
        settings = CalibrationSettings(white=scan.white if has_white else None)
        references_for_cube(settings, cube, ReadOptions())
        assert "bright_value" not in vars(cube)
        assert (bright_value_to_check(settings, cube) is None) == has_white
        assert ("bright_value" in vars(cube)) != has_white

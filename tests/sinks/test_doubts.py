"""Values in other units than the model learned."""

from dataclasses import replace

import numpy as np
import pytest

import edgehsi
from edgehsi.core.bands import Bands
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.sinks.base import Setup
from edgehsi.sinks.doubts import doubts
from tests.support import materials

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
    found = doubts(Setup(SOURCES[source], references, edgehsi.train(SPECTRA * scale, LABELS, recipe)))
    assert [told in each for each in found] == [True] if told else not found

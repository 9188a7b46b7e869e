"""Python gets the warnings that the command line gives."""

import numpy as np
import pytest

import edgehsi
from tests.engine.bench_top import LABELS, SAMPLES, SPECTRA, TILE, TRUTH, BenchTop


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]


@pytest.fixture
def bench(tmp_path):
    bench = BenchTop(tmp_path)
    for kind in ("dark", "white"):
        bench.write(f"{kind.upper()}REF_scan", bench.counts(TILE * (kind == "white")))
    return bench


@pytest.mark.parametrize("recipe", ["mindist", "snv | sam"])
@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_counts_for_a_model_of_reflectance_are_reported_once(bench, caplog, recipe, dtype):
    cube = edgehsi.open_cube(bench.folder / "scan.hdr")
    model = edgehsi.train(cube, LABELS, recipe)
    calibrated = edgehsi.Engine(model, SAMPLES, cube.dark, cube.white)
    assert np.array_equal([calibrated.process(line).labels for line in cube], LABELS)
    assert np.array_equal(model.predict(TRUTH.transpose(0, 2, 1)), LABELS)
    assert warnings(caplog) == []

    counts = cube[:].astype(dtype)
    bare = edgehsi.Engine(model, SAMPLES)
    for line in (0 * counts[0], *counts):
        bare.process(line)
    assert len(warnings(caplog)) == 1
    for line in counts:
        model.predict(line.T)
    assert len(warnings(caplog)) == 2


def test_percent_and_fractions_are_told_apart_but_a_dark_belt_is_no_fault(caplog):
    edgehsi.train(SPECTRA, [1, 2, 3], "mindist").predict(SPECTRA / 60)
    assert warnings(caplog) == []
    edgehsi.train(100 * SPECTRA, [1, 2, 3], "mindist").predict(SPECTRA)
    assert "Bring both to the same units" in warnings(caplog)[0]


def test_references_for_a_model_of_counts_are_reported(bench, caplog):
    counts = edgehsi.open_cube(bench.folder / "scan.hdr", as_stored=True)
    engine = edgehsi.Engine(edgehsi.train(counts, LABELS, "sam"), SAMPLES, None, bench.counts(TILE))
    engine.process(counts[0])
    assert "trained on counts" in warnings(caplog)[0]


def test_the_references_of_a_cropped_scan_are_cut_as_in_a_run(bench):
    bench.write("scan", bench.counts(TRUTH)[..., 7:50], "x start = 8")
    cube = edgehsi.open_cube(bench.folder / "scan.hdr")
    engine = edgehsi.Engine(bench.model(), cube.shape[2], cube.dark, cube.white)
    assert np.array_equal([engine.process(line).labels for line in cube], LABELS[:, 7:50])


def test_reflectance_that_would_be_calibrated_again_is_reported(bench, caplog):
    edgehsi.Engine(bench.model(), SAMPLES, None, bench.counts(TILE)).process(TRUTH[0])
    assert "reflectance already" in warnings(caplog)[0]

import gc
import os
from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
from hypothesis import settings

import edgehsi
from tests.support import counts_of, materials, references, write_envi

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

DATA = Path(os.environ.get("EDGEHSI_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk all the libraries that the tests have imported


@pytest.fixture(scope="session")
def data():
    """The folder of real measurements, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip(f"real data not found in {DATA}; set EDGEHSI_TEST_DATA")
    return DATA


def pytest_sessionfinish(session):
    # In CI every counterpart is installed, so with the data present a skip can only hide a test.
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    skipped = reporter.stats.get("skipped", []) if reporter else []
    avoidable = [test for test in skipped if "no network namespace" not in str(test.longrepr)]  # no package gives one
    if os.environ.get("EDGEHSI_FORBID_SKIPS") and DATA.is_dir() and avoidable:
        reporter.write_line("\nTests were skipped although the real data are present.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture
def scan(tmp_path, trained):
    """A small raw scan on disk, with its references, true labels and a model."""
    spectra, labels, wavelengths = materials(bands=24, pixels=60 * 37, noise=0.005)
    order = np.random.default_rng(1).permutation(len(labels))
    dark, white = references(24, 37)
    lines = counts_of(spectra[order].reshape(60, 37, 24).transpose(0, 2, 1), dark, white)
    truth = labels[order].reshape(60, 37)
    trained(spectra, labels, "snv | sam", wavelengths).save(tmp_path / "model.ehsi")
    files = SimpleNamespace(
        cube=write_envi(
            tmp_path / "scan.hdr", lines, wavelengths, "map info = {UTM, 1, 1, 500, 900, 2, 2, 33, North}\n"
        ),
        dark=write_envi(tmp_path / "d.hdr", dark[None], wavelengths),
        white=write_envi(tmp_path / "w.hdr", white[None], wavelengths),
        labels=write_envi(tmp_path / "truth.hdr", truth[:, None].astype(np.uint8)),
        model=tmp_path / "model.ehsi",
        lines=lines,
        truth=truth,
        wavelengths=wavelengths,
    )
    files.run = ("run", files.cube, "--model", files.model, "--dark", files.dark, "--white", files.white)
    return files


@pytest.fixture(scope="session")
def model_folder(tmp_path_factory):
    """One folder for all workers of a test run, and for any pytest that they start with EDGEHSI_TEST_MODELS."""
    if inherited := os.environ.get("EDGEHSI_TEST_MODELS"):
        return Path(inherited)
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "models"
    folder.mkdir(exist_ok=True)
    return folder


@pytest.fixture(scope="session")
def trained(model_folder):
    """`edgehsi.train`, done once in a test run for the same arguments. Each caller loads its own copy of the file."""

    def train(spectra, labels, recipe, wavelengths_nm=None):
        path = model_folder / f"{joblib.hash((spectra, labels, recipe, wavelengths_nm))}.ehsi"
        if not path.exists():  # it is saved atomically, so two workers at once only do the work twice
            edgehsi.train(spectra, labels, recipe, wavelengths_nm).save(path)
        return edgehsi.load_model(path)

    return train

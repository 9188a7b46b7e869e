import io
import json
import zipfile

import numpy as np
import pytest

import edgehsi
from edgehsi import InputError
from edgehsi.core.bands import Bands
from edgehsi.engine.references import References, load_calibration
from tests.support import materials, references

SPECTRA, LABELS, WAVELENGTHS = materials(bands=16, pixels=60)


@pytest.fixture
def saved(tmp_path):
    edgehsi.train(SPECTRA, LABELS, "savgol(5, 2) | pca(4) | svm(C=10)", WAVELENGTHS).save(tmp_path / "a.ehsi")
    return tmp_path / "a.ehsi"


def rewrite(path, manifest=lambda manifest: None, **members):
    with zipfile.ZipFile(path) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    table = json.loads(contents["manifest.json"])
    manifest(table)
    contents |= {"manifest.json": json.dumps(table), **members}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in contents.items():
            if content is not None:
                archive.writestr(name, content)


def npy(values):
    stream = io.BytesIO()
    np.save(stream, values)
    return stream.getvalue()


def test_a_loaded_model_saves_to_the_same_bytes(saved, tmp_path):
    edgehsi.load_model(saved).save(tmp_path / "b.ehsi")
    assert (tmp_path / "b.ehsi").read_bytes() == saved.read_bytes()


@pytest.mark.parametrize(
    "field", ["format_version", "recipe", "steps", "classes", "bands", "wavelengths_nm", "training"]
)
def test_a_missing_field_is_named_with_the_remedy(saved, field):
    rewrite(saved, lambda manifest: manifest.pop(field))
    with pytest.raises(InputError, match=f"a.ehsi.*lacks the field '{field}'.*edgehsi train"):
        edgehsi.load_model(saved)


def test_a_calibration_that_lacks_a_field_is_refused_likewise(tmp_path):
    path = tmp_path / "c.ehsc"
    References(Bands(3), 5, *references(3, 5), 4095, 800).save(path)
    assert load_calibration(path).exposure_us == 800
    rewrite(path, lambda manifest: manifest.pop("exposure_us"))
    with pytest.raises(InputError, match=r"lacks the field 'exposure_us'.*edgehsi calibrate"):
        load_calibration(path)


def test_a_newer_format_asks_for_an_upgrade(saved):
    rewrite(saved, lambda manifest: manifest.update(format_version=3))
    with pytest.raises(InputError, match=r"version is 3.*Upgrade"):
        edgehsi.load_model(saved)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("1-pca/axes.npy", None),
        ("1-pca/axes.npy", npy(np.ones((4, 15)))),
        ("1-pca/axes.npy", npy(np.full((4, 16), np.nan))),
        ("1-pca/axes.npy", npy(np.array([{"pickled": 1}]))),
        ("1-pca/axes.npy", npy(np.ones((4, 16))).replace(b"(4, 16), }        ", b"(4, 1600000000), }")),
        ("2-svm/vectors_in_class.npy", npy(np.array([900, 1, 1, 1]))),
        ("2-svm/vectors_in_class.npy", npy(np.ones(4))),
        ("2-svm/intercepts.npy", npy(np.ones(5))),
        ("2-svm/fitted_gamma.npy", npy(np.array(-1.0))),
    ],
    ids=range(9),
)
def test_arrays_that_do_not_fit_never_reach_a_kernel(saved, name, content):
    rewrite(saved, **{name: content})
    with pytest.raises(InputError, match="not a valid model file"):
        edgehsi.load_model(saved)


@pytest.mark.slow
def test_a_cut_or_changed_file_is_refused_or_unharmed(saved):
    valid = saved.read_bytes()
    expected = edgehsi.load_model(saved).predict(SPECTRA)
    rng = np.random.default_rng(0)
    refused = 0
    for trial in range(300):
        damaged = bytearray(valid)
        damaged[rng.integers(len(valid))] ^= rng.integers(1, 256)
        saved.write_bytes(damaged if trial % 5 else valid[: rng.integers(len(valid))])
        try:
            assert np.array_equal(edgehsi.load_model(saved).predict(SPECTRA), expected)
        except InputError:
            refused += 1
    assert refused > 200


def test_a_model_that_unpacks_past_the_limit_is_refused_unread(saved, monkeypatch):
    monkeypatch.setattr("edgehsi.core.archive.MAX_MODEL_BYTES", 1 << 20)
    rewrite(saved, padding=bytes(2 << 20))
    with pytest.raises(InputError, match="past the limit"):
        edgehsi.load_model(saved)

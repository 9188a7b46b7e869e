"""Compiled labels against SciPy, scikit-learn and Spectral Python, on real scenes."""

import numpy as np
import pytest
import spectral
from scipy.signal import savgol_filter
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import edgehsi
from tests.support import read_map, real_pixels

pytestmark = pytest.mark.slow


def indian_pines(data):
    spectra, _ = real_pixels(data / "indian-pines/scene.hdr")
    return data / "indian-pines/scene.hdr", spectra, read_map(data / "indian-pines/random-train.hdr").ravel(), ()


def clustered(spectra):
    """The scene has no labels, so clusters stand in for classes."""
    labels = np.zeros(len(spectra), int)
    labels[::4] = KMeans(6, n_init=1, random_state=0).fit_predict(spectra[::4]) + 1
    return labels


def paris(data):
    spectra, _ = real_pixels(data / "hyperion-paris/hyperion.hdr")
    return data / "hyperion-paris/hyperion.hdr", spectra, clustered(spectra), ()


def fx10(data):
    names = ("", "DARKREF_", "WHITEREF_")
    raw, dark, white = (
        real_pixels(data / f"specim-fx10/capture/{name}ice.hdr")[0].reshape(2, 1024, -1) for name in names
    )
    dark = dark.mean(axis=0)
    white = white.mean(axis=0)
    spectra = ((raw - dark) / (white - dark)).reshape(2048, -1)
    return data / "specim-fx10", spectra, clustered(spectra), (dark.T, white.T)


@pytest.fixture(params=[indian_pines, paris, fx10], scope="module")
def scene(request, data):
    return request.param(data)


def compiled(scene, recipe):
    path, spectra, labels, references = scene
    model = edgehsi.train(spectra[labels > 0], labels[labels > 0], recipe)
    with edgehsi.open_cube(path) as cube:
        engine = edgehsi.Engine(model, cube.shape[2], *references)
        return np.concatenate([engine.process(line).labels for line in cube])


@pytest.mark.parametrize("recipe", ["sam", "savgol(11, 2, deriv=1) | sam"])
def test_sam_agrees_with_spectral_python(scene, recipe, record_property):
    _, spectra, labels, _ = scene
    features = savgol_filter(spectra, 11, 2, deriv=1) if "savgol" in recipe else spectra
    classes = np.unique(labels[labels > 0])
    angles = spectral.spectral_angles(
        features[None], np.array([features[labels == each].mean(axis=0) for each in classes])
    )[0]
    ours = compiled(scene, recipe)
    differing = np.flatnonzero(ours != classes[angles.argmin(axis=1)])
    record_property("differing", f"{len(differing)} of {len(ours)}")
    assert len(differing) <= 0.001 * len(ours)
    assert ours.all()
    assert (angles[differing, np.searchsorted(classes, ours[differing])] - angles[differing].min(axis=1) < 1e-5).all()


@pytest.mark.parametrize(
    "recipe", ["scale | svm(C=100)", "savgol(11, 2) | pca(16, whiten=true) | svm(C=30, gamma=0.03)"]
)
def test_svm_agrees_with_scikit_learn(scene, recipe, record_property):
    _, spectra, labels, _ = scene
    if "pca" in recipe:
        features = savgol_filter(spectra, 11, 2)
        front = PCA(16, whiten=True, svd_solver="full")
        machine = SVC(C=30, gamma=0.03)
    else:
        features = spectra
        front = StandardScaler()
        machine = SVC(C=100)
    peer = make_pipeline(front, machine.set_params(decision_function_shape="ovo")).fit(
        features[labels > 0], labels[labels > 0]
    )
    ours = compiled(scene, recipe)
    differing = np.flatnonzero(ours != peer.predict(features))
    record_property("differing", f"{len(differing)} of {len(ours)}")
    assert len(differing) <= 0.001 * len(ours)
    assert ours.all()
    if len(differing):
        assert (np.abs(peer.decision_function(features[differing])).min(axis=1) < 2e-3).all()

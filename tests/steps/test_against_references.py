"""Each step's plain definition against an independent implementation, on real spectra and on made-up ones."""

import numpy as np
import pytest
import pywt
import spectral
from chemotools.baseline import PolynomialCorrection
from chemotools.physics import IntensityConversion
from chemotools.scatter import MultiplicativeScatterCorrection, StandardNormalVariate
from scipy import linalg, ndimage, signal
from sklearn import preprocessing
from sklearn.cluster import KMeans
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsClassifier, NearestCentroid
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import edgehsi
from edgehsi.core.bands import Bands
from edgehsi.formats.opening import open_data
from edgehsi.model.recipe import parse_steps
from edgehsi.steps.base import Examples, Patch
from edgehsi.steps.spa import successive_bands
from tests.support import materials, read_map, real_pixels


@pytest.fixture(params=["made-up", "polymers"], scope="module")
def table(request):
    """(spectra, labels, evenly spaced wavelengths)"""
    if request.param == "made-up":
        return materials(bands=60, noise=0.01)
    real = open_data(request.getfixturevalue("data") / "polymers/polymers.csv")
    return (
        real.values / 65536,
        np.unique(real.names, return_inverse=True)[1] + 1,
        np.linspace(1550, 1950, real.bands.count),
    )


@pytest.fixture(params=["made-up", "indian-pines"], scope="module")
def split(request):
    """(training features, their labels, test features)"""
    if request.param == "made-up":
        spectra, labels, _ = materials(pixels=1500, noise=0.08)
        return spectra[:500, ::4], labels[:500], spectra[500:, ::4]
    folder = request.getfixturevalue("data") / "indian-pines"
    features = PCA(10, svd_solver="full").fit_transform(real_pixels(folder / "scene.hdr")[0] / 3000)
    labels = read_map(folder / "random-train.hdr").ravel()
    chosen = np.isin(labels, (2, 3, 5, 6, 8, 10, 11, 14))
    return features[chosen], labels[chosen], features[::7]


def fitted(text, spectra, labels, wavelengths, **more):
    (step,) = parse_steps(text)
    step.connect(Bands.of(spectra.shape[1], wavelengths))
    step.fit(Examples(spectra, labels - 1, labels.max(), **more))
    return step


def second_difference(x, nm):
    return np.pad(np.diff(x, 2), ((0, 0), (1, 1)), "edge") / (nm[1] - nm[0]) ** 2


TRANSFORMS = {
    "savgol(11, 2)": lambda x, nm: signal.savgol_filter(x, 11, 2),
    "savgol(15, 4, 1)": lambda x, nm: signal.savgol_filter(x, 15, 4, 1, nm[1] - nm[0]),
    "savgol(7, 3, 2)": lambda x, nm: signal.savgol_filter(x, 7, 3, 2, nm[1] - nm[0]),
    "derivative": lambda x, nm: np.gradient(x, nm, axis=1),
    "derivative(2)": second_difference,
    "bands(1600, 1680)": lambda x, nm: x[:, (nm >= 1600) & (nm <= 1680)],
    "snv": lambda x, nm: StandardNormalVariate().fit_transform(x) * np.sqrt(1 - 1 / len(nm)),
    "scale": lambda x, nm: preprocessing.scale(x),
    "pca(5, whiten=true)": lambda x, nm: PCA(5, whiten=True, svd_solver="full").fit_transform(x),
    "pca(0.99)": lambda x, nm: PCA(0.99, svd_solver="full").fit_transform(x),
    "msc": lambda x, nm: MultiplicativeScatterCorrection().fit_transform(x),
    "detrend(1)": lambda x, nm: signal.detrend(x),
    "detrend": lambda x, nm: PolynomialCorrection(order=2).fit_transform(x),
    "absorbance": lambda x, nm: IntensityConversion("transmittance", "absorbance").fit_transform(np.maximum(x, 1e-4)),
    "normalize": lambda x, nm: preprocessing.normalize(x),
    "normalize(l1)": lambda x, nm: preprocessing.normalize(x, "l1"),
    "normalize(max)": lambda x, nm: preprocessing.normalize(x, "max"),
    "normalize(range)": lambda x, nm: preprocessing.minmax_scale(x, axis=1),
    "continuum": lambda x, nm: spectral.remove_continuum(x.copy(), nm),
    "cwt([2, 7.5])": lambda x, nm: np.hstack(pywt.cwt(x, [2, 7.5], "mexh")[0]),
    "cwt(3, gaus1)": lambda x, nm: pywt.cwt(x, [3], "gaus1")[0][0],
    "bin(4)": lambda x, nm: x.reshape(len(x), -1, 4).mean(axis=2),
    "resample(1560, 1690, 6.5)": lambda x, nm: [np.interp(np.linspace(1560, 1690, 21), nm, each) for each in x],
}


@pytest.mark.filterwarnings("ignore:invalid value")  # a polymer spectrum that ends in 0 has no continuum there
@pytest.mark.parametrize("text", TRANSFORMS)
def test_transforms(table, text):
    spectra, labels, wavelengths = table
    expected = np.asarray(TRANSFORMS[text](spectra, wavelengths))
    # Resampling takes a band as it is when it lies within 2 % of a spacing from the wanted one.
    tolerance = (5e-3 if "resample" in text else 1e-7) * np.nanmax(np.abs(expected))
    assert np.allclose(
        fitted(text, spectra, labels, wavelengths).apply(spectra), expected, rtol=0, atol=tolerance, equal_nan=True
    )


def test_smile_reads_each_column_at_its_true_wavelengths(table):
    spectra, _, wavelengths = table
    across = np.linspace(0, 1, len(spectra))
    shifts = 20 * (2 * across - 1) ** 2 - 5
    expected = [np.interp(wavelengths, wavelengths + shift, each) for shift, each in zip(shifts, spectra, strict=True)]
    assert np.allclose(fitted("smile([15, -5, 15])", *table).apply_across(spectra, across), expected)


def test_spa_projects_as_a_pivoted_qr_does(table):
    centred = table[0] - table[0].mean(axis=0)
    pivots = linalg.qr(centred, mode="r", pivoting=True)[1][:10]
    assert np.array_equal(successive_bands(centred.T @ centred, pivots[0], 10), pivots)


@pytest.mark.parametrize("real", [False, True])
def test_mnf_agrees_with_spectral_python(real, request):
    if real:
        image = real_pixels(request.getfixturevalue("data") / "indian-pines/scene.hdr")[0].reshape(145, 145, -1)
    else:
        image = np.sort(materials(pixels=2500)[0], axis=0).reshape(50, 50, -1) + np.random.default_rng(0).normal(
            0, 0.002, (50, 50, 40)
        )
    pixels = image.reshape(-1, image.shape[2])
    step = fitted("mnf(2)", pixels, np.ones(len(pixels), int), None, patches=lambda: [Patch(image, image[..., 0] > -1)])
    expected = spectral.mnf(spectral.calc_stats(image), spectral.noise_from_diffs(image, "right")).reduce(image, num=2)
    for ours, theirs in zip(step.apply(pixels).T, np.real(expected).reshape(-1, 2).T, strict=True):
        assert abs(np.corrcoef(ours, theirs)[0, 1]) > (0.999 if real else 0.98)


def by_least_squares(features, labels, tested):
    classes = np.unique(labels)
    return classes[
        PLSRegression(6, scale=False).fit(features, labels[:, None] == classes).predict(tested).argmax(axis=1)
    ]


def by_spectral_python(features, labels, tested):
    classes = spectral.create_training_classes(features[:, None], labels[:, None], calc_stats=True)
    return spectral.GaussianClassifier(classes).classify_image(tested[:, None])[:, 0]


CLASSIFIERS = {
    "lda": LinearDiscriminantAnalysis(),
    "lda(auto)": LinearDiscriminantAnalysis("lsqr", "auto"),
    "plsda(6)": by_least_squares,
    "knn(4)": KNeighborsClassifier(4),
    "mindist": NearestCentroid(),
    "maxlik": by_spectral_python,
    "svm": SVC(),
    "svm(C=3, kernel=linear)": SVC(C=3, kernel="linear"),
    "svm(kernel=poly, coef0=1)": SVC(kernel="poly", coef0=1),
    "tree": DecisionTreeClassifier(random_state=0),
    "forest(15, depth=7)": RandomForestClassifier(15, max_depth=7, random_state=0),
    "mlp([16, 8], epochs=40)": make_pipeline(
        preprocessing.StandardScaler(), MLPClassifier((16, 8), max_iter=40, learning_rate_init=0.003, random_state=0)
    ),
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("two_classes", [False, True])
@pytest.mark.parametrize("text", CLASSIFIERS)
def test_classifiers_reference_and_compiled(split, text, two_classes):
    features, labels, tested = split
    if two_classes:
        features = features[np.isin(labels, (2, 3))]
        labels = labels[np.isin(labels, (2, 3))]
    peer = CLASSIFIERS[text]
    expected = peer.fit(features, labels).predict(tested) if hasattr(peer, "fit") else peer(features, labels, tested)
    model = edgehsi.train(features, labels, text)
    assert np.mean(model.predict(tested) == expected) >= 0.9995
    assert np.mean(edgehsi.Engine(model, len(tested)).process(tested.T).labels == expected) >= 0.999


def test_kmeans_finds_the_clusters_of_scikit_learn(split):
    features, _, tested = split
    expected = KMeans(5, n_init=4, random_state=0).fit(features).predict(tested)
    assert adjusted_rand_score(edgehsi.train(features, None, "kmeans(5)").predict(tested), expected) == 1


def test_context_and_majority_agree_with_scipy():
    rng = np.random.default_rng(0)
    values = rng.random((9, 12, 2))
    valid = rng.random((9, 12)) > 0.2
    choices = rng.integers(-1, 3, (9, 12))
    context, majority = parse_steps("context(5) | majority(3)")
    means = ndimage.generic_filter(np.where(valid, values[..., 1], np.nan), np.nanmean, 5, mode="constant", cval=np.nan)
    assert np.allclose(context.apply_to_patch(Patch(values, valid))[..., 3], means)

    def commonest(window):
        votes = np.bincount(window[window >= 0].astype(int), minlength=3)
        own = int(window[4])
        return own if own < 0 or votes[own] == votes.max() else votes.argmax()

    assert np.array_equal(
        majority.smooth(choices, None), ndimage.generic_filter(choices, commonest, 3, mode="constant", cval=-1)
    )

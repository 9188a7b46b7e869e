"""The same work done with other tools. Each maker gives a function from a raw line to its labels."""

import warnings

import numpy as np
import onnxruntime
import spectral
from scipy.signal import savgol_filter
from skl2onnx import to_onnx
from sklearn.decomposition import PCA
from sklearn.svm import SVC


def calibrator(workload):
    """Raw counts to float32 reflectance, (bands, samples), without allocating."""
    dark = workload.dark.astype(np.float32)
    gain = (1 / (workload.white - workload.dark)).astype(np.float32)
    values = np.empty_like(dark)

    def calibrate(line):
        np.copyto(values, line)
        np.subtract(values, dark, out=values)
        return np.multiply(values, gain, out=values)

    return calibrate


def onnx_labeller(estimator, features):
    """On one thread, asked for the labels alone."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 3
    classifier = estimator[-1] if hasattr(estimator, "steps") else estimator
    settings = {id(classifier): {"zipmap": False}} if hasattr(classifier, "classes_") else None
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        graph = to_onnx(estimator, np.zeros((1, features), np.float32), options=settings)
    session = onnxruntime.InferenceSession(graph.SerializeToString(), options, ["CPUExecutionProvider"])
    source = session.get_inputs()[0].name
    target = session.get_outputs()[0].name
    return lambda pixels: session.run([target], {source: np.ascontiguousarray(pixels)})[0]


def sam_peers(workload):
    classes = np.unique(workload.labels)
    span = workload.white - workload.dark
    derived = savgol_filter(workload.spectra, 11, 2, deriv=1)
    means = np.array([derived[workload.labels == each].mean(axis=0) for each in classes])

    def libraries(line):
        pixels = savgol_filter(((line - workload.dark) / span).T, 11, 2, deriv=1)
        return classes[spectral.spectral_angles(pixels[None], means)[0].argmin(axis=1)]

    operator = savgol_filter(np.eye(len(span)), 11, 2, deriv=1, axis=0)
    directions = means / np.linalg.norm(means, axis=1, keepdims=True)
    projection = (directions @ operator).astype(np.float32)
    blocks = banded_blocks(operator.astype(np.float32))
    calibrate = calibrator(workload)
    filtered = np.empty(span.shape, np.float32)

    def folded(line):
        values = calibrate(line)
        dots = projection @ values
        for outputs, inputs, taps in blocks:
            np.matmul(taps, values[inputs], out=filtered[outputs])
        np.arccos(np.minimum(dots.max(axis=0) / np.sqrt(np.einsum("bs,bs->s", filtered, filtered)), 1))
        return classes[dots.argmax(axis=0)]

    def labels_only(line):
        """The nearest class does not depend on a pixel's length, so the filter folds away altogether."""
        return classes[(projection @ calibrate(line)).argmax(axis=0)]

    return {
        "SciPy + Spectral Python": libraries,
        "NumPy, folded by hand": folded,
        "NumPy, labels without angles": labels_only,
    }


def banded_blocks(operator, rows=16):
    """A filter's matrix as (outputs, inputs, taps) for each block of rows, without the columns that are all zero."""
    blocks = []
    for first in range(0, len(operator), rows):
        outputs = slice(first, first + rows)
        used = np.flatnonzero(operator[outputs].any(axis=0))
        inputs = slice(used[0], used[-1] + 1)
        blocks.append((outputs, inputs, np.ascontiguousarray(operator[outputs, inputs])))
    return blocks


def svm_peers(workload):
    span = workload.white - workload.dark
    calibrate = calibrator(workload)
    components = PCA(16, whiten=True, svd_solver="full")
    machine = SVC(C=30, gamma=0.03).fit(
        components.fit_transform(savgol_filter(workload.spectra, 11, 2)), workload.labels
    )

    def libraries(line):
        return machine.predict(components.transform(savgol_filter(((line - workload.dark) / span).T, 11, 2)))

    axes = components.components_ / np.sqrt(components.explained_variance_)[:, None]
    projection = (axes @ savgol_filter(np.eye(len(span)), 11, 2, axis=0)).astype(np.float32)
    shift = (axes @ components.mean_).astype(np.float32)[:, None]
    runtime = onnx_labeller(machine, 16)

    # The squared distance as one product of [x, |x|^2, 1], and the votes as two more.
    vectors = machine.support_vectors_
    count = len(machine.classes_)
    expanded = 0.03 * np.column_stack([2 * vectors, -np.ones(len(vectors)), -np.square(vectors).sum(axis=1)])
    owner = np.repeat(np.arange(count), machine.n_support_)
    one, other = np.triu_indices(count, 1)
    pairs = (owner == one[:, None]) * machine.dual_coef_[other - 1] + (owner == other[:, None]) * machine.dual_coef_[
        one
    ]
    ballots = np.eye(count)[one].T - np.eye(count)[other].T
    expanded, pairs, ballots = (each.astype(np.float32) for each in (expanded, pairs, ballots))
    thresholds = -machine.intercept_.astype(np.float32)[:, None]
    free_votes = np.arange(count, dtype=np.float32)[:, None]
    features = np.ones((18, span.shape[1]), np.float32)
    similarity = np.empty((len(vectors), span.shape[1]), np.float32)

    def folded(line):
        np.subtract(projection @ calibrate(line), shift, out=features[:16])
        np.einsum("fs,fs->s", features[:16], features[:16], out=features[16])
        np.exp(np.matmul(expanded, features, out=similarity), out=similarity)
        return machine.classes_[(ballots @ (pairs @ similarity > thresholds) + free_votes).argmax(axis=0)]

    return {
        "SciPy + scikit-learn": libraries,
        "ONNX Runtime, preprocessing folded": lambda line: runtime((projection @ calibrate(line) - shift).T),
        "NumPy, folded by hand": folded,
    }

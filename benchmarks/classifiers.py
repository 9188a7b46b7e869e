"""Every classifier on the reference line, from raw counts to labels, beside scikit-learn and ONNX Runtime.

Both peers get the linear steps folded into one float32 product, which is far quicker than SciPy's filter.
"""

import warnings

import numpy as np
from scipy.signal import savgol_filter
from sklearn.cluster import KMeans
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.neighbors import KNeighborsClassifier, NearestCentroid
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from threadpoolctl import threadpool_limits

import edgehsi
from benchmarks.peers import calibrator, onnx_labeller
from benchmarks.workloads import machine, median_microseconds, memory_floor, print_table, reference_workload

FRONT = "savgol(11, 2) | pca(16, whiten=true)"


def as_k_means(centres):
    """ONNX has no nearest centroid, but k-means with given centres does the same sums."""
    return KMeans(len(centres), init=centres, n_init=1, max_iter=1).fit(centres)


def peers_of(features, labels):
    def fitted(estimator):
        return (estimator.fit(features, labels),) * 2

    centroids = NearestCentroid().fit(features, labels)
    regression = PLSRegression(10, scale=False).fit(features, labels[:, None] == np.unique(labels))
    return {
        "lda": fitted(LinearDiscriminantAnalysis()),
        "plsda(10)": (regression, regression),
        "mindist": (centroids, as_k_means(centroids.centroids_)),
        "maxlik": fitted(QuadraticDiscriminantAnalysis()),
        "knn(5)": fitted(KNeighborsClassifier(5, algorithm="brute")),
        "svm(kernel=linear)": fitted(SVC(kernel="linear")),
        "svm(kernel=poly)": fitted(SVC(kernel="poly")),
        "tree": fitted(DecisionTreeClassifier(random_state=0)),
        "forest(100)": fitted(RandomForestClassifier(100, random_state=0)),
        "mlp(64)": fitted(MLPClassifier((64,), random_state=0)),
        "kmeans(8)": fitted(KMeans(8, random_state=0)),
        "isodata(8)": None,
    }


def main():
    print(machine(), end="\n\n")
    warnings.simplefilter("ignore")
    workload = reference_workload()
    rows = []
    components = PCA(16, whiten=True, svd_solver="full")
    calibrate = calibrator(workload)
    features = components.fit_transform(savgol_filter(workload.spectra, 11, 2)).astype(np.float32)
    axes = components.components_ / np.sqrt(components.explained_variance_)[:, None]
    projection = (axes @ savgol_filter(np.eye(224), 11, 2, axis=0)).T.astype(np.float32)
    shift = (axes @ components.mean_).astype(np.float32)

    def chain(classify):
        def labels(line):
            result = classify(calibrate(line).T @ projection - shift)
            return result.argmax(axis=1) if result.ndim == 2 else result

        return labels

    for step, peers in peers_of(features, workload.labels).items():
        model = edgehsi.train(workload.spectra, workload.labels, f"{FRONT} | {step}")
        library, exported = peers or (as_k_means(model.classifier.centres.astype(np.float32)),) * 2
        contenders = {
            "edgehsi": edgehsi.Engine(model, 1024, workload.dark, workload.white).process,
            "scikit-learn": chain(library.predict),
            "ONNX Runtime": chain(onnx_labeller(exported, 16)),
            "floor": memory_floor(workload),
        }
        with threadpool_limits(1):
            ours, *others, floor = median_microseconds(contenders, workload.lines, seconds_each=0.6, rounds=4).values()
        rows.append(
            (
                f"`{step}`",
                f"{ours:,.0f}",
                *(f"{time:,.0f} ({time / ours:.1f})" for time in others),
                f"{ours / floor:.1f}",
            )
        )
    print(f"After `{FRONT}`. The floor, only reading the counts and references, took {floor:.0f} us.\n")
    print_table(("classifier", "us a line", "scikit-learn (ratio)", "ONNX Runtime (ratio)", "times the floor"), rows)


if __name__ == "__main__":
    main()

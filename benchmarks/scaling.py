"""How the engine's time grows with width and bands, and what threads and SVM compression give."""

import numpy as np
from threadpoolctl import threadpool_limits

import edgehsi
from benchmarks.peers import svm_peers
from benchmarks.workloads import RECIPES, machine, median_microseconds, memory_floor, print_table, reference_workload

COMPRESSED = RECIPES["SVM"].removesuffix(")") + ", compress={})"


def engine_for(recipe, workload, threads=1):
    model = edgehsi.train(workload.spectra, workload.labels, recipe)
    return edgehsi.Engine(model, workload.lines.shape[2], workload.dark, workload.white, threads=threads), model


def sizes():
    rows = []
    for samples, bands in ((1024, 224), (3072, 224), (10240, 224), (1024, 672), (1024, 2240)):
        workload = reference_workload(samples, bands, lines=64 * 1024 * 224 // (samples * bands) + 2)
        engines = {
            (name, threads): engine_for(recipe, workload, threads)[0].process
            for name, recipe in RECIPES.items()
            for threads in (1, 2)
        }
        times = median_microseconds({**engines, "floor": memory_floor(workload)}, workload.lines, 1.5, 6)
        rows.append((f"{samples} x {bands}", *(f"{time:,.0f}" for time in times.values())))
    print_table(("samples x bands", "SAM, us", "2 threads", "SVM, us", "2 threads", "only reading the bytes"), rows)


def compression():
    workload = reference_workload()
    engines = {most: engine_for(COMPRESSED.format(most), workload) for most in ("none", 192, 128)}
    contenders = {most: engine.process for most, (engine, _) in engines.items()}
    times = median_microseconds({**contenders, "peer": svm_peers(workload)["SciPy + scikit-learn"]}, workload.lines)
    rows = []
    for most, (_, model) in engines.items():
        accuracy = np.mean(model.predict(workload.test_spectra) == workload.test_labels)
        rows.append(
            (
                most,
                len(model.classifier.vectors),
                f"{times[most]:.0f}",
                f"{times['peer'] / times[most]:.0f}",
                f"{accuracy:.2%}",
            )
        )
    print_table(
        (
            "compress",
            "vectors",
            "us a line",
            "times SciPy + scikit-learn",
            f"OA on {len(workload.test_labels):,} test pixels",
        ),
        rows,
    )


if __name__ == "__main__":
    print(machine(), end="\n\n")
    with threadpool_limits(1):
        sizes()
        compression()

"""The two reference workloads through `Engine.process`, beside their peers, on one thread."""

import numpy as np
from threadpoolctl import threadpool_limits

import edgehsi
from benchmarks.peers import sam_peers, svm_peers
from benchmarks.workloads import RECIPES, machine, microseconds, print_table, reference_workload


def compare(name, workload, peers):
    model = edgehsi.train(workload.spectra, workload.labels, RECIPES[name])
    engine = edgehsi.Engine(model, workload.lines.shape[2], workload.dark, workload.white)
    contenders = {"edgehsi": lambda line: engine.process(line).labels, **peers}
    labels = {who: np.array([classify(line) for line in workload.lines]) for who, classify in contenders.items()}
    times = {who: np.percentile(each, (50, 99)) for who, each in microseconds(contenders, workload.lines).items()}
    print(f"{name}: `{model.recipe}` {model.classifier.facts() or ''}\n")
    rows = []
    for who, (median, p99) in times.items():
        same = np.mean(labels[who] == labels["edgehsi"])
        rows.append((who, f"{median:,.0f}", f"{p99:,.0f}", f"{median / times['edgehsi'][0]:.1f}", f"{same:.3%}"))
    print_table(("", "us a line", "p99", "edgehsi is faster by", "same labels"), rows)


def main():
    print(machine(), end="\n\n")
    workload = reference_workload()
    with threadpool_limits(1):
        compare("SAM", workload, sam_peers(workload))
        compare("SVM", workload, svm_peers(workload))


if __name__ == "__main__":
    main()

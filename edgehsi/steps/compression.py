"""A reduced set: fewer support vectors, moved and weighted so that they give the margins of the exact machine."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from edgehsi.core.arrays import Floats, Indices
from edgehsi.steps.base import squared_distances
from edgehsi.steps.clustering import k_means

_PROBES = 16_000
_NEIGHBOURS = 24
_ROUNDS = 600
_ROUNDS_A_SOLVE = 30
_BATCH = 512
_STEP = 0.03
_RIDGE = 1e-7


def probes_around(pixels: Floats, count: int, seed: int) -> Floats:
    """Points where new pixels are likely: the given ones, moved along the differences between their neighbours."""
    rng = np.random.default_rng(seed)
    pixels = pixels[rng.permutation(len(pixels))[:3000]]
    near = np.argsort(squared_distances(pixels, pixels), axis=1)[:, :_NEIGHBOURS]
    own = rng.integers(len(pixels), size=count)
    one, other = (pixels[near[own, rng.integers(near.shape[1], size=count)]] for _ in range(2))
    return np.asarray(pixels[own] + (one - other) * rng.uniform(0, 0.7, (count, 1)))


def reduce_set(
    margins: Callable[[Floats], Floats], pixels: Floats, by_class: list[Floats], gamma: float, most: int
) -> tuple[Floats, Indices, Floats, Floats]:
    """From each class's vectors: the new vectors, their classes, (pairs, vectors) weights, and the intercepts.

    As in the exact machine, a vector serves only the pairs of its class, which keeps it cheap. The vectors move by
    gradient descent (Adam), and every few rounds the weights are solved for exactly.
    """
    total = sum(map(len, by_class))
    spare = most - len(by_class)
    starts = [k_means(own, 1 + spare * len(own) // total) for own in by_class]
    owners = np.repeat(np.arange(len(starts)), [len(each) for each in starts])
    probes = np.vstack([pixels[:_PROBES], probes_around(pixels, _PROBES, seed=0)])
    wanted = np.vstack([margins(part) for part in np.array_split(probes, len(probes) // 2048 + 1)])
    importance = _importance(wanted, len(starts))
    middle = pixels.mean(axis=0)
    unit = np.sqrt(gamma)
    points = (probes - middle) * unit
    centres = (np.vstack(starts) - middle) * unit
    step = _STEP * float(np.sqrt(points.var(axis=0).mean()))
    rng = np.random.default_rng(0)
    drift = np.zeros_like(centres)
    energy = np.zeros_like(centres)
    for number in range(_ROUNDS):
        if number % _ROUNDS_A_SOLVE == 0:
            weights, intercepts = _solve(points, centres, owners, wanted, importance)
        rows = rng.integers(len(points), size=_BATCH)
        similarity = np.exp(-squared_distances(points[rows], centres))
        pull = ((similarity @ weights.T + intercepts - wanted[rows]) * importance[rows]) @ weights * similarity
        gradient = pull.T @ points[rows] - pull.sum(axis=0)[:, None] * centres
        drift = 0.9 * drift + 0.1 * gradient
        energy = 0.99 * energy + 0.01 * gradient**2
        centres -= step * (1 - number / _ROUNDS) * drift / np.sqrt(energy / (1 - 0.99 ** (number + 1)) + 1e-30)
    return centres / unit + middle, owners, *_solve(points, centres, owners, wanted, importance)


def _importance(margins: Floats, classes: int) -> Floats:
    """A pair's margin matters near 0, and where one of its classes is in the running."""
    one, other = np.triu_indices(classes, 1)
    narrowest = np.column_stack(
        [np.hstack([margins[:, one == each], -margins[:, other == each]]).min(axis=1) for each in range(classes)]
    )
    in_running = np.exp(2 * (narrowest - narrowest.max(axis=1, keepdims=True)))
    return np.asarray((np.maximum(in_running[:, one], in_running[:, other]) + 1e-3) / (1 + margins**2))


def _solve(
    points: Floats, centres: Floats, owners: Indices, wanted: Floats, importance: Floats
) -> tuple[Floats, Floats]:
    similarity = np.vstack([np.exp(-squared_distances(centres, points)), np.ones(len(points))])
    weights = np.zeros((wanted.shape[1], len(similarity)))
    for at, pair in enumerate(combinations(range(owners.max() + 1), 2)):
        used = np.append(np.isin(owners, pair), True)
        weighted = similarity[used] * importance[:, at]
        normal = weighted @ similarity[used].T
        weights[at, used] = np.linalg.solve(
            normal + _RIDGE * np.diag(normal.diagonal() + 1e-30), weighted @ wanted[:, at]
        )
    return weights[:, :-1], weights[:, -1]

"""Compression of an RBF support vector machine by the reduced-set method, for `svm(compress=N)`.

Fewer support vectors are moved and weighted so that they give the margins of the exact machine. The two machines are
compared at probes: the training pixels, and random points around them.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from edgehsi.core.arrays import Floats, Indices
from edgehsi.steps.base import squared_distances
from edgehsi.steps.clustering import k_means

_PROBES = 16_000  # this many random points, and at most as many training pixels
_PROBE_CHUNK = 2048
_MAX_PROBE_ORIGINS = 3000
_NEIGHBOURS = 24
_MAX_PROBE_SHIFT = 0.7  # as a share of the difference between two neighbours
_ROUNDS = 600
_ROUNDS_PER_SOLVE = 30
_BATCH = 512
_LEARNING_RATE = 0.03  # relative to the probes' deviation
_RIDGE = 1e-7


def probes_around(pixels: Floats, count: int, seed: int) -> Floats:
    """Return `count` points where new pixels are likely.

    Each is one of the given pixels, moved along the difference between two of its neighbours.
    """
    rng = np.random.default_rng(seed)
    pixels = pixels[rng.permutation(len(pixels))[:_MAX_PROBE_ORIGINS]]
    neighbours = np.argsort(squared_distances(pixels, pixels), axis=1)[:, :_NEIGHBOURS]

    origins = rng.integers(len(pixels), size=count)
    one = neighbours[origins, rng.integers(neighbours.shape[1], size=count)]
    other = neighbours[origins, rng.integers(neighbours.shape[1], size=count)]
    shares = rng.uniform(0, _MAX_PROBE_SHIFT, (count, 1))
    return np.asarray(pixels[origins] + (pixels[one] - pixels[other]) * shares)


def reduce_set(
    margins: Callable[[Floats], Floats], pixels: Floats, by_class: list[Floats], gamma: float, max_vectors: int
) -> tuple[Floats, Indices, Floats, Floats]:
    """Find at most `max_vectors` vectors that imitate a machine's `margins` around the training `pixels`.

    `by_class` holds each class's support vectors. Returns the new vectors, the class of each, their (pairs, vectors)
    weights, and each pair's intercept. As in the exact machine, a vector serves only the pairs of its class, which
    keeps it cheap.
    """
    # Each class starts with one vector, and a share of the rest in proportion to what it had.
    total = sum(map(len, by_class))
    spare = max_vectors - len(by_class)
    initial = [k_means(vectors, 1 + spare * len(vectors) // total) for vectors in by_class]
    owners = np.repeat(np.arange(len(initial)), [len(each) for each in initial])

    probes = np.vstack([pixels[:_PROBES], probes_around(pixels, _PROBES, seed=0)])
    chunks = np.array_split(probes, len(probes) // _PROBE_CHUNK + 1)
    wanted = np.vstack([margins(chunk) for chunk in chunks])
    importance = _importance(wanted, len(initial))

    # In these coordinates the kernel is exp(-distance**2).
    middle = pixels.mean(axis=0)
    scale = np.sqrt(gamma)
    points = (probes - middle) * scale
    centres = (np.vstack(initial) - middle) * scale

    _move_centres(points, centres, owners, wanted, importance)
    weights, intercepts = _solve(points, centres, owners, wanted, importance)
    return centres / scale + middle, owners, weights, intercepts


def _move_centres(points: Floats, centres: Floats, owners: Indices, wanted: Floats, importance: Floats) -> None:
    """Move `centres` in place by gradient descent (Adam). Every few rounds, the weights are solved for exactly."""
    initial_rate = _LEARNING_RATE * float(np.sqrt(points.var(axis=0).mean()))
    rng = np.random.default_rng(0)
    first_moment = np.zeros_like(centres)
    second_moment = np.zeros_like(centres)
    for number in range(_ROUNDS):
        if number % _ROUNDS_PER_SOLVE == 0:
            weights, intercepts = _solve(points, centres, owners, wanted, importance)

        rows = rng.integers(len(points), size=_BATCH)
        similarity = np.exp(-squared_distances(points[rows], centres))
        errors = similarity @ weights.T + intercepts - wanted[rows]
        pull = (errors * importance[rows]) @ weights * similarity
        gradient = pull.T @ points[rows] - pull.sum(axis=0)[:, None] * centres

        first_moment = 0.9 * first_moment + 0.1 * gradient
        second_moment = 0.99 * second_moment + 0.01 * gradient**2
        unbiased = second_moment / (1 - 0.99 ** (number + 1))
        rate = initial_rate * (1 - number / _ROUNDS)
        centres -= rate * first_moment / np.sqrt(unbiased + 1e-30)


def _importance(margins: Floats, classes: int) -> Floats:
    """Return how much an error in each of the (probes, pairs) margins counts.

    A pair's margin matters near 0, and where one of its classes is in the running.
    """
    one, other = np.triu_indices(classes, 1)
    narrowest_by_class = []
    for target in range(classes):
        in_its_favour = np.hstack([margins[:, one == target], -margins[:, other == target]])
        narrowest_by_class.append(in_its_favour.min(axis=1))
    narrowest = np.column_stack(narrowest_by_class)

    in_running = np.exp(2 * (narrowest - narrowest.max(axis=1, keepdims=True)))
    either_in_running = np.maximum(in_running[:, one], in_running[:, other])
    return np.asarray((either_in_running + 1e-3) / (1 + margins**2))


def _solve(
    points: Floats, centres: Floats, owners: Indices, wanted: Floats, importance: Floats
) -> tuple[Floats, Floats]:
    """Fit the `wanted` margins by weighted least squares. Returns (pairs, centres) weights, and the intercepts."""
    # The last row, of ones, gives the intercept.
    similarity = np.vstack([np.exp(-squared_distances(centres, points)), np.ones(len(points))])
    weights = np.zeros((wanted.shape[1], len(similarity)))
    for index, pair in enumerate(combinations(range(owners.max() + 1), 2)):
        used = np.append(np.isin(owners, pair), True)
        weighted = similarity[used] * importance[:, index]
        normal = weighted @ similarity[used].T
        ridge = _RIDGE * np.diag(normal.diagonal() + 1e-30)
        weights[index, used] = np.linalg.solve(normal + ridge, weighted @ wanted[:, index])
    return weights[:, :-1], weights[:, -1]

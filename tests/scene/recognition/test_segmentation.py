import numpy as np
import pytest
from scipy import ndimage

from edgehsi.scene.recognition.segmentation import in_scale_units, segment


def heterogeneity(image, region, shape, compactness):
    """Straight from the definition, with nothing carried over from earlier merges."""
    size = region.sum()
    padded = np.pad(region, 1)
    lines, samples = np.nonzero(region)
    border = sum(np.count_nonzero(np.diff(padded, axis=axis)) for axis in (0, 1))
    box = 2 * (np.ptp(lines) + np.ptp(samples) + 2)
    form = compactness * border / np.sqrt(size) + (1 - compactness) * border / box
    return size * ((1 - shape) * image[region].std(axis=0).sum() + shape * form)


def reference_segment(image, within, scale, shape, compactness):
    objects = np.where(within, np.arange(within.size).reshape(within.shape), -1)
    while True:
        sides = np.c_[
            np.r_[objects[:, 1:].ravel(), objects[1:].ravel()], np.r_[objects[:, :-1].ravel(), objects[:-1].ravel()]
        ]
        own = {each: heterogeneity(image, objects == each, shape, compactness) for each in np.unique(objects[within])}
        costs = {
            (a, b): heterogeneity(image, (objects == a) | (objects == b), shape, compactness) - own[a] - own[b]
            for a, b in set(map(tuple, np.sort(sides)))
            if 0 <= a < b
        }
        best = {each: pair for pair in sorted(costs, key=costs.get, reverse=True) for each in pair}
        mutual = [pair for pair in costs if best[pair[0]] == best[pair[1]] and costs[pair] < scale**2]
        if not mutual:
            return np.unique(objects[within], return_inverse=True)[1]
        for kept, gone in mutual:
            objects[objects == gone] = kept


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "bands", "masked", "scale", "shape", "compactness"),
    [
        ((11, 13), 3, 0, 3, 0.3, 0.5),
        ((12, 10), 14, 0.2, 6, 0.2, 0.3),
        ((9, 9), 1, 0.1, 1.5, 0.9, 0),
        ((10, 9), 2, 0.1, 2, 0.8, 1),
        ((1, 40), 5, 0.1, 4, 0, 0.5),
        ((40, 1), 20, 0, 8, 0.1, 0.5),
        ((9, 12), 4, 0.45, 100, 0.1, 0.5),
    ],
)
def test_compiled_merging_equals_the_definition(size, bands, masked, scale, shape, compactness):
    rng = np.random.default_rng(bands)
    image = (
        1000 + ndimage.gaussian_filter(rng.normal(0, 6, (*size, bands)), (1, 1, 0)) + rng.normal(size=(*size, bands))
    )
    within = rng.random(size) >= masked
    objects = segment(image[within], within, scale, shape, compactness)
    assert 2 < objects.max() < within.sum() / 2
    assert np.array_equal(objects, reference_segment(image, within, scale, shape, compactness))


def test_two_pixels_merge_just_below_scale_squared():
    cost = 0.7 * (30 + 10) + 0.3 * 0.5 * (6 * np.sqrt(2) - 8)
    values = np.array([[0, 0], [30, -10]])
    within = np.ones((1, 2), bool)
    assert [segment(values, within, np.sqrt(cost + by), 0.3, 0.5).max() for by in (-0.01, 0.01)] == [1, 0]


def test_flat_areas_become_one_object_each_despite_all_the_ties():
    areas = np.add.outer(np.arange(120) // 50, 3 * (np.arange(90) // 40))
    objects = segment(100.0 * areas.reshape(-1, 1), np.ones(areas.shape, bool), 1, 0, 0.5)
    assert len(set(zip(areas.ravel(), objects, strict=True))) == objects.max() + 1 == 9


@pytest.mark.parametrize("pixels", [0, 1])
def test_almost_nothing_to_segment(pixels):
    within = np.arange(4).reshape(2, 2) < pixels
    assert (
        segment(in_scale_units(np.ones((pixels, 3), np.float32), within), within, 10, 0.1, 0.5).tolist() == [0] * pixels
    )


def test_scale_means_the_same_in_any_unit_and_with_any_number_of_bands():
    values = np.random.default_rng(0).random((900, 4), dtype=np.float32)
    within = np.ones((30, 30), bool)
    one, *others = (
        segment(in_scale_units(each, within), within, 12, 0.2, 0.5)
        for each in (values, values * 8192, values / 1024, np.tile(values, 2))
    )
    assert 10 < one.max() < 400
    assert all(np.array_equal(one, other) for other in others)

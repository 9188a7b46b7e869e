import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st
from scipy import ndimage

from edgehsi import InputError
from edgehsi.core.line import Flag, Labelled, Stamp
from edgehsi.sinks.batch import Batch
from edgehsi.sorting.objects import ObjectSettings
from edgehsi.sorting.rules import decide, parse_rule
from edgehsi.sorting.tracker import Tracker
from tests.sorting.rig import BELT, CLASSES, PET, PVC, result_of


def push(tracker, number, result, hold=1 << 30):
    batch = Batch.of(Labelled(Stamp(number, 0, 0), result))
    return [each for _, found in tracker.push(batch, hold) for each in found]


def track(image, lost=(), lanes=None, hold=1 << 30, **settings):
    tracker = Tracker(ObjectSettings(**{"min_area": 1, **settings}), CLASSES, image.shape[1], lanes)
    pushed = (push(tracker, at, result_of(row), hold) for at, row in enumerate(image) if at not in lost)
    return [each for found in pushed for each in found] + tracker.cut()


def summary(each):
    box = (each.first_line, each.last_line, each.first_sample, each.last_sample)
    return *box, each.area, each.centroid_line, each.centroid_sample, each.pixels.get("PVC", 0)


def reference(image, numbers, connectivity, min_area):
    marks, count = ndimage.label(image > BELT, np.ones((3, 3)) if connectivity == 8 else None)
    for mark in range(1, count + 1):
        rows, samples = np.nonzero(marks == mark)
        lines = numbers[rows]
        if len(rows) >= min_area:
            box = (lines.min(), lines.max(), samples.min(), samples.max())
            yield *box, len(rows), lines.mean(), samples.mean(), (image[marks == mark] == PVC).sum()


@st.composite
def images(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1 << 30)))
    shape = (draw(st.integers(1, 40)), draw(st.integers(1, 40)))
    cover = draw(st.sampled_from([0.1, 0.4, 0.6, 0.9, 1]))
    return np.where(rng.random(shape) < cover, rng.choice([PET, PVC], shape), rng.choice([0, BELT], shape))


@pytest.mark.slow
@examples(max_examples=300)
@given(
    images(), st.sampled_from([4, 8]), st.integers(1, 5), st.sets(st.integers(0, 39), max_size=3), st.integers(1, 50)
)
def test_objects_are_scipys_components_of_the_lines_that_came(image, connectivity, min_area, lost, hold):
    numbers = np.setdiff1d(np.arange(len(image)), list(lost))
    found = track(image, lost, np.arange(image.shape[1]) // 3, hold, connectivity=connectivity, min_area=min_area)
    whole = [each for each in found if each.id]
    assert sorted(map(summary, whole)) == sorted(reference(image[numbers], numbers, connectivity, min_area))
    assert [each.id for each in whole] == list(range(1, len(whole) + 1))


@given(images(), st.sampled_from([4, 8]))
def test_split_objects_are_scipys_components_of_each_class(image, connectivity):
    found = track(image, connectivity=connectivity, split=True)
    layers = [np.where(image == label, label, BELT) for label in (PET, PVC)]
    expected = [each for layer in layers for each in reference(layer, np.arange(len(image)), connectivity, 1)]
    assert sorted(map(summary, found)) == sorted(expected)


@given(images(), st.integers(1, 8), st.integers(1, 12))
def test_cuts_and_early_looks_lose_no_pixel(image, max_lines, hold):
    found = track(image, lanes=np.arange(image.shape[1]), hold=hold, max_lines=max_lines)
    assert sum(each.area for each in found if each.id) == (image > BELT).sum()
    assert all(each.last_line - each.first_line < max_lines for each in found)
    covered = np.zeros(image.shape, bool)
    for lane, start, end in (span for each in found for span in each.spans):
        assert end - start <= hold
        covered[round(start + 0.5) : round(end + 0.5), lane] = True
    assert covered[image > BELT].all()


def test_a_long_gap_cuts_and_a_short_one_does_not():
    bar = np.pad(np.full((20, 3), PET), 1, constant_values=BELT)
    assert [(each.area, each.cut) for each in track(bar, lost={5, 6, 7})] == [(51, False)]
    assert [(each.area, each.cut) for each in track(bar, lost={5, 6, 7, 8})] == [(12, True), (36, False)]


@pytest.mark.parametrize(
    ("settings", "pixels"),
    [
        ({}, {"PET": 1, "PVC": 1}),
        ({"background": ["PET"]}, {"Belt": 1, "PVC": 1}),
        ({"background": []}, {"Belt": 1, "PET": 1, "PVC": 1}),
        ({"foreground": ["PVC", "Unclassified"]}, {"PVC": 1, "Unclassified": 1}),
    ],
)
def test_foreground(settings, pixels):
    found = track(np.array([[0, BELT, PET, PVC]]), **settings)
    assert {name: count for each in found for name, count in each.pixels.items()} == pixels


def test_a_dead_column_is_never_an_object():
    tracker = Tracker(ObjectSettings(foreground=["Unclassified"], min_area=1), CLASSES, 3)
    line = result_of([1, 0, 1])
    line.flags[1] = Flag.DEAD
    assert push(tracker, 0, line) + tracker.cut() == []


@pytest.mark.slow
@pytest.mark.parametrize("connectivity", [4, 8])
@pytest.mark.parametrize("scene", [np.indices((2, 64)).sum(axis=0) % 2 * PVC, np.full((2, 64), PVC)])
def test_memory_is_flat(scene, connectivity):
    tracker = Tracker(ObjectSettings(connectivity=connectivity), CLASSES, 64)
    lines = list(map(result_of, scene))
    tracemalloc.start()
    try:
        for number in range(20_000):
            push(tracker, number, lines[number % 2])
        assert tracemalloc.get_traced_memory()[1] < 20_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("rule", "pixels", "decision"),
    [
        ("PVC > 5%", {"PET": 95, "PVC": 5}, "PET"),
        ("PVC > 5 %", {"PET": 94, "PVC": 6}, "PVC"),
        ("PVC>=7%", {"PET": 93, "PVC": 7}, "PVC"),
        ("PVC > 2", {"PET": 997, "PVC": 3}, "PVC"),
        ("reject if PVC > 50% or PET < 80% and area >= 20", {"PET": 14, "PVC": 6}, "reject"),
        ("reject if PVC > 50% or PET < 80% and area >= 20", {"PET": 7, "PVC": 3}, "PET"),
        ("too wet if wet wood > 0.5%", {"PET": 99, "wet wood": 1}, "too wet"),
        ("'odd if so' > 0", {"PET": 99, "odd if so": 1}, "odd if so"),
    ],
)
def test_rules(rule, pixels, decision):
    assert decide([parse_rule(rule)], pixels, sum(pixels.values())) == decision


@pytest.mark.parametrize(
    "rule",
    ["", "PVC", "PVC = 5%", "PVC > 0.05", "PVC > 105%", "area > 5", "x if area > 5%", "PVC > 5% and", "print(1)"],
)
def test_a_bad_rule_is_explained(rule):
    with pytest.raises(InputError, match="Write it like"):
        parse_rule(rule)

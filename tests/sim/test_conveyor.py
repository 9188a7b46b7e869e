from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi_sim.conveyor import BELT, Conveyor
from edgehsi_sim.polymers import ModelledPolymer


@settings(max_examples=15)
@given(st.sets(st.integers(1, 299), max_size=6), st.sampled_from([1, 17, 90]), st.sampled_from([2.0, -8.0]))
def test_any_chunking_in_any_order_gives_the_same_belt(cuts, samples, gap):
    reflectance, truth = Conveyor(samples, 5, 1, gap=gap).render(0, 300)
    other = Conveyor(samples, 5, 1, gap=gap)
    for start, stop in reversed(list(pairwise([0, *sorted(cuts), 300]))):
        part, part_truth = other.render(start, stop)
        np.testing.assert_array_equal(part, reflectance[start:stop])
        np.testing.assert_array_equal(part_truth, truth[start:stop])


@pytest.mark.slow
@pytest.mark.parametrize(("start", "line_pitch"), [(0, 1), (10**9, 1), (0, 3), (0, 0.4)])
def test_flakes_are_the_connected_parts_of_the_truth(start, line_pitch):
    conveyor = Conveyor(200, 3, line_pitch=line_pitch, flakes_per_line=0.2 * line_pitch)
    truth = conveyor.truth(start, start + 600)
    parts, _ = ndimage.label(truth != BELT, np.ones((3, 3)))
    whole = [f for f in conveyor.flakes(start, start + 600) if start <= f.lines.start and f.lines.stop <= start + 600]
    assert len({flake.id for flake in whole}) == len(whole) > 15
    for flake in whole:
        own, rows, columns = flake.window(start, start + 600)
        pixels = np.zeros(truth.shape, dtype=bool)
        pixels[rows, columns] = flake.cover[own] >= 0.5
        np.testing.assert_array_equal(parts == parts[pixels][0], pixels)
        assert (set(truth[pixels]), pixels.sum()) == ({flake.label}, flake.area)
        assert np.subtract(flake.centroid, (start, 0)) == pytest.approx(ndimage.center_of_mass(pixels), abs=1e-4)


def test_density_and_shares_are_as_asked():
    conveyor = Conveyor(640, 3, materials=["PET", "PVC"], shares=[9, 1], flakes_per_line=0.5, radius=(3, 6))
    labels = np.array([flake.label for flake in conveyor.flakes(0, 2000)])
    assert [(each.label, each.name) for each in conveyor.classes] == [(1, "belt"), (2, "PET"), (3, "PVC")]
    assert len(labels) == pytest.approx(1000, rel=0.1)
    assert (labels == 3).mean() == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize(("name", "nm"), [("PET", 1128), ("PS", 1143), ("PP", 1193), ("PVC", 1196), ("PE", 1213)])
def test_second_overtones_lie_where_they_should(name, nm):
    wavelengths_nm = np.arange(1100.0, 1260)
    spectrum = ModelledPolymer(name, wavelengths_nm).draw(np.random.default_rng(0))
    assert wavelengths_nm[spectrum.argmin()] == pytest.approx(nm, abs=4)


def test_measured_spectra_become_flakes_with_mixed_edges():
    conveyor = Conveyor(100, Bands.of(3, [500, 600, 700]), materials={"leaf": [[0.2, 0.4, 0.8]]})
    reflectance, truth = conveyor.render(0, 200)
    ratios = (reflectance[:, 2] / reflectance[:, 0])[truth == 2]
    assert np.median(ratios) == pytest.approx(4)
    assert ratios.min() < 3.6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"materials": ["wood"]}, "no model of the material 'wood'"),
        ({"materials": []}, "at least one"),
        ({"materials": {"a": np.ones((2, 5))}}, r"a: expected spectra of shape \(n, 4\)"),
        ({"materials": {"a": np.full((2, 4), np.nan)}}, "finite"),
        ({"shares": [1]}, "each of 5 materials"),
        ({"radius": (9, 3)}, "ascending radii"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        Conveyor(10, 4, **arguments)

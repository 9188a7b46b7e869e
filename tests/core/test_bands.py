import numpy as np
import pytest

from edgehsi.core.affine import Affine
from edgehsi.core.bands import Bands, format_ranges
from edgehsi.core.resampling import resample


def starts(bands):
    return [run.start for run in bands.segments]


@pytest.mark.parametrize(
    ("centres", "expected"),
    [
        ([400, 410, 420, 430, 440], [0]),
        ([440, 430, 420, 410, 400], [0]),
        ([400, 410, 420, 415, 425, 435], [0, 3]),
        ([400, 410, 420, 420, 430, 440], [0, 3]),
        ([400, 410, 420, 430, 600, 610, 620], [0, 4]),
        ([400, 402, 404, 406, 408, 418, 428, 438, 448], [0]),
        (1e7 / np.linspace(10000, 4000, 50), [0]),
    ],
    ids=["even", "descending", "seam", "repeat", "cut-out", "coarser-detector", "wavenumbers"],
)
def test_runs_split_at_seams_and_gaps_only(centres, expected):
    assert starts(Bands.of(len(centres), centres)) == expected


def test_a_masked_band_splits_its_run_even_without_wavelengths():
    assert starts(Bands(6).select(np.array([1, 1, 0, 1, 1, 1], bool))) == [0, 2]


def test_ranges_as_text():
    assert format_ranges([1, 2, 3, 7, 9, 10]) == "1-3, 7, 9-10"


def test_resampling_matches_numpy_interp_inside_the_source():
    rng = np.random.default_rng(0)
    source = np.linspace(400, 900, 51)
    target = np.linspace(380, 950, 77)
    values = rng.uniform(size=51)
    affine, covered = resample(Bands.of(51, source), Bands.of(77, target))
    assert np.array_equal(covered, (target >= 395) & (target <= 905))
    assert np.allclose(affine.apply(values[None])[0][covered], np.interp(target, source, values)[covered])
    backwards, _ = resample(Bands.of(51, source[::-1]), Bands.of(77, target))
    assert np.allclose(backwards.apply(values[None, ::-1]), affine.apply(values[None]))


def test_resampling_averages_a_much_finer_source_and_never_bridges_a_gap():
    source = np.concatenate([np.arange(400, 500), np.arange(600, 700)])
    affine, covered = resample(Bands.of(200, source), Bands.of(5, [440, 450, 460, 550, 650]))
    assert covered.tolist() == [True, True, True, False, True]
    assert affine.apply((source % 2)[None].astype(float))[0, 1] == pytest.approx(0.5)


def test_affine_maps_compose_as_their_matrices_do():
    rng = np.random.default_rng(0)
    first = np.triu(np.tril(rng.normal(size=(300, 290)), 4), -12)
    second = rng.normal(size=(140, 300))
    offset = rng.normal(size=300)
    x = rng.normal(size=(5, 290))
    composed = Affine.dense(first, offset).then(Affine.dense(second, 2.0))
    assert np.allclose(composed.apply(x), (x @ first.T + offset) @ second.T + 2)

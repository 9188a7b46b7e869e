import numpy as np
import pytest

from edgehsi.core.errors import InputError
from edgehsi_sim.sensor import EXPOSURE_US, Sensor


def test_references_recover_reflectance_everywhere_but_at_dead_elements():
    sensor = Sensor(40, 50, dead_share=0.01, hot_share=0.01)
    scene = np.random.default_rng(0).uniform(0, 1, (40, 50))
    dark, white = sensor.references(128)
    raw = sensor.expose(np.broadcast_to(scene, (128, 40, 50))).mean(axis=0)
    alive = ~sensor.dead
    np.testing.assert_allclose((raw - dark)[alive] / (white - dark)[alive], scene[alive], atol=0.01)
    assert np.abs(white - dark)[sensor.dead].max() < 5
    assert dark[sensor.hot].min() > dark[~sensor.hot].max()
    assert white.max() < sensor.saturation


@pytest.mark.parametrize("level", [0, 0.2, 1])
def test_noise_follows_the_photon_transfer_curve(level):
    sensor = Sensor(20, 30, dead_share=0, hot_share=0)
    counts = sensor.expose(np.full((400, 20, 30), level))
    read_and_rounding = 3**2 + 1 / 12
    assert counts.var(axis=0).mean() == pytest.approx(read_and_rounding + (counts.mean() - 120) / 25, rel=0.03)


def test_signal_grows_with_exposure():
    sensor = Sensor(20, 30)
    full = np.subtract(*sensor.references()).mean()
    sensor.exposure_us = EXPOSURE_US / 4
    assert np.subtract(*sensor.references()).mean() == pytest.approx(full / 4, rel=0.005)


def test_counts_depend_on_seed_and_line_alone():
    scene = np.full((9, 5, 7), 0.5)
    whole = Sensor(5, 7, 3).expose(scene)
    sensor = Sensor(5, 7, 3)
    first = sensor.expose(scene[:4])
    sensor.references()
    np.testing.assert_array_equal(np.vstack([first, sensor.expose(scene[4:])]), whole)
    np.testing.assert_array_equal(sensor.expose(scene[0], first_line=6), whole[6])
    assert (whole[0] != whole[1]).any()
    assert (whole != Sensor(5, 7, 4).expose(scene)).any()


def test_wild_values_clip_and_never_wrap():
    counts = Sensor(1, 4, dead_share=0, hot_share=0).expose([[np.nan, -5, 50, np.inf]])[0]
    assert counts[:2].max() < 200
    assert counts[2:].tolist() == [4095, 4095]


def test_a_line_of_another_shape_is_refused():
    with pytest.raises(InputError, match=r"\(5, 7\).*\(7, 5\)"):
        Sensor(5, 7).expose(np.zeros((7, 5)))

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi.core.line import Gap, Loss
from edgehsi.core.source import Address, Arrival, HasExposure, SourceInfo
from edgehsi.engine.references import References
from edgehsi.runtime.acquisition.destriping import DestripedSource
from edgehsi_sim.source import open_source
from tests.support import references

BANDS = 16
SAMPLES = 96
DARK, WHITE = references(BANDS, SAMPLES)
DRIFT = np.random.default_rng(3).normal(1, 0.04, (BANDS, SAMPLES))


class Camera:
    """Its gains have drifted since its references were taken."""

    def __init__(self, scene, drift=DRIFT, dtype=np.uint16, saturation=4095):
        self.info = SourceInfo(
            "camera", SAMPLES, Bands(BANDS), np.dtype(dtype), saturation=saturation, dark=DARK, white=WHITE
        )
        self.scene = scene
        self.drift = drift
        self.rng = np.random.default_rng(0)
        self.forced = {}
        self.is_shut = False

    def start(self):
        pass

    def read(self, out, timeout_s):
        self.truth = self.scene(self.rng) * (not self.is_shut) + self.rng.normal(0, 0.003, out.shape)
        out[...] = np.rint(DARK + (WHITE - DARK) * self.truth * self.drift)
        for place, count in self.forced.items():
            out[place] = count
        self.sent = out.copy()
        return Arrival(0)

    def set_shutter(self, closed):
        self.is_shut = closed
        return True


def moving(rng):
    return np.repeat(rng.uniform(0.2, 0.8, SAMPLES // 8), 8)[np.roll(np.arange(SAMPLES), rng.integers(8))]


def last_line(source, lines):
    out = np.empty((BANDS, SAMPLES), source.info.dtype)
    for _ in range(lines):
        source.read(out, 1)
    return out


def error(counts, camera):
    return np.sqrt(np.nanmean(((counts - DARK) / (WHITE - DARK) / camera.truth - 1) ** 2))


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_drift_is_learned_and_the_references_still_fit(dtype):
    camera = Camera(moving, dtype=dtype)
    assert error(last_line(DestripedSource(camera), 1500), camera) < 0.35 * error(camera.sent, camera)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scene",
    [moving, lambda rng: moving(rng) * np.where(np.arange(SAMPLES) < 40, 0.4, 1), lambda rng: 0.5 * DRIFT[0]],
    ids=["moving", "with a lane", "standing still"],
)
def test_a_sound_detector_is_left_nearly_alone(scene):
    source = DestripedSource(Camera(scene, drift=1))
    last_line(source, 3000)
    assert source.gains.std() < 0.005
    assert np.abs(source.gains - 1).max() < 0.02


@pytest.mark.parametrize("saturation", [4095, None])
def test_clipping_is_neither_hidden_nor_made(saturation):
    camera = Camera(moving, saturation=saturation)
    source = DestripedSource(camera)
    last_line(source, 1000)
    high, low = (np.unravel_index(pick(source.gains), DRIFT.shape) for pick in (np.argmax, np.argmin))
    for count in range(3400, 4095):
        camera.forced = {high: count, low: 4095, (0, 0): 0}
        line = last_line(source, 1)
        assert (line[low], line[0, 0]) == (4095, 0)
        assert count < line[high] != 4095 if saturation is None else count <= line[high] < 4095


def test_lines_pass_unchanged_while_references_are_taken():
    camera = Camera(moving)
    in_use = [References(Bands(BANDS), SAMPLES, DARK, WHITE)]
    source = DestripedSource(camera, lambda: in_use[-1])
    last_line(source, 300)
    learned = source.gains.copy()
    assert source.set_shutter(True)
    np.testing.assert_array_equal(last_line(source, 20), camera.sent)
    source.set_shutter(False)
    in_use.append(None)
    np.testing.assert_array_equal(last_line(source, 20), camera.sent)
    np.testing.assert_array_equal(source.gains, learned)
    in_use.append(in_use[0])
    assert (last_line(source, 1) != camera.sent).mean() > 0.9
    in_use.append(replace(in_use[0], white=DARK + (WHITE - DARK) * DRIFT))
    np.testing.assert_array_equal(last_line(source, 1), camera.sent)


def test_nan_and_gaps_pass_through():
    camera = Camera(moving, dtype=np.float32)
    camera.forced = {(0, 5): np.nan}
    source = DestripedSource(camera)
    assert np.isnan(last_line(source, 200)).sum() == 1
    assert np.isfinite(source.gains).all()
    assert source.gains.std() > 0.01
    camera.read = lambda out, timeout_s: Gap(2, Loss.CORRUPT)
    assert source.read(None, 1) == Gap(2, Loss.CORRUPT)


def test_it_has_what_its_source_has_and_allocates_no_line():
    assert not isinstance(DestripedSource(Camera(moving)), HasExposure)
    camera = Camera(moving)
    camera.set_exposure = lambda exposure_us: setattr(camera, "info", replace(camera.info, exposure_us=exposure_us))
    source = DestripedSource(camera)
    assert isinstance(source, HasExposure)
    source.set_exposure(500)
    assert source.info.exposure_us == 500
    out = last_line(source, 2)
    camera.read = lambda out, timeout_s: Arrival(0)
    tracemalloc.start()
    for _ in range(50):
        source.read(out, 1)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < out.nbytes


def test_a_narrow_source_is_refused():
    with pytest.raises(InputError, match="compares 9 neighbouring samples"):
        DestripedSource(open_source(Address("sim", "conveyor", {"samples": "8", "bands": "20"})))

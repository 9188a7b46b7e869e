import time

import numpy as np
import pytest
from scipy import ndimage

from edgehsi.core.errors import InputError
from edgehsi.core.line import clock_ns
from edgehsi.core.source import Address
from edgehsi_sim.drive import Drive
from edgehsi_sim.source import SimSettings, SimSource, open_source


def start(**options):
    source = open_source(Address("sim", "", {"samples": "48", "bands": "20", **options}))
    source.start()
    return source, np.empty((20, 48), np.uint16)


def test_without_a_rate_it_gives_the_belt_and_ends():
    source, line = start(lines="70", seed="2")
    info = source.info
    reflectance, _ = source.conveyor.render(0, 70)
    assert (info.live, info.simulated, info.lines) == (False, True, 70)
    for expected in reflectance:
        assert source.read(line, 0).missing_before == 0
        assert np.median(np.abs((line - info.dark) / (info.white - info.dark) - expected)) < 0.005
    with pytest.raises(EOFError):
        source.read(line, 0)


def test_with_a_rate_no_line_comes_early():
    source, line = start(rate="5")
    assert source.info.live
    assert source.read(line, 0) is None
    first = source.read(line, 5)
    second = source.read(line, 5)
    assert second.clock_ns <= clock_ns()
    assert second.clock_ns - first.clock_ns == 200_000_000 * (1 + second.missing_before)


def test_a_stalled_reader_loses_counted_lines():
    source, line = start(rate="1000")
    time.sleep(0.3)  # the fault itself
    missing = source.read(line, 1).missing_before
    assert missing >= 49
    np.testing.assert_array_equal(line, source.line(missing))


def test_shutter_tile_and_exposure():
    source, line = start()
    span = (source.info.white - source.info.dark).mean()
    source.set_exposure(400)
    info = source.info
    source.white_tile = True
    assert (info.exposure_us, (info.white - info.dark).mean()) == (400, pytest.approx(span / 2, rel=0.01))
    for closed, expected in ((True, info.dark), (False, info.white)):
        assert source.set_shutter(closed)
        source.read(line, 0)
        assert line.mean() == pytest.approx(expected.mean(), rel=0.01)


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ("conveyer", {}, "Did you mean 'conveyor'"),
        ("", {"sample": "3"}, "Did you mean 'samples'"),
        ("", {"rate": "0"}, "rate"),
        ("", {"samples": "200000", "bands": "10000"}, "past the limit"),
    ],
)
def test_bad_addresses(target, options, message):
    with pytest.raises(InputError, match=message):
        open_source(Address("sim", target, options))


@pytest.mark.parametrize(
    ("option", "belt", "flakes"),
    [
        ({"lamp": 0.5}, 0.5, 0.5),
        ({"flake_level": 0.1}, 1, 0.1),
        ({"wet": 0.3}, 1, 0.5),
        ({"lamp_tilt": 0.2}, 1.075, 1.075),
        ({"lamp": 0.5, "from_line": 500}, 1, 1),
    ],
)
def test_conditions_change_the_light_at_1450_nm_as_they_say(option, belt, flakes):
    clean, changed = (SimSource(SimSettings(samples=200, bands=33, **each)) for each in ({}, option))
    signals = [
        np.array([each.line(number)[22] for number in range(100)]) - clean.info.dark[22] for each in (clean, changed)
    ]
    is_belt = clean.conveyor.truth(0, 100) == 1
    for pixels, expected in (
        (ndimage.binary_erosion(is_belt, iterations=2), belt),
        (ndimage.binary_erosion(~is_belt, iterations=2), flakes),
    ):
        assert signals[1][pixels].sum() / signals[0][pixels].sum() == pytest.approx(expected, rel=0.02)


def test_a_drive_brakes_and_starts_evenly():
    drive = Drive(run_s=1, ramp_s=2, stand_s=3)
    assert drive.seconds_at(np.array([0.5, 1, 1.75, 2, 2.25, 3, 3.5])).tolist() == [0.5, 1, 2, 3, 7, 8, 8.5]
    assert drive.stops_at(6) == [2, 5]

import time

import numpy as np
import pytest

from edgehsi.core.errors import InputError
from edgehsi.core.line import clock_ns
from edgehsi.core.source import Address
from edgehsi_sim.source import open_source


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

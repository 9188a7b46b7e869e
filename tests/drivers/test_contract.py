"""What the run loop relies on, asked of every source."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from edgehsi.core.bands import Bands
from edgehsi.core.cube import ArrayCube
from edgehsi.core.errors import DeviceError, InputError
from edgehsi.core.line import clock_ns
from edgehsi.core.source import Address, Arrival, HasExposure
from edgehsi.runtime.acquisition.replay import Replay
from tests.drivers.rigs_camera import TRANSPORTS, sim_rig
from tests.drivers.rigs_serial import LineReader, chromation_rig, csv_rig, numbered_line, open_address, sts_rig, tcp_rig

LINES = 6


@contextmanager
def replay_rig(tmp_path, **options):
    values = np.stack([numbered_line(i) for i in range(LINES)])
    cube = ArrayCube(tmp_path / "cube", values, Bands(values.shape[1]))
    yield SimpleNamespace(open=lambda: Replay(cube, **options), expected=lambda i: values[i % LINES])


DEVICES = {**TRANSPORTS, "sts": sts_rig, "chromation": chromation_rig, "csv-serial": csv_rig, "tcp": tcp_rig}
ADDRESSED = DEVICES | {"sim": sim_rig, "sim-paced": partial(sim_rig, rate=200)}
EVERY = ADDRESSED | {
    "replay": partial(replay_rig, loop=True),
    "replay-paced": partial(replay_rig, loop=True, rate_hz=200),
}
FINITE = {
    "sim": partial(sim_rig, lines=LINES),
    "replay": replay_rig,
    "tcp": partial(tcp_rig, lines=LINES, rate_hz=None, live="false"),
}
# Each has its next line at least a second away.
SLOW = {
    **{name: partial(rig, rate_hz=1) for name, rig in TRANSPORTS.items()},
    "sts": partial(sts_rig, exposure_us=1_000_000),
    "chromation": partial(chromation_rig, exposure_us=1_000_000),
    "csv-serial": partial(csv_rig, exposure_us=1_000_000),
    "tcp": partial(tcp_rig, rate_hz=1),
    "sim": partial(sim_rig, rate=1),
    "replay": partial(replay_rig, rate_hz=1),
}


def for_each(rigs):
    return pytest.mark.parametrize("rig", rigs.values(), ids=rigs, indirect=True)


@pytest.fixture
def rig(request, tmp_path):
    with request.param(tmp_path) as rig:
        yield rig


def open_rig(rig):
    return rig.open() if hasattr(rig, "open") else open_address(rig.address)


@contextmanager
def started(rig):
    with closing(open_rig(rig)) as source:
        source.start()
        yield LineReader(source)


@for_each(EVERY)
def test_lines_are_exact_in_order_and_as_described(rig):
    opened_ns = clock_ns()
    with started(rig) as reader:
        info = reader.source.info
        times_ns = []
        while len(times_ns) < LINES:
            if isinstance(event := reader.read(30), Arrival):
                assert opened_ns <= event.clock_ns <= clock_ns()
                times_ns.append(event.clock_ns)
    assert times_ns == sorted(times_ns)
    assert reader.wrong_lines(rig.expected) == []
    assert reader.corrupt == 0
    assert info.live or reader.total == LINES
    assert info.name
    assert info.dtype.isnative
    assert (rig.expected(0).shape, rig.expected(0).dtype) == ((info.bands.count, info.samples), info.dtype)


@for_each(EVERY)
def test_polling_without_waiting_gets_the_same_lines(rig):
    with started(rig) as reader:
        while len(reader.lines) < LINES:
            if reader.read(0) is None:
                os.sched_yield()
    assert reader.wrong_lines(rig.expected) == []


@for_each(EVERY)
def test_another_thread_may_read_than_opened(rig):
    with started(rig) as reader, ThreadPoolExecutor(1) as pool:
        pool.submit(reader.next_line).result()
    assert reader.wrong_lines(rig.expected) == []


@for_each(SLOW)
def test_a_read_gives_up_when_its_time_has_passed(rig):
    with started(rig) as reader:
        assert None in [reader.read(0.01) for _ in range(3)]


@pytest.mark.slow
@for_each(EVERY)
def test_closing_at_any_stage_releases_everything(rig):
    def held():
        # Not sockets, of which our sender holds some. It serves one at a time, so a leak would stall the next open.
        files = [entry for entry in Path("/dev/fd").iterdir() if not entry.is_socket()]
        return len(files), threading.active_count()

    open_rig(rig).close()  # whatever is loaded once for good is loaded now
    before = held()
    for steps in range(3):
        reader = LineReader(open_rig(rig))
        for step in (reader.source.start, reader.next_line)[:steps]:
            step()
        reader.source.close()
        reader.source.close()
    assert all(now <= then for now, then in zip(held(), before, strict=True))


@for_each(FINITE)
def test_the_end_comes_after_the_last_line_and_stays(rig):
    with started(rig) as reader:
        assert isinstance(reader.read_to_end(), EOFError)
        assert list(reader.lines) == list(range(LINES))
        assert not reader.source.info.live
        assert reader.source.info.lines in (None, LINES)
        with pytest.raises(EOFError):
            reader.read()


@pytest.mark.slow
@for_each(DEVICES)
def test_a_vanished_device_is_an_error_and_can_be_opened_anew(rig):
    with started(rig) as reader:
        reader.next_line()
        rig.unplug()
        assert isinstance(reader.read_to_end(), DeviceError)
    assert reader.wrong_lines(rig.expected) == []
    with pytest.raises(DeviceError):
        open_rig(rig)
    rig.replug()
    with started(rig) as again:
        line = again.next_line()
    assert any(np.array_equal(line, rig.expected(i)) for i in range(reader.total + 500))


@for_each({name: ADDRESSED[name] for name in ADDRESSED if name != "tcp"})
def test_exposure_can_change_between_reads(rig):
    with started(rig) as reader:
        reader.next_line()
        assert isinstance(reader.source, HasExposure)
        reader.source.set_exposure(500)
        assert reader.source.info.exposure_us == 500
        reader.next_line()


@for_each(ADDRESSED)
def test_a_mistyped_option_is_named(rig):
    address = rig.address
    with pytest.raises(InputError, match=r"no setting 'exposure_sus'\. Did you mean 'exposure_us'"):
        open_address(Address(address.scheme, address.target, {**address.options, "exposure_sus": "1"}))

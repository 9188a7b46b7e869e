import signal

import numpy as np
import pytest

from edgehsi.runtime.acquisition.backlog_clock import BacklogClock
from edgehsi_sim.firmware import tcp_sender
from tests.commands import running
from tests.runtime.plant import RATE_HZ, bare_belt, counts, flakes, write_station
from tests.support import Listener, until

MS = 1_000_000
TAKEN_MS = 10.0 * np.arange(1000)


def errors_ms(taken_ms, stalls=(), rate_hz=100, is_steady=True, is_ours=True, since_ms=None):
    """Read each line as soon as it is there and no stall of (from, to) is on, and return how wrongly it is dated."""
    clock = BacklogClock(rate_hz, is_steady)
    clock.start(0, since_ms and since_ms * MS)
    now_ms = 0
    errors = []
    for number, at_ms in enumerate(taken_ms):
        ready_ms = max(now_ms + 1, at_ms)
        now_ms = next((stop for start, stop in stalls if start <= ready_ms < stop), ready_ms)
        errors.append(clock.date(number, round(now_ms * MS), is_ours and now_ms > ready_ms) / MS - at_ms)
    return np.array(errors)


@pytest.mark.parametrize(
    "options", [{}, {"rate_hz": None}, {"rate_hz": 250}, {"is_steady": False}, {"is_ours": False}], ids=str
)
@pytest.mark.parametrize("stalls", [[(3000, 5000)], [(3000, 5000), (5050, 6000)]], ids=["one", "two"])
def test_lines_that_waited_through_a_stall_keep_their_times(options, stalls):
    assert np.abs(errors_ms(TAKEN_MS, stalls, **options)).max() <= 10


def test_so_do_those_that_waited_for_the_start():
    assert np.abs(errors_ms(TAKEN_MS + 1, [(0, 2000)], is_ours=False, since_ms=1)).max() <= 10


@pytest.mark.parametrize("stretch", [1, 5])
def test_a_sender_that_paused_or_slowed_down_is_soon_trusted_again(stretch):
    errors = errors_ms(np.where(TAKEN_MS < 3000, TAKEN_MS, 4000 + (TAKEN_MS - 3000) * stretch))
    assert errors[330:].tolist() == [0] * 670


def test_an_encoder_that_stood_is_trusted_at_once():
    assert not errors_ms(1 + np.where(TAKEN_MS < 3000, TAKEN_MS, TAKEN_MS + 2000), is_steady=False).any()


@pytest.mark.slow
def test_no_pulse_fires_for_flakes_that_passed_while_the_station_was_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(tcp_sender, "_BACKLOG_S", 1000)
    sent = []
    with_flakes = set()

    def line(number):
        sent.append(number)
        return counts(flakes(number) if number in with_flakes else bare_belt())

    with tcp_sender.LineSender(line, rate_hz=RATE_HZ) as camera:
        station = write_station(tmp_path, camera.url)
        with running("run", station, "--publish", 0, "--max-age-ms", 100) as run, Listener(run.bus) as listener:
            listener.until("line", lambda line: line["seq"] > RATE_HZ)
            run.process.send_signal(signal.SIGSTOP)
            first = sent[-1] + 10
            with_flakes.update(range(first, first + 60))
            until(lambda: sent[-1] > first + 60 + RATE_HZ)  # twice the way to the nozzles
            run.process.send_signal(signal.SIGCONT)
            status = listener.until("status", lambda status: status["dropped"]["late"] > 200)
            listener.until("line", lambda line: line["line"] > first + 3 * RATE_HZ)
    assert not [message for message in listener.all("eject") if message["pulses"]]
    assert status["objects"]["count"] == 0

from concurrent.futures import ThreadPoolExecutor

import pytest

from edgehsi import EdgehsiError
from edgehsi.runtime import call_queue


def test_a_timeout_inside_the_action_is_not_blamed_on_the_worker():
    def action():
        raise TimeoutError("the shutter did not answer")

    calls = call_queue.CallQueue("The source")
    with ThreadPoolExecutor(1) as pool:
        asked = pool.submit(calls.ask, action)
        while not asked.done():
            calls.run_waiting()
    with pytest.raises(TimeoutError, match="the shutter did not answer"):
        asked.result()


def test_a_call_that_the_worker_never_reached_is_reported_and_never_run(monkeypatch):
    monkeypatch.setattr(call_queue, "_TIMEOUT_S", 0)
    calls = call_queue.CallQueue("The source")
    done = []
    with pytest.raises(EdgehsiError, match="The source did not respond"):
        calls.ask(lambda: done.append(1))
    calls.run_waiting()
    assert not done

import select
import socket
import threading
import time
from contextlib import closing, contextmanager

import pytest

from edgehsi.sinks.bus import Bus
from edgehsi.transport import subscriber as module
from edgehsi.transport.subscriber import Subscriber
from tests.support import until

pytestmark = pytest.mark.slow


@contextmanager
def relay(endpoint):
    """Pass connections on to an endpoint. Yields its own, and a function that silences them without closing any."""
    host, _, port = endpoint.removeprefix("tcp://").partition(":")
    partners = {}
    opened = []
    is_over = threading.Event()

    def serve():
        while not is_over.is_set():
            for ready in select.select([server, *partners.copy()], [], [], 0.02)[0]:
                if ready is server:
                    near, far = server.accept()[0], socket.create_connection((host, int(port)))
                    opened.extend([near, far])
                    partners.update({near: far, far: near})
                elif (partner := partners.get(ready)) and (data := ready.recv(1 << 16)):
                    partner.sendall(data)

    with socket.create_server(("127.0.0.1", 0)) as server:
        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield str(server.getsockname()[1]), partners.clear
        finally:
            is_over.set()
            thread.join()
            for each in opened:
                each.close()


@pytest.fixture(autouse=True)
def quick_heartbeat(monkeypatch):
    monkeypatch.setattr(module, "_HEARTBEAT_MS", 100)
    monkeypatch.setattr(module, "_HEARTBEAT_TIMEOUT_MS", 1000)


def test_a_subscriber_reconnects_after_a_cut_that_closed_nothing():
    with closing(Bus("0")) as bus, relay(bus.endpoint) as (endpoint, cut), closing(Subscriber(endpoint)) as subscriber:

        def hears(topic):
            bus.publish(topic, {})
            message = subscriber.receive(0.05)
            return message and message[0] == topic

        until(lambda: hears("before"))
        cut()
        until(lambda: hears("after"))
        assert not subscriber.publisher_left()


def test_a_reader_that_is_slower_than_the_heartbeat_misses_nothing():
    with closing(Bus("0", lossless=True)) as bus, closing(Subscriber(bus.endpoint)) as subscriber:
        until(lambda: bus.has_subscribers(1, timeout_ms=100))
        for _ in range(1900):  # fills the subscriber's queue
            bus.publish("line", {})
        time.sleep(2)  # being slow is the point
        assert [subscriber.receive(30)[1]["seq"] for _ in range(1900)] == list(range(1900))
        assert not bus.has_subscribers(2, timeout_ms=0)

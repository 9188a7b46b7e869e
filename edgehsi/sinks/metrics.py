"""Prometheus metrics at /metrics, and a health check at /health."""

import errno
import json
import logging
import threading
import time
from collections import Counter
from collections.abc import Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any

from edgehsi.core.errors import EdgehsiError, InputError, import_extra
from edgehsi.sinks.base import Report, Sink

log = logging.getLogger(__name__)

_STALE_S = 5  # a status older than this fails the health check
_SHUTDOWN_POLL_S = 0.1
_QUANTILES = {"p50": "0.5", "p99": "0.99", "p999": "0.999", "max": "1"}


class Metrics(Sink):
    """The sink that serves the latest status over HTTP, at an endpoint tcp://HOST:PORT.

    The engine's thread only hands over its status. Requests are served one at a time, on another thread.
    """

    def __init__(self, endpoint: str) -> None:
        self._library = import_extra("prometheus_client", "metrics", "Serving metrics")
        self._families = import_extra("prometheus_client.core", "metrics", "Serving metrics")
        self._latest: tuple[float, Report] | None = None
        """The last status and when it came. They are one value, so that the server's thread sees them together."""
        self._registry = self._library.CollectorRegistry()
        self._registry.register(self)
        self._library.ProcessCollector(registry=self._registry)

        host, _, port = endpoint.removeprefix("tcp://").rpartition(":")
        if not endpoint.startswith("tcp://") or not port.isdigit():
            raise InputError(f"{endpoint}: metrics need a port, or HOST:PORT.")
        address = ("" if host == "*" else host, int(port))
        try:
            self._server = HTTPServer(address, _handler_for(self))
        except OSError as error:
            kind = EdgehsiError if error.errno == errno.EADDRINUSE else InputError
            raise kind(f"{endpoint}: cannot serve metrics there ({error.strerror}). Choose another.") from error
        self._server.handle_error = lambda request, client_address: None  # type: ignore[method-assign]
        threading.Thread(
            target=self._server.serve_forever, args=(_SHUTDOWN_POLL_S,), name="metrics", daemon=True
        ).start()
        log.info("Serving metrics on http://%s:%d/metrics", host, self._server.server_port)

    def status(self, status: Report) -> None:
        self._latest = time.monotonic(), status

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def problems(self) -> list[str]:
        """Return why the run is unhealthy: it has not begun, has stopped reporting, or has alarms. Empty if none."""
        if self._latest is None:
            return ["The run has not begun."]
        received_s, status = self._latest
        if time.monotonic() - received_s > _STALE_S:
            return [f"The line loop has not reported for {_STALE_S} s."]
        alarms: list[str] = status["alarms"]
        return alarms

    def answer(self, path: str) -> tuple[HTTPStatus, str, bytes]:
        """Return the status code, content type and body of the response to a GET of `path`."""
        if path == "/metrics":
            return HTTPStatus.OK, self._library.CONTENT_TYPE_LATEST, self._library.generate_latest(self._registry)
        if path != "/health":
            return HTTPStatus.NOT_FOUND, "text/plain", b"Try /metrics or /health.\n"
        problems = self.problems()
        body = json.dumps({"healthy": not problems, "problems": problems}).encode()
        code = HTTPStatus.SERVICE_UNAVAILABLE if problems else HTTPStatus.OK
        return code, "application/json", body

    def collect(self) -> Iterator[Any]:
        """Yield the metric families. prometheus_client calls this for each scrape."""
        counter = self._families.CounterMetricFamily
        gauge = self._families.GaugeMetricFamily
        yield gauge("edgehsi_healthy", "Whether /health would pass.", value=not self.problems())
        if self._latest is None:
            return

        _, status = self._latest
        yield counter("edgehsi_lines", "Lines classified.", value=status["lines"])
        yield gauge("edgehsi_lines_per_second", "Over the last half second.", value=status["lines_per_s"])
        if status["calibration_age_s"] is not None:
            yield gauge(
                "edgehsi_calibration_age_seconds", "Since the references were taken.", value=status["calibration_age_s"]
            )

        latency = {_QUANTILES[name]: value / 1e3 for name, value in status["latency_ms"].items()}
        events = _eject_events(status.get("eject", {}))
        labelled_metrics = (
            (counter, "lines_lost", "Lines without a result.", "cause", status["dropped"]),
            (counter, "pixels", "Pixels by class.", "class", status["class_counts"]),
            (counter, "flagged_pixels", "Pixels with label 0.", "flag", status["flag_counts"]),
            (counter, "eject_events", "What the ejector did.", "event", events),
            (gauge, "latency_seconds", "From acquisition to result, over the last half second.", "quantile", latency),
        )
        for kind, name, description, label, values in labelled_metrics:
            family = kind(f"edgehsi_{name}", description, labels=[label])
            for key, value in values.items():
                family.add_metric([key], value)
            yield family


def _eject_events(eject: Report) -> Counter[str]:
    """Return the counters in a status's `eject` entry. Those of the outputs are summed, as `output_NAME`."""
    # `isinstance` would let the booleans in too.
    events = Counter({name: count for name, count in eject.items() if type(count) is int})
    for output in eject.get("outputs", ()):
        events.update({f"output_{name}": count for name, count in output.items() if type(count) is int})
    return events


def _handler_for(metrics: Metrics) -> type[BaseHTTPRequestHandler]:
    """Return a request handler class that answers from `metrics`."""

    class Handler(BaseHTTPRequestHandler):
        timeout = 2

        def do_GET(self) -> None:
            code, content_type, body = metrics.answer(self.path.partition("?")[0])
            self.send_response(code)
            self.send_header("Content-Type", content_type)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: Any) -> None:
            """Log nothing, because a scrape comes every few seconds."""

    return Handler

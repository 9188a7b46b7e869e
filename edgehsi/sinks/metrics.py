"""Prometheus metrics at /metrics, and a health check at /health."""

import errno
import json
import logging
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any

from edgehsi.core.alarms import AlarmKind, Severity, kinds_of
from edgehsi.core.errors import EdgehsiError, InputError, import_extra
from edgehsi.sinks.base import Report, Sink

log = logging.getLogger(__name__)

_STALE_S = 5  # a status older than this fails the health check
_SHUTDOWN_POLL_S = 0.1
_KEPT_STATUSES = 60  # half a minute, so that no spike falls between two scrapes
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
        self._latencies_ms: deque[Report] = deque(maxlen=_KEPT_STATUSES)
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
        if not self._latencies_ms or self._latencies_ms[-1] is not status["latency_ms"]:  # a request repeats it
            self._latencies_ms.append(status["latency_ms"])
        self._latest = time.monotonic(), status

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def problems(self) -> list[str]:
        """Return why the run is unhealthy: it has not begun, has stopped reporting, or has a fault or is blind."""
        if self._latest is None:
            return ["The run has not begun."]
        received_s, status = self._latest
        if time.monotonic() - received_s > _STALE_S:
            return [f"The line loop has not reported for {_STALE_S} s."]
        alarms = zip(status["alarms"], kinds_of(status["alarm_codes"]), strict=True)
        return [text for text, kind in alarms if kind.severity >= Severity.FAULT]

    def answer(self, path: str) -> tuple[HTTPStatus, str, bytes]:
        """Return the status code, content type and body of the response to a GET of `path`."""
        if path == "/metrics":
            return HTTPStatus.OK, self._library.CONTENT_TYPE_LATEST, self._library.generate_latest(self._registry)
        if path != "/health":
            return HTTPStatus.NOT_FOUND, "text/plain", b"Try /metrics or /health.\n"
        problems = self.problems()
        health = {"healthy": not problems, "problems": problems}
        if self._latest is not None:
            _, status = self._latest
            health |= {key: status[key] for key in ("alarms", "alarm_codes", "alarm_severities")}
        body = json.dumps(health).encode()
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
        for name, reference in (("calibration", "white"), ("dark", "dark")):
            if (age_s := status[f"{name}_age_s"]) is not None:
                yield gauge(f"edgehsi_{name}_age_seconds", f"Since the {reference} reference was taken.", value=age_s)

        alarms = gauge("edgehsi_alarm", "Whether an alarm stands.", labels=["code", "severity"])
        for each in AlarmKind:
            alarms.add_metric([each.code, str(each.severity)], each.code in status["alarm_codes"])
        yield alarms
        yield self._latency()

        events = _eject_events(status.get("eject", {}))
        camera = {name: count for name, count in status.get("camera", {}).items() if name != "packet_size"}
        labelled_metrics = (
            (counter, "camera_events", "What the camera's link counted.", "event", camera),
            (counter, "lines_lost", "Lines without a result.", "cause", status["dropped"]),
            (counter, "pixels", "Pixels by class.", "class", status["class_counts"]),
            (counter, "flagged_pixels", "Pixels with label 0.", "flag", status["flag_counts"]),
            (counter, "eject_events", "What the ejector did.", "event", events),
            (counter, "alarms_raised", "How often each alarm was raised.", "code", status["alarms_raised"]),
        )
        for kind, name, description, label, values in labelled_metrics:
            family = kind(f"edgehsi_{name}", description, labels=[label])
            for key, value in values.items():
                family.add_metric([key], value)
            yield family

    def _latency(self) -> Any:
        """Return the family of the latency. It is a summary, because no other type may have the label `quantile`."""
        description = "From acquisition to result: each quantile in its worst half second of the last 30 s."
        family = self._families.Metric("edgehsi_latency_seconds", description, "summary")
        recent = self._latencies_ms.copy()
        for name, quantile in _QUANTILES.items():
            family.add_sample(family.name, {"quantile": quantile}, max(each[name] for each in recent) / 1e3)
        return family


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

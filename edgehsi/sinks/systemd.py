"""Readiness and the watchdog, in systemd's notification protocol."""

import os
import socket
from contextlib import suppress

from edgehsi.sinks.base import Report, Sink


class Systemd(Sink):
    """A status comes from the line loop itself, so the watchdog goes hungry when that loop or the source hangs."""

    def __init__(self, address: str) -> None:
        self._address = address.replace("@", "\0", 1) if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)

    @classmethod
    def if_supervised(cls) -> "Systemd | None":
        return cls(address) if (address := os.environ.get("NOTIFY_SOCKET")) else None

    def status(self, status: Report) -> None:
        summary = f"{status['state']}, {status['lines_per_s']:.0f} lines/s, {sum(status['dropped'].values())} lost"
        self._send(f"READY=1\nSTATUS={summary}" + "\nWATCHDOG=1" * (status["state"] != "stalled"))

    def end(self, report: Report, keep: bool) -> None:
        self._send("STOPPING=1")

    def close(self) -> None:
        self._socket.close()

    def _send(self, message: str) -> None:
        with suppress(OSError):  # the next status says it again
            self._socket.sendto(message.encode(), self._address)

"""Readiness and the watchdog, in systemd's notification protocol."""

import os
import socket
import sys
from contextlib import suppress

from edgehsi.sinks.base import Report, Sink


class Systemd(Sink):
    """The sink that tells systemd that the run is ready, and resets its watchdog with each status.

    A status comes from the line loop itself, so the watchdog times out when that loop or the source hangs.
    """

    def __init__(self, address: str) -> None:
        # A leading @ stands for the null byte that begins the name of an abstract socket.
        self._address = address.replace("@", "\0", 1) if address.startswith("@") else address
        self._socket: socket.socket
        if sys.platform != "win32":
            self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)

    @classmethod
    def if_supervised(cls) -> "Systemd | None":
        """Return the sink if NOTIFY_SOCKET says that systemd is listening, and otherwise None."""
        address = os.environ.get("NOTIFY_SOCKET")
        return cls(address) if address and sys.platform != "win32" else None

    def status(self, status: Report) -> None:
        lost = sum(status["dropped"].values())
        message = f"READY=1\nSTATUS={status['state']}, {status['lines_per_s']:.0f} lines/s, {lost} lost"
        if status["state"] != "stalled":
            message += "\nWATCHDOG=1"
        self._send(message)

    def end(self, report: Report, keep: bool) -> None:
        self._send("STOPPING=1")

    def close(self) -> None:
        self._socket.close()

    def _send(self, message: str) -> None:
        with suppress(OSError):  # the next status says it again
            self._socket.sendto(message.encode(), self._address)

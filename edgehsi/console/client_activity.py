"""Whether any browser has the page open."""

import math
import time

_IDLE_TIMEOUT_S = 3


class ClientActivity:
    """Remembers when a page last polled, which an open one does many times a second. Any thread may use it."""

    def __init__(self) -> None:
        self._last_poll_s = -math.inf

    def note_poll(self) -> None:
        """Record that a page has just polled."""
        self._last_poll_s = time.monotonic()

    @property
    def is_watched(self) -> bool:
        """Whether a page has polled in the last few seconds."""
        return time.monotonic() - self._last_poll_s < _IDLE_TIMEOUT_S

"""Whether a camera keeps the rate that it was set to. Many accept one that they cannot reach."""

# The true rate is measured once, after both of these have passed, and should reach this share of the one set.
_CHECK_NS = 2_000_000_000
_CHECK_FRAMES = 50
_MIN_SHARE = 0.9


class RateCheck:
    """Measures the rate from the first line on, since a camera may be slow to start."""

    def __init__(self, expected_hz: float | None) -> None:
        self.expected_hz = expected_hz or 0
        self._is_done = not expected_hz
        self._first: tuple[int, int] | None = None

    def slower_rate_hz(self, frame_ns: int, frames: int) -> float | None:
        """Take a frame's time and the count of all so far. Return the true rate, once, if it is too low."""
        if self._is_done:
            return None
        self._first = self._first or (frame_ns, frames)
        first_ns, first_count = self._first
        running_ns = frame_ns - first_ns
        if running_ns <= max(_CHECK_NS, _CHECK_FRAMES * 1e9 / self.expected_hz):
            return None
        self._is_done = True
        rate_hz = (frames - first_count) / running_ns * 1e9
        return rate_hz if rate_hz < _MIN_SHARE * self.expected_hz else None

"""How far the belt has moved at any time: by its stated speed, or by the lines that an encoder triggers.

Both kinds of motion turn times on `clock_ns` into places along the belt, and back. For the future that is a forecast.
"""

import math
from bisect import bisect_right
from collections import deque
from typing import NamedTuple

import numpy as np

_NEVER_NS = 3_600_000_000_000  # a standing belt is said to arrive this much later, which keeps times finite
_KEPT_LEGS = 1024

# An encoder's motion is fitted to the stamps of this long, or to this many if that is longer.
_FIT_NS = 100_000_000
_MIN_FIT_STAMPS = 5
_STAMP_SPACING_NS = 1_000_000  # more stamps than that would cost time, and add little
_REFIT_NS = 4_000_000
_SIGNIFICANCE = 2  # an acceleration of fewer standard errors is taken for jitter

# The belt has stood if a line takes this many times as long as the one before, plus this long.
_STOP_FACTOR = 4
_MIN_STOP_NS = 50_000_000
_OVERDUE_LINES = 2


class _Leg(NamedTuple):
    """A stretch of time at one speed, which lasts until the next one begins."""

    since_ns: float
    place: float
    pace: float
    """The speed, as a multiple of the station's own."""


class StatedMotion:
    """A belt whose speed is known. A place is the time in ns that it would have taken at the station's own speed."""

    def __init__(self) -> None:
        self._legs = [_Leg(0, 0, 1.0)]
        self.stops = 0
        """How often the belt has stopped."""

    @property
    def pace(self) -> float:
        """The present speed, as a multiple of the station's own."""
        return self._legs[-1].pace

    def set_pace(self, since_ns: int, pace: float) -> None:
        """Note a change of speed."""
        if pace != self.pace:
            self.stops += pace == 0
            self._legs = [*self._legs[-_KEPT_LEGS:], _Leg(since_ns, self.place_at(since_ns), pace)]

    def place_at(self, clock_ns: float) -> float:
        """Return the place that is under the camera at this time."""
        leg = self._legs[-1]
        if clock_ns < leg.since_ns:
            leg = self._legs[max(bisect_right(self._legs, clock_ns, key=lambda each: each.since_ns) - 1, 0)]
        return leg.place + (clock_ns - leg.since_ns) * leg.pace

    def time_at(self, place: float) -> float:
        """Return when a place is under the camera."""
        leg = self._legs[-1]
        if place < leg.place:
            leg = self._legs[max(bisect_right(self._legs, place, key=lambda each: each.place) - 1, 0)]
        return leg.since_ns + ((place - leg.place) / leg.pace if leg.pace else _NEVER_NS)


class _Fit(NamedTuple):
    """The belt's state at one moment, in lines and nanoseconds."""

    clock_ns: int
    place: float
    speed: float
    acceleration: float


class EncoderMotion:
    """A belt that triggers the camera's lines. A place is the number of a line.

    A parabola through the latest stamps gives the speed and the acceleration. It does not lag on a ramp, as a mean of
    the line period would, and it foresees where a braking belt will stop.
    """

    def __init__(self) -> None:
        self._stamps: deque[tuple[int, int]] = deque()
        """The (line, clock_ns) since the belt last stood."""
        self._fit = _Fit(0, 0, 0, 0)
        self._is_fit_due = False
        self.stops = 0
        """How often the belt has started again after a stop."""

    def observe(self, line: int, clock_ns: int, period_ns: float) -> None:
        """Note when a new line was acquired. `period_ns` is roughly the present time between lines."""
        stamps = self._stamps
        if stamps:
            wait_ns = clock_ns - stamps[-1][1]
            # Lines are passed over by their numbers. Going by their stamps would pick those that jitter made late.
            if (line - stamps[-1][0] + 0.5) * period_ns < _STAMP_SPACING_NS and wait_ns < _REFIT_NS:
                return
            if wait_ns > _MIN_STOP_NS and self._has_stood(line, wait_ns):
                stamps.clear()
                self.stops += 1
        stamps.append((line, clock_ns))
        while len(stamps) > _MIN_FIT_STAMPS and clock_ns - stamps[0][1] > _FIT_NS:
            stamps.popleft()
        if clock_ns - self._fit.clock_ns >= _REFIT_NS or len(stamps) <= _MIN_FIT_STAMPS:
            self._is_fit_due = True

    def place_at(self, clock_ns: float) -> float:
        """Return the place that is under the camera at this time. A braking belt comes to rest, and stays there."""
        fit = self._fitted()
        ahead_ns = clock_ns - fit.clock_ns
        if ahead_ns <= 0:
            return fit.place + fit.speed * ahead_ns
        if fit.acceleration < 0:
            ahead_ns = min(ahead_ns, -fit.speed / fit.acceleration)
        return fit.place + fit.speed * ahead_ns + fit.acceleration * ahead_ns**2 / 2

    def time_at(self, place: float) -> float:
        """Return when a place is under the camera."""
        fit = self._fitted()
        ahead = place - fit.place
        if ahead <= 0:
            return fit.clock_ns + (ahead / fit.speed if fit.speed else -_NEVER_NS)
        squared_speed_there = fit.speed**2 + 2 * fit.acceleration * ahead
        if squared_speed_there <= 0:
            return fit.clock_ns + _NEVER_NS
        return fit.clock_ns + 2 * ahead / (fit.speed + math.sqrt(squared_speed_there))

    @property
    def is_on_ramp(self) -> bool:
        """Whether the belt is braking or speeding up."""
        return self._fitted().acceleration != 0

    def is_overdue(self, clock_ns: int) -> bool:
        """Whether further lines should have come by this time, so that the belt has stopped and the fit is void."""
        if len(self._stamps) < 2:
            return True
        line, last_ns = self._stamps[-1]
        return self.place_at(clock_ns) > line + _OVERDUE_LINES or self._has_stood(line + 1, clock_ns - last_ns, 2)

    def _has_stood(self, line: int, wait_ns: int, factor: float = _STOP_FACTOR) -> bool:
        if len(self._stamps) < 2:
            return False
        first_line, first_ns = self._stamps[max(len(self._stamps) - 3, 0)]
        last_line, last_ns = self._stamps[-1]
        expected_ns = (last_ns - first_ns) / (last_line - first_line) * (line - last_line)
        return wait_ns > factor * expected_ns + _MIN_STOP_NS

    def _fitted(self) -> _Fit:
        """Return the fit, which is made anew only when it is needed."""
        if self._is_fit_due:
            self._is_fit_due = False
            self._fit = _fit_stamps(self._stamps)
        return self._fit


def _fit_stamps(stamps: deque[tuple[int, int]]) -> _Fit:
    """Fit a parabola to (line, clock_ns) by least squares, or a straight line if the jitter explains its curve."""
    last_line, last_ns = stamps[-1]
    if last_ns <= stamps[0][1]:
        return _Fit(last_ns, last_line, 0, 0)
    lines, times_ns = (np.array(stamps) - stamps[-1]).T.astype(np.float64)

    # The terms are made orthogonal, so that each has a coefficient of its own.
    mean_ns = times_ns.mean()
    straight = times_ns - mean_ns
    spread = straight @ straight
    speed = straight @ lines / spread
    mean_line = lines.mean()
    place = mean_line - speed * mean_ns
    acceleration = 0.0

    if len(stamps) > 2:
        squares = straight**2
        skew = squares @ straight / spread
        curved = squares - spread / len(stamps) - skew * straight
        curve = curved @ lines / (curved @ curved or 1)
        residuals = lines - mean_line - speed * straight - curve * curved
        variance = residuals @ residuals / max(len(stamps) - 3, 1)
        if curve**2 * (curved @ curved) > _SIGNIFICANCE**2 * variance:
            place += curve * curved[-1]
            speed += curve * (2 * straight[-1] - skew)
            acceleration = 2 * curve
    return _Fit(last_ns, last_line + float(place), max(float(speed), 0), float(acceleration))

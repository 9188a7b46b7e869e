"""The machine's geometry: which lane a sample falls in, and when a line reaches the nozzles."""

from collections import deque
from collections.abc import Iterable
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from edgehsi.core.arrays import Indices
from edgehsi.core.errors import InputError
from edgehsi.core.settings import Settings
from edgehsi.core.source import SourceInfo
from edgehsi.sorting.motion import EncoderMotion, StatedMotion

Milliseconds = Annotated[float, Field(ge=0, le=60_000)]
Measure = Annotated[float, Field(ge=1e-4, le=1e6)]

_KEPT_STAMPS = 4096
_ROUNDING_LINES = 1e-3
_ROUNDING_NS = 1000
_GUESSED_RATE_HZ = 1000  # until the second line has come

# The line period is measured over the latest lines. A steady belt's stated rate is trusted until several have come.
_MAX_MEASURED_LINES = 32
_MIN_MEASURED_LINES = 2
_MIN_MEASURED_LINES_IF_STEADY = 8

# A pause is a wait of more than this many times the expected one, plus this long.
_PAUSE_FACTOR = 8
_MIN_PAUSE_NS = 50_000_000


class EjectSettings(Settings):
    """The `[eject]` table of a station file. docs/sorting.md explains each key."""

    classes: Annotated[list[str], Field(min_length=1)]
    distance_mm: Measure
    lanes: Annotated[int, Field(ge=1, le=1024)]
    speed_m_s: Measure | None = None
    encoder_mm_per_line: Measure | None = None
    line_rate_hz: Measure | None = None
    samples: tuple[Annotated[int, Field(ge=0)], Annotated[int, Field(ge=0)]] | None = None
    valve_delay_ms: Milliseconds = 0.0
    margin_ms: Milliseconds = 0.0
    min_pulse_ms: Milliseconds = 1.0
    max_pulse_ms: Annotated[float, Field(ge=0.1, le=60_000)] = 500.0
    min_rest_ms: Milliseconds = 1.0
    max_blow_s: Annotated[float, Field(ge=0.1, le=1e6)] = 5.0
    max_duty: Annotated[float, Field(gt=0, le=1)] = 0.8
    blind: Literal["pass", "reject"] = "pass"
    outputs: list[str] = []

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.speed_m_s is None) == (self.encoder_mm_per_line is None):
            raise InputError("Give either speed_m_s or encoder_mm_per_line.")
        if self.min_pulse_ms > self.max_pulse_ms:
            raise InputError(f"min_pulse_ms ({self.min_pulse_ms:g}) is above max_pulse_ms ({self.max_pulse_ms:g}).")
        return self

    def lane_of_sample(self, width: int) -> Indices:
        """Return the lane in which each sample's centre lies, as (width,), with -1 beside the nozzle bar.

        Raises InputError if the bar reaches beyond the line, or has more lanes than samples.
        """
        first, last = self.samples or (0, width - 1)
        count = abs(last - first) + 1
        if max(first, last) >= width or count < self.lanes:
            raise InputError(
                f"eject: {self.lanes} lanes over samples {first} to {last} do not fit lines of {width} samples. "
                "Check eject.lanes and eject.samples; each lane needs a sample."
            )

        direction = 1 if last >= first else -1
        along_bar = (np.arange(width) - first) * direction
        is_under_bar = (along_bar >= 0) & (along_bar < count)
        lanes = (2 * along_bar + 1) * self.lanes // (2 * count)  # in half samples, so that centres are whole numbers
        return np.where(is_under_bar, lanes, -1)


class Belt:
    """Follows the belt's movement from the times of the lines, and tells when a place reaches the nozzles.

    A place is a position along the belt, in a unit in which the distance to the nozzles is constant. See `motion`.
    """

    def __init__(self, settings: EjectSettings, source: SourceInfo) -> None:
        rate_hz = source.rate_hz or settings.line_rate_hz
        if rate_hz is None and not source.live:
            raise InputError(f"{source.name} does not tell its line rate. Set eject.line_rate_hz, or give --rate.")
        self.has_encoder = settings.encoder_mm_per_line is not None
        self.knows_rate = rate_hz is not None
        """Whether `period_ns` was stated or measured, rather than guessed."""
        self.period_ns = 1e9 / (rate_hz or _GUESSED_RATE_HZ)
        """The time from one line to the next."""
        self.line = -1
        """The number of the latest line, or -1 before the first."""
        self.clock_ns = 0
        """When the latest line was acquired."""
        self.speed_varies = self.has_encoder
        """Whether the speed may change while a place is on its way to the nozzles."""

        self._stated = StatedMotion()
        self._encoder = EncoderMotion()
        self._motion = self._encoder if self.has_encoder else self._stated
        speed_mm_ns = (settings.speed_m_s or 0) / 1e6
        self._distance = settings.distance_mm / (settings.encoder_mm_per_line or speed_mm_ns)
        """From the camera to the nozzles, in the unit of places."""
        is_steady = self.knows_rate and not self.has_encoder
        self._min_measured_lines = _MIN_MEASURED_LINES_IF_STEADY if is_steady else _MIN_MEASURED_LINES
        self._recent: deque[tuple[int, int]] = deque(maxlen=_MAX_MEASURED_LINES)
        """The (line, clock_ns) from which the period is measured."""
        self._stamps = [(-_KEPT_STAMPS, 0)] * _KEPT_STAMPS
        """The (line, clock_ns) of the latest lines, each at its number modulo the length."""

    @property
    def travel_ns(self) -> float:
        """The time that the belt takes from the camera to the nozzles, at its present speed."""
        if self.has_encoder:
            return self._distance * self.period_ns
        return self._distance / (self._stated.pace or 1)

    @property
    def is_stated_to_stand(self) -> bool:
        """Whether its speed has been set to 0."""
        return not self._stated.pace

    @property
    def stops(self) -> int:
        """How many stops are known of. An encoder's is counted with the first line after it."""
        return self._motion.stops

    @property
    def is_on_ramp(self) -> bool:
        """Whether an encoder shows it braking or speeding up."""
        return self.has_encoder and self._encoder.is_on_ramp

    def set_pace(self, since_ns: int, pace: float) -> None:
        """Change the speed of a belt without an encoder, to a multiple of the station's own."""
        self._stated.set_pace(since_ns, pace)
        self.speed_varies = True

    def observe(self, stamps: Iterable[tuple[int, int]]) -> None:
        """Note each (line, when it was acquired), and measure the period anew. Any but a newer line is ignored."""
        for stamp in stamps:
            line, clock_ns = stamp
            if line <= self.line:
                continue
            if clock_ns - self.clock_ns > _MIN_PAUSE_NS:
                self._note_long_wait(line, clock_ns)
            self.line = line
            self.clock_ns = clock_ns
            self._stamps[line % _KEPT_STAMPS] = stamp
            self._recent.append(stamp)
            if self.has_encoder:
                self._encoder.observe(line, clock_ns, self.period_ns)
        self._measure_period()

    def line_at(self, clock_ns: int) -> float:
        """Return the line that the source would reach at this time, if it kept its rate."""
        return self.line + (clock_ns - self.clock_ns) / self.period_ns

    def place(self, line: float) -> float:
        """Return the place of a position that is given in lines, and may lie between two.

        Without an encoder it is reckoned from the nearer of those two that has a stamp, or else from the latest line.
        """
        if self.has_encoder:
            return line
        below = int(line // 1)
        nearest_first = (below + 1, below) if line - below >= 0.5 else (below, below + 1)
        for near in nearest_first:
            number, seen_ns = self._stamps[near % _KEPT_STAMPS]
            if number == near:
                return self._stated.place_at(seen_ns + (line - near) * self.period_ns)
        return self._stated.place_at(self.clock_ns + (line - self.line) * self.period_ns)

    def arrival_ns(self, place: float) -> float:
        """Return when a place reaches the nozzles. Where the speed varies, that is a forecast."""
        return self._motion.time_at(place + self._distance)

    def place_arriving(self, clock_ns: float) -> float:
        """Return the place that reaches the nozzles at this time. It is the inverse of `arrival_ns`."""
        return self._motion.place_at(clock_ns) - self._distance

    def last_place_to_arrive(self, clock_ns: float) -> float:
        """Like `place_arriving`, but a little short of it, because a place at which the belt rests does not arrive."""
        return self.place_arriving(clock_ns) - (_ROUNDING_LINES if self.has_encoder else _ROUNDING_NS)

    def is_overdue(self, clock_ns: int) -> bool:
        """Whether an encoder's next lines should have come by this time, so that the forecast no longer holds."""
        return self.has_encoder and self._encoder.is_overdue(clock_ns)

    def _note_long_wait(self, line: int, clock_ns: int) -> None:
        """Start measuring again after a pause, which says nothing of the rate. A second, straight after, does count."""
        self._measure_period()
        has_paused = clock_ns - self.clock_ns > _PAUSE_FACTOR * (line - self.line) * self.period_ns + _MIN_PAUSE_NS
        if has_paused and len(self._recent) >= self._min_measured_lines:
            self._recent.clear()

    def _measure_period(self) -> None:
        if len(self._recent) >= self._min_measured_lines:
            first_line, first_ns = self._recent[0]
            if self.clock_ns > first_ns:
                self.period_ns = (self.clock_ns - first_ns) / (self.line - first_line)
                self.knows_rate = True

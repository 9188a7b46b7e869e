"""The machine's geometry: which lane a sample falls in, and when a line reaches the nozzles."""

from collections import deque
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from edgehsi.core.arrays import Indices
from edgehsi.core.errors import InputError
from edgehsi.core.settings import Settings
from edgehsi.core.source import SourceInfo

Milliseconds = Annotated[float, Field(ge=0, le=60_000)]
Measure = Annotated[float, Field(ge=1e-4, le=1e6)]

_KEPT_STAMPS = 4096
_LINES_FOR_PACE = 32
_SHORTEST_PAUSE_NS = 50_000_000
_GUESSED_RATE_HZ = 1000  # until the second line has come


class EjectSettings(Settings):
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
        """By the sample's centre, with -1 beside the nozzle bar."""
        first, last = self.samples or (0, width - 1)
        count = abs(last - first) + 1
        if max(first, last) >= width or count < self.lanes:
            raise InputError(
                f"eject: {self.lanes} lanes over samples {first} to {last} do not fit lines of {width} samples. "
                "Check eject.lanes and eject.samples; each lane needs a sample."
            )
        along = (np.arange(width) - first) * (1 if last >= first else -1)
        return np.where((along >= 0) & (along < count), (2 * along + 1) * self.lanes // (2 * count), -1)


class Belt:
    """A place on the belt is the time at which it was seen or, with an encoder, the number of its line."""

    def __init__(self, settings: EjectSettings, source: SourceInfo) -> None:
        rate_hz = source.rate_hz or settings.line_rate_hz
        if rate_hz is None and not source.live:
            raise InputError(f"{source.name} does not tell its line rate. Set eject.line_rate_hz, or give --rate.")
        self.has_encoder = settings.encoder_mm_per_line is not None
        self.knows_pace = rate_hz is not None
        self.period_ns = 1e9 / (rate_hz or _GUESSED_RATE_HZ)
        self.line, self.clock_ns = -1, 0
        """Of the latest line."""
        self._distance = settings.distance_mm / (settings.encoder_mm_per_line or (settings.speed_m_s or 0) / 1e6)
        self._lines_for_pace = 8 if self.knows_pace and not self.has_encoder else 2
        self._recent: deque[tuple[int, int]] = deque(maxlen=_LINES_FOR_PACE)
        self._stamps = [(-_KEPT_STAMPS, 0)] * _KEPT_STAMPS

    @property
    def travel_ns(self) -> float:
        return self._distance * self.period_ns if self.has_encoder else self._distance

    def observe(self, line: int, clock_ns: int) -> None:
        if line <= self.line:
            return
        has_paused = clock_ns - self.clock_ns > 8 * (line - self.line) * self.period_ns + _SHORTEST_PAUSE_NS
        if has_paused and len(self._recent) >= self._lines_for_pace:  # one pause says nothing of the pace; two do
            self._recent.clear()
        self.line, self.clock_ns = self._stamps[line % _KEPT_STAMPS] = line, clock_ns
        self._recent.append((line, clock_ns))
        first_line, first_ns = self._recent[0]
        if len(self._recent) >= self._lines_for_pace and clock_ns > first_ns:
            self.period_ns = (clock_ns - first_ns) / (line - first_line)
            self.knows_pace = True

    def line_at(self, clock_ns: int) -> float:
        """Had the source kept its pace."""
        return self.line + (clock_ns - self.clock_ns) / self.period_ns

    def place(self, line: float) -> float:
        if self.has_encoder:
            return line
        below = int(line // 1)
        for near in (below + 1, below) if line - below >= 0.5 else (below, below + 1):
            number, seen_ns = self._stamps[near % _KEPT_STAMPS]
            if number == near:
                return seen_ns + (line - near) * self.period_ns
        return self.clock_ns + (line - self.line) * self.period_ns

    def arrival_ns(self, place: float) -> float:
        if self.has_encoder:
            return self.clock_ns + (place + self._distance - self.line) * self.period_ns
        return place + self._distance

    def place_arriving(self, clock_ns: float) -> float:
        return (
            self.line + (clock_ns - self.clock_ns) / self.period_ns if self.has_encoder else clock_ns
        ) - self._distance

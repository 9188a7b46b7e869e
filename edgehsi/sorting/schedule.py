"""The valve schedule: from stretches of belt that must be blown away to each valve's on and off times.

Each lane of the belt has one valve. Four words are used throughout:

- A *place* is a position along the belt: the time at which it passed the camera or, with an encoder, its line
  number. `Belt` tells when a place reaches the nozzles.
- A *span* is a stretch of one lane, from one place to another, that is to be blown. Spans wait here, may overlap,
  and can be dropped again.
- A *pulse* is a command to one valve, with an on time and an off time. Once released it cannot be changed.
- A *burst* is one unbroken opening of a valve. It is one pulse, or several of which each begins as the last ends.
  `min_pulse_ms` and `max_pulse_ms` limit the length of a burst, and `min_rest_ms` is the least time between two.

A valve's last burst is all that is remembered of it, and gives its state at any later time:

              opened_ns             closes_ns        closes_ns + rest
    --------------|======= open =======|.... resting ....|------ ready ------> time

A span asks for air from when its start reaches the nozzles until its end does, with the margin added at both ends,
and all of it earlier by the valve delay. What it gets (#) of what it asks for ([---]) depends on that burst:

    last burst    |====================|.................|
    covered              [--------]                                    nothing more is needed
    ready                                                   [-----]
                                                            #######    a new burst
    extended                     [--------------]
                                       ##########                      the same burst goes on
    rested                       [--------------------------------]
                                                         ##########    a new burst, after the rest

A span that asks for air before the valve is ready *extends* the burst, even across part of the rest. It is *rested*
instead if the burst has reached its greatest length, or will have ended before a command could reach the valve. A
rested span that is over before the rest is gets nothing.

A span is *late* if it should begin before a command could reach the valve, and the last burst does not keep the valve
open until then. It is counted and dropped, unless it was added with `any_part`.

The pulse is then lengthened to make up the shortest burst, and to take in the waiting spans that would leave no time
for a rest. If that makes it too long it is cut short, and the remainder is queued as a new span.
"""

import math
from bisect import insort
from heapq import heappop, heappush

from edgehsi.core.errors import InputError
from edgehsi.sinks.ejector import Pulse, Vitals
from edgehsi.sorting.belt import Belt, EjectSettings

_DELIVERY_NS = 1_000_000  # a pulse that is due sooner could not reach a valve
_ENCODER_LEAD_NS = 30_000_000  # with an encoder, a pulse is timed about this long before it is due
_MIN_SPARE_LINES = 2
_MAX_HOLD_LINES = 2000
_LONG_AGO_NS = -1 << 62

_Span = tuple[float, float, bool]
"""The place where it starts, the place where it ends, and `any_part` (see `Schedule.add`)."""


class Schedule:
    """Queues each lane's spans, and releases them as pulses that are in order and never overlap.

    A span waits until no other can come that begins before it. With an encoder it also waits until it is nearly due,
    so that a change of speed on the way does not matter. Pulses and late spans are counted in `vitals`.
    """

    def __init__(self, settings: EjectSettings, belt: Belt, vitals: Vitals) -> None:
        self._belt = belt
        self._vitals = vitals
        self._on_lead_ns = (settings.valve_delay_ms + settings.margin_ms) * 1e6
        """How long before a span's start reaches the nozzles its valve is switched on."""
        self._off_lag_ns = (settings.margin_ms - settings.valve_delay_ms) * 1e6
        """How long after a span's end reaches the nozzles its valve is switched off. It may be negative."""
        self._min_burst_ns = round(settings.min_pulse_ms * 1e6)
        self._max_burst_ns = round(settings.max_pulse_ms * 1e6)
        self._rest_ns = round(settings.min_rest_ms * 1e6)
        self._min_gap_ns = max(self._rest_ns, 1)  # even without a rest, pulses that touch are one burst

        self._spans: list[list[_Span]] = [[] for _ in range(settings.lanes)]
        """The waiting spans of each lane, sorted by their starts."""
        self._starts: list[tuple[float, int]] = []
        """A heap of (start, lane) over all lanes. An entry stays when its span is merged into an earlier pulse."""
        self._bursts = [(_LONG_AGO_NS, _LONG_AGO_NS)] * settings.lanes
        """The last burst of each lane: when its valve opens, and when it closes."""

    def spare_lines(self, delay_lines: int) -> float:
        """Return how many lines a decision may take, beyond the recipe's look-ahead of `delay_lines`."""
        return (self._belt.travel_ns - self._on_lead_ns - _DELIVERY_NS) / self._belt.period_ns - delay_lines

    def hold_lines(self, delay_lines: int) -> int:
        """Return how many lines of a long object are seen before its front is decided.

        That is a third of the spare time. The rest absorbs delays in processing.
        """
        return min(max(int(self.spare_lines(delay_lines) / 3), 1), _MAX_HOLD_LINES)

    def check_reach(self, delay_lines: int) -> None:
        """Raise InputError if every pulse would be late with this look-ahead. An unknown line rate passes."""
        belt = self._belt
        if not belt.knows_rate:
            return
        spare = self.spare_lines(delay_lines)
        if spare < _MIN_SPARE_LINES:
            needed_ns = belt.travel_ns + (_MIN_SPARE_LINES - spare) * belt.period_ns
            raise InputError(
                f"eject: the belt reaches the nozzles in {belt.travel_ns / 1e6:.4g} ms, but the valves and a delay "
                f"of {delay_lines} lines need {needed_ns / 1e6:.4g} ms, so every "
                "pulse would be late. Check distance_mm and the speed, or use a recipe with less delay."
            )

    def add(self, lane: int, first_line: float, last_line: float, any_part: bool = False) -> None:
        """Queue a span between two positions in lines, where line n reaches from n - 0.5 to n + 0.5.

        With `any_part`, a span that is late is not counted, and whatever of it can still be reached is blown.
        """
        self._queue(lane, self._belt.place(first_line), self._belt.place(last_line), any_part)

    def forget(self) -> None:
        """Drop the spans that have not become pulses yet."""
        self._spans = [[] for _ in self._spans]
        self._starts = []

    def release(self, frontier_line: float, now_ns: int, everything: bool = False) -> list[Pulse]:
        """Turn the spans that need wait no longer into pulses, and return those for sending.

        The caller promises to add no span that begins before `frontier_line`. With `everything`, no span waits.
        """
        if not self._starts:
            return []

        belt = self._belt
        limit = math.inf if everything else belt.place(frontier_line)
        if belt.has_encoder and not everything:
            horizon_ns = now_ns + self._on_lead_ns + _ENCODER_LEAD_NS + 2 * belt.period_ns
            limit = min(limit, belt.place_arriving(horizon_ns))

        pulses: list[Pulse] = []
        while self._starts and self._starts[0][0] <= limit:
            start, lane = heappop(self._starts)
            spans = self._spans[lane]
            if not spans or spans[0][0] != start:  # it was merged into an earlier pulse
                continue
            if pulse := self._shape(lane, now_ns + _DELIVERY_NS):
                pulses.append(pulse)
        self._vitals.pulses += len(pulses)
        return pulses

    def _queue(self, lane: int, start: float, end: float, any_part: bool) -> None:
        insort(self._spans[lane], (start, end, any_part))
        heappush(self._starts, (start, lane))

    def _shape(self, lane: int, earliest_ns: int) -> Pulse | None:
        """Make one pulse of the lane's first span and those that run into it, or None if that span gets no air.

        `earliest_ns` is the soonest that a command can reach the valve. The module's docstring draws the cases.
        """
        belt = self._belt
        start, end, any_part = self._spans[lane].pop(0)
        asked_on_ns = round(belt.arrival_ns(start) - self._on_lead_ns)
        off_ns = round(belt.arrival_ns(end) + self._off_lag_ns)

        on_ns = self._drop_or_trim(lane, asked_on_ns, off_ns, any_part, earliest_ns)
        if on_ns is None:
            return None
        beginning = self._follow_last_burst(lane, on_ns, off_ns, earliest_ns)
        if beginning is None:
            return None
        on_ns, opened_ns = beginning

        off_ns = max(off_ns, opened_ns + self._min_burst_ns)
        end, off_ns = self._merge_following(lane, end, off_ns)

        latest_ns = self._latest_off_ns(on_ns, opened_ns)
        if off_ns > latest_ns:
            off_ns = latest_ns
            remainder_start = belt.place_arriving(off_ns + self._on_lead_ns)
            self._queue(lane, remainder_start, end, any_part=True)

        self._bursts[lane] = (opened_ns, off_ns)
        return Pulse(lane, on_ns, off_ns)

    def _drop_or_trim(self, lane: int, on_ns: int, off_ns: int, any_part: bool, earliest_ns: int) -> int | None:
        """Deal with a covered or late span. Return the time from which it still asks for air, or None to drop it."""
        _, closes_ns = self._bursts[lane]
        if off_ns <= closes_ns:  # covered
            return None

        is_late = max(on_ns, closes_ns) < earliest_ns
        if not is_late:
            return on_ns
        if not any_part:
            self._vitals.late += 1
            return None
        return earliest_ns if off_ns > earliest_ns else None

    def _follow_last_burst(self, lane: int, on_ns: int, off_ns: int, earliest_ns: int) -> tuple[int, int] | None:
        """Return when the pulse begins and when its burst does, or None if the valve rests until after `off_ns`."""
        opened_ns, closes_ns = self._bursts[lane]
        if on_ns >= closes_ns + self._min_gap_ns:  # ready
            return on_ns, on_ns

        may_be_longer = closes_ns - opened_ns < self._max_burst_ns
        if may_be_longer and closes_ns >= earliest_ns:  # extended
            return closes_ns, opened_ns

        ready_ns = closes_ns + self._rest_ns  # rested
        return (ready_ns, ready_ns) if off_ns > ready_ns else None

    def _merge_following(self, lane: int, end: float, off_ns: int) -> tuple[float, int]:
        """Take in the waiting spans that would leave the valve no rest. Return the new end place and off time."""
        spans = self._spans[lane]
        arrival_ns = self._belt.arrival_ns
        while spans:
            next_start, next_end, _ = spans[0]
            if arrival_ns(next_start) - self._on_lead_ns >= off_ns + self._min_gap_ns:
                break
            del spans[0]
            end = max(end, next_end)
            off_ns = max(off_ns, round(arrival_ns(end) + self._off_lag_ns))
        return end, off_ns

    def _latest_off_ns(self, on_ns: int, opened_ns: int) -> int:
        """Return when a pulse from `on_ns` must end at the latest, in a burst that began at `opened_ns`."""
        latest_ns = opened_ns + self._max_burst_ns
        if self._belt.has_encoder:  # the speed may yet change, so a long span is timed a piece at a time
            piece_ns = max(_ENCODER_LEAD_NS, self._min_burst_ns, round(self._belt.period_ns))
            latest_ns = min(latest_ns, on_ns + piece_ns)
        return latest_ns

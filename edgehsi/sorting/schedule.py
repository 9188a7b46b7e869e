"""The valve schedule: from stretches of belt that must be blown away to each valve's on and off times.

Each lane of the belt has one valve. Four words are used throughout:

- A *place* is a position along the belt. `Belt` tells when a place reaches the nozzles.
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
open until then. It is counted and dropped. A blind stretch is trimmed instead, and so is a span that an encoder shows
to be only just late, since the speed of a belt that starts is not known before its second line.

The pulse is then lengthened to make up the shortest burst, and to take in the waiting spans that would leave no time
for a rest. If that makes it too long it is cut short, and the remainder is queued as a new span.
"""

import math
from bisect import insort
from collections import deque
from heapq import heappop, heappush

from edgehsi.core.errors import InputError
from edgehsi.sinks.ejector import Pulse, Vitals
from edgehsi.sorting.air_count import AirCount, Ticket
from edgehsi.sorting.belt import Belt, EjectSettings
from edgehsi.sorting.valve_duty import ValveDuty

_DELIVERY_NS = 1_000_000  # a pulse that is due sooner could not reach a valve
_FORECAST_NS = 30_000_000  # where the speed varies, a pulse is timed about this long before it is due
_RAMP_FORECAST_NS = 15_000_000  # on a ramp, where a forecast soon goes wrong
_LONGEST_FORECAST_NS = 2_000_000_000
_ENCODER_GRACE_LINES = 2
_KEPT_RELEASED_SPANS = 1024
_MIN_SPARE_LINES = 2
_MAX_HOLD_LINES = 2000
_LONG_AGO_NS = -1 << 62

# What a span is for.
_OBJECT = 0
_REMAINDER = 1  # of an object's span whose pulse was cut short, or came too early
_BLIND = 2

_Span = tuple[float, float, int, Ticket]
"""The places where it starts and ends, what it is for, and its ticket, which counts only if that is an object."""
_NO_TICKET = Ticket()


class Schedule:
    """Queues each lane's spans, and releases them as pulses that are in order and never overlap.

    A span waits until no other can come that begins before it. Where the speed varies it also waits until it is nearly
    due, so that a change on the way does not matter. Pulses and late spans are counted in `vitals`.
    """

    def __init__(self, settings: EjectSettings, belt: Belt, vitals: Vitals, slack_ns: float = 0) -> None:
        """`slack_ns` is how long it may be from one call of `release` to the next, beyond a few milliseconds."""
        self.air = AirCount(vitals)
        self.duty = ValveDuty(settings)
        self._lead_ns = _FORECAST_NS + slack_ns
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
        self._released: deque[tuple[int, _Span]] = deque(maxlen=_KEPT_RELEASED_SPANS)
        """Where the speed varies: the lanes and spans of the latest pulses."""
        self._stops = 0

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

    def add(self, lane: int, first_line: float, last_line: float, ticket: Ticket) -> None:
        """Queue an object's span between two positions in lines, where line n reaches from n - 0.5 to n + 0.5."""
        ticket.waiting_spans += 1
        self._queue(lane, (self._belt.place(first_line), self._belt.place(last_line), _OBJECT, ticket))

    def add_blind_stretch(self, first_line: float, last_line: float) -> None:
        """Queue a span in every lane. Whatever of it can still be reached is blown, and none counts as late."""
        start = self._belt.place(first_line)
        end = self._belt.place(last_line)
        if end > start:  # a standing belt needs no air
            for lane in range(len(self._spans)):
                self._queue(lane, (start, end, _BLIND, _NO_TICKET))

    def forget(self) -> None:
        """Drop the spans that have not become pulses yet, and the pulses, which have been called off."""
        self._spans = [[] for _ in self._spans]
        self._starts = []
        self._bursts = [(_LONG_AGO_NS, _LONG_AGO_NS)] * len(self._spans)
        self._released.clear()
        self.air.forget()

    def release(self, frontier_line: float, now_ns: int, everything: bool = False) -> list[Pulse]:
        """Turn the spans that need wait no longer into pulses, and return those for sending.

        The caller promises to add no span that begins before `frontier_line`. With `everything`, no span waits.
        """
        belt = self._belt
        if belt.speed_varies and belt.stops != self._stops:
            self._requeue_after_stop(now_ns)
        if not self._starts:
            return []

        limit = math.inf if everything else belt.place(frontier_line)
        if belt.speed_varies and not everything:
            lead_ns = self._lead_ns - (_FORECAST_NS - _RAMP_FORECAST_NS if belt.is_on_ramp else 0)
            limit = min(limit, belt.last_place_to_arrive(now_ns + self._on_lead_ns + lead_ns))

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

    def _queue(self, lane: int, span: _Span) -> None:
        insort(self._spans[lane], span)
        heappush(self._starts, (span[0], lane))

    def _requeue_after_stop(self, now_ns: int) -> None:
        """Queue again the spans that were given air, but that a sudden stop kept from reaching the nozzles."""
        self._stops = self._belt.stops
        at_nozzles = self._belt.place_arriving(now_ns)
        for lane, (start, end, purpose, ticket) in self._released:
            if end > at_nozzles:
                self._queue(lane, (max(start, at_nozzles), end, purpose, ticket))
        self._released.clear()

    def _shape(self, lane: int, earliest_ns: int) -> Pulse | None:
        """Make one pulse of the lane's first span and those that run into it, or None if that span gets no air.

        `earliest_ns` is the soonest that a command can reach the valve. The module's docstring draws the cases.
        """
        belt = self._belt
        start, end, purpose, ticket = self._spans[lane].pop(0)
        asked_on_ns = round(belt.arrival_ns(start) - self._on_lead_ns)
        off_ns = round(belt.arrival_ns(end) + self._off_lag_ns)

        _, closes_ns = self._bursts[lane]
        is_covered = off_ns <= closes_ns
        beginning = None if is_covered else self._begin(lane, start, purpose, asked_on_ns, off_ns, earliest_ns)
        if purpose == _OBJECT:
            self.air.resolve(ticket, asked_on_ns if beginning or is_covered else None)
        if beginning is None:
            return None
        on_ns, opened_ns = beginning

        off_ns = max(off_ns, opened_ns + self._min_burst_ns)
        latest_ns = self._latest_off_ns(on_ns, opened_ns)
        end, off_ns = self._merge_following(lane, end, off_ns, latest_ns)
        if off_ns > latest_ns:
            off_ns = latest_ns
            remainder_start = belt.place_arriving(off_ns + self._on_lead_ns)
            self._queue(lane, (remainder_start, end, max(purpose, _REMAINDER), _NO_TICKET))

        self._bursts[lane] = (opened_ns, off_ns)
        if belt.speed_varies:
            self._released.append((lane, (start, end, max(purpose, _REMAINDER), _NO_TICKET)))
        if purpose != _BLIND:
            self.duty.extend(lane, off_ns)
            self.duty.open_ns[lane] += off_ns - on_ns
        return Pulse(lane, on_ns, off_ns)

    def _begin(
        self, lane: int, start: float, purpose: int, on_ns: int, off_ns: int, earliest_ns: int
    ) -> tuple[int, int] | None:
        """Return when the pulse for a span that is not covered begins, and when its burst does. None if it has none."""
        _, closes_ns = self._bursts[lane]
        if max(on_ns, closes_ns) < earliest_ns:  # late
            if off_ns <= earliest_ns or (purpose == _OBJECT and not self._is_only_just_late(start, earliest_ns)):
                self._vitals.late += purpose == _OBJECT
                return None
            on_ns = earliest_ns

        never_ends = self._belt.speed_varies and off_ns - on_ns > _LONGEST_FORECAST_NS  # the belt is about to stop
        if purpose != _BLIND and not self.duty.allows(lane, on_ns, on_ns if never_ends else off_ns):
            return None
        return self._follow_last_burst(lane, on_ns, off_ns, earliest_ns)

    def _is_only_just_late(self, start: float, earliest_ns: int) -> bool:
        belt = self._belt
        return belt.has_encoder and belt.place_arriving(earliest_ns + self._on_lead_ns) <= start + _ENCODER_GRACE_LINES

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

    def _merge_following(self, lane: int, end: float, off_ns: int, latest_ns: int) -> tuple[float, int]:
        """Take in the waiting spans that would leave the valve no rest. Return the new end place and off time."""
        spans = self._spans[lane]
        arrival_ns = self._belt.arrival_ns
        while spans:
            next_start, next_end, purpose, ticket = spans[0]
            next_on_ns = arrival_ns(next_start) - self._on_lead_ns
            if next_on_ns >= min(off_ns, latest_ns) + self._min_gap_ns:
                break
            del spans[0]
            if purpose == _OBJECT:
                self.air.resolve(ticket, round(next_on_ns))
            end = max(end, next_end)
            off_ns = max(off_ns, round(arrival_ns(end) + self._off_lag_ns))
        return end, off_ns

    def _latest_off_ns(self, on_ns: int, opened_ns: int) -> int:
        """Return when a pulse from `on_ns` must end at the latest, in a burst that began at `opened_ns`."""
        latest_ns = opened_ns + self._max_burst_ns
        if self._belt.speed_varies:  # so a long span is timed a piece at a time
            latest_ns = min(latest_ns, on_ns + max(round(self._lead_ns), self._min_burst_ns))
        return latest_ns

"""From stretches of belt that must be blown away to each valve's on and off times."""

import math
from bisect import insort
from heapq import heappop, heappush

from edgehsi.core.errors import InputError
from edgehsi.sinks.ejector import Pulse, Vitals
from edgehsi.sorting.belt import Belt, EjectSettings

_DELIVERY_NS = 1_000_000  # a pulse that is due sooner could not reach a valve
_ENCODER_LEAD_NS = 30_000_000
_MAX_HOLD_LINES = 2000


class Schedule:
    """Spans wait until none can come that begins before them. With an encoder they wait until they are nearly due,
    so that a change of speed on the way does not matter."""

    def __init__(self, settings: EjectSettings, belt: Belt, vitals: Vitals) -> None:
        self._belt = belt
        self._vitals = vitals
        self._early_ns = (settings.valve_delay_ms + settings.margin_ms) * 1e6
        self._longer_ns = (settings.margin_ms - settings.valve_delay_ms) * 1e6
        self._shortest_ns, self._longest_ns, self._rest_ns = (
            round(ms * 1e6) for ms in (settings.min_pulse_ms, settings.max_pulse_ms, settings.min_rest_ms)
        )
        self._spans: list[list[tuple[float, float, bool]]] = [[] for _ in range(settings.lanes)]
        self._starts: list[tuple[float, int]] = []
        self._bursts = [(-1 << 62, -1 << 62)] * settings.lanes
        """When each valve last opened, and when it will close."""

    def spare_lines(self, delay_lines: int) -> float:
        """How long a decision may take, beyond the recipe's look-ahead."""
        return (self._belt.travel_ns - self._early_ns - _DELIVERY_NS) / self._belt.period_ns - delay_lines

    def hold_lines(self, delay_lines: int) -> int:
        """How much of a long object is seen before its front is decided. The rest of the time absorbs delays."""
        return min(max(int(self.spare_lines(delay_lines) / 3), 1), _MAX_HOLD_LINES)

    def check_reach(self, delay_lines: int) -> None:
        belt = self._belt
        if belt.knows_pace and (spare := self.spare_lines(delay_lines)) < 2:
            raise InputError(
                f"eject: the belt reaches the nozzles in {belt.travel_ns / 1e6:.4g} ms, but the valves and a delay "
                f"of {delay_lines} lines need {(belt.travel_ns + (2 - spare) * belt.period_ns) / 1e6:.4g} ms, so every "
                "pulse would be late. Check distance_mm and the speed, or use a recipe with less delay."
            )

    def add(self, lane: int, first_line: float, last_line: float, any_part: bool = False) -> None:
        """With `any_part`, whatever of it is not yet late is still blown."""
        self._queue(lane, self._belt.place(first_line), self._belt.place(last_line), any_part)

    def forget(self) -> None:
        """Drop the spans that have not become pulses yet."""
        self._spans = [[] for _ in self._spans]
        self._starts = []

    def release(self, frontier_line: float, now_ns: int, everything: bool = False) -> list[Pulse]:
        """The pulses to send now. No span will be added that begins before `frontier_line`."""
        if not self._starts:
            return []
        belt = self._belt
        limit = math.inf if everything else belt.place(frontier_line)
        if belt.has_encoder and not everything:
            limit = min(limit, belt.place_arriving(now_ns + self._early_ns + _ENCODER_LEAD_NS + 2 * belt.period_ns))
        pulses: list[Pulse] = []
        while self._starts and self._starts[0][0] <= limit:
            start, lane = heappop(self._starts)
            spans = self._spans[lane]
            if spans and spans[0][0] == start and (pulse := self._shape(lane, now_ns + _DELIVERY_NS)):
                pulses.append(pulse)
        self._vitals.pulses += len(pulses)
        return pulses

    def _queue(self, lane: int, start: float, end: float, any_part: bool) -> None:
        insort(self._spans[lane], (start, end, any_part))
        heappush(self._starts, (start, lane))

    def _shape(self, lane: int, earliest_ns: int) -> Pulse | None:
        """Make one pulse of the lane's first span, and of those that run into it."""
        spans = self._spans[lane]
        arrival_ns = self._belt.arrival_ns
        start, end, any_part = spans.pop(0)
        on_ns = round(arrival_ns(start) - self._early_ns)
        off_ns = round(arrival_ns(end) + self._longer_ns)
        opened_ns, closes_ns = self._bursts[lane]
        if off_ns <= closes_ns:
            return None
        if max(on_ns, closes_ns) < earliest_ns:
            self._vitals.late += not any_part
            if not any_part or off_ns <= earliest_ns:
                return None
            on_ns = earliest_ns
        if on_ns >= closes_ns + max(self._rest_ns, 1):
            opened_ns = on_ns
        elif closes_ns - opened_ns < self._longest_ns and closes_ns >= earliest_ns:
            on_ns = closes_ns  # it stays open
        else:
            on_ns = opened_ns = closes_ns + self._rest_ns
            if off_ns <= on_ns:
                return None
        off_ns = max(off_ns, opened_ns + self._shortest_ns)
        while spans and arrival_ns(spans[0][0]) - self._early_ns < off_ns + max(self._rest_ns, 1):
            end = max(end, spans.pop(0)[1])
            off_ns = max(off_ns, round(arrival_ns(end) + self._longer_ns))
        latest_ns = opened_ns + self._longest_ns
        if self._belt.has_encoder:  # the speed may yet change
            latest_ns = min(latest_ns, on_ns + max(_ENCODER_LEAD_NS, self._shortest_ns, round(self._belt.period_ns)))
        if off_ns > latest_ns:
            off_ns = latest_ns
            self._queue(lane, self._belt.place_arriving(off_ns + self._early_ns), end, any_part=True)
        self._bursts[lane] = (opened_ns, off_ns)
        return Pulse(lane, on_ns, off_ns)

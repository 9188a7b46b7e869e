"""Acting on objects: the schedule, what happens while blind, and the outputs."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence

from edgehsi.core.alarms import Alarm, AlarmKind, CounterAlarm, as_alarm
from edgehsi.core.clocks import unix_ns
from edgehsi.core.errors import InputError
from edgehsi.core.line import Stamp, clock_ns
from edgehsi.core.source import SourceInfo
from edgehsi.engine.unit_checks import unit_mismatch
from edgehsi.model.model import Model
from edgehsi.sinks.base import Report, Setup
from edgehsi.sinks.bus import Bus
from edgehsi.sinks.ejector import Ejector, Pulse, Vitals
from edgehsi.sorting.belt import Belt, EjectSettings
from edgehsi.sorting.objects import BeltObject, ObjectSettings
from edgehsi.sorting.rules import check_names, parse_rule
from edgehsi.sorting.schedule import Schedule

_FACTS = ("blind", "paused", "ejected", "missed", "pulses", "late", "blind_lines", "speed_m_s")
_CANCEL_NS = 10_000_000  # for a driver to reach its valves
_MAX_WAITING_SPEEDS = 1024
_STANDING_NS = 500_000_000  # without an encoder's line


def check_targets(settings: EjectSettings, objects: ObjectSettings, model: Model) -> None:
    """Raise InputError if no object could be ejected: for want of a background, or of a decision in `eject.classes`."""
    decisions = [each.name for each in objects.foreground_of(model.classes)]
    decisions += [parse_rule(text).decision for text in objects.rules]
    check_names("eject.classes", settings.classes, decisions, "foreground class or rule's decision")
    if fault := objects.missing_background(model):
        raise InputError(fault)


class Ejection:
    """Schedules the pulses for the objects that are to be ejected, and sends them to the ejectors and the bus.

    For each batch of lines the sorter calls `observe`, then `seen` or `unseen`, then `aim` for each object, and last
    `send`. Positions are in lines, where line n reaches from n - 0.5 to n + 0.5.

    `check`, `pause`, `halt`, `resume` and `set_speed` may be called from any thread, and never wait for the engine's.
    The rest runs on that one.

    A source that can wait has no real time, so its clock is the line number over the line rate.
    """

    def __init__(
        self,
        settings: EjectSettings,
        source: SourceInfo,
        ejectors: Sequence[Ejector] = (),
        bus: Bus | None = None,
        clock: Callable[[], int] = clock_ns,
    ) -> None:
        self.vitals = Vitals(speed_m_s=settings.speed_m_s or 0.0)
        self.lane_of_sample = settings.lane_of_sample(source.samples)
        self._settings = settings
        self._ejectors = ejectors
        self._bus = bus
        self._clock = clock
        self._is_live = source.live
        self._classes = frozenset(settings.classes)
        self._belt = Belt(settings, source)
        self.replay_period_ns = self._belt.period_ns
        """The time that a line stands for, if the source is not live."""
        # A live run sends while it waits for a line. Any other has only its lines.
        self._schedule = Schedule(settings, self._belt, self.vitals, 0 if source.live else self.replay_period_ns)
        self._source = source
        self._delay_lines = 0
        self._was_late = CounterAlarm(self._now_ns)
        self._was_beside = CounterAlarm(self._now_ns)
        self._beside = 0
        """How many targets lay beside the nozzle bar."""
        self._firing = threading.Lock()
        """Held while pulses go to the ejectors, so that none can follow a pause."""
        self._pause_text = ""
        self._paused_ns: int | None = None
        """The time of a pause that the engine's thread has yet to act on."""
        self._new_paces: deque[tuple[int | None, float]] = deque(maxlen=_MAX_WAITING_SPEEDS)
        self._last_off_ns = 0
        """When the last of the pulses that were sent ends."""
        self._accounted_to = -0.5
        """The position up to which the belt has been either seen or dealt with as a blind stretch."""

    @property
    def hold_lines(self) -> int:
        """How many lines of a long object, or of a blind stretch, are gathered before they are acted on."""
        return self._schedule.hold_lines(self._delay_lines)

    @property
    def belt_stands(self) -> bool:
        """Whether the speed has been set to 0, so that a free-running camera sees the same place again and again."""
        return self._belt.is_stated_to_stand

    def check(self, setup: Setup, objects: ObjectSettings) -> None:
        """Raise InputError if the model cannot find the targets, looks too far ahead, or is in the wrong units."""
        if not setup.model:
            return
        if self._settings.outputs:
            mismatch = unit_mismatch(setup.model, setup.references, setup.source)
            if mismatch:
                raise InputError(f"Valves are not driven by labels that cannot be right. {mismatch}")
        check_targets(self._settings, objects, setup.model)
        self._check_reach(setup.model.delay_lines, self.vitals.speed_m_s)

    def begin(self, setup: Setup) -> None:
        """Take over the look-ahead of the model that is in use from here on."""
        self._delay_lines = setup.model.delay_lines if setup.model else 0
        self.vitals.alive_ns = self._clock()

    def pause(self, reason: str = "") -> float:
        """Stop the jets at once. Return the seconds until the last valve has closed.

        `reason` completes the sentence "Ejection is paused ...".
        """
        if not self._pause_text:
            self._pause_text = f"Ejection is paused{reason and ' '}{reason}, so everything passes."
        return self.halt()

    def halt(self) -> float:
        """Like `pause`, but without an alarm, for a run that is about to end."""
        with self._firing:
            self.vitals.paused = True
            now_ns = self._now_ns()
            self._paused_ns = now_ns if self._paused_ns is None else self._paused_ns
            cancels = [getattr(ejector, "cancel", None) for ejector in self._ejectors]
            for cancel in filter(None, cancels):
                cancel()
        blowing_ns = max(self._last_off_ns - now_ns, 0) if self._is_live else 0
        return (min(blowing_ns, _CANCEL_NS) if all(cancels) else blowing_ns) / 1e9

    def resume(self) -> None:
        """Eject the objects that come from here on."""
        self.vitals.paused = False
        self._pause_text = ""

    def set_speed(self, speed_m_s: float) -> None:
        """Change the belt's speed from this moment on. Raises InputError with an encoder, or if it is too high."""
        if self._settings.speed_m_s is None:
            raise InputError("This belt's speed comes from its encoder, and cannot be set.")
        self._check_reach(self._delay_lines, speed_m_s)
        self.vitals.speed_m_s = speed_m_s
        self._new_paces.append((self._clock() if self._is_live else None, speed_m_s / self._settings.speed_m_s))

    def observe(self, stamps: Iterable[Stamp]) -> None:
        """Tell the belt when lines were acquired, and the drivers that the engine is alive."""
        if self._is_live:
            self._belt.observe([(stamp.number, stamp.clock_ns) for stamp in stamps])
        else:
            self._belt.observe([(stamp.number, round(stamp.number * self.replay_period_ns)) for stamp in stamps])
        self.vitals.alive_ns = self._clock()
        if self._paused_ns is not None or self._new_paces:
            self._follow_commands()

    def aim(self, found: BeltObject) -> bool:
        """Queue an object's spans if it is to be ejected, and return whether it is.

        A partial report is aimed at too, but an object is counted only when it ends.
        """
        if found.id:
            self.vitals.objects += 1
        if found.decision not in self._classes or self.vitals.paused:
            return False

        ticket = self._schedule.air.ticket_for(found)
        for lane, first_line, last_line in found.spans:
            self._schedule.add(lane, first_line, last_line, ticket)
        if found.id:
            if not found.spans and self.lane_of_sample[found.first_sample : found.last_sample + 1].max() < 0:
                self._beside += 1
            self._schedule.air.close(ticket)
        return True

    def seen(self, first_line: int, last_line: int) -> None:
        """Note that these lines, both included, were classified, which ends any blind stretch before them."""
        if self.vitals.blind:
            self._account_blind_stretch(first_line - 0.5)
            self.vitals.blind = False
        self._accounted_to = last_line + 0.5

    def unseen(self, last_line: float) -> None:
        """Note that the sorter is blind up to and including `last_line`.

        Blind lines are gathered into stretches, so that all the valves are not commanded anew for each line.
        """
        self.vitals.blind = True
        if last_line + 0.5 - self._accounted_to >= self.hold_lines:
            self._account_blind_stretch(last_line + 0.5)

    def stood(self, last_line: int) -> None:
        """Note that the belt did not move during the lines up to and including this one."""
        self._accounted_to = last_line + 0.5

    def overdue_line(self, bridge_lines: int, source_is_away: bool) -> float | None:
        """While no line comes, return the one that should be passing now, or None if the silence can be waited out.

        With an encoder, silence only means that the belt stands still, unless the source is known to be away.
        """
        belt = self._belt
        now_ns = self._clock()
        self.vitals.alive_ns = now_ns
        self._follow_commands()
        if not self._is_live or belt.line < 0:
            return None
        if belt.has_encoder and not source_is_away:
            return None
        line = belt.line_at(now_ns)
        return line if line - belt.line > max(self.hold_lines, bridge_lines + 2) else None

    def send(self, frontier_line: float, everything: bool = False) -> None:
        """Hand the pulses that are ready, or with `everything` all of them, to the ejectors and the bus.

        No span of an open object may still begin before `frontier_line`.
        """
        if self._belt.line < 0:  # no line has told the time yet
            return
        now_ns = self._now_ns()
        pulses = self._schedule.release(min(frontier_line, self._accounted_to), now_ns, everything)
        if pulses:
            self._fire(pulses)
        if self._paused_ns is None:
            self._count_air(math.inf if everything else now_ns)

    def send_while_waiting(self, frontier_line: float) -> None:
        """Like `send`, while no line comes. An encoder whose lines are overdue has stopped, so nothing is due then."""
        if self._belt.is_overdue(self._clock()):
            self._count_air(self._now_ns())
        else:
            self.send(frontier_line)

    def end(self) -> None:
        """Shut the valves at once. An unpaced replay has none, and its schedule is completed instead."""
        self._follow_commands()
        self._count_air(self._now_ns())
        for ejector in self._ejectors:
            ejector.shut()
        if not self._is_live:
            self._account_blind_stretch(self._belt.line + 0.5)
            self.send(0, everything=True)
        self._publish((), shut=True)

    def alarms(self) -> list[str]:
        """Return what an operator should know: the drivers' faults, a pause, and targets that get no air."""
        alarms: list[str] = [*self._troubles()]
        if self._pause_text:
            alarms.append(Alarm(AlarmKind.EJECTION_PAUSED, f"{self._pause_text} `edgehsi control ... resume` goes on."))
        if self._was_late(self.vitals.late):
            text = "Some pulses were late, and were not fired. Lighten the load, or move the nozzles away."
            alarms.append(Alarm(AlarmKind.PULSES_LATE, text))
        if duty := self._schedule.duty.alarm(self._now_ns()):
            alarms.append(duty)
        if self._was_beside(self._beside):
            text = "Some targets lay beside the nozzle bar, and got no air. Check eject.samples and the belt's guides."
            alarms.append(Alarm(AlarmKind.TARGETS_MISSED, text))
        return alarms

    def facts(self) -> Report:
        """Return the `eject` entry of the status and the final report."""
        if mm_per_line := self._settings.encoder_mm_per_line:
            has_stopped = self._now_ns() - self._belt.clock_ns > _STANDING_NS + 2 * self._belt.period_ns
            self.vitals.speed_m_s = 0.0 if has_stopped else round(mm_per_line / self._belt.period_ns * 1e6, 4)
        counts = {name: getattr(self.vitals, name) for name in _FACTS}
        counts["paused"] = bool(self._pause_text)
        return {**counts, "outputs": [dict(ejector.facts()) for ejector in self._ejectors]}

    def _now_ns(self) -> int:
        return self._clock() if self._is_live else self._belt.clock_ns

    def _check_reach(self, delay_lines: int, speed_m_s: float) -> None:
        """Judge by the stated line rate, on a schedule of its own, which makes this safe on any thread."""
        belt = Belt(self._settings, self._source)
        if self._settings.speed_m_s and speed_m_s:
            belt.set_pace(0, speed_m_s / self._settings.speed_m_s)
        Schedule(self._settings, belt, Vitals()).check_reach(delay_lines)

    def _follow_commands(self) -> None:
        """Do the part of a pause or of a change of speed that only the engine's thread may do."""
        if (paused_ns := self._paused_ns) is not None:
            self._count_air(paused_ns)
            self._schedule.forget()
            self._paused_ns = None
            self._publish((), shut=True)
        while self._new_paces:
            since_ns, pace = self._new_paces.popleft()
            self._belt.set_pace(since_ns or self._belt.clock_ns, pace)

    def _fire(self, pulses: Sequence[Pulse]) -> None:
        with self._firing:
            if self.vitals.paused or self._paused_ns is not None:
                return
            self._last_off_ns = max(self._last_off_ns, *(pulse.off_ns for pulse in pulses))
            for ejector in self._ejectors:
                ejector.fire(pulses)
        self._publish(pulses, shut=False)

    def _count_air(self, now_ns: float) -> None:
        """Count the objects whose air has begun. Without ejectors, the bus is taken to have a listener."""
        air = self._schedule.air
        if air.is_any_due(now_ns):
            air.advance(now_ns, not self._ejectors or any(map(_is_connected, self._ejectors)))

    def _troubles(self) -> list[Alarm]:
        return [as_alarm(text, AlarmKind.OUTPUT_FAULT) for ejector in self._ejectors if (text := ejector.trouble())]

    def _account_blind_stretch(self, to_line: float) -> None:
        """Count the belt up to `to_line` as blind and, with `blind = "reject"`, blow it in every lane."""
        if to_line <= self._accounted_to:
            return
        self.vitals.blind_lines += round(to_line + 0.5) - round(self._accounted_to + 0.5)
        if self._settings.blind == "reject" and self._belt.line >= 0 and not self.vitals.paused:
            self._schedule.add_blind_stretch(self._accounted_to, to_line)
        self._accounted_to = to_line

    def _publish(self, pulses: Sequence[Pulse], shut: bool) -> None:
        """Send the `eject` topic, in which the pulses' times count from the moment of sending."""
        if not self._bus:
            return
        now_ns = self._now_ns()
        t_ns = unix_ns(now_ns) if self._is_live else now_ns
        entries = [{"lane": lane, "in_ns": on_ns - now_ns, "for_ns": off_ns - on_ns} for lane, on_ns, off_ns in pulses]
        self._bus.publish("eject", {"t_ns": t_ns, "pulses": entries, "shut": shut})


def _is_connected(ejector: Ejector) -> bool:
    """Ask one of our own drivers whether anyone is there to take its pulses. Of others, that is assumed."""
    return bool(getattr(ejector, "is_connected", True))

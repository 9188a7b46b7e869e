"""Acting on objects: the schedule, what happens while blind, and the outputs."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict

from edgehsi.core.alarms import CounterAlarm
from edgehsi.core.classes import ClassInfo
from edgehsi.core.errors import InputError
from edgehsi.core.line import Stamp, clock_ns
from edgehsi.core.source import SourceInfo
from edgehsi.engine.unit_checks import unit_mismatch
from edgehsi.sinks.base import Report, Setup
from edgehsi.sinks.bus import Bus
from edgehsi.sinks.ejector import Ejector, Pulse, Vitals
from edgehsi.sorting.belt import Belt, EjectSettings
from edgehsi.sorting.objects import BeltObject, ObjectSettings
from edgehsi.sorting.rules import check_names, parse_rule
from edgehsi.sorting.schedule import Schedule


def check_targets(settings: EjectSettings, objects: ObjectSettings, classes: Sequence[ClassInfo]) -> None:
    """Raise InputError if `eject.classes` names a decision that no object could get with these classes and rules."""
    decisions = [each.name for each in objects.foreground_of(classes)]
    decisions += [parse_rule(text).decision for text in objects.rules]
    check_names("eject.classes", settings.classes, decisions, "foreground class or rule's decision")


class Ejection:
    """Schedules the pulses for the objects that are to be ejected, and sends them to the ejectors and the bus.

    For each batch of lines the sorter calls `observe`, then `seen` or `unseen`, then `aim` for each object, and last
    `send`. All but `check` runs on the engine's thread. Positions are in lines, where line n reaches from n - 0.5 to
    n + 0.5.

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
        self.vitals = Vitals()
        self.lane_of_sample = settings.lane_of_sample(source.samples)
        self._settings = settings
        self._ejectors = ejectors
        self._bus = bus
        self._clock = clock
        self._is_live = source.live
        self._classes = frozenset(settings.classes)
        self._belt = Belt(settings, source)
        self._schedule = Schedule(settings, self._belt, self.vitals)
        self._nominal_schedule = Schedule(settings, Belt(settings, source), Vitals())
        """Never fed a line, so that `check` judges by the stated line rate, and is safe on any thread."""
        self._replay_period_ns = self._belt.period_ns
        self._delay_lines = 0
        self._was_late = CounterAlarm(clock)
        self._last_off_ns = 0
        """When the last of the pulses that were sent ends."""
        self._accounted_to = -0.5
        """The position up to which the belt has been either seen or dealt with as a blind stretch."""

    @property
    def hold_lines(self) -> int:
        """How many lines of a long object, or of a blind stretch, are gathered before they are acted on."""
        return self._schedule.hold_lines(self._delay_lines)

    def check(self, setup: Setup, objects: ObjectSettings) -> None:
        """Raise InputError if the model lacks a target, looks too far ahead, or would drive valves in wrong units."""
        if not setup.model:
            return
        check_targets(self._settings, objects, setup.classes)
        self._nominal_schedule.check_reach(setup.model.delay_lines)
        if self._settings.outputs:
            mismatch = unit_mismatch(setup.model, setup.references, setup.source)
            if mismatch:
                raise InputError(f"Valves are not driven by labels that cannot be right. {mismatch}")

    def begin(self, setup: Setup) -> None:
        """Take over the look-ahead of the model that is in use from here on."""
        self._delay_lines = setup.model.delay_lines if setup.model else 0
        self.vitals.alive_ns = self._clock()

    def pause(self, paused: bool) -> float:
        """Stop or resume ejection. Return the seconds for which pulses that the valves already have may go on."""
        self.vitals.paused = paused
        if paused:
            self._schedule.forget()
        return max(self._last_off_ns - self._clock(), 0) / 1e9 if self._is_live else 0.0

    def observe(self, stamps: Iterable[Stamp]) -> None:
        """Tell the belt when lines were acquired, and the drivers that the engine is alive."""
        if self._is_live:
            self._belt.observe([(stamp.number, stamp.clock_ns) for stamp in stamps])
        else:
            self._belt.observe([(stamp.number, round(stamp.number * self._replay_period_ns)) for stamp in stamps])
        self.vitals.alive_ns = self._clock()

    def aim(self, found: BeltObject) -> bool:
        """Queue an object's spans if it is to be ejected, and return whether it is.

        A partial report is aimed at too, but an object is counted only when it ends.
        """
        is_target = found.decision in self._classes and not self.vitals.paused
        if is_target:
            for span in found.spans:
                self._schedule.add(*span)
        if found.id:
            self.vitals.objects += 1
            if is_target:
                self.vitals.ejected += 1
        return is_target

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

    def overdue_line(self, bridge_lines: int, source_is_away: bool) -> float | None:
        """While no line comes, return the one that should be passing now, or None if the silence can be waited out.

        With an encoder, silence only means that the belt stands still, unless the source is known to be away.
        """
        belt = self._belt
        now_ns = self._clock()
        self.vitals.alive_ns = now_ns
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
        now_ns = self._clock() if self._is_live else self._belt.clock_ns
        pulses = self._schedule.release(min(frontier_line, self._accounted_to), now_ns, everything)
        if pulses:
            self._last_off_ns = max(self._last_off_ns, *(pulse.off_ns for pulse in pulses))
            for ejector in self._ejectors:
                ejector.fire(pulses)
            self._publish(pulses, shut=False)

    def end(self) -> None:
        """Shut the valves at once. An unpaced replay has none, and its schedule is completed instead."""
        for ejector in self._ejectors:
            ejector.shut()
        if not self._is_live:
            self._account_blind_stretch(self._belt.line + 0.5)
            self.send(0, everything=True)
        self._publish((), shut=True)

    def alarms(self) -> list[str]:
        """Return what an operator should know: the drivers' faults, a pause, and pulses that were late recently."""
        alarms = [trouble for ejector in self._ejectors if (trouble := ejector.trouble())]
        if self.vitals.paused:
            alarms.append("Ejection is paused, so everything passes. `edgehsi control ... resume` goes on.")
        if self._was_late(self.vitals.late):
            alarms.append("Some pulses were late, and were not fired. Lighten the load, or move the nozzles away.")
        return alarms

    def facts(self) -> Report:
        """Return the `eject` entry of the status and the final report."""
        counts = {name: count for name, count in asdict(self.vitals).items() if name not in ("alive_ns", "objects")}
        return {**counts, "outputs": [dict(ejector.facts()) for ejector in self._ejectors]}

    def _account_blind_stretch(self, to_line: float) -> None:
        """Count the belt up to `to_line` as blind and, with `blind = "reject"`, blow it in every lane."""
        if to_line <= self._accounted_to:
            return
        self.vitals.blind_lines += round(to_line + 0.5) - round(self._accounted_to + 0.5)
        if self._settings.blind == "reject" and self._belt.line >= 0 and not self.vitals.paused:
            for lane in range(self._settings.lanes):
                self._schedule.add(lane, self._accounted_to, to_line, any_part=True)
        self._accounted_to = to_line

    def _publish(self, pulses: Sequence[Pulse], shut: bool) -> None:
        """Send the `eject` topic, in which the pulses' times count from the moment of sending."""
        if not self._bus:
            return
        now_ns = self._clock() if self._is_live else self._belt.clock_ns
        t_ns = time.time_ns() if self._is_live else now_ns
        entries = [{"lane": lane, "in_ns": on_ns - now_ns, "for_ns": off_ns - on_ns} for lane, on_ns, off_ns in pulses]
        self._bus.publish("eject", {"t_ns": t_ns, "pulses": entries, "shut": shut})

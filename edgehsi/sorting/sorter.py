"""The sink that turns labels into objects, and hands them to the table, the bus and the valves."""

from collections import Counter
from collections.abc import Iterable, Sequence

from edgehsi.core.classes import ClassInfo
from edgehsi.core.line import Gap, Line, Stamp
from edgehsi.sinks.base import Report, Setup
from edgehsi.sinks.batch import Batch, BatchSink
from edgehsi.sinks.bus import Bus
from edgehsi.sorting.ejection import Ejection
from edgehsi.sorting.object_table import ObjectTable
from edgehsi.sorting.objects import BeltObject, ObjectSettings
from edgehsi.sorting.tracker import HOLD_FOR_EVER, Tracker


class Sorter(BatchSink):
    """Tracks objects in the classified lines, and passes each to whichever of `bus`, `table` and `ejection` it has.

    With `on_demand` it works only while a subscriber asks for the `object` topic by name. The samples of a
    `white_strip` are never part of an object.
    """

    def __init__(
        self,
        settings: ObjectSettings,
        setup: Setup,
        bus: Bus | None = None,
        table: ObjectTable | None = None,
        ejection: Ejection | None = None,
        on_demand: bool = False,
        white_strip: slice | None = None,
    ) -> None:
        self._white_strip = white_strip
        self._settings = settings
        self._bus = bus
        self._table = table
        self.ejection = ejection
        self._on_demand = on_demand
        self._source = setup.source
        self._classes = setup.classes
        self._tracker = self._new_tracker(self._classes, ended=0)
        self._decisions: Counter[str] = Counter()
        self._last_stamp = Stamp(-1, 0, 0)
        """The stamp of the last line that had a result."""
        self._source_is_away = False
        self.cannot_see = False
        """Set, from any thread, while lines come but their labels mean nothing, as when the lamp is off."""

    def check(self, setup: Setup) -> None:
        if setup.model:
            foreground = self._settings.foreground_of(setup.classes)
            if self._table:
                self._table.check([each.name for each in foreground])
        if self.ejection:
            self.ejection.check(setup, self._settings)

    def begin(self, setup: Setup) -> None:
        """Follow a change of model or references. A change of classes cuts the open objects."""
        if _with_roles(setup.classes) != _with_roles(self._classes):
            self._tell(self._tracker.cut())
            self._tracker = self._new_tracker(setup.classes, self._tracker.ended)
            self._classes = setup.classes
        if self.ejection:
            self.ejection.begin(setup)

    def labelled_batch(self, batch: Batch) -> None:
        if self._on_demand and self._bus and not self._bus.is_wanted("object"):
            return
        results = batch.results
        first_line = results[0].stamp.number
        last_line = results[-1].stamp.number
        ejection = self.ejection
        if ejection is None:
            self._track(batch, HOLD_FOR_EVER)
        else:
            ejection.observe([labelled.stamp for labelled in results])
            if ejection.belt_stands:
                self._tell(self._tracker.cut())
                ejection.stood(last_line)
            elif self._classes and not self.cannot_see:
                ejection.seen(first_line, last_line)
                self._track(batch, ejection.hold_lines)
            else:  # there is no light, or no model, as while references are taken
                self._tell(self._tracker.cut())
                ejection.unseen(last_line)
            ejection.send(self._tracker.frontier)
        self._last_stamp = results[-1].stamp

    def raw_batch(self, lines: Sequence[Line]) -> None:
        """Keep the belt's timing up to date, since a spatial recipe's results lag behind the raw lines."""
        if self.ejection and lines[-1].stamp is not self._last_stamp:
            self.ejection.observe([line.stamp for line in lines])

    def break_off(self) -> None:
        """End the open objects, because the next line does not follow on from the last, as between two recordings."""
        self._tell(self._tracker.cut())

    def gap(self, first_line: int, gap: Gap) -> None:
        """Cut the open objects and go blind, once more lines are lost in a row than can be bridged."""
        lost_in_a_row = first_line + gap.count - 1 - self._last_stamp.number
        if lost_in_a_row > self._settings.bridge_lines:
            self._tell(self._tracker.cut())
            if self.ejection:
                self.ejection.unseen(first_line + gap.count - 1)
                self.ejection.send(self._tracker.frontier)

    def idle(self) -> None:
        """Go blind if the source has been silent for too long, and send the pulses that have become due."""
        ejection = self.ejection
        if not ejection:
            return
        line = ejection.overdue_line(self._settings.bridge_lines, self._source_is_away)
        if line is not None:
            self._tell(self._tracker.release())  # the belt moves on, so what has been seen cannot wait
            ejection.unseen(line)
            ejection.send(self._tracker.frontier)
        else:
            ejection.send_while_waiting(self._tracker.frontier)

    def status(self, status: Report) -> None:
        self._source_is_away = status["state"] == "reconnecting"
        if self.ejection:
            self.ejection.vitals.alarm_codes = tuple(status["alarm_codes"])

    def alarms(self) -> list[str]:
        alarms: list[str] = []
        if self._table:
            alarms += self._table.alarms()
        if self.ejection:
            alarms += self.ejection.alarms()
        return alarms

    def facts(self) -> Report:
        if self._on_demand and not self._decisions:
            return {}
        objects = {"count": self._decisions.total(), "decisions": dict(self._decisions)}
        if self._table:
            objects["left_out"] = self._table.left_out
        facts: dict[str, Report] = {"objects": objects}
        if self.ejection:
            facts["eject"] = self.ejection.facts()
        return facts

    def end(self, report: Report, keep: bool) -> None:
        try:
            self._tell(self._tracker.cut())
        finally:
            if self.ejection:
                self.ejection.end()
        if self._table and keep:
            self._table.commit()

    def _new_tracker(self, classes: tuple[ClassInfo, ...], ended: int) -> Tracker:
        lanes = self.ejection.lane_of_sample if self.ejection else None
        return Tracker(self._settings, classes, self._source.samples, lanes, ended, self._white_strip)

    def _track(self, batch: Batch, hold_lines: int) -> None:
        for row, found in self._tracker.push(batch, hold_lines):
            self._last_stamp = batch.results[row].stamp
            self._tell(found, before_line=self._last_stamp.number if row else None)

    def _tell(self, found: Iterable[BeltObject], before_line: int | None = None) -> None:
        """Aim the valves at each object, and count, publish and tabulate those that have ended.

        `before_line` is their place among the bus's `line` messages, if they are not to be published at once.
        """
        for each in found:
            is_target = self.ejection is not None and self.ejection.aim(each)
            if not each.id:  # a partial report
                continue
            self._decisions[each.decision] += 1
            fields = {
                "id": each.id,
                "decision": each.decision,
                "area": each.area,
                "first_line": each.first_line,
                "last_line": each.last_line,
                "first_sample": each.first_sample,
                "last_sample": each.last_sample,
                "centroid_line": round(each.centroid_line, 3),
                "centroid_sample": round(each.centroid_sample, 3),
                "cut": each.cut,
                "eject": is_target,
                "t_ns": self._last_stamp.t_ns if self._source.live else None,
                "shares": {name: round(count / each.area, 6) for name, count in each.pixels.items()},
            }
            if self._bus:
                self._bus.publish("object", fields, before_line)
            if self._table:
                self._table.add(fields)


def _with_roles(classes: Sequence[ClassInfo]) -> list[tuple[ClassInfo, bool]]:
    return [(each, each.is_background) for each in classes]

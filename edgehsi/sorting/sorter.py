"""The sink that turns labels into objects, and hands them to the table, the bus and the valves."""

from collections import Counter
from collections.abc import Iterable

from edgehsi.core.classes import ClassInfo
from edgehsi.core.line import Gap, Labelled, Line
from edgehsi.sinks.base import Report, Setup, Sink
from edgehsi.sinks.bus import Bus
from edgehsi.sorting.ejection import Ejection
from edgehsi.sorting.object_table import ObjectTable
from edgehsi.sorting.objects import BeltObject, ObjectSettings
from edgehsi.sorting.tracker import Tracker


class Sorter(Sink):
    """Tracks objects in the classified lines, and passes each to whichever of `bus`, `table` and `ejection` it has.

    With `on_demand` it works only while a subscriber asks for the `object` topic by name.
    """

    def __init__(
        self,
        settings: ObjectSettings,
        setup: Setup,
        bus: Bus | None = None,
        table: ObjectTable | None = None,
        ejection: Ejection | None = None,
        on_demand: bool = False,
    ) -> None:
        self._settings = settings
        self._bus = bus
        self._table = table
        self.ejection = ejection
        self._on_demand = on_demand
        self._source = setup.source
        self._classes = setup.classes
        self._tracker = self._new_tracker(self._classes, ended=0)
        self._decisions: Counter[str] = Counter()
        self._next_line = 0
        """The number of the line after the last one that had a result."""
        self._t_ns: int | None = None
        """When that last line was acquired, in Unix time. None in an unpaced replay."""
        self._source_is_away = False

    def check(self, setup: Setup) -> None:
        if setup.model:
            foreground = self._settings.foreground_of(setup.classes)
            if self._table:
                self._table.check([each.name for each in foreground])
        if self.ejection:
            self.ejection.check(setup, self._settings)

    def begin(self, setup: Setup) -> None:
        """Follow a change of model or references. A change of classes cuts the open objects."""
        if setup.classes != self._classes:
            self._tell(self._tracker.cut())
            self._tracker = self._new_tracker(setup.classes, self._tracker.ended)
            self._classes = setup.classes
        if self.ejection:
            self.ejection.begin(setup)

    def labelled(self, labelled: Labelled) -> None:
        if self._on_demand and self._bus and not self._bus.is_wanted("object"):
            return
        stamp = labelled.stamp
        ejection = self.ejection
        self._next_line = stamp.number + 1
        self._t_ns = stamp.t_ns if self._source.live else None
        if ejection is None:
            self._tell(self._tracker.push(stamp.number, labelled.result))
            return

        ejection.observe(stamp)
        if self._classes:
            ejection.seen(stamp.number)
            self._tell(self._tracker.push(stamp.number, labelled.result, ejection.hold_lines))
        else:  # there is no model, as while references are taken
            ejection.unseen(stamp.number)
        ejection.send(self._tracker.frontier)

    def raw(self, line: Line) -> None:
        """Keep the belt's timing up to date, since a spatial recipe's results lag behind the raw lines."""
        if self.ejection:
            self.ejection.observe(line.stamp)

    def gap(self, first_line: int, gap: Gap) -> None:
        """Cut the open objects and go blind, once more lines are lost in a row than can be bridged."""
        lost_in_a_row = first_line + gap.count - self._next_line
        if lost_in_a_row > self._settings.bridge_lines:
            self._tell(self._tracker.cut())
            if self.ejection:
                self.ejection.unseen(first_line + gap.count - 1)
                self.ejection.send(self._tracker.frontier)

    def idle(self) -> None:
        """Go blind if the source has been silent for too long."""
        ejection = self.ejection
        if not ejection:
            return
        line = ejection.overdue_line(self._settings.bridge_lines, self._source_is_away)
        if line is not None:
            self._tell(self._tracker.release())  # the belt moves on, so what has been seen cannot wait
            ejection.unseen(line)
            ejection.send(self._tracker.frontier)

    def status(self, status: Report) -> None:
        self._source_is_away = status["state"] == "reconnecting"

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
        return Tracker(self._settings, classes, self._source.samples, lanes, ended)

    def _tell(self, found: Iterable[BeltObject]) -> None:
        """Aim the valves at each object, and count, publish and tabulate those that have ended."""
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
                "t_ns": self._t_ns,
                "shares": {name: round(count / each.area, 6) for name, count in each.pixels.items()},
            }
            if self._bus:
                self._bus.publish("object", fields)
            if self._table:
                self._table.add(fields)

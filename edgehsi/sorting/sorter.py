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
    """With `on_demand` it works only while a subscriber asks for the `object` topic by name."""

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
        self._t_ns: int | None = None
        self._source_is_away = False

    def check(self, setup: Setup) -> None:
        if setup.model:
            foreground = self._settings.foreground_of(setup.classes)
            if self._table:
                self._table.check([each.name for each in foreground])
        if self.ejection:
            self.ejection.check(setup, self._settings)

    def begin(self, setup: Setup) -> None:
        if setup.classes != self._classes:
            self._tell(self._tracker.cut())
            self._classes, self._tracker = setup.classes, self._new_tracker(setup.classes, self._tracker.ended)
        if self.ejection:
            self.ejection.begin(setup)

    def labelled(self, labelled: Labelled) -> None:
        if self._on_demand and self._bus and not self._bus.is_wanted("object"):
            return
        stamp = labelled.stamp
        ejection = self.ejection
        self._next_line, self._t_ns = stamp.number + 1, stamp.t_ns if self._source.live else None
        if ejection is None:
            self._tell(self._tracker.push(stamp.number, labelled.result))
            return
        ejection.observe(stamp)
        if self._classes:
            ejection.seen(stamp.number)
            self._tell(self._tracker.push(stamp.number, labelled.result, ejection.hold_lines))
        else:
            ejection.unseen(stamp.number)
        ejection.send(self._tracker.frontier)

    def raw(self, line: Line) -> None:
        if self.ejection:
            self.ejection.observe(line.stamp)

    def gap(self, first_line: int, gap: Gap) -> None:
        if first_line + gap.count - self._next_line > self._settings.bridge_lines:
            self._tell(self._tracker.cut())
            if self.ejection:
                self.ejection.unseen(first_line + gap.count - 1)
                self.ejection.send(self._tracker.frontier)

    def idle(self) -> None:
        ejection = self.ejection
        if ejection and (line := ejection.overdue_line(self._settings.bridge_lines, self._source_is_away)) is not None:
            self._tell(self._tracker.release())  # the belt moves on, so what has been seen cannot wait
            ejection.unseen(line)
            ejection.send(self._tracker.frontier)

    def status(self, status: Report) -> None:
        self._source_is_away = status["state"] == "reconnecting"

    def alarms(self) -> list[str]:
        return [alarm for part in (self._table, self.ejection) if part for alarm in part.alarms()]

    def facts(self) -> Report:
        if self._on_demand and not self._decisions:
            return {}
        objects = {"count": self._decisions.total(), "decisions": dict(self._decisions)}
        if self._table:
            objects["left_out"] = self._table.left_out
        return {"objects": objects, **({"eject": self.ejection.facts()} if self.ejection else {})}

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
        for each in found:
            is_target = self.ejection is not None and self.ejection.aim(each)
            if not each.id:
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

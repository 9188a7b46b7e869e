"""What the air did to the flakes, against their truth."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from edgehsi.core.arrays import Floats, Mask
from edgehsi.sinks.ejector import Pulse
from edgehsi_sim.conveyor import Conveyor, Flake

_BLOWN_SHARE = 0.5
_TOLERANCE_NS = 1_000_001


@dataclass(frozen=True)
class Machine:
    """The true geometry. Line n passes the camera at n periods, and the nozzles span the belt."""

    samples: int
    lanes: int = 64
    speed_m_s: float = 3.0
    rate_hz: float = 1000.0
    distance_mm: float = 300.0
    valve_delay_ms: float = 3.0

    def arrival_ns(self, lines: Any) -> Any:
        return lines * 1e9 / self.rate_hz + self.distance_mm / self.speed_m_s * 1e6

    def eject_settings(self, classes: Iterable[str]) -> dict[str, Any]:
        """As a station file would describe it."""
        known = {name: getattr(self, name) for name in ("lanes", "speed_m_s", "distance_mm", "valve_delay_ms")}
        return {"classes": list(classes), **known}


@dataclass(frozen=True)
class Fate:
    flake: Flake
    is_target: bool
    is_ejected: bool
    """At least half of it passed through a jet."""
    onset_ns: float | None
    """When the first jet that met it began, less when its front arrived."""


class Air:
    """When each nozzle blew: its valve's pulses, a valve delay later."""

    def __init__(self, machine: Machine, pulses: Iterable[Pulse]) -> None:
        self.machine = machine
        edges: list[list[float]] = [[] for _ in range(machine.lanes)]
        for lane, on_ns, off_ns in sorted(pulses):
            if edges[lane] and on_ns <= edges[lane][-1]:
                edges[lane][-1] = max(edges[lane][-1], off_ns)
            else:
                edges[lane] += [on_ns, off_ns]
        self._edges = [np.array(each) + machine.valve_delay_ms * 1e6 for each in edges]
        self._lanes = ((np.arange(machine.samples) + 0.5) / machine.samples * machine.lanes).astype(int)

    def blown(self, lines: int) -> Mask:
        """(lines, samples): which pixels met a jet."""
        arrivals = self.machine.arrival_ns(np.arange(lines))
        return np.asarray((np.array([np.searchsorted(each, arrivals) for each in self._edges]) % 2 == 1)[self._lanes].T)

    def fate(self, flake: Flake, targets: Collection[int]) -> Fate:
        rows, columns = np.nonzero(flake.cover >= 0.5)
        lines = rows + flake.lines.start
        lanes = self._lanes[columns + flake.samples.start]
        starts: list[Floats] = []
        for lane in np.unique(lanes):
            passed = np.searchsorted(self._edges[lane], self.machine.arrival_ns(lines[lanes == lane]))
            starts.append(self._edges[lane][passed[passed % 2 == 1] - 1])
        met = np.concatenate(starts)
        onset_ns = float(met.min() - self.machine.arrival_ns(lines.min() - 0.5)) if met.size else None
        return Fate(flake, flake.label in targets, met.size >= _BLOWN_SHARE * flake.area, onset_ns)


def fates_of(belt: Conveyor, air: Air, targets: Sequence[str], lines: int, end_ns: float) -> list[Fate]:
    """Of the flakes within the first `lines` lines that had passed the nozzles by `end_ns`."""
    labels = {each.label for each in belt.classes if each.name in targets}
    passed = (
        flake
        for flake in belt.flakes(0, lines)
        if flake.lines.stop <= lines and air.machine.arrival_ns(flake.lines.stop) <= end_ns
    )
    return [air.fate(flake, labels) for flake in passed]


def score(fates: Sequence[Fate]) -> dict[str, Any]:
    """Shares count flakes, and are None where there is nothing to count."""

    def share(part: int, whole: int) -> float | None:
        return round(part / whole, 5) if whole else None

    targets = sum(each.is_target for each in fates)
    ejected = sum(each.is_ejected for each in fates)
    onsets_ns = [each.onset_ns or 0 for each in fates if each.is_target and each.is_ejected]
    return {
        "flakes": len(fates),
        "targets": targets,
        "ejected": ejected,
        "purity": share(len(onsets_ns), ejected),
        "recovery": share(len(onsets_ns), targets),
        "hit_within_1_ms": share(sum(onset <= _TOLERANCE_NS for onset in onsets_ns), targets),
        "opened_within_1_ms": share(sum(abs(onset) <= _TOLERANCE_NS for onset in onsets_ns), targets),
    }

"""Scoring a simulated sort: which flakes the air jets met, and whether those were the targets.

Times are in nanoseconds from when line 0 passed the camera.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from edgehsi.core.arrays import Floats, Mask
from edgehsi.sinks.ejector import Pulse
from edgehsi_sim.conveyor import MIN_COVER, Conveyor, Flake
from edgehsi_sim.drive import Drive

_MIN_BLOWN_SHARE = 0.5
_TOLERANCE_NS = 1_000_001  # 1 ms, and 1 ns for rounding


@dataclass(frozen=True)
class Machine:
    """The true geometry and timing of a sorter, which a station's settings may describe rightly or wrongly.

    Line n passes the camera after n line periods. `distance_mm` further on, a row of nozzles spans the belt, one for
    each of the `lanes`. With a `drive`, an encoder triggers the lines, and the speed and the rate are the full ones.
    """

    samples: int
    lanes: int = 64
    speed_m_s: float = 3.0
    rate_hz: float = 1000.0
    distance_mm: float = 300.0
    valve_delay_ms: float = 3.0
    drive: Drive | None = None

    def acquisition_ns(self, lines: Any) -> Any:
        """Return when a line passes the camera. `lines` is a line number, whole or not, or an array of them."""
        return self.drive.seconds_at(lines / self.rate_hz) * 1e9 if self.drive else lines * 1e9 / self.rate_hz

    def arrival_ns(self, lines: Any) -> Any:
        """Return when a line, or each of an array of them, reaches the nozzles."""
        if self.drive:
            return self.acquisition_ns(lines + self.distance_mm / self.mm_per_line)
        return self.acquisition_ns(lines) + self.distance_mm / self.speed_m_s * 1e6

    @property
    def mm_per_line(self) -> float:
        """How far the belt moves from one line to the next."""
        return self.speed_m_s * 1000 / self.rate_hz

    def eject_settings(self, classes: Iterable[str]) -> dict[str, Any]:
        """Return the `eject` table of a station that describes this machine rightly, and ejects these classes."""
        speed = {"encoder_mm_per_line": self.mm_per_line} if self.drive else {"speed_m_s": self.speed_m_s}
        return {
            "classes": list(classes),
            "lanes": self.lanes,
            **speed,
            "distance_mm": self.distance_mm,
            "valve_delay_ms": self.valve_delay_ms,
        }


@dataclass(frozen=True)
class Fate:
    """What happened to one flake at the nozzles."""

    flake: Flake
    is_target: bool
    """Whether it should have been ejected."""
    is_ejected: bool
    """Whether at least half of it passed through a jet."""
    onset_ns: float | None
    """How long after its front arrived the first jet that met it began. Negative if early; None if no jet met it."""


class JetRecord:
    """A record of when each nozzle blew: during its valve's pulses, a valve delay later.

    Each lane has an ascending array of edges, [on, off, on, off, ...]. So a nozzle is blowing at a given time if an odd
    number of its edges lie before that time, and the last of those is when the jet began.
    """

    def __init__(self, machine: Machine, pulses: Iterable[Pulse]) -> None:
        self.machine = machine

        edges_by_lane: list[list[float]] = [[] for _ in range(machine.lanes)]
        for lane, on_ns, off_ns in sorted(pulses):
            edges = edges_by_lane[lane]
            if edges and on_ns <= edges[-1]:  # pulses that touch or overlap make one jet
                edges[-1] = max(edges[-1], off_ns)
            else:
                edges += [on_ns, off_ns]
        self._edges_by_lane = [np.array(edges) + machine.valve_delay_ms * 1e6 for edges in edges_by_lane]

        sample_centres = np.arange(machine.samples) + 0.5
        self._lane_of_sample = (sample_centres / machine.samples * machine.lanes).astype(int)

    def blown(self, lines: int) -> Mask:
        """Mark the pixels of the first `lines` lines that met a jet, as (lines, samples)."""
        arrivals_ns = self.machine.arrival_ns(np.arange(lines))
        edges_before = np.array([np.searchsorted(edges, arrivals_ns) for edges in self._edges_by_lane])
        is_blowing = edges_before % 2 == 1  # (lanes, lines)
        return np.asarray(is_blowing[self._lane_of_sample].T)

    def fate(self, flake: Flake, targets: Collection[int]) -> Fate:
        """Work out what the jets did to a flake. `targets` are the labels that should be ejected."""
        rows, columns = np.nonzero(flake.cover >= MIN_COVER)
        lines = rows + flake.lines.start
        lanes = self._lane_of_sample[columns + flake.samples.start]

        starts_by_lane: list[Floats] = []
        for lane in np.unique(lanes):
            edges = self._edges_by_lane[lane]
            edges_before = np.searchsorted(edges, self.machine.arrival_ns(lines[lanes == lane]))
            is_blown = edges_before % 2 == 1
            starts_by_lane.append(edges[edges_before[is_blown] - 1])
        jet_starts_ns = np.concatenate(starts_by_lane)  # one for each of its pixels that met a jet

        onset_ns = None
        if jet_starts_ns.size:
            front_ns = self.machine.arrival_ns(lines.min() - 0.5)  # a pixel begins half a line before its centre
            onset_ns = float(jet_starts_ns.min() - front_ns)
        is_ejected = jet_starts_ns.size >= _MIN_BLOWN_SHARE * flake.area
        return Fate(flake, flake.label in targets, is_ejected, onset_ns)


def fates_of(belt: Conveyor, air: JetRecord, targets: Sequence[str], lines: int, end_ns: float) -> list[Fate]:
    """List the fates of the flakes that lie within the first `lines` lines and had passed the nozzles by `end_ns`.

    `targets` are the names of the classes that should be ejected.
    """
    target_labels = {each.label for each in belt.classes if each.name in targets}
    fates = []
    for flake in belt.flakes(0, lines):
        if flake.lines.stop <= lines and air.machine.arrival_ns(flake.lines.stop) <= end_ns:
            fates.append(air.fate(flake, target_labels))
    return fates


def score(fates: Sequence[Fate]) -> dict[str, Any]:
    """Sum up a sort as counts and shares of flakes. A share is None where there is nothing to count.

    `purity` is the share of the ejected flakes that are targets, and `recovery` the share of the targets that were
    ejected. `hit_within_1_ms` is the share of the targets that were ejected by a jet at most 1 ms late, and
    `opened_within_1_ms` also asks that the jet was at most 1 ms early.
    """
    targets = sum(fate.is_target for fate in fates)
    ejected = sum(fate.is_ejected for fate in fates)
    onsets_ns = [fate.onset_ns or 0 for fate in fates if fate.is_target and fate.is_ejected]
    ejected_targets = len(onsets_ns)
    hit_in_time = sum(onset_ns <= _TOLERANCE_NS for onset_ns in onsets_ns)
    opened_on_time = sum(abs(onset_ns) <= _TOLERANCE_NS for onset_ns in onsets_ns)
    return {
        "flakes": len(fates),
        "targets": targets,
        "ejected": ejected,
        "purity": _share(ejected_targets, ejected),
        "recovery": _share(ejected_targets, targets),
        "hit_within_1_ms": _share(hit_in_time, targets),
        "opened_within_1_ms": _share(opened_on_time, targets),
    }


def _share(part: int, whole: int) -> float | None:
    return round(part / whole, 5) if whole else None

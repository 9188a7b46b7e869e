"""A whole sorter in virtual time: the real run loop, engine, tracker and schedule, and the valve board's logic."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.settings import parse_settings
from edgehsi.core.source import Arrival, SourceInfo
from edgehsi.engine.references import References
from edgehsi.model.model import Model
from edgehsi.runtime.acquisition.feed import DirectFeed
from edgehsi.runtime.loop import Runner
from edgehsi.runtime.processor import Processor
from edgehsi.sinks.base import Setup
from edgehsi.sinks.ejector import Pulse, Vitals
from edgehsi.sorting.belt import EjectSettings
from edgehsi.sorting.ejection import Ejection
from edgehsi.sorting.objects import ObjectSettings
from edgehsi.sorting.sorter import Sorter
from edgehsi_sim.conveyor import Conveyor
from edgehsi_sim.firmware.valves import ValveTimer
from edgehsi_sim.scoring import Air, Machine, fates_of, score
from edgehsi_sim.sensor import Sensor

_LATENCY_NS = 2_000_000  # from a line's acquisition until its pulses are on the board
_WATCHDOG_MS = 250


class _Rig:
    """Both the camera and the valves. Reading a line moves the clock."""

    def __init__(self, belt: Conveyor, sensor: Sensor, machine: Machine, lines: int, lost_share: float) -> None:
        self.info = SourceInfo(
            "simulated conveyor", belt.samples, belt.bands, np.dtype(np.uint16), rate_hz=machine.rate_hz, simulated=True
        )
        self.timer = ValveTimer(machine.lanes)
        self.now_ns = 0
        self._belt = belt
        self._sensor = sensor
        self._period_ns = 1e9 / machine.rate_hz
        self._numbers = iter(np.flatnonzero(np.random.default_rng(0).random(lines) >= lost_share).tolist())
        self._last = -1

    def start(self, lanes: int = 0, vitals: Vitals | None = None) -> None:
        self.timer.arm(_WATCHDOG_MS)

    def read(self, out: Array, timeout_s: float) -> Arrival:
        if (number := next(self._numbers, None)) is None:
            raise EOFError
        out[...] = self._sensor.expose(self._belt.render(number, number + 1)[0][0], number)
        acquired_ns = round(number * self._period_ns)
        self.now_ns = acquired_ns + _LATENCY_NS
        self.timer.advance(self.now_ns)
        self.timer.beat()
        missing = number - self._last - 1
        self._last = number
        return Arrival(acquired_ns, missing)

    def fire(self, pulses: Sequence[Pulse]) -> None:
        self.timer.accept(pulses)

    def shut(self) -> None:
        self.timer.shut()

    close = shut

    def trouble(self) -> None:
        return None

    def facts(self) -> Mapping[str, Any]:
        return {"url": "simulated", "fired": self.timer.fired, "late": self.timer.late, "refused": self.timer.refused}


def sort(
    belt: Conveyor,
    sensor: Sensor,
    model: Model,
    machine: Machine,
    targets: Sequence[str],
    lines: int,
    lost_share: float = 0.0,
    told: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """The same arguments give the same score. `told` changes the station's `eject` settings, but not the machine."""
    rig = _Rig(belt, sensor, machine, lines, lost_share)
    setup = Setup(rig.info, References(belt.bands, belt.samples, *sensor.references(), sensor.saturation), model)
    settings = parse_settings(EjectSettings, {**machine.eject_settings(targets), **(told or {})}, "eject")
    sorter = Sorter(ObjectSettings(), setup, ejection=Ejection(settings, rig.info, [rig], clock=lambda: rig.now_ns))
    sorter.check(setup)
    report = Runner(DirectFeed(rig), Processor(setup), [sorter]).run()
    fates = fates_of(belt, Air(machine, rig.timer.history), targets, lines, rig.now_ns)
    return {**score(fates), "lost_lines": sum(report["dropped"].values()), "eject": report["eject"]}

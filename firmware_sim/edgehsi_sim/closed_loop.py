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
from edgehsi_sim.scoring import JetRecord, Machine, fates_of, score
from edgehsi_sim.sensor import Sensor

_LATENCY_NS = 2_000_000  # from a line's acquisition until its pulses are on the board
_WATCHDOG_MS = 250


class _Rig:
    """The simulated hardware: both the run's `Source` and its `Ejector`, so that the two share a virtual clock.

    Nothing waits. Reading a line sets `now_ns` to just after that line was acquired, and runs the valves up to then.
    """

    def __init__(self, belt: Conveyor, sensor: Sensor, machine: Machine, lines: int, lost_share: float) -> None:
        self.info = SourceInfo(
            "simulated conveyor", belt.samples, belt.bands, np.dtype(np.uint16), rate_hz=machine.rate_hz, simulated=True
        )
        self.timer = ValveTimer(machine.lanes)
        self.now_ns = 0
        self._belt = belt
        self._sensor = sensor
        self._period_ns = 1e9 / machine.rate_hz
        is_delivered = np.random.default_rng(0).random(lines) >= lost_share
        self._line_numbers = iter(np.flatnonzero(is_delivered).tolist())
        self._last_number = -1

    def start(self, lanes: int = 0, vitals: Vitals | None = None) -> None:
        """Arm the valves. The defaults let this serve as the `start` of both protocols."""
        self.timer.arm(_WATCHDOG_MS)

    def read(self, out: Array, timeout_s: float) -> Arrival:
        number = next(self._line_numbers, None)
        if number is None:
            raise EOFError
        reflectance, _ = self._belt.render(number, number + 1)
        out[...] = self._sensor.expose(reflectance[0], number)

        acquired_ns = round(number * self._period_ns)
        self.now_ns = acquired_ns + _LATENCY_NS
        self.timer.advance(self.now_ns)
        self.timer.beat()

        missing = number - self._last_number - 1
        self._last_number = number
        return Arrival(acquired_ns, missing)

    def fire(self, pulses: Sequence[Pulse]) -> None:
        self.timer.accept(pulses)

    def shut(self) -> None:
        self.timer.shut()

    def close(self) -> None:
        self.timer.shut()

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
    """Sort the first `lines` lines of a belt, ejecting the classes named in `targets`, and score the result.

    Returns what `scoring.score` gives, with `lost_lines` and the run report's `eject` section. The same arguments give
    the same score. `lost_share` is the chance that the camera loses a line. `told` overrides the station's `eject`
    settings but leaves the machine as it is, which shows what a wrong setting costs.
    """
    rig = _Rig(belt, sensor, machine, lines, lost_share)
    dark, white = sensor.references()
    references = References(belt.bands, belt.samples, dark, white, sensor.saturation)
    setup = Setup(rig.info, references, model)

    eject_table = machine.eject_settings(targets)
    if told:
        eject_table.update(told)
    settings = parse_settings(EjectSettings, eject_table, "eject")
    ejection = Ejection(settings, rig.info, [rig], clock=lambda: rig.now_ns)
    sorter = Sorter(ObjectSettings(), setup, ejection=ejection)
    sorter.check(setup)

    report = Runner(DirectFeed(rig), Processor(setup), [sorter]).run()

    air = JetRecord(machine, rig.timer.history)
    fates = fates_of(belt, air, targets, lines, rig.now_ns)
    return {**score(fates), "lost_lines": sum(report["dropped"].values()), "eject": report["eject"]}

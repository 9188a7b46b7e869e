"""A whole sorter in virtual time: the real run loop, engine, tracker, schedule and supervision, and a valve board."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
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
from edgehsi.runtime.station import SupervisionSettings
from edgehsi.runtime.supervising import InlineCorrector, connect
from edgehsi.runtime.supervision.run_watch import RunWatch
from edgehsi.runtime.supervision.supervisor import Supervisor
from edgehsi.sinks.base import Report, Setup, Sink
from edgehsi.sinks.ejector import Pulse, Vitals
from edgehsi.sorting.belt import EjectSettings
from edgehsi.sorting.ejection import Ejection
from edgehsi.sorting.objects import ObjectSettings
from edgehsi.sorting.sorter import Sorter
from edgehsi_sim.conditions import CLEAN, Conditions, Plant
from edgehsi_sim.conveyor import Conveyor, Flake
from edgehsi_sim.firmware.valves import ValveTimer
from edgehsi_sim.scoring import JetRecord, Machine, fates_of, score
from edgehsi_sim.sensor import Sensor

_LATENCY_NS = 2_000_000  # from a line's acquisition until its pulses are on the board
_WATCHDOG_MS = 250
_STATUS_NS = 500_000_000


@dataclass(frozen=True)
class Trial:
    """What happens in a run beyond a clean belt, and how its station is set up."""

    conditions: Conditions = CLEAN
    from_line: int = 0
    """The line from which the conditions hold, and the flakes are scored."""
    objects: ObjectSettings = field(default_factory=ObjectSettings)
    speed_command: float | None = None
    """A speed that the station is told of at the start, as a PLC would tell it."""
    is_scored: Callable[[Flake], bool] = lambda flake: True


class _Rig:
    """The simulated hardware: both the run's `Source` and its `Ejector`, so that the two share a virtual clock.

    Nothing waits. Reading a line sets `now_ns` to just after that line was acquired, and runs the valves up to then.
    """

    def __init__(
        self, belt: Conveyor, sensor: Sensor, machine: Machine, lines: int, lost_share: float, trial: Trial
    ) -> None:
        self.info = SourceInfo(
            "simulated conveyor", belt.samples, belt.bands, np.dtype(np.uint16), rate_hz=machine.rate_hz, simulated=True
        )
        self.timer = ValveTimer(machine.lanes)
        self.now_ns = 0
        self.ask_for_status: Callable[[], None] = lambda: None
        """Called twice a virtual second, since the run loop's own statuses go by real time."""
        self._machine = machine
        self._from_line = trial.from_line
        self._plants = (Plant(belt, sensor), Plant(belt, sensor, trial.conditions))
        is_delivered = np.random.default_rng(0).random(lines) >= lost_share
        self._line_numbers = iter(np.flatnonzero(is_delivered).tolist())
        self._number = next(self._line_numbers, None)
        self._last_number = -1

    def start(self, lanes: int = 0, vitals: Vitals | None = None) -> None:
        """Arm the valves. The defaults let this serve as the `start` of both protocols."""
        self.timer.arm(_WATCHDOG_MS)

    def read(self, out: Array, timeout_s: float) -> Arrival | None:
        number = self._number
        if number is None:
            raise EOFError
        acquired_ns = round(float(self._machine.acquisition_ns(number)))
        timeout_ns = self.now_ns + round(timeout_s * 1e9)
        self._advance(min(acquired_ns + _LATENCY_NS, timeout_ns))
        if acquired_ns + _LATENCY_NS > timeout_ns:
            return None

        out[...] = self._plants[number >= self._from_line].line(number)
        missing = number - self._last_number - 1
        self._last_number = number
        self._number = next(self._line_numbers, None)
        drive = self._machine.drive
        return Arrival(acquired_ns + (round(drive.stamp_error_s(number) * 1e9) if drive else 0), missing)

    def _advance(self, now_ns: int) -> None:
        if now_ns // _STATUS_NS != self.now_ns // _STATUS_NS:
            self.ask_for_status()
        self.now_ns = now_ns
        self.timer.advance(now_ns)
        self.timer.beat()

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


class _AlarmTimes(Sink):
    """Notes when each alarm first stood in a status."""

    def __init__(self, rig: _Rig) -> None:
        self.first_ns: dict[str, int] = {}
        self._rig = rig

    def status(self, status: Report) -> None:
        for code in status["alarm_codes"]:
            self.first_ns.setdefault(code, self._rig.now_ns)


def sort(
    belt: Conveyor,
    sensor: Sensor,
    model: Model,
    machine: Machine,
    targets: Sequence[str],
    lines: int,
    lost_share: float = 0.0,
    told: Mapping[str, Any] | None = None,
    trial: Trial | None = None,
) -> dict[str, Any]:
    """Sort the first `lines` lines of a belt, ejecting the classes named in `targets`, and score the result.

    Returns what `scoring.score` gives, with `lost_lines`, the run report's `eject` section, and `alarms`: for each
    code, the seconds from the trial's first line until it was raised. The same arguments give the same score.

    `lost_share` is the chance that the camera loses a line. `told` overrides the station's `eject` settings but leaves
    the machine as it is, which shows what a wrong setting costs. A belt's white strip is followed.
    """
    trial = trial or Trial()
    rig = _Rig(belt, sensor, machine, lines, lost_share, trial)
    dark, white = sensor.references()
    references = References(belt.bands, belt.samples, dark, white, sensor.saturation)
    setup = Setup(rig.info, references, model)

    eject_table = machine.eject_settings(targets)
    if told:
        eject_table.update(told)
    settings = parse_settings(EjectSettings, eject_table, "eject")
    ejection = Ejection(settings, rig.info, [rig], clock=lambda: rig.now_ns)
    if trial.speed_command is not None:
        ejection.set_speed(trial.speed_command)
    limits = SupervisionSettings(white_strip=(0, belt.strip - 1) if belt.strip else None)
    sorter = Sorter(trial.objects, setup, ejection=ejection, white_strip=limits.strip_samples(belt.samples))
    sorter.check(setup)

    alarms = _AlarmTimes(rig)
    runner = Runner(DirectFeed(rig), Processor(setup), [sorter, alarms])
    runner.sinks.append(RunWatch(limits, lambda: runner.position, lambda: rig.now_ns))
    supervisor = Supervisor(limits, trial.objects, belt.samples, is_threaded=False)
    supervisor.inspector.corrector = InlineCorrector(runner)
    connect(supervisor, runner, sorter)
    rig.ask_for_status = lambda: runner.calls.post(runner.refresh_status)
    report = runner.run()

    fates = fates_of(belt, JetRecord(machine, rig.timer.history), targets, lines, rig.now_ns)
    scored = [fate for fate in fates if fate.flake.lines.start >= trial.from_line and trial.is_scored(fate.flake)]
    from_ns = float(machine.acquisition_ns(trial.from_line))
    return {
        **score(scored),
        "lost_lines": sum(report["dropped"].values()),
        "eject": report["eject"],
        "alarms": {code: round((first_ns - from_ns) / 1e9, 1) for code, first_ns in alarms.first_ns.items()},
    }

"""Assembling a station's supervision."""

from contextlib import ExitStack
from dataclasses import replace

from edgehsi.core.arrays import Floats
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.engine.references import References
from edgehsi.formats.recording import Recording
from edgehsi.runtime.loop import Runner
from edgehsi.runtime.processor import Processor
from edgehsi.runtime.station import Station
from edgehsi.runtime.supervision.familiarity_watch import FamiliarityWatch
from edgehsi.runtime.supervision.inspector import Corrector
from edgehsi.runtime.supervision.run_watch import RunWatch
from edgehsi.runtime.supervision.supervisor import Supervisor
from edgehsi.sorting.objects import ObjectSettings
from edgehsi.sorting.sorter import Sorter


def supervise(
    station: Station, runner: Runner, sorter: Sorter | None, cube: Cube | None, commands: Corrector, stack: ExitStack
) -> None:
    """Add to a run that has not begun the sinks that watch it. `cube` is the file that is replayed, if any.

    The picture is watched if it is that of a belt: from a line camera without a stage, or from a file that is sorted.
    """
    source = runner.setup.source
    settings = station.supervision
    if source.live:
        runner.sinks.append(RunWatch(settings, lambda: runner.position))
    if settings.watch_image and settings.unfamiliar_pixels < 1:
        is_finite = cube is not None and not source.live and not station.source.loop
        file_lines = min(len(cube), station.source.lines or len(cube)) if cube is not None and is_finite else None
        strip = settings.strip_samples(source.samples) if source.samples > 1 else None
        watch = FamiliarityWatch(settings.unfamiliar_pixels, source.samples, strip, file_lines)
        stack.callback(watch.close)
        runner.sinks.append(watch)

    ejection = sorter.ejection if sorter else None
    has_time = source.live or ejection is not None
    is_belt = cube is None or ejection is not None or "supervision" in station.model_fields_set
    corrects = settings.white_strip is not None or settings.dark_every_s is not None
    if not (settings.watch_image or corrects):
        return
    if not (has_time and is_belt and source.samples > 1 and station.stage is None):
        if corrects:
            raise InputError(
                "supervision.white_strip and dark_every_s are for a belt: a line camera without a stage, "
                "or a file with --rate or an [eject] table."
            )
        return

    line_period_ns = ejection.replay_period_ns if ejection and not source.live else None
    supervisor = Supervisor(settings, station.objects or ObjectSettings(), source.samples, line_period_ns, source.live)
    stack.callback(supervisor.close)
    stack.callback(runner.close_calls)  # first, so that a correction under way does not wait for a run that has ended
    connect(supervisor, runner, sorter)
    if cube is None and source.live:
        supervisor.inspector.corrector = commands
    elif not isinstance(cube, Recording):  # which holds the corrections of its run
        supervisor.inspector.corrector = _FileCorrector(commands) if source.live else InlineCorrector(runner)


def connect(supervisor: Supervisor, runner: Runner, sorter: Sorter | None) -> None:
    """Add a supervisor to a run's sinks, and have the status and the sorter follow its alarms at once."""

    def on_change(is_blind: bool) -> None:
        if sorter:
            sorter.cannot_see = is_blind
        runner.calls.post(runner.refresh_status)

    supervisor.on_change = on_change
    supervisor.check(runner.setup)
    runner.sinks.append(supervisor)


class _FileCorrector:
    """A `Corrector` for a paced file, which has no shutter."""

    def __init__(self, commands: Corrector) -> None:
        self.follow_light = commands.follow_light

    def renew_dark(self) -> None:
        """Do nothing."""


class InlineCorrector:
    """A `Corrector` for a supervisor that inspects on the engine's thread. It acts before the next line."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner

    def follow_light(self, measured_with: References, light: Floats) -> None:
        """Scale the white by `light`."""
        runner = self._runner

        def change() -> None:
            if runner.setup.references is measured_with:
                runner.use(Processor(replace(runner.setup, references=measured_with.following(light))))

        runner.setup_changes.post(change)

    def renew_dark(self) -> None:
        """Do nothing, since a source that can wait has no shutter."""

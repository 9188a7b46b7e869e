"""Replaying the changes of model and references that a recording went through."""

from bisect import bisect_right
from dataclasses import replace

from edgehsi.core.classes import ClassInfo
from edgehsi.engine.reference_choice import CalibrationSettings, references_for_cube
from edgehsi.formats.options import DEFAULTS
from edgehsi.formats.recording import Recording
from edgehsi.model.model import Model, load_model
from edgehsi.runtime.loop import Runner
from edgehsi.runtime.processor import Processor
from edgehsi.sinks.base import Setup
from edgehsi.sorting.sorter import Sorter


def first_model(recording: Recording) -> Model | None:
    """Load the first model that a recording was made with, or return None if it never had one."""
    for _, part in recording.setups:
        if part.model:
            return load_model(part.model)
    return None


def recorded_classes(recording: Recording) -> list[ClassInfo]:
    """List the classes of all the models that a recording was made with, in their order, repeats included."""
    paths = dict.fromkeys(part.model for _, part in recording.setups)
    return [each for path in paths if path for each in load_model(path).classes]


class RecordedSetups:
    """A `Runner.before_line` hook that changes the model and references at the lines where the recorded run did.

    What the user chose stays as chosen: the model with `keep_model`, and whatever `chosen` gives of the references.
    Across a break in the recording, neither objects nor spatial steps join the lines.
    """

    def __init__(
        self, recording: Recording, runner: Runner, keep_model: bool, chosen: CalibrationSettings, sorter: Sorter | None
    ) -> None:
        self._sorter = sorter
        self._breaks_passed = 0
        self._recording = recording
        self._runner = runner
        self._keep_model = keep_model
        self._chosen = chosen
        self._starts = [line for line, _ in recording.setups]
        self._current: int | None = None
        """The index of the set-up in use."""
        self._first_references = runner.setup.references

    def __call__(self, number: int) -> None:
        recorded_line = number % len(self._recording)  # a replay may loop
        breaks_passed = bisect_right(self._recording.breaks, recorded_line)
        if breaks_passed != self._breaks_passed:
            self._breaks_passed = breaks_passed
            self._runner.flush()
            if self._sorter:
                self._sorter.break_off()

        wanted = bisect_right(self._starts, recorded_line) - 1
        if wanted != self._current:
            setup = self._setup_at(wanted)
            self._current = wanted
            for sink in self._runner.sinks:
                sink.check(setup)
            self._runner.use(Processor(setup))

    def _setup_at(self, index: int) -> Setup:
        setup = self._runner.setup
        _, part = self._recording.setups[index]
        if not self._keep_model:
            setup = replace(setup, model=load_model(part.model) if part.model else None)

        chosen = self._chosen
        references = self._first_references
        if index and not (chosen.file or chosen.dark or chosen.white or chosen.white_region):
            references = references_for_cube(chosen, self._recording.under_setup(part), DEFAULTS)
        return replace(setup, references=references)

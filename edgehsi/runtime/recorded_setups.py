"""Replaying the changes of model and references that a recording went through."""

from bisect import bisect_right
from dataclasses import replace

from edgehsi.engine.reference_choice import CalibrationSettings
from edgehsi.formats.recording import SATURATION_KEY, Part, Recording
from edgehsi.model.model import Model, load_model
from edgehsi.runtime.loop import Runner
from edgehsi.runtime.processor import Processor
from edgehsi.sinks.base import Setup


def first_model(recording: Recording) -> Model | None:
    return next((load_model(part.model) for _, part in recording.setups if part.model), None)


class RecordedSetups:
    """Called before each line. What the user chose, be it the model or the references, stays as chosen."""

    def __init__(self, recording: Recording, runner: Runner, keep_model: bool, chosen: CalibrationSettings) -> None:
        self._recording = recording
        self._runner = runner
        self._keep_model = keep_model
        self._keep_references = bool(chosen.file or chosen.dark or chosen.white)
        self._saturation = chosen.saturation
        self._starts = [line for line, _ in recording.setups]
        self._current: int | None = None if len(self._starts) > 1 else 0

    def __call__(self, number: int) -> None:
        wanted = bisect_right(self._starts, number % len(self._recording)) - 1
        if wanted != self._current:
            self._current, setup = wanted, self._setup_of(self._recording.setups[wanted][1])
            for sink in self._runner.sinks:
                sink.check(setup)
            self._runner.use(Processor(setup))

    def _setup_of(self, part: Part) -> Setup:
        setup = self._runner.setup
        if not self._keep_model:
            setup = replace(setup, model=load_model(part.model) if part.model else None)
        if not self._keep_references:
            dark, white = (None if (cube := part.reference(kind)) is None else cube[0] for kind in ("dark", "white"))
            saturation = self._saturation or part.header.number(SATURATION_KEY)
            setup = replace(setup, references=replace(setup.references, dark=dark, white=white, saturation=saturation))
        return setup

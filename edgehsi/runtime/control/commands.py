"""What can be done to a running station. The slow part of each happens on the caller's thread, beside the run."""

import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from edgehsi.core.arrays import Floats
from edgehsi.core.errors import EdgehsiError, InputError, suggest
from edgehsi.core.line import clock_ns
from edgehsi.core.settings import Settings, parse_settings
from edgehsi.core.source import HasExposure, HasShutter, Source
from edgehsi.engine.reference_judge import judge
from edgehsi.model.model import load_model
from edgehsi.runtime.control.reference_capture import LineAverage
from edgehsi.runtime.control.snapshot import Snapshot, save_lines
from edgehsi.runtime.loop import Runner
from edgehsi.runtime.processor import Processor
from edgehsi.sinks.base import Report, Setup
from edgehsi.sinks.recording.recorder import Recorder
from edgehsi.sinks.recording.writer import DiskLimits
from edgehsi.sorting.sorter import Sorter

_LONGEST_WAIT_FOR_A_LINE_S = 10
_LONGEST_SNAPSHOT_S = 20
_LONGEST_LAST_PULSE_S = 100


class Nothing(Settings):
    pass


class SwapModel(Settings):
    path: Path


class TakeReference(Settings):
    kind: Literal["dark", "white"]
    lines: Annotated[int, Field(ge=1, le=100_000)] | None = None
    save: Path | None = None
    force: bool = False


class Record(Settings):
    folder: Path


class Expose(Settings):
    exposure_us: Annotated[float, Field(gt=0)]


class TakeSnapshot(Settings):
    path: Path
    lines: Annotated[int, Field(ge=1, le=100_000)] = 400


class Commands:
    """For one caller at a time."""

    def __init__(self, runner: Runner, disk_limits: DiskLimits, model_path: Path | None = None) -> None:
        self._runner = runner
        self._disk_limits = disk_limits
        self._model_path = model_path
        self._fresh: dict[str, tuple[Floats, float | None]] = {}
        """References that are not in use yet, each with its exposure."""
        self._white_flicker = 0.0
        self.handlers: dict[str, tuple[type[Settings], Any]] = {
            "status": (Nothing, self.status),
            "setup": (Nothing, self.describe_setup),
            "snapshot": (TakeSnapshot, self.take_snapshot),
            "model": (SwapModel, self.swap_model),
            "reference": (TakeReference, self.take_reference),
            "exposure": (Expose, self.set_exposure),
            "record": (Record, self.record),
            "stop-recording": (Nothing, self.stop_recording),
            "pause": (Nothing, lambda _: self._pause(True)),
            "resume": (Nothing, lambda _: self._pause(False)),
            "stop": (Nothing, self.stop),
        }

    def execute(self, name: str, arguments: Report) -> Report:
        if name not in self.handlers:
            raise InputError(f"There is no command {name!r}. {suggest(name, self.handlers)}")
        kind, handler = self.handlers[name]
        reply: Report = handler(parse_settings(kind, arguments, name))
        return reply

    def status(self, _: Nothing) -> Report:
        self._runner.calls.ask(self._runner.refresh_status)
        return self._runner.status

    def stop(self, _: Nothing) -> Report:
        self._runner.stop()
        return {}

    def swap_model(self, request: SwapModel) -> Report:
        model = load_model(request.path)
        first_line = self._use(self._prepare(replace(self._runner.setup, model=model)))
        self._model_path = request.path
        return {"first_line": first_line, "recipe": model.recipe, "alarms": self._runner.processor.unit_warnings}

    def describe_setup(self, _: Nothing) -> Report:
        """What a client needs to turn the `preview` topic into reflectance, and to compare it with the classes."""
        references = self._runner.setup.references
        model = self._runner.setup.model
        arrays = {
            "wavelengths_nm": references.bands.wavelengths_nm,
            "dark": references.dark,
            "white": references.white,
            "means": model and np.where(model.good_bands, model.training.means, np.nan),
            "model_wavelengths_nm": model and model.wavelengths_nm,
        }
        return {
            "bands": references.bands.count,
            "samples": references.samples,
            "saturation": references.saturation,
            "model": self._model_path and str(self._model_path.absolute()),
            **{name: None if each is None else np.asarray(each, "<f8").tobytes() for name, each in arrays.items()},
        }

    def take_snapshot(self, request: TakeSnapshot) -> Report:
        """From a slow source it keeps the lines that came in time."""
        if request.path.suffix != ".hdr" or request.path.exists():
            raise InputError(f"{request.path}: a snapshot needs a new file whose name ends in .hdr.")
        runner = self._runner
        snapshot = Snapshot(self._runner.feed.info, request.lines)
        runner.calls.ask(lambda: runner.attach(snapshot))
        snapshot.done.wait(_LONGEST_SNAPSHOT_S)
        runner.calls.ask(lambda: runner.detach(snapshot))
        if not snapshot.taken:
            raise EdgehsiError(f"No line came within {_LONGEST_SNAPSHOT_S} s. Check the source.")
        save_lines(request.path, snapshot.lines[: snapshot.taken], runner.setup.references)
        return {"lines": snapshot.taken, "first_line": snapshot.first_line, "last_line": snapshot.last_line}

    def set_exposure(self, request: Expose) -> Report:
        def change(source: Source) -> None:
            if not isinstance(source, HasExposure):
                raise InputError(f"{source.info.name}: its exposure cannot be set.")
            source.set_exposure(request.exposure_us)

        self._runner.feed.with_source(change)
        self._use(self._prepare(self._runner.setup))
        return {"exposure_us": self._runner.feed.info.exposure_us, "alarms": self._runner.status["alarms"]}

    def record(self, request: Record) -> Report:
        if (current := self._recorder()) is not None:
            if not current.alarms():
                raise InputError(f"Already recording to {current.folder}. Stop that first.")
            self.stop_recording(Nothing())
        recorder = Recorder(request.folder, self._runner.feed.info, self._disk_limits)
        return {"first_line": self._runner.calls.ask(lambda: self._runner.attach(recorder)), **recorder.facts()}

    def stop_recording(self, _: Nothing) -> Report:
        if (recorder := self._recorder()) is None:
            raise InputError("Nothing is being recorded.")
        self._runner.calls.ask(lambda: self._runner.detach(recorder))
        recorder.close()
        return {**recorder.facts(), "alarms": recorder.alarms()}

    def take_reference(self, request: TakeReference) -> Report:
        """It is used once the other one is there at the same exposure, and the pair passes `judge`."""
        runner = self._runner
        working = self._runner.processor
        source = runner.feed.info
        old = working.setup.references
        self._use(self._prepare(replace(working.setup, model=None, shows_reference=True)))  # it must not be sorted
        try:
            average, has_shutter = self._average(request.kind, request.lines or (64 if source.samples > 1 else 8))
            self._fresh[request.kind] = average.mean(old.saturation), source.exposure_us
            self._white_flicker = average.flicker() if request.kind == "white" else self._white_flicker
            pair = {} if old.exposure_mismatch(source.exposure_us) else {"dark": old.dark, "white": old.white}
            pair |= {
                kind: mean for kind, (mean, exposure_us) in self._fresh.items() if exposure_us == source.exposure_us
            }
            reply: dict[str, Any] = {
                "kind": request.kind,
                "lines": average.taken,
                "shutter": has_shutter,
                "applied": False,
            }
            if lacking := [kind for kind in ("dark", "white") if pair.get(kind) is None]:
                return {**reply, "next": lacking[0]}
            new = replace(
                old, dark=pair["dark"], white=pair["white"], exposure_us=source.exposure_us, taken_ns=time.time_ns()
            )
            verdict = judge(new, self._white_flicker)
            if request.force or not verdict.problems:
                ready = self._prepare(replace(working.setup, references=new))
                if request.save:
                    new.save(request.save)
                working, reply["applied"], self._fresh, self._white_flicker = ready, True, {}, 0.0
            return {**reply, **asdict(verdict), "exposure_us": source.exposure_us}
        finally:
            self._use(working)

    def forget_references(self) -> None:
        """So that a new reference is not paired with one that came with the source."""
        setup = self._runner.setup
        self._use(self._prepare(replace(setup, references=replace(setup.references, dark=None, white=None))))

    def _pause(self, paused: bool) -> Report:
        """The reply comes when the last pulse has ended."""
        runner = self._runner
        ejection = next((sink.ejection for sink in runner.sinks if isinstance(sink, Sorter)), None)
        if ejection is None:
            raise InputError("This station ejects nothing, so there is nothing to pause. It has no [eject] table.")
        blowing_s = runner.calls.ask(lambda: ejection.pause(paused))
        time.sleep(min(blowing_s, _LONGEST_LAST_PULSE_S) if paused else 0)
        return {"paused": paused}

    def _average(self, kind: str, lines: int) -> tuple[LineAverage, bool]:
        runner = self._runner
        has_shutter = self.set_shutter(closed=kind == "dark")
        average = LineAverage(runner.feed.info, lines, clock_ns())
        runner.calls.ask(lambda: runner.attach(average))
        try:
            taken = 0
            timeout_s = _LONGEST_WAIT_FOR_A_LINE_S + 2 / (runner.feed.info.rate_hz or 1)
            while not average.done.wait(timeout_s) and average.taken > taken:
                taken = average.taken
        finally:
            runner.calls.ask(lambda: runner.detach(average))
            if kind == "dark" and has_shutter:
                self.set_shutter(closed=False)
        if average.taken < lines:
            raise EdgehsiError(
                f"Only {average.taken} of {lines} lines came for the {kind} reference. Check the source."
            )
        return average, has_shutter

    def set_shutter(self, closed: bool) -> bool:
        return self._runner.feed.with_source(
            lambda source: isinstance(source, HasShutter) and source.set_shutter(closed)
        )

    def _recorder(self) -> Recorder | None:
        return next((sink for sink in self._runner.sinks if isinstance(sink, Recorder)), None)

    def _prepare(self, setup: Setup) -> Processor:
        setup = replace(setup, source=self._runner.feed.info)
        for sink in self._runner.sinks:
            sink.check(setup)
        return Processor(setup)

    def _use(self, processor: Processor) -> int:
        return self._runner.calls.ask(lambda: self._runner.use(processor))

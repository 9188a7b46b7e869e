"""The commands that a running station takes. docs/stations.md lists their keys and replies."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.errors import EdgehsiError, InputError, suggest
from edgehsi.core.settings import Settings, parse_settings
from edgehsi.core.source import HasExposure, Source
from edgehsi.engine.references import References
from edgehsi.formats.references import Reference
from edgehsi.formats.white_panel import panel_reflectance
from edgehsi.model.model import load_model
from edgehsi.runtime.control.air_switch import FOR_WHITE, AirSwitch, require_switch
from edgehsi.runtime.control.averaging import Averaged, Averaging
from edgehsi.runtime.control.reference_capture import Taken, judge_new_pair
from edgehsi.runtime.control.requests import (
    NoArguments,
    Record,
    SetExposure,
    SetSpeed,
    SwapModel,
    TakeReference,
    TakeSnapshot,
)
from edgehsi.runtime.control.snapshot import Snapshot, save_lines
from edgehsi.runtime.loop import Runner
from edgehsi.runtime.processor import Processor
from edgehsi.sinks.base import Report, Setup
from edgehsi.sinks.recording.recorder import Recorder
from edgehsi.sinks.recording.writer import DiskLimits

_MAX_SNAPSHOT_S = 20
_MAX_PAUSE_WAIT_S = 100
_MAX_TURN_WAIT_S = 100

# How many lines a reference averages, unless the request says.
_CAMERA_REFERENCE_LINES = 64
_POINT_REFERENCE_LINES = 8


class Commands:
    """Carries out commands on a running station. Any thread but the engine's may call it.

    The slow part of a command, such as loading a model, happens on the caller's thread, beside the run. Only the
    change itself is handed to the engine's thread, which makes it between two lines. Changes of the set-up take turns.
    """

    def __init__(
        self,
        runner: Runner,
        disk_limits: DiskLimits,
        model_path: Path | None = None,
        white_reflectance: float | Path | None = None,
        air: AirSwitch | None = None,
    ) -> None:
        self._runner = runner
        self._averaging = Averaging(runner)
        self.set_shutter = self._averaging.set_shutter
        self._air = air
        self._turn = threading.Lock()
        self._disk_limits = disk_limits
        self._model_path = model_path
        self._white_reflectance = white_reflectance
        """That of the station's own panel, for a request that states none."""
        self._pending_references: dict[str, Taken] = {}
        """References that were taken but are not in use yet, by kind."""
        self.handlers: dict[str, tuple[type[Settings], Any]] = {
            "status": (NoArguments, self.status),
            "setup": (NoArguments, self.describe_setup),
            "snapshot": (TakeSnapshot, self.take_snapshot),
            "model": (SwapModel, self.swap_model),
            "reference": (TakeReference, self.take_reference),
            "exposure": (SetExposure, self.set_exposure),
            "record": (Record, self.record),
            "stop-recording": (NoArguments, self.stop_recording),
            "pause": (NoArguments, self.pause),
            "resume": (NoArguments, self.resume),
            "speed": (SetSpeed, self.set_speed),
            "stop": (NoArguments, self.stop),
        }
        """For each command's name, the type of its arguments and the method that takes them."""

    def execute(self, name: str, arguments: Report) -> Report:
        """Run a command by name, and return its reply. Raises InputError for an unknown name or invalid arguments."""
        if name not in self.handlers:
            raise InputError(f"There is no command {name!r}. {suggest(name, self.handlers)}")
        request_type, handler = self.handlers[name]
        reply: Report = handler(parse_settings(request_type, arguments, name))
        return reply

    def stop_air_for(self, name: str, arguments: Report) -> bool:
        """Stop the jets if the command will, before it has its turn. Return whether that was done. It never waits."""
        if self._air is None:
            return False
        if name == "pause":  # whatever its arguments are
            self._air.stop_air()
        elif name == "stop":
            self.execute(name, arguments)
        elif name == "reference" and parse_settings(TakeReference, arguments, name).kind == "white":
            self._air.stop_air(FOR_WHITE)
        else:
            return False
        return True

    def status(self, _: NoArguments) -> Report:
        """Return a status that is made for this request."""
        self._runner.calls.ask(self._runner.refresh_status)
        return self._runner.status

    def stop(self, _: NoArguments) -> Report:
        """Stop the jets, and ask the run to end in good order, without waiting for it."""
        if self._air:
            self._air.stop_air_for_good()
        self._runner.stop()
        return {}

    def pause(self, _: NoArguments) -> Report:
        """Stop the jets at once. The reply comes when the last valve has closed."""
        blowing_s, warnings = require_switch(self._air).pause()
        time.sleep(min(blowing_s, _MAX_PAUSE_WAIT_S))
        return {"paused": True, **({"alarms": warnings} if warnings else {})}

    def resume(self, _: NoArguments) -> Report:
        """Eject again."""
        warnings = require_switch(self._air).resume()
        return {"paused": False, **({"alarms": warnings} if warnings else {})}

    def set_speed(self, request: SetSpeed) -> Report:
        """Tell ejection that the belt runs at another speed from now on."""
        require_switch(self._air).ejection.set_speed(request.speed_m_s)
        return {"speed_m_s": request.speed_m_s}

    def swap_model(self, request: SwapModel) -> Report:
        """Load a model, and change to it between two lines, unless a sink refuses it."""
        model = load_model(request.path)
        with self._taking_turn():
            first_line = self._use(self._prepare(replace(self._runner.setup, model=model)))
            self._model_path = request.path
        return {"first_line": first_line, "recipe": model.recipe, "alarms": self._runner.processor.unit_warnings}

    def describe_setup(self, _: NoArguments) -> Report:
        """Return what a client needs to turn the `preview` topic into reflectance, and to compare it with the classes.

        Arrays are given as little-endian float64 bytes, or as None if they are missing.
        """
        with self._taking_turn():  # or it might describe the moment in which a dark is renewed
            references = self._runner.setup.references
            model = self._runner.setup.model
            model_path = self._model_path
        arrays = {
            "wavelengths_nm": references.bands.wavelengths_nm,
            "dark": references.dark,
            "white": references.white,
            "white_scale": references.white_scale,
            "means": np.where(model.good_bands, model.training.means, np.nan) if model else None,
            "model_wavelengths_nm": model.wavelengths_nm if model else None,
        }
        reply: dict[str, Any] = {
            "bands": references.bands.count,
            "samples": references.samples,
            "saturation": references.saturation,
            "model": str(model_path.absolute()) if model_path else None,
        }
        for name, array in arrays.items():
            reply[name] = None if array is None else np.asarray(array, "<f8").tobytes()
        return reply

    def take_snapshot(self, request: TakeSnapshot) -> Report:
        """Save the next raw lines as a new ENVI cube. From a slow source, it keeps the lines that came in time."""
        if request.path.suffix != ".hdr" or request.path.exists():
            raise InputError(f"{request.path}: a snapshot needs a new file whose name ends in .hdr.")

        runner = self._runner
        snapshot = Snapshot(runner.feed.info, request.lines)
        runner.calls.ask(lambda: runner.attach(snapshot))
        snapshot.done.wait(_MAX_SNAPSHOT_S)
        runner.calls.ask(lambda: runner.detach(snapshot))
        if not snapshot.taken:
            raise EdgehsiError(f"No line came within {_MAX_SNAPSHOT_S} s. Check the source.")

        save_lines(request.path, snapshot.lines[: snapshot.taken], runner.setup.references)
        return {"lines": snapshot.taken, "first_line": snapshot.first_line, "last_line": snapshot.last_line}

    def set_exposure(self, request: SetExposure) -> Report:
        """Change the source's exposure, and return the one that it accepted, with any alarms that this raises."""

        def change(source: Source) -> None:
            if not isinstance(source, HasExposure):
                raise InputError(f"{source.info.name}: its exposure cannot be set.")
            source.set_exposure(request.exposure_us)

        with self._taking_turn():
            self._runner.feed.with_source(change)
            self._use(self._prepare(self._runner.setup))  # so that the set-up holds the new exposure
        return {"exposure_us": self._runner.feed.info.exposure_us, "alarms": self._runner.status["alarms"]}

    def record(self, request: Record) -> Report:
        """Start a recording. One that is under way is replaced only if it has an alarm."""
        current = self._recorder()
        if current is not None:
            if not current.alarms():
                raise InputError(f"Already recording to {current.folder}. Stop that first.")
            self.stop_recording(NoArguments())
        recorder = Recorder(request.folder, self._runner.feed.info, self._disk_limits)
        first_line = self._runner.calls.ask(lambda: self._runner.attach(recorder))
        return {"first_line": first_line, **recorder.facts()}

    def stop_recording(self, _: NoArguments) -> Report:
        """End the recording, and return its counts and alarms."""
        recorder = self._recorder()
        if recorder is None:
            raise InputError("Nothing is being recorded.")
        self._runner.calls.ask(lambda: self._runner.detach(recorder))
        recorder.close()
        return {**recorder.facts(), "alarms": recorder.alarms()}

    def take_reference(self, request: TakeReference) -> Report:
        """Average the next lines into a dark or white reference. Meanwhile every pixel is masked.

        It is used once the other kind is there at the same exposure, and the pair passes `judge_references` or is
        forced. The reply's `applied` says whether it was, and `next` names the kind that is still missing. A white
        pauses ejection.
        """
        air = self._air if request.kind == "white" else None
        with air.held_for_white() if air else nullcontext(), self._taking_turn():
            reply = self._take_reference(request)
        return {**reply, "paused": True} if air else reply

    def renew_dark(self) -> list[str] | None:
        """Take a dark behind the shutter, and return the reasons why it is not used. None if now is not the time.

        Raises EdgehsiError if there is no shutter, or no line comes.
        """
        with self._taking_turn():
            references = self._runner.setup.references
            if self._pending_references or references.exposure_mismatch(self._runner.feed.info.exposure_us):
                return None  # someone is between the two references of a pair
            if not self.set_shutter(closed=False):
                raise EdgehsiError(f"{self._runner.feed.info.name} has no shutter.")
            reply = self._take_reference(TakeReference(kind="dark"))
            self._pending_references = {}
        return [] if reply["applied"] else reply.get("problems", ["There is no white reference."])

    def follow_light(self, measured_with: References, light: Floats) -> None:
        """Scale the white by `light`, unless the references are no longer those with which that was measured."""
        with self._taking_turn():
            setup = self._runner.setup
            if setup.references.as_taken is measured_with.as_taken:
                self._use(self._prepare(replace(setup, references=setup.references.following(light))))

    def _take_reference(self, request: TakeReference) -> Report:
        resume_with = self._runner.processor
        setup = resume_with.setup
        source = self._runner.feed.info
        default_lines = _CAMERA_REFERENCE_LINES if source.samples > 1 else _POINT_REFERENCE_LINES
        stated = self._white_reflectance if request.white_reflectance is None else request.white_reflectance
        panel = None if stated is None else panel_reflectance(stated, source.bands)

        self._use(self._prepare(replace(setup, model=None, shows_reference=True)))  # the tile must not be sorted
        try:
            average = self._take_pending(request.kind, request.lines or default_lines, setup.references, panel)
            reply: dict[str, Any] = {
                "kind": request.kind,
                "lines": average.statistics.lines,
                "shutter": average.has_shutter,
                "applied": False,
            }
            verdict = judge_new_pair(setup.references, self._pending_references, source.exposure_us)
            if isinstance(verdict, str):
                return {**reply, "next": verdict}

            if request.force or not verdict.problems:
                references = verdict.references
                if "white" not in self._pending_references and (light := setup.references.followed_light) is not None:
                    references = references.following(light)
                processor = self._prepare(replace(setup, references=references))
                if request.save:
                    verdict.references.save(request.save)
                resume_with = processor  # only once nothing more can fail
                reply["applied"] = True
                self._pending_references = {}
            elif setup.references.white is not None and not setup.references.exposure_mismatch(source.exposure_us):
                del self._pending_references[request.kind]  # or the next one would be paired with it, and fail too
            return {**reply, **verdict.report(), "exposure_us": source.exposure_us}
        finally:
            self._use(resume_with)

    def _take_pending(self, kind: str, lines: int, in_use: References, panel: Floats | None) -> Averaged:
        """Take a reference, and keep it among the pending ones."""
        average = self._averaging.white(lines) if kind == "white" else self._averaging.dark(lines, in_use.as_taken)
        reference = Reference.of(average.statistics)
        exposure_us = self._runner.feed.info.exposure_us
        self._pending_references[kind] = Taken(reference, exposure_us, panel, is_in_doubt=average.is_in_doubt)

        dark = self._pending_references.get("dark")
        if kind == "white" and dark is not None and dark.is_in_doubt:  # with the tile in view, the picture will tell
            self._take_pending("dark", lines, in_use, None)
        return average

    def forget_references(self) -> None:
        """Drop the dark and white in use, so that a new reference is not paired with one that came with the source."""
        setup = self._runner.setup
        references = replace(setup.references.as_taken, dark=None, white=None, white_scale=None)
        self._use(self._prepare(replace(setup, references=references)))

    @contextmanager
    def _taking_turn(self) -> Iterator[None]:
        """Wait until no other change of the set-up is under way. Raises EdgehsiError if that takes too long."""
        if not self._turn.acquire(timeout=_MAX_TURN_WAIT_S):
            raise EdgehsiError("The station is busy with another change. Try again later.")
        try:
            yield
        finally:
            self._turn.release()

    def _recorder(self) -> Recorder | None:
        return next((sink for sink in self._runner.sinks if isinstance(sink, Recorder)), None)

    def _prepare(self, setup: Setup) -> Processor:
        """Build a processor for a set-up, with the source as it is now. Raises InputError if a sink refuses it."""
        setup = replace(setup, source=self._runner.feed.info)
        for sink in self._runner.sinks:
            sink.check(setup)
        return Processor(setup)

    def _use(self, processor: Processor) -> int:
        """Have the engine's thread change to this processor, and return the first line that it gets."""
        return self._runner.setup_changes.ask(lambda: self._runner.use(processor))

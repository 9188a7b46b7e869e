"""The actions that the page can ask for, and the arguments of each.

They are private between the page and its server. Other programs use the bus and the control socket.
"""

import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, StringConstraints

from edgehsi.console.link import Link
from edgehsi.console.preview_renderer import PreviewRenderer, band_axis
from edgehsi.console.trainer import Trainer
from edgehsi.console.workspace import Workspace, labels_path
from edgehsi.core.classes import ClassInfo, default_colour
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.core.limits import MAX_CLASSES, MAX_LABEL
from edgehsi.core.settings import Settings, parse_settings
from edgehsi.runtime.control.requests import NoArguments, SetExposure
from edgehsi.sinks.base import Report
from edgehsi.sinks.spectra_log import SpectraLog

Count = Annotated[int, Field(ge=0, le=1 << 53)]  # as far as JavaScript's numbers count exactly
Byte = Annotated[int, Field(ge=0, le=255)]
Text = Annotated[str, Field(max_length=2000)]

_OFFERED_COLOURS = 32


class PollRequest(Settings):
    """Asks for the state of the run, and for the batches whose id is above `after`."""

    after: Count = 0


class SpectrumRequest(Settings):
    """Asks for the spectrum of a pixel of `scene`, or of the live view if that is None."""

    line: Count
    sample: Count
    scene: Text | None = None


class ReferenceRequest(Settings):
    """Asks the station to take a reference."""

    kind: Literal["dark", "white"]
    force: bool = False


class FreezeRequest(Settings):
    """Asks for a new scene: from `first_line` of `recording`, or of the next live lines if that is None."""

    lines: Annotated[int, Field(ge=1, le=2000)] = 400
    recording: Text | None = None
    first_line: Count = 0


class FileRequest(Settings):
    """Names a scene or a model in the workspace."""

    name: Text


class PaintedClass(Settings):
    """A class that the user paints with."""

    label: Annotated[int, Field(ge=1, le=MAX_LABEL)]
    name: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)]
    colour: tuple[Byte, Byte, Byte]


class PaintRequest(FileRequest):
    """Asks to save a scene's labels, which are encoded as `Workspace.save_labels` takes them."""

    labels: str
    classes: Annotated[list[PaintedClass], Field(max_length=MAX_CLASSES)]


class TrainRequest(FileRequest):
    """Asks to train on a scene, and `with_others` on every other painted one too. No recipe means the default."""

    recipe: Text = ""
    with_others: bool = False


class SaveReadingRequest(Settings):
    """Asks to log a point spectrometer's reading number `line`, with what the user says of it."""

    line: Count
    material: Text = ""
    note: Text = ""


class Actions:
    """Carries out the page's requests. The server calls it from several threads at once."""

    def __init__(self, link: Link, folder: Path) -> None:
        self._link = link
        self._workspace = Workspace(folder)
        self._trainer = Trainer()
        self._readings_lock = threading.Lock()
        self._handlers: dict[str, tuple[type[Settings], Callable[[Any], Report | None]]] = {
            "news": (PollRequest, self._poll),
            "setup": (NoArguments, self._setup),
            "frame": (NoArguments, self._frame),
            "spectrum": (SpectrumRequest, self._spectrum),
            "hold": (NoArguments, lambda _: link.view.hold()),
            "exposure": (SetExposure, lambda request: link.command("exposure", exposure_us=request.exposure_us)),
            "resume": (NoArguments, lambda _: link.command("resume")),
            "reference": (ReferenceRequest, self._reference),
            "files": (NoArguments, self._list_files),
            "freeze": (FreezeRequest, self._freeze),
            "scene": (FileRequest, lambda request: self._workspace.scene(request.name)),
            "paint": (PaintRequest, self._paint),
            "train": (TrainRequest, self._train),
            "cancel": (NoArguments, lambda _: self._trainer.cancel()),
            "result": (NoArguments, lambda _: self._trainer.result),
            "deploy": (FileRequest, lambda request: link.deploy(str(self._workspace.inside(request.name)))),
            "roll-back": (NoArguments, lambda _: link.roll_back()),
            "save-reading": (SaveReadingRequest, self._save_reading),
        }

    def execute(self, name: str, arguments: Report) -> Report:
        """Check an action's arguments, carry it out, and return a reply that is ready for JSON.

        Raises `InputError` for an unknown action or bad arguments, and `EdgehsiError` if it cannot be done.
        """
        if name not in self._handlers:
            raise InputError(f"There is no action {name!r}. Reload the page.")
        request_type, handler = self._handlers[name]
        request = parse_settings(request_type, arguments, name)
        return handler(request) or {}

    def _poll(self, request: PollRequest) -> Report:
        """Return all that changes as the run goes on. This runs on the server's event loop, so it must not block."""
        view = self._link.view
        now_s = time.monotonic()
        return {
            "meta": view.meta,
            "status": view.status,
            "end": view.end,
            "status_age_s": now_s - view.last_status_s,
            "line_age_s": now_s - view.last_line_s,
            "now_ms": time.time() * 1000,
            "saturated_share": view.saturated_share,
            "setup_version": self._link.setup_version,
            "batches": [batch for batch in view.batches.copy() if batch["id"] > request.after],
            "reading": view.latest_reading(),
            "job": self._trainer.job,
        }

    def _renderer(self) -> PreviewRenderer:
        renderer = self._link.view.renderer
        if renderer is None:
            raise EdgehsiError("The station has not started yet.")
        return renderer

    def _setup(self, _: NoArguments) -> Report:
        """Return what changes only with the model or the references. The page asks when `setup_version` rises."""
        link = self._link
        renderer = self._renderer()
        return {
            **band_axis(renderer.bands),
            "has_white": renderer.has_white,
            "means": renderer.means(len(link.view.meta["classes"]) if link.view.meta else 0),
            "valves": link.run["valves"] if link.run else None,
            "models": [self._workspace.name_of(path) for path in link.models],
        }

    def _frame(self, _: NoArguments) -> Report:
        frame = self._link.view.frame
        if frame is None:
            raise EdgehsiError("No line has come yet.")
        return self._renderer().frame_aids(frame)

    def _spectrum(self, request: SpectrumRequest) -> Report:
        if request.scene is None:
            return self._link.view.spectrum(request.line, request.sample)
        return self._workspace.spectrum(request.scene, request.line, request.sample)

    def _reference(self, request: ReferenceRequest) -> Report:
        path = self._workspace.new_path("calibration", ".ehsc")
        reply = self._link.command("reference", kind=request.kind, save=str(path), force=request.force)
        return {**reply, "file": self._workspace.name_of(path)}

    def _list_files(self, _: NoArguments) -> Report:
        workspace = self._workspace
        colours = [default_colour(position) for position in range(_OFFERED_COLOURS)]
        return {
            "scenes": workspace.scenes(),
            "models": workspace.models(),
            "recordings": workspace.recordings(),
            "colours": colours,
        }

    def _freeze(self, request: FreezeRequest) -> Report:
        if request.recording is not None:
            return {"name": self._workspace.import_scene(request.recording, request.first_line, request.lines)}
        path = self._workspace.new_path("scene", ".hdr")
        self._link.command("snapshot", path=str(path), lines=request.lines)
        return {"name": self._workspace.name_of(path)}

    def _paint(self, request: PaintRequest) -> None:
        classes = [ClassInfo(each.label, each.name, each.colour) for each in request.classes]
        self._workspace.save_labels(request.name, request.labels, classes)

    def _train(self, request: TrainRequest) -> None:
        workspace = self._workspace
        meta = self._link.view.meta
        first = workspace.scene_path(request.name)
        if not labels_path(first).exists():
            raise InputError("Nothing is painted on this image. Paint at least two classes.")
        scenes = [first]
        if request.with_others:
            scenes += [workspace.scene_path(name) for name in workspace.scenes() if name != request.name]

        output = workspace.new_path("model", ".ehsi")
        training = {
            "scenes": [str(path) for path in scenes if labels_path(path).exists()],
            "recipe": request.recipe,
            "rate_hz": meta["rate_hz"] if meta else None,
            "output": str(output),
        }
        self._trainer.start(training, request.name, workspace.name_of(output))

    def _save_reading(self, request: SaveReadingRequest) -> Report:
        view = self._link.view
        status = view.status
        if status is None or status["state"] != "running" or view.end:
            raise InputError("The instrument is away, so the spectrum on screen is old. Nothing was saved.")
        reading = next((each for each in view.readings.copy() if each.stamp.number == request.line), None)
        if reading is None:
            raise InputError("That reading is no longer kept. Save a newer one.")

        material = request.material.strip()
        path = self._workspace.inside("console/readings.csv")
        with self._readings_lock:
            SpectraLog(path, self._renderer().bands).add(reading, material, request.note)
        return {
            "file": self._workspace.name_of(path),
            "time": reading.time,
            "name": material or reading.name,
        }

"""What the page can ask for. This is private between the two: programs use the bus and the control socket."""

import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, StringConstraints

from edgehsi.console.link import Link
from edgehsi.console.preview_renderer import PreviewRenderer, axis
from edgehsi.console.trainer import Trainer
from edgehsi.console.workspace import Workspace, labels_path
from edgehsi.core.classes import ClassInfo, default_colour
from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.core.limits import MAX_CLASSES, MAX_LABEL
from edgehsi.core.settings import Settings, parse_settings
from edgehsi.runtime.control.commands import Expose, Nothing
from edgehsi.sinks.base import Report
from edgehsi.sinks.spectra_log import SpectraLog

Count = Annotated[int, Field(ge=0, le=1 << 53)]
Byte = Annotated[int, Field(ge=0, le=255)]
Text = Annotated[str, Field(max_length=2000)]

_OFFERED_COLOURS = 32


class PollRequest(Settings):
    after: Count = 0


class Pixel(Settings):
    line: Count
    sample: Count
    scene: Text | None = None


class Reference(Settings):
    kind: Literal["dark", "white"]


class Freeze(Settings):
    lines: Annotated[int, Field(ge=1, le=2000)] = 400
    recording: Text | None = None
    first_line: Count = 0


class Named(Settings):
    name: Text


class PaintedClass(Settings):
    label: Annotated[int, Field(ge=1, le=MAX_LABEL)]
    name: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)]
    colour: tuple[Byte, Byte, Byte]


class Paint(Named):
    labels: str
    classes: Annotated[list[PaintedClass], Field(max_length=MAX_CLASSES)]


class Train(Named):
    recipe: Text = ""
    with_others: bool = False


class Note(Settings):
    line: Count
    material: Text = ""
    note: Text = ""


class Actions:
    def __init__(self, link: Link, folder: Path) -> None:
        self._link = link
        self._files = Workspace(folder)
        self._trainer = Trainer()
        self._logging = threading.Lock()
        self._handlers: dict[str, tuple[type[Settings], Callable[[Any], Report | None]]] = {
            "news": (PollRequest, self._poll),
            "setup": (Nothing, self._setup),
            "frame": (Nothing, self._frame),
            "spectrum": (Pixel, self._spectrum),
            "hold": (Nothing, lambda _: link.view.hold()),
            "exposure": (Expose, lambda request: link.command("exposure", exposure_us=request.exposure_us)),
            "reference": (Reference, self._reference),
            "files": (Nothing, self._list_files),
            "freeze": (Freeze, self._freeze),
            "scene": (Named, lambda request: self._files.scene(request.name)),
            "paint": (Paint, self._paint),
            "train": (Train, self._train),
            "cancel": (Nothing, lambda _: self._trainer.cancel()),
            "result": (Nothing, lambda _: self._trainer.result),
            "deploy": (Named, lambda request: link.deploy(str(self._files.inside(request.name)))),
            "roll-back": (Nothing, lambda _: link.roll_back()),
            "save-reading": (Note, self._save_reading),
        }

    def execute(self, name: str, arguments: Report) -> Report:
        if name not in self._handlers:
            raise InputError(f"There is no action {name!r}. Reload the page.")
        kind, handler = self._handlers[name]
        return handler(parse_settings(kind, arguments, name)) or {}

    def _poll(self, request: PollRequest) -> Report:
        view = self._link.view
        now_s = time.monotonic()
        return {
            "meta": view.meta,
            "status": view.status,
            "end": view.end,
            "status_age_s": now_s - view.status_s,
            "line_age_s": now_s - view.line_s,
            "now_ms": time.time() * 1000,
            "saturated_share": view.saturated_share,
            "setup_version": self._link.setup_version,
            "batches": [batch for batch in view.batches.copy() if batch["id"] > request.after],
            "reading": view.latest_reading(),
            "job": self._trainer.job,
        }

    def _renderer(self) -> PreviewRenderer:
        if (renderer := self._link.view.renderer) is None:
            raise EdgehsiError("The station has not started yet.")
        return renderer

    def _setup(self, _: Nothing) -> Report:
        link = self._link
        renderer = self._renderer()
        return {
            **axis(renderer.bands),
            "has_white": renderer.has_white,
            "means": renderer.means(len(link.view.meta["classes"]) if link.view.meta else 0),
            "valves": link.run and link.run["valves"],
            "models": [self._files.name_of(path) for path in link.models],
        }

    def _frame(self, _: Nothing) -> Report:
        if (frame := self._link.view.frame) is None:
            raise EdgehsiError("No line has come yet.")
        return self._renderer().frame_aids(frame)

    def _spectrum(self, request: Pixel) -> Report:
        if request.scene is None:
            return self._link.view.spectrum(request.line, request.sample)
        return self._files.spectrum(request.scene, request.line, request.sample)

    def _reference(self, request: Reference) -> Report:
        path = self._files.new_path("calibration", ".ehsc")
        return {**self._link.command("reference", kind=request.kind, save=str(path)), "file": self._files.name_of(path)}

    def _list_files(self, _: Nothing) -> Report:
        files = self._files
        colours = [default_colour(position) for position in range(_OFFERED_COLOURS)]
        return {
            "scenes": files.scenes(),
            "models": files.models(),
            "recordings": files.recordings(),
            "colours": colours,
        }

    def _freeze(self, request: Freeze) -> Report:
        if request.recording is not None:
            return {"name": self._files.import_scene(request.recording, request.first_line, request.lines)}
        path = self._files.new_path("scene", ".hdr")
        self._link.command("snapshot", path=str(path), lines=request.lines)
        return {"name": self._files.name_of(path)}

    def _paint(self, request: Paint) -> None:
        classes = [ClassInfo(each.label, each.name, each.colour) for each in request.classes]
        self._files.save_labels(request.name, request.labels, classes)

    def _train(self, request: Train) -> None:
        files = self._files
        meta = self._link.view.meta
        first = files.scene_path(request.name)
        if not labels_path(first).exists():
            raise InputError("Nothing is painted on this image. Paint at least two classes.")
        others = [files.scene_path(name) for name in files.scenes() if request.with_others and name != request.name]
        output = files.new_path("model", ".ehsi")
        order = {
            "scenes": [str(path) for path in (first, *others) if labels_path(path).exists()],
            "recipe": request.recipe,
            "rate_hz": meta and meta["rate_hz"],
            "output": str(output),
        }
        self._trainer.start(order, request.name, files.name_of(output))

    def _save_reading(self, request: Note) -> Report:
        if (status := self._link.view.status) is None or status["state"] != "running" or self._link.view.end:
            raise InputError("The instrument is away, so the spectrum on screen is old. Nothing was saved.")
        reading = next((each for each in self._link.view.readings.copy() if each.stamp.number == request.line), None)
        if reading is None:
            raise InputError("That reading is no longer kept. Save a newer one.")
        path = self._files.inside("console/readings.csv")
        with self._logging:
            SpectraLog(path, self._renderer().bands).add(reading, request.material.strip(), request.note)
        return {
            "file": self._files.name_of(path),
            "time": reading.time,
            "name": request.material.strip() or reading.name,
        }

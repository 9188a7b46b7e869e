"""Keeping a simulated camera plugged in from the command line, and writing examples to go with it."""

import logging
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from edgehsi.core.errors import InputError
from edgehsi.formats.envi_header import Field
from edgehsi.formats.envi_writer import ClassMapWriter, CubeWriter, output_files
from edgehsi.formats.opening import open_cube
from edgehsi_sim.camera.device import Faults, SimulatedCamera
from edgehsi_sim.camera.scenes import Scene, conveyor_scene, cube_scene
from edgehsi_sim.conveyor import Conveyor
from edgehsi_sim.firmware import running
from edgehsi_sim.firmware.device import SimulatedDevice
from edgehsi_sim.sensor import Sensor

log = logging.getLogger(__name__)

_LOOP_LINES = 512
_TRAINING_PIXELS = 80_000


@dataclass(frozen=True)
class Playing:
    scene: Scene
    conveyor: Conveyor | None = None
    training_belt: Conveyor | None = None
    """Other flakes than the camera shows."""
    files: tuple[Path, ...] = ()


@contextmanager
def open_scene(cube_path: Path | None, samples: int, bands: int, seed: int, lines: int | None) -> Iterator[Playing]:
    if cube_path is None:
        conveyor = Conveyor(samples, bands, seed)
        # Small flakes lying close, so that a short cube holds many of each material.
        training_belt = Conveyor(samples, bands, seed + 1, radius=(5, 12), flakes_per_line=samples / 500)
        yield Playing(conveyor_scene(conveyor, lines or _LOOP_LINES), conveyor, training_belt)
    else:
        with open_cube(cube_path) as cube:
            yield Playing(cube_scene(cube, lines), files=cube.files)


def serve(
    playing: Playing, folder: Path | None, examples: Path | None, rate_hz: float, pixel_format: str, faults: Faults
) -> None:
    with running.scratch_path("camera") as scratch:
        camera = SimulatedCamera.create(folder or scratch, playing.scene, rate_hz, pixel_format, faults)
        if examples is not None:
            write_examples(examples, playing, camera)
        running.run(_Cable(camera), None, 0)


def write_examples(folder: Path, playing: Playing, camera: SimulatedCamera) -> None:
    paths = {name: folder / f"{name}.hdr" for name in ("dark", "white", "training", "labels", "truth")}
    inputs = {file.resolve() for file in playing.files}
    if any(file.resolve() in inputs for path in paths.values() for file in output_files(path)):
        raise InputError(f"{folder}: the examples would overwrite the cube or its references. Name another folder.")
    scene = playing.scene
    cubes = {"dark": [scene.dark], "white": [scene.white]}
    if playing.conveyor is not None and playing.training_belt is not None:
        training = conveyor_scene(playing.training_belt, max(128, _TRAINING_PIXELS // scene.samples))
        cubes["training"] = list(training.chunks())
        for name, belt, lines in (
            ("labels", playing.training_belt, training.lines),
            ("truth", playing.conveyor, scene.lines),
        ):
            with ClassMapWriter(paths[name], scene.samples, belt.classes) as labels:
                labels.write(belt.truth(0, lines))
    header: dict[str, Field] = {
        "description": "Simulated data",
        "tint": camera.exposure_us / 1000,
        "ceiling": Sensor.saturation,
    }
    for name, chunks in cubes.items():
        with CubeWriter(paths[name], scene.samples, scene.bands, np.uint16, extra=header) as writer:
            for chunk in chunks:
                writer.write(chunk)

    quoted = {name: shlex.quote(str(path)) for name, path in paths.items()}
    references = f"--dark {quoted['dark']} --white {quoted['white']}"
    log.info("In another terminal:")
    if "training" in cubes:
        log.info("  edgehsi train %s --labels %s %s -o belt.ehsi", quoted["training"], quoted["labels"], references)
    model = "belt.ehsi" if "training" in cubes else "MODEL"
    log.info("  edgehsi run %s --model %s %s", shlex.quote(camera.url), model, references)


class _Cable(SimulatedDevice):
    """The camera is there for as long as this runs. Its frames are sent by the producer, in the reader's process."""

    def __init__(self, camera: SimulatedCamera) -> None:
        super().__init__()
        self._camera = camera

    @property
    def url(self) -> str:
        return self._camera.url

    def controls(self) -> dict[str, Callable[[], None]]:
        camera = self._camera
        return {
            "white": partial(camera.show_white_tile, True),
            "belt": partial(camera.show_white_tile, False),
            "pulse": camera.pulse,
            "lost": partial(camera.strike, "lose"),
            "incomplete": partial(camera.strike, "incomplete"),
            "stalled": partial(camera.strike, "stall"),
            "unplug": self.unplug,
            "replug": self.replug,
        }

    def summary(self) -> str:
        books = self._camera.books
        return (
            f"Sent {books.sent} frames: {books.lost} lost, {books.incomplete} incomplete, "
            f"{books.underruns} without a free buffer"
        )

    def send(self, data: bytes) -> None:
        raise TypeError("A camera has no byte stream to write to.")

    def _attach(self) -> None:
        self._camera.replug()

    def _detach(self) -> None:
        self._camera.unplug()

    def _serve(self) -> None:
        while True:
            self.pause(60)

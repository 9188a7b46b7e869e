"""Keeping a simulated camera plugged in from the command line."""

import threading
from functools import partial
from pathlib import Path
from typing import Self

from edgehsi_sim.camera.device import Faults, SimulatedCamera
from edgehsi_sim.camera.examples import write_examples
from edgehsi_sim.camera.scenes import Playing
from edgehsi_sim.firmware import running


def serve(
    playing: Playing, folder: Path | None, examples: Path | None, rate_hz: float, pixel_format: str, faults: Faults
) -> None:
    with running.scratch_path("camera") as scratch:
        camera = SimulatedCamera.create(folder or scratch, playing.scene, rate_hz, pixel_format, faults)
        if examples is not None:
            write_examples(examples, playing, camera)
        running.run(_Cable(camera))


class _Cable:
    """The camera is there for as long as this runs. Its frames are sent by the producer, in the reader's process."""

    def __init__(self, camera: SimulatedCamera) -> None:
        self.finished = threading.Event()
        self._camera = camera

    @property
    def url(self) -> str:
        return self._camera.url

    def controls(self) -> running.Controls:
        camera = self._camera
        return {
            "white": partial(camera.show_white_tile, True),
            "belt": partial(camera.show_white_tile, False),
            "pulse": camera.pulse,
            "lost": partial(camera.strike, "lose"),
            "incomplete": partial(camera.strike, "incomplete"),
            "stalled": partial(camera.strike, "stall"),
            "unplug": camera.unplug,
            "replug": camera.replug,
        }

    def summary(self) -> str:
        books = self._camera.books
        return (
            f"Sent {books.sent} frames: {books.lost} lost, {books.incomplete} incomplete, "
            f"{books.underruns} without a free buffer"
        )

    def __enter__(self) -> Self:
        self._camera.replug()
        return self

    def __exit__(self, *_: object) -> None:
        self._camera.unplug()

"""Keeping a simulated camera plugged in from the command line."""

import threading
from functools import partial
from pathlib import Path
from typing import Self

from edgehsi_sim.camera.device import CameraFaults, SimulatedCamera
from edgehsi_sim.camera.examples import write_examples
from edgehsi_sim.camera.scenes import OpenedScene
from edgehsi_sim.firmware import running


def serve(
    opened: OpenedScene,
    folder: Path | None,
    examples: Path | None,
    rate_hz: float,
    pixel_format: str,
    faults: CameraFaults,
    encoder_hz: float,
) -> None:
    """Make a camera, and keep it plugged in until the user quits.

    It is made in `folder`, or with None in a temporary one. References and labelled data go to `examples`, if given.
    """
    with running.scratch_path("camera") as scratch:
        camera = SimulatedCamera.create(folder or scratch, opened.scene, rate_hz, pixel_format, faults)
        camera.run_encoder(encoder_hz)
        if examples is not None:
            write_examples(examples, opened, camera)
        running.run(_CameraSimulation(camera))


class _CameraSimulation:
    """Adapts a camera to `running.Simulation`: it is plugged in while the context lasts.

    No thread runs here. The frames are sent by the producer, in the process that reads them.
    """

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
            "stuck": partial(camera.strike, "stick"),
            "poweroff": camera.power_off,
            "unplug": camera.unplug,
            "replug": camera.replug,
        }

    def summary(self) -> str:
        counts = self._camera.frame_counts
        return (
            f"Sent {counts.sent} frames: {counts.lost} lost, {counts.incomplete} incomplete, "
            f"{counts.underruns} without a free buffer"
        )

    def __enter__(self) -> Self:
        self._camera.replug()
        return self

    def __exit__(self, *_: object) -> None:
        self._camera.unplug()

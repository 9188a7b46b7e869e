"""References and labelled data to go with a simulated camera."""

import logging
import shlex
from pathlib import Path

import numpy as np

from edgehsi.core.atomic import refuse_overwriting
from edgehsi.formats.envi.header import Field
from edgehsi.formats.envi.writer import ClassMapWriter, CubeWriter, output_files
from edgehsi_sim.camera.device import SimulatedCamera
from edgehsi_sim.camera.scenes import OpenedScene, conveyor_scene
from edgehsi_sim.conveyor import Conveyor
from edgehsi_sim.sensor import Sensor

log = logging.getLogger(__name__)

_TRAINING_PIXELS = 80_000
_MIN_TRAINING_LINES = 128


def write_examples(folder: Path, opened: OpenedScene, camera: SimulatedCamera) -> None:
    """Write the ENVI files that a user needs to try the camera, and log the commands that use them.

    `dark` and `white` are always written. The conveyor adds a `training` cube with its `labels`, and the `truth` of
    the lines that the camera plays. The files of a cube that is being played are never overwritten.
    """
    paths = {name: folder / f"{name}.hdr" for name in ("dark", "white", "training", "labels", "truth")}
    outputs = (file for path in paths.values() for file in output_files(path))
    refuse_overwriting(outputs, opened.files)

    scene = opened.scene
    cubes = {"dark": [scene.dark], "white": [scene.white]}
    if opened.conveyor is not None and opened.training_belt is not None:
        training_lines = max(_MIN_TRAINING_LINES, _TRAINING_PIXELS // scene.samples)
        training = conveyor_scene(opened.training_belt, training_lines)
        cubes["training"] = list(training.chunks())
        _write_class_map(paths["labels"], opened.training_belt, scene.samples, training.lines)
        _write_class_map(paths["truth"], opened.conveyor, scene.samples, scene.lines)

    header: dict[str, Field] = {
        "description": "Simulated data",
        "tint": camera.exposure_us / 1000,  # the integration time, in ms
        "ceiling": Sensor.saturation,
    }
    for name, chunks in cubes.items():
        with CubeWriter(paths[name], scene.samples, scene.bands, np.uint16, extra=header) as writer:
            for chunk in chunks:
                writer.write(chunk)

    _log_commands(paths, camera.url, can_train="training" in cubes)


def _write_class_map(path: Path, belt: Conveyor, samples: int, lines: int) -> None:
    with ClassMapWriter(path, samples, belt.classes) as writer:
        writer.write(belt.truth(0, lines))


def _log_commands(paths: dict[str, Path], url: str, can_train: bool) -> None:
    quoted = {name: shlex.quote(str(path)) for name, path in paths.items()}
    references = f"--dark {quoted['dark']} --white {quoted['white']}"
    log.info("In another terminal:")
    if can_train:
        log.info("  edgehsi train %s --labels %s %s -o belt.ehsi", quoted["training"], quoted["labels"], references)
    model = "belt.ehsi" if can_train else "MODEL"
    log.info("  edgehsi run %s --model %s %s", shlex.quote(url), model, references)

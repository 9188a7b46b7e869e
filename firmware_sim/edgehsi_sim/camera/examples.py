"""References and labelled data to go with a simulated camera."""

import logging
import shlex
from pathlib import Path

import numpy as np

from edgehsi.core.atomic import refuse_overwriting
from edgehsi.formats.envi.header import Field
from edgehsi.formats.envi.writer import ClassMapWriter, CubeWriter, output_files
from edgehsi_sim.camera.device import SimulatedCamera
from edgehsi_sim.camera.scenes import Playing, conveyor_scene
from edgehsi_sim.sensor import Sensor

log = logging.getLogger(__name__)

_TRAINING_PIXELS = 80_000


def write_examples(folder: Path, playing: Playing, camera: SimulatedCamera) -> None:
    paths = {name: folder / f"{name}.hdr" for name in ("dark", "white", "training", "labels", "truth")}
    refuse_overwriting((file for path in paths.values() for file in output_files(path)), playing.files)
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

"""What the simulated camera plays: the conveyor, or any cube."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Array
from edgehsi.core.bands import Bands
from edgehsi.core.cube import Cube
from edgehsi.formats.opening import open_cube
from edgehsi_sim.conveyor import Conveyor
from edgehsi_sim.polymers import POLYMERS
from edgehsi_sim.sensor import Counts, Sensor

log = logging.getLogger(__name__)

_LOOP_LINES = 512
_REFERENCE_LINES = 32
_CHUNK_ELEMENTS = 1 << 21
_MAX_REFLECTANCE = 1.5  # a cube that goes higher is in some other unit
_SAMPLED_LINES = 32


@dataclass(frozen=True, eq=False)
class CameraScene:
    """The lines that a camera plays, and its references, all as 12-bit counts of shape (lines, bands, samples).

    `read(start, stop)` gives some of the scene's lines. `dark` and `white` have equally many lines.
    """

    bands: Bands
    lines: int
    read: Callable[[int, int], Counts]
    dark: Counts
    white: Counts

    @property
    def samples(self) -> int:
        """The width of a line."""
        return int(self.dark.shape[2])

    def chunks(self) -> Iterator[Counts]:
        """Yield the whole scene in order, a few megabytes at a time."""
        step = max(1, _CHUNK_ELEMENTS // self.dark[0].size)
        for start in range(0, self.lines, step):
            yield self.read(start, min(start + step, self.lines))


@dataclass(frozen=True)
class OpenedScene:
    """A scene, and what it was made from: either the conveyor or a cube's files."""

    scene: CameraScene
    conveyor: Conveyor | None = None
    training_belt: Conveyor | None = None
    """A second conveyor to train on, with other flakes than the camera shows."""
    files: tuple[Path, ...] = ()


@contextmanager
def open_scene(
    cube_path: Path | None, samples: int, bands: int, seed: int, lines: int | None, materials: list[str] | None = None
) -> Iterator[OpenedScene]:
    """Open the cube at `cube_path` as a scene or, with None, make a conveyor of `samples`, `bands` and `seed`.

    `lines` is the length of the loop. None gives 512 lines of the conveyor, or the whole cube.
    """
    if cube_path is None:
        conveyor = Conveyor(samples, bands, seed, materials=materials or POLYMERS)
        # Small flakes lying close, so that a short cube holds many of each material.
        training_belt = Conveyor(
            samples, bands, seed + 1, materials=materials or POLYMERS, radius=(5, 12), flakes_per_line=samples / 500
        )
        yield OpenedScene(conveyor_scene(conveyor, lines or _LOOP_LINES), conveyor, training_belt)
    else:
        with open_cube(cube_path) as cube:
            yield OpenedScene(cube_scene(cube, lines), files=cube.files)


def conveyor_scene(conveyor: Conveyor, lines: int) -> CameraScene:
    """Make a scene of the conveyor's first `lines` lines, seen through the sensor model."""

    def reflectance(start: int, stop: int) -> Array:
        values, _truth = conveyor.render(start, stop)
        return values

    return _through_sensor(conveyor.bands, conveyor.samples, lines, reflectance)


def cube_scene(cube: Cube, lines: int | None = None) -> CameraScene:
    """Make a scene of a cube, or of its first `lines` lines. The cube must stay open while the scene is read.

    A 12-bit capture with references is played as it is. Any other cube is turned into reflectance, and seen through
    the sensor model.
    """
    lines = min(lines or len(cube), len(cube))
    samples = cube.shape[2]

    if cube.dark is None or cube.white is None:
        level = _bright_level(cube)
        scale = 1.0 if level <= _MAX_REFLECTANCE else 1 / level
        if scale != 1:
            log.info("%s has no references, so the value %g is taken as white.", cube.path, level)
        return _through_sensor(cube.bands, samples, lines, lambda start, stop: cube.read(start, stop) * scale)

    if all(_is_12_bit(each) for each in (cube, cube.dark, cube.white)):
        dark = _reference_lines(cube.dark)
        white = _reference_lines(cube.white)
        return CameraScene(cube.bands, lines, lambda start, stop: cube.read(start, stop).astype(np.uint16), dark, white)

    black = cube.dark.mean_line()
    span = cube.white.mean_line() - black
    gain = np.divide(1, span, out=np.zeros_like(span), where=span > 0)
    return _through_sensor(cube.bands, samples, lines, lambda start, stop: (cube.read(start, stop) - black) * gain)


def _through_sensor(bands: Bands, samples: int, lines: int, reflectance: Callable[[int, int], Array]) -> CameraScene:
    """Make the scene that the sensor model records of `reflectance(start, stop)`, with the sensor's own references."""
    sensor = Sensor(bands.count, samples)
    dark, white = sensor.reference_lines(_REFERENCE_LINES)
    return CameraScene(bands, lines, lambda start, stop: sensor.expose(reflectance(start, stop), start), dark, white)


def _is_12_bit(cube: Cube) -> bool:
    if cube.dtype.kind not in "iu":
        return False
    return all(lines.min() >= 0 and lines.max() <= Sensor.saturation for _, lines in cube.chunks())


def _reference_lines(cube: Cube) -> Counts:
    """Return exactly `_REFERENCE_LINES` lines of a reference, repeating a shorter one."""
    first_lines = cube[:_REFERENCE_LINES].astype(np.uint16)
    return np.resize(first_lines, (_REFERENCE_LINES, *cube.shape[1:]))


def _bright_level(cube: Cube) -> float:
    """Return the 99.9th percentile of some lines from all over the cube, or 1 if none of their values is finite."""
    step = max(1, len(cube) // _SAMPLED_LINES)
    values = cube[::step]
    finite = values[np.isfinite(values)]
    return float(np.percentile(finite, 99.9)) if finite.size else 1.0

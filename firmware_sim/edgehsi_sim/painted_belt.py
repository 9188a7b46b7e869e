"""A simulated belt as a user teaches it: one brush stroke on a few flakes of each material, and some on the belt."""

import numpy as np

from edgehsi.core.arrays import Floats32, Labels
from edgehsi.engine.calibration import Calibration
from edgehsi_sim.conveyor import BELT, Conveyor, Flake
from edgehsi_sim.sensor import Sensor

_BRUSH_LINES = 3
_BELT_STROKES = 3
_BELT_STROKE_SAMPLES = 40


def scan(belt: Conveyor, lines: int) -> tuple[Floats32, Labels]:
    """Return the belt's first lines through a noisy sensor, as a (lines, samples, bands) reflectance and its truth."""
    sensor = Sensor(belt.bands.count, belt.samples)
    dark, white = sensor.references()
    calibration = Calibration(belt.bands, belt.samples, dark, white, sensor.saturation)
    reflectance, truth = belt.render(0, lines)
    image = [calibration.reflectance(sensor.expose(line), mask_saturated=True).T for line in reflectance]
    return np.array(image, np.float32), truth


def paint(belt: Conveyor, truth: Labels, flakes_per_class: int = 3) -> tuple[Labels, list[Flake]]:
    """Return labels with a stroke across the middle of the first flakes of each class, and the flakes painted."""
    labels = np.zeros_like(truth)
    painted: list[Flake] = []
    for flake in belt.flakes(0, len(truth)):
        is_wanted = sum(each.label == flake.label for each in painted) < flakes_per_class
        if is_wanted and flake.lines.stop <= len(truth):
            line, sample = np.rint(flake.centroid).astype(int)
            reach = len(flake.samples) // 4
            stroke = np.s_[line - _BRUSH_LINES // 2 : line + _BRUSH_LINES // 2 + 1, sample - reach : sample + reach + 1]
            labels[stroke] = np.where(truth[stroke] == flake.label, flake.label, 0)
            painted.append(flake)

    for number in range(_BELT_STROKES):
        for line in range(number * len(truth) // _BELT_STROKES + 2, len(truth) - _BRUSH_LINES):
            first = number * (truth.shape[1] - _BELT_STROKE_SAMPLES - 4) // _BELT_STROKES + 2
            if (truth[line - 2 : line + _BRUSH_LINES + 2, first - 2 : first + _BELT_STROKE_SAMPLES + 2] == BELT).all():
                labels[line : line + _BRUSH_LINES, first : first + _BELT_STROKE_SAMPLES] = BELT
                break
    return labels, painted

"""Finding the bands that a cube leaves empty without saying so."""

import logging

import numpy as np

from edgehsi.core.bands import format_ranges
from edgehsi.core.cube import Cube
from edgehsi.core.fill_values import is_fill

log = logging.getLogger(__name__)

_PROBE_LINES = 64
_MIN_PIXELS = 50  # among fewer, a band may be zero by chance


def mark_empty_bands(cube: Cube) -> None:
    """Mark as bad each band that is zero, NaN or a fill value wherever other bands have a value, and say so.

    Lines from all over the cube are read until every band has shown a value, which in most cubes takes one line.
    """
    has_values = ~cube.usable_bands
    pixels = 0
    for line in cube.spread_lines(_PROBE_LINES):
        is_measured = np.isfinite(line) & (line != 0) & ~is_fill(line)
        has_values |= is_measured.any(axis=1)
        if has_values.all():
            return
        pixels += int(is_measured[cube.usable_bands].any(axis=0).sum())

    if pixels >= _MIN_PIXELS:
        cube.mark_bad_bands(has_values)
        empty = format_ranges(np.flatnonzero(~has_values) + 1)
        log.info("%s: bands %.120s hold no data, so they are marked as bad.", cube.path, empty)

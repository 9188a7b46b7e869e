"""Choosing the references of a run, a training or a conversion from all that the user and the source offer."""

from dataclasses import replace

import numpy as np

from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_REFLECTANCE
from edgehsi.core.settings import Positive, Settings, StationPath
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References, load_calibration
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.recording import Recording
from edgehsi.formats.references import load_references

_MIN_WHITE_COUNTS = 50  # a white that is mostly above this is taken to be in counts


class CalibrationSettings(Settings):
    """The references that the user names: a station's [calibration] table, or the flags that fill it in."""

    file: StationPath | None = None
    dark: StationPath | None = None
    white: StationPath | None = None
    saturation: Positive | None = None


def choose_references(
    settings: CalibrationSettings, source: SourceInfo, cube: Cube | None, options: ReadOptions
) -> References:
    """Load the references for `source`. `cube` is the file behind it, if there is one.

    A named dark or white wins over a calibration file, and that over what comes with the source.
    Raises `InputError` if they do not fit the source, or if its values are reflectance already.
    """
    base = References(source.bands, source.samples, source.dark, source.white, source.saturation, source.exposure_us)
    if settings.file:
        stored = load_calibration(settings.file)
        stored.check_fits(source.bands, source.samples, settings.file)
        base = replace(stored, bands=source.bands, saturation=source.saturation or stored.saturation)

    found_with = None if settings.file else cube
    dark, white = load_references(source.bands, source.samples, settings.dark, settings.white, options, found_with)
    has_references = any(each is not None for each in (dark, white, base.dark, base.white))
    chosen = replace(
        base,
        exposure_us=base.exposure_us if has_references else None,
        dark=base.dark if dark is None else dark,
        white=base.white if white is None else white,
        saturation=settings.saturation or base.saturation,
    )
    _refuse_calibrating_twice(source, cube, chosen)
    return chosen


def references_for_cube(settings: CalibrationSettings, cube: Cube, options: ReadOptions) -> References:
    """Load the references for a file that is read outside a run, by the rules of `choose_references`."""
    return choose_references(settings, cube.source_info(), cube, options)


def bright_value_to_check(settings: CalibrationSettings, cube: Cube) -> float | None:
    """Find the `SourceInfo.bright_value` of a file that is about to be classified, or None if it is not needed.

    Finding it reads lines. Only the check of units needs it, and only for lines without a white reference.
    """
    if settings.file or settings.white:
        return None
    setups = [each for _, each in cube.under_each_setup()] if isinstance(cube, Recording) else [cube]
    if all(each.white is not None for each in setups):
        return None
    return cube.bright_value


def _refuse_calibrating_twice(source: SourceInfo, cube: Cube | None, references: References) -> None:
    """Raise `InputError` if a white in counts is about to be applied to values that are reflectance already."""
    if source.gives_counts or references.white is None:
        return
    bright_value = source.bright_value if cube is None else cube.bright_value
    is_white_in_counts = np.mean(references.white > _MIN_WHITE_COUNTS) > 0.5
    if bright_value and bright_value <= MAX_REFLECTANCE and is_white_in_counts:
        raise InputError(
            f"{source.name}: its values reach about {bright_value:.2g}, so they are reflectance already, while "
            "the white reference is in counts. Leave out the references."
        )

"""Choosing the references of a run, a training or a conversion from all that the user and the source offer."""

import logging
from contextlib import ExitStack
from pathlib import Path

from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.settings import NumberOrPath, Positive, Settings, StationPath
from edgehsi.core.source import SourceInfo
from edgehsi.engine.reference_pairing import ReferencePairing
from edgehsi.engine.references import References, load_calibration
from edgehsi.engine.unit_checks import calibrating_twice
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.recording import Recording
from edgehsi.formats.references import opened_reference
from edgehsi.formats.white_panel import panel_reflectance

log = logging.getLogger(__name__)


class CalibrationSettings(Settings):
    """The references that the user names: a station's [calibration] table, or the flags that fill it in."""

    file: StationPath | None = None
    dark: StationPath | None = None
    white: StationPath | None = None
    saturation: Positive | None = None
    white_reflectance: NumberOrPath | None = None
    """The reflectance of the white panel, or the table of its certificate."""
    white_region: str | None = None
    """Where the panel lies in the named white, or else in the scan itself. See `panel_region`."""

    @property
    def paths(self) -> dict[str, Path]:
        """The files that it names, by the name of their setting."""
        return {name: value for name, value in self if isinstance(value, Path)}


def choose_references(
    settings: CalibrationSettings, source: SourceInfo, cube: Cube | None, options: ReadOptions
) -> References:
    """Load, correct and judge the references for `source`. `cube` is the file behind it, if there is one.

    A named dark or white wins over a calibration file, and that over what comes with the source. What the judge finds
    is logged. Raises `InputError` if they do not fit the source or hold no light, or if its values are reflectance.
    """
    pairing = ReferencePairing(source, cube, options, settings.saturation)
    if settings.file:
        stored = load_calibration(settings.file).fitted_to(source, settings.file)
        pairing.take_calibration(stored, str(settings.file))
    else:
        pairing.take_counts(source.dark, source.white)

    with ExitStack() as stack:

        def choose(kind: str, named: Path | None, found: Cube | None) -> Cube | None:
            if named is not None:
                return stack.enter_context(opened_reference(named, kind, source.bands, source.samples, options))
            if found is None or settings.file:
                return None
            log.info("Using the %s reference %s.", kind, found.path)
            return found

        if (dark := choose("dark", settings.dark, cube.dark if cube is not None else None)) is not None:
            pairing.take_dark(dark)
        if settings.white_region and not settings.white:
            if cube is None:
                raise InputError(f"{source.name}: --white-region needs a file. Give the white as --white.")
            pairing.take_white(cube, settings.white_region)
        elif (white := choose("white", settings.white, cube.white if cube is not None else None)) is not None:
            pairing.take_white(white, settings.white_region)

    _refuse_calibrating_twice(source, cube, pairing)
    if settings.white_reflectance is None:
        return pairing.finish()
    if pairing.white is None and not source.live:
        raise InputError(f"{source.name}: --white-reflectance describes a white reference, but there is none.")
    return pairing.finish(panel_reflectance(settings.white_reflectance, source.bands))


def references_for_cube(settings: CalibrationSettings, cube: Cube, options: ReadOptions) -> References:
    """Load the references for a file that is read outside a run, by the rules of `choose_references`."""
    return choose_references(settings, cube.source_info(), cube, options)


def bright_value_to_check(settings: CalibrationSettings, cube: Cube) -> float | None:
    """Find the `SourceInfo.bright_value` of a file that is about to be classified, or None if it is not needed.

    Finding it reads lines. Only the check of units needs it, and only for lines without a white reference.
    """
    if settings.file or settings.white or settings.white_region:
        return None
    setups = [each for _, each in cube.under_each_setup()] if isinstance(cube, Recording) else [cube]
    if all(each.white is not None for each in setups):
        return None
    return cube.bright_value


def _refuse_calibrating_twice(source: SourceInfo, cube: Cube | None, pairing: ReferencePairing) -> None:
    if source.gives_counts or pairing.white is None:
        return
    if fault := calibrating_twice(source.bright_value if cube is None else cube.bright_value, pairing.white.mean):
        raise InputError(f"{source.name}: {fault}")

"""Preparing a scene from file to file: the work of `edgehsi prepare`."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from edgehsi.core.atomic import refuse_overwriting
from edgehsi.core.bands import format_ranges
from edgehsi.core.errors import InputError
from edgehsi.engine.calibrated_cube import CalibratedCube
from edgehsi.engine.reference_choice import CalibrationSettings
from edgehsi.formats.envi.writer import bad_band_fields, output_files
from edgehsi.formats.export import carried_fields, export_cube
from edgehsi.formats.labels.reader import labels_for
from edgehsi.formats.opening import input_files
from edgehsi.formats.options import ReadOptions
from edgehsi.scene.opening import open_scene, read_known_spectra
from edgehsi.scene.preparation import reflectance
from edgehsi.scene.preparation.corrected import CorrectedCube
from edgehsi.scene.preparation.detector import correct_detector
from edgehsi.scene.preparation.request import PreparationRequest, ReflectanceMethod

log = logging.getLogger(__name__)

# What to check if a method gives an implausible reflectance. That of the internal average is near 1 by definition.
_CURES = {
    ReflectanceMethod.FLAT_FIELD: "The flat field should be brighter than most of the scene.",
    ReflectanceMethod.DARK_OBJECT: "It is probably not radiance in W/(m2 sr um), or the irradiance not in W/(m2 um).",
    ReflectanceMethod.EMPIRICAL_LINE: "Check that each target has its own spectrum, from 0 to 1 and not in per cent.",
}


@dataclass(frozen=True)
class PreparedScene:
    """What a preparation wrote, and what it found."""

    files: list[Path]
    lines: int
    samples: int
    bands: int
    has_wavelengths: bool
    findings: dict[str, Any]
    """What `correct_detector` found, ready for JSON."""


def prepare_scene(
    path: Path,
    output: Path,
    request: PreparationRequest,
    options: ReadOptions,
    on_progress: Callable[[int, int], None],
) -> PreparedScene:
    """Correct the scene at `path` and write it as ENVI: first the detector's faults, then reflectance.

    The request must have the inputs that its method needs, and no others. `on_progress` gets the number of lines
    just written and the total.
    """
    files = list(output_files(output))
    with open_scene(path, options) as (source, header):
        other_inputs = input_files(request.targets, request.spectra, options.wavelengths)
        refuse_overwriting(files, [*source.files, *other_inputs])

        # References that were found with the scene are applied first, because they would not fit what is written.
        cube = CorrectedCube(CalibratedCube(source, CalibrationSettings(), options))
        fields = carried_fields(source, header, options) | bad_band_fields(cube.good_bands)
        findings = correct_detector(cube, request.repair, request.destripe, request.desmile)
        if request.reflectance:
            _add_rescale(cube, _fit_rescale(cube, request, fields, options))
            if cure := _CURES.get(request.reflectance):
                reflectance.warn_if_implausible(cube, cure)
            fields["description"] = f"reflectance by {request.reflectance}"
            fields |= bad_band_fields(cube.good_bands)

        export_cube(cube, output, None, fields, lambda lines: on_progress(lines, len(cube)))
    has_wavelengths = cube.wavelengths_nm is not None
    return PreparedScene(files, len(cube), cube.shape[2], cube.bands.count, has_wavelengths, findings)


def _fit_rescale(
    cube: CorrectedCube, request: PreparationRequest, fields: Mapping[str, object], options: ReadOptions
) -> reflectance.BandScaling:
    """Find the gain and offset that turn each band into reflectance. `fields` are those of the scene's header."""
    known = None
    if request.spectra is not None:
        known = read_known_spectra("--spectra", request.spectra, options, "Give labels as --targets.")

    if request.targets is not None:
        labels = labels_for(cube, [request.targets], options)
        if known:
            return reflectance.empirical_line(cube, labels, known)
        return reflectance.flat_field(cube, labels)
    if request.reflectance is ReflectanceMethod.INTERNAL_AVERAGE:
        return reflectance.internal_average(cube)

    elevation_deg = request.sun_elevation_deg or _sun_elevation_deg(fields)
    if elevation_deg is None or not 0 < elevation_deg <= 90:
        raise InputError(f"{cube.path}: dark-object needs the sun's elevation, which it lacks. Give --sun-elevation.")
    return reflectance.dark_object(cube, elevation_deg, _acquisition_date(fields), known)


def _sun_elevation_deg(fields: Mapping[str, object]) -> float | None:
    try:
        return float(str(fields["sun elevation"]))
    except (KeyError, ValueError):
        return None


def _acquisition_date(fields: Mapping[str, object]) -> date | None:
    text = str(fields.get("acquisition date") or fields.get("acquisition time"))
    day = text[: len("YYYY-MM-DD")].replace("/", "-")
    try:
        return date.fromisoformat(day)
    except ValueError:
        return None


def _add_rescale(cube: CorrectedCube, rescale: reflectance.BandScaling) -> None:
    """Add `rescale` to the cube's corrections, and mark as bad the bands for which it gives no reflectance."""
    lost = cube.usable_bands & ~rescale.known
    good = cube.usable_bands & rescale.known
    if not good.any():
        raise InputError(f"{cube.path}: no band gets a reflectance. Check that brighter targets have higher spectra.")
    if lost.any():
        bands = format_ranges(lost.nonzero()[0] + 1)
        log.warning("Bands %.80s have no signal or no known spectrum, and are marked as bad.", bands)
    cube.good_bands = None if good.all() else good
    cube.corrections.append(rescale)

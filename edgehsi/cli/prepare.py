"""`edgehsi prepare`"""

import logging
from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgehsi.cli.flags import Json
from edgehsi.cli.reading import open_scene, read_known_spectra, with_read_options
from edgehsi.core.errors import InputError
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.terminal import print_json, progress_bar, say

if TYPE_CHECKING:
    from edgehsi.scene.preparation.corrected import Corrected
    from edgehsi.scene.preparation.reflectance import Rescale

log = logging.getLogger(__name__)


class Method(StrEnum):
    FLAT_FIELD = "flat-field"
    INTERNAL_AVERAGE = "internal-average"
    DARK_OBJECT = "dark-object"
    EMPIRICAL_LINE = "empirical-line"


# What each method needs, and what else it takes.
_FLAGS: dict[Method | None, tuple[set[str], set[str]]] = {
    Method.FLAT_FIELD: ({"--targets"}, set()),
    Method.DARK_OBJECT: (set(), {"--spectra", "--sun-elevation"}),
    Method.EMPIRICAL_LINE: ({"--targets", "--spectra"}, set()),
}


def _detector(flag: str, text: str) -> Any:
    return typer.Option(flag, help=text, rich_help_panel="Detector")


def _light(metavar: str, text: str, **limits: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Reflectance", **limits)


@with_read_options
def prepare(
    path: Annotated[Path, typer.Argument(help="A cube or a Hyperion product.")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="OUT.hdr", help="The ENVI file to write.")],
    read_options: ReadOptions,
    repair: Annotated[bool, _detector("--repair", "Repair the bad lines of dead or erratic elements.")] = False,
    destripe: Annotated[bool, _detector("--destripe", "Even out the gains and offsets of the columns.")] = False,
    desmile: Annotated[bool, _detector("--desmile", "Bring all columns to the same wavelengths.")] = False,
    reflectance: Annotated[Method | None, _light("METHOD", f"One of {', '.join(Method)}.")] = None,
    targets: Annotated[Path | None, _light("LABELS", "Where the flat field or the known targets lie.")] = None,
    spectra: Annotated[Path | None, _light("FILE", "The targets' reflectance, or the sun's irradiance.")] = None,
    sun_elevation: Annotated[float | None, _light("DEGREES", "If the file does not say.", min=1, max=90)] = None,
    as_json: Json = False,
) -> None:
    """Mend a scene's bad lines, stripes and smile, and turn it into reflectance."""
    from edgehsi.core.atomic import refuse_overwriting
    from edgehsi.engine.calibrated_cube import CalibratedCube
    from edgehsi.engine.reference_choice import CalibrationSettings
    from edgehsi.formats.envi.writer import bad_band_fields, output_files
    from edgehsi.formats.export import carried_fields, export_cube
    from edgehsi.formats.opening import files_behind
    from edgehsi.scene.preparation.corrected import Corrected
    from edgehsi.scene.preparation.detector import correct_detector

    if not (repair or destripe or desmile or reflectance):
        raise InputError("There is nothing to do. Give --repair, --destripe, --desmile or --reflectance METHOD.")
    _check_flags(reflectance, {"--targets": targets, "--spectra": spectra, "--sun-elevation": sun_elevation})
    files = output_files(output)
    with open_scene(path, read_options) as (source, header), progress_bar() as progress:
        refuse_overwriting(files, [*source.files, *files_behind(targets, spectra, read_options.wavelengths)])
        task = progress.add_task("Preparing", total=None)
        # References that were found with it are applied first, because they would not fit what is written.
        cube = Corrected(CalibratedCube(source, CalibrationSettings(), read_options))
        fields = carried_fields(source, header, read_options)
        report = correct_detector(cube, repair, destripe, desmile)
        if reflectance:
            about = {**fields, **({"sun elevation": sun_elevation} if sun_elevation else {})}
            _use(cube, _fit(cube, reflectance, targets, spectra, about, read_options))
            fields |= {"description": f"reflectance by {reflectance}", **bad_band_fields(cube.good_bands)}
        progress.update(task, total=len(cube))
        export_cube(cube, output, None, fields, partial(progress.advance, task))
    size = {"lines": len(cube), "samples": cube.shape[2], "bands": cube.bands.count}
    if as_json:
        print_json({"files": [str(file) for file in files], **size, **report, "reflectance": reflectance})
    else:
        _print(report, "bands" if cube.wavelengths_nm is None else "nm")
        say(f"Wrote {len(cube):,} lines x {cube.shape[2]:,} samples: {', '.join(map(str, files))}")


def _check_flags(method: Method | None, flags: Mapping[str, object]) -> None:
    given = {flag for flag, value in flags.items() if value is not None}
    needed, optional = _FLAGS.get(method, (set(), set()))
    if needed - given:
        raise InputError(f"--reflectance {method} needs {' and '.join(sorted(needed - given))}. Give that as well.")
    if unused := sorted(given - needed - optional):
        raise InputError(f"{unused[0]} has no use {f'with {method}' if method else 'without --reflectance'}. Omit it.")


def _fit(
    cube: "Corrected",
    method: Method,
    targets: Path | None,
    spectra: Path | None,
    about: Mapping[str, object],
    options: ReadOptions,
) -> "Rescale":
    from edgehsi.formats.labels.reader import read_labels
    from edgehsi.scene.preparation import reflectance

    known = None if spectra is None else read_known_spectra("--spectra", spectra, options, "Give labels as --targets.")
    if targets is not None:
        labels = read_labels(targets, (len(cube), cube.shape[2]), options)
        return reflectance.empirical_line(cube, labels, known) if known else reflectance.flat_field(cube, labels)
    if method is Method.INTERNAL_AVERAGE:
        return reflectance.internal_average(cube)
    elevation_deg = 0.0
    day = None
    with suppress(KeyError, ValueError):
        elevation_deg = float(str(about["sun elevation"]))
    if not 0 < elevation_deg <= 90:
        raise InputError(f"{cube.path}: dark-object needs the sun's elevation, which it lacks. Give --sun-elevation.")
    with suppress(ValueError):
        day = date.fromisoformat(
            str(about.get("acquisition date") or about.get("acquisition time"))[:10].replace("/", "-")
        )
    return reflectance.dark_object(cube, elevation_deg, day, known)


def _use(cube: "Corrected", rescale: "Rescale") -> None:
    from edgehsi.core.bands import format_ranges

    lost = cube.usable_bands & ~rescale.known
    good = cube.usable_bands & rescale.known
    if not good.any():
        raise InputError(f"{cube.path}: no band gets a reflectance. Check that brighter targets have higher spectra.")
    if lost.any():
        bands = format_ranges(lost.nonzero()[0] + 1)
        log.warning("Bands %.80s have no signal or no known spectrum, and are marked as bad.", bands)
    cube.good_bands = None if good.all() else good
    cube.corrections.append(rescale)


def _print(report: Mapping[str, Any], unit: str) -> None:
    if "bad_lines" in report:
        say("Bad lines: {found} found, {beyond_repair} of them beyond repair.".format(**report["bad_lines"]))
    if "stripe_strength" in report:
        say(f"Stripes removed: {report['stripe_strength']:.2%} of the signal in the median band.")
    for smile in report.get("smile", ()):
        found = "none evident, so left as they are" if smile["span"] is None else f"{smile['span']:.2f} {unit} removed"
        say(f"Smile in bands {smile['first_band']}-{smile['last_band']}: {found}.")

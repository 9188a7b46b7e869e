"""`edgehsi prepare`: correcting a scene's detector faults, and turning it into reflectance."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from edgehsi.cli.flags import Json
from edgehsi.cli.reading import with_read_options
from edgehsi.core.errors import InputError
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.terminal import line_progress, print_json, say
from edgehsi.scene.preparation.request import PreparationRequest, ReflectanceMethod

# For each method, the flags that it needs and the flags that it may also have. The other methods take none.
_METHOD_FLAGS: dict[ReflectanceMethod | None, tuple[set[str], set[str]]] = {
    ReflectanceMethod.FLAT_FIELD: ({"--targets"}, set()),
    ReflectanceMethod.DARK_OBJECT: (set(), {"--spectra", "--sun-elevation"}),
    ReflectanceMethod.EMPIRICAL_LINE: ({"--targets", "--spectra"}, set()),
}


def _detector_option(flag: str, text: str) -> Any:
    return typer.Option(flag, help=text, rich_help_panel="Detector")


def _reflectance_option(metavar: str, text: str, **limits: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Reflectance", **limits)


@with_read_options
def prepare(
    path: Annotated[Path, typer.Argument(help="A cube or a Hyperion product.")],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="OUT.hdr", help="The ENVI file to write, or a .tif.")
    ],
    read_options: ReadOptions,
    repair: Annotated[bool, _detector_option("--repair", "Repair the bad lines of dead or erratic elements.")] = False,
    destripe: Annotated[bool, _detector_option("--destripe", "Even out the gains and offsets of the columns.")] = False,
    desmile: Annotated[bool, _detector_option("--desmile", "Bring all columns to the same wavelengths.")] = False,
    reflectance: Annotated[
        ReflectanceMethod | None, _reflectance_option("METHOD", f"One of {', '.join(ReflectanceMethod)}.")
    ] = None,
    targets: Annotated[
        Path | None, _reflectance_option("LABELS", "Where the flat field or the known targets lie.")
    ] = None,
    spectra: Annotated[
        Path | None, _reflectance_option("FILE", "The targets' reflectance, or the sun's irradiance.")
    ] = None,
    sun_elevation: Annotated[
        float | None, _reflectance_option("DEGREES", "If the file does not say.", min=1, max=90)
    ] = None,
    as_json: Json = False,
) -> None:
    """Repair a scene's bad lines, stripes and smile, and turn it into reflectance."""
    from edgehsi.scene.preparation.pipeline import prepare_scene

    if not (repair or destripe or desmile or reflectance):
        raise InputError("There is nothing to do. Give --repair, --destripe, --desmile or --reflectance METHOD.")
    _check_flags(reflectance, {"--targets": targets, "--spectra": spectra, "--sun-elevation": sun_elevation})

    request = PreparationRequest(repair, destripe, desmile, reflectance, targets, spectra, sun_elevation)
    with line_progress("Preparing") as on_progress:
        scene = prepare_scene(path, output, request, read_options, on_progress)

    files = [str(file) for file in scene.files]
    if as_json:
        size = {"lines": scene.lines, "samples": scene.samples, "bands": scene.bands}
        print_json({"files": files, **size, **scene.findings, "reflectance": reflectance})
    else:
        _print_findings(scene.findings, smile_unit="nm" if scene.has_wavelengths else "bands")
        say(f"Wrote {scene.lines:,} lines x {scene.samples:,} samples: {', '.join(files)}")


def _check_flags(method: ReflectanceMethod | None, flags: Mapping[str, object]) -> None:
    """Raise `InputError` if the method lacks a flag that it needs, or has one that it would ignore."""
    given = {flag for flag, value in flags.items() if value is not None}
    needed, optional = _METHOD_FLAGS.get(method, (set(), set()))
    missing = sorted(needed - given)
    if missing:
        raise InputError(f"--reflectance {method} needs {' and '.join(missing)}. Give that as well.")
    unused = sorted(given - needed - optional)
    if unused:
        when = f"with {method}" if method else "without --reflectance"
        raise InputError(f"{unused[0]} has no use {when}. Omit it.")


def _print_findings(findings: Mapping[str, Any], smile_unit: str) -> None:
    if "bad_lines" in findings:
        say("Bad lines: {found} found, {beyond_repair} of them beyond repair.".format(**findings["bad_lines"]))
    if "stripe_strength" in findings:
        say(f"Stripes removed: {findings['stripe_strength']:.2%} of the signal in the median band.")
    for smile in findings.get("smile", ()):
        span = smile["span"]
        outcome = "none evident, so left as they are" if span is None else f"{span:.2f} {smile_unit} removed"
        say(f"Smile in bands {smile['first_band']}-{smile['last_band']}: {outcome}.")

"""`edgehsi recognize`: mapping a whole scene in layers."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgehsi.cli.flags import Json
from edgehsi.cli.reading import with_calibration_options, with_read_options
from edgehsi.core.errors import InputError
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.terminal import line_progress, print_json, print_table, say

if TYPE_CHECKING:
    from edgehsi.engine.reference_choice import CalibrationSettings

_MAX_TARGETS_SHOWN = 9
_endmember_option = partial(typer.Option, rich_help_panel="Endmembers")


@with_read_options
@with_calibration_options
def recognize(
    path: Annotated[Path, typer.Argument(metavar="CUBE", help="The scene.")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="MAP.hdr", help="The class map: ENVI, or a .tif.")],
    read_options: ReadOptions,
    references: "CalibrationSettings",
    layers: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|PRESET", help="A TOML file, or liu-2019. By default, suggested from the endmembers."
        ),
    ] = None,
    write_layers: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the layers, to edit them.")] = None,
    labels: Annotated[Path | None, _endmember_option(metavar="MAP", help="Take them from labelled pixels.")] = None,
    library: Annotated[Path | None, _endmember_option(metavar="FILE", help="Take them from named spectra.")] = None,
    purest: Annotated[
        int | None,
        _endmember_option(min=2, max=64, metavar="N", help="Find N in the scene. Labels or a library name them."),
    ] = None,
    write_endmembers: Annotated[
        Path | None, _endmember_option(metavar="OUT.hdr", help="Save them as a library.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Map a whole scene in layers, by the angle between its objects and known spectra or labelled pixels."""
    from edgehsi.scene.recognition.pipeline import RecognitionOutputs, RecognitionRequest, recognize_scene

    if (labels and library) or not (labels or library or purest):
        raise InputError(
            "Endmembers come from --labels MAP or --library FILE (not both), or from --purest N. Give one."
        )

    request = RecognitionRequest(layers, labels, library, purest)
    outputs = RecognitionOutputs(output, write_layers, write_endmembers)
    with line_progress("Recognising") as on_progress:
        report = recognize_scene(path, request, outputs, references, read_options, on_progress)

    if as_json:
        print_json(report)
    else:
        _print_report(report)


def _print_report(report: dict[str, Any]) -> None:
    rows = [_layer_row(layer) for layer in report["layers"]]
    print_table(("Targets", "Window", "Scale", "Objects", "Pixels kept", "Rejected", "Median angle"), rows, left=2)

    lines = report["lines"]
    samples = report["samples"]
    share = sum(layer["pixels"] for layer in report["layers"]) / (lines * samples)
    say(f"Classified {share:.1%} of {lines:,} lines x {samples:,} samples: {', '.join(report['files'])}")


def _layer_row(layer: dict[str, Any]) -> tuple[str, ...]:
    targets = ", ".join(layer["targets"][:_MAX_TARGETS_SHOWN])
    if len(layer["targets"]) > _MAX_TARGETS_SHOWN:
        targets += ", ..."

    window = "all bands"
    if layer["window_nm"]:
        first_nm, last_nm = layer["window_nm"]
        window = f"{first_nm:g}-{last_nm:g} nm"
    if layer["derivative"]:
        window += ", derivative"
    if layer["metric"] != "angle":
        window += f", {layer['metric']}"

    angle = "" if layer["median_angle"] is None else f"{layer['median_angle']:.3f}"
    counts = (f"{layer[key]:,}" for key in ("objects", "pixels", "rejected"))
    return targets, window, f"{layer['scale']:g}", *counts, angle

"""`edgehsi fuse`: sharpening a cube with a finer image."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgehsi.cli.flags import Json
from edgehsi.cli.reading import with_read_options
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.terminal import line_progress, print_json, print_table, say

if TYPE_CHECKING:
    from edgehsi.scene.fusion.measures import Assessment


@with_read_options
def fuse(
    cube: Annotated[Path, typer.Argument(help="The cube to sharpen. The options for reading files apply to it.")],
    sharp: Annotated[Path, typer.Argument(help="A pan or multispectral image of the same ground.")],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="OUT.hdr", help="The ENVI file to write, or a .tif.")
    ],
    read_options: ReadOptions,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="best, wp-gs, projection-wavelet, gs, pca or crisp.")
    ] = "best",
    assess: Annotated[bool, typer.Option("--assess", help="Also measure how good the result is.")] = False,
    no_register: Annotated[bool, typer.Option("--no-register", help="Take the two as exactly aligned.")] = False,
    as_json: Json = False,
) -> None:
    """Sharpen a cube with a finer image."""
    from edgehsi.scene.fusion.pipeline import fuse_files

    with line_progress("Fusing") as on_progress:
        fused = fuse_files(
            cube,
            sharp,
            output,
            read_options,
            method=method,
            register=not no_register,
            assess=assess,
            on_progress=on_progress,
        )

    files = [str(file) for file in fused.files]
    pair = fused.fusion.pair
    lines, samples = pair.fine_size
    registration = fused.fusion.registration
    if as_json:
        report: dict[str, Any] = {
            "files": files,
            "method": method,
            "lines": lines,
            "samples": samples,
            "bands": pair.bands.count,
            "ratio": pair.ratio,
            "registration": asdict(registration) if registration else None,
        }
        if fused.assessment:
            report |= _assessment_as_json(fused.assessment)
        print_json(report)
        return

    if registration:
        down, across = registration.shift
        residual = registration.residual
        say(f"Registered: {down:+.2f} lines and {across:+.2f} samples, with {residual:.2f} pixels left over.")
    say(f"Wrote {lines:,} lines x {samples:,} samples x {pair.bands.count} bands: {', '.join(files)}")
    if fused.assessment:
        _print_assessment(fused.assessment)


def _assessment_as_json(assessment: "Assessment") -> dict[str, Any]:
    per_band = {}
    for name, values in assessment.per_band.items():
        per_band[name] = [value if math.isfinite(value) else None for value in values.tolist()]
    return {"per_band": per_band, "reduced": asdict(assessment.reduced) if assessment.reduced else None}


def _print_assessment(assessment: "Assessment") -> None:
    say(f"\nMeasured on {len(assessment.lines)} x {len(assessment.samples)} of the cube's pixels. Over the bands:")
    rows = []
    for name, values in assessment.per_band.items():
        finite = [value for value in values.tolist() if math.isfinite(value)]
        if not finite:
            finite = [math.nan]
        figures = (sum(finite) / len(finite), min(finite), max(finite))
        rows.append([name.replace("_", " "), *(f"{figure:.4g}" for figure in figures)])
    print_table(("measure", "mean", "least", "most"), rows)
    if reduced := assessment.reduced:
        say(f"\nReduced {reduced.factor} times: ERGAS {reduced.ergas:.2f}, mean angle {reduced.angle_deg:.2f} degrees.")

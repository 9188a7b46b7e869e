"""`edgehsi fuse`"""

import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgehsi.cli.flags import Json
from edgehsi.cli.reading import open_scene, with_read_options
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.terminal import print_json, print_table, progress_bar, say

if TYPE_CHECKING:
    from edgehsi.scene.fusion.measures import Assessment


@with_read_options
def fuse(
    cube: Annotated[Path, typer.Argument(help="The cube to sharpen. The options for reading files apply to it.")],
    sharp: Annotated[Path, typer.Argument(help="A pan or multispectral image of the same ground.")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="OUT.hdr", help="The ENVI file to write.")],
    read_options: ReadOptions,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="best, wp-gs, projection-wavelet, gs, pca or crisp.")
    ] = "best",
    assess: Annotated[bool, typer.Option("--assess", help="Also measure how good the result is.")] = False,
    no_register: Annotated[bool, typer.Option("--no-register", help="Take the two as exactly aligned.")] = False,
    as_json: Json = False,
) -> None:
    """Sharpen a cube with a finer image."""
    from threadpoolctl import threadpool_limits

    from edgehsi.core.atomic import refuse_overwriting
    from edgehsi.engine.calibrated_cube import CalibratedCube
    from edgehsi.engine.reference_choice import CalibrationSettings
    from edgehsi.formats.envi.writer import CubeWriter, output_files
    from edgehsi.formats.export import carried_fields, fields_for_bands
    from edgehsi.formats.opening import files_behind
    from edgehsi.scene.fusion import measures
    from edgehsi.scene.fusion.methods import Fusion

    sharp_options = ReadOptions(encoding=read_options.encoding)
    with open_scene(cube, read_options) as (coarse, header), open_scene(sharp, sharp_options) as (fine, _):
        refuse_overwriting(output_files(output), [*coarse.files, *fine.files, *files_behind(read_options.wavelengths)])
        # The products are small: more threads gain little, and on a busy machine they wait for each other.
        with threadpool_limits(1), progress_bar() as progress:
            task = progress.add_task("Fusing", total=None)
            calibrated = CalibratedCube(coarse, CalibrationSettings(), read_options)
            fusion = Fusion(calibrated if calibrated.meaning else coarse, fine, method, not no_register)
            pair = fusion.pair
            lines, samples = fusion.pair.fine_size
            assessment = measures.assess(fusion) if assess else None
            progress.update(task, total=lines)
            fields = fields_for_bands(carried_fields(coarse, header, read_options), pair.kept_bands)
            fields["description"] = f"fused by {method}"
            with CubeWriter(output, samples, pair.bands, "float32", pair.placement.georeference, fields) as writer:
                for strip in fusion.strips():
                    writer.write(strip)
                    progress.advance(task, len(strip))
    report: dict[str, Any] = {
        "files": [str(file) for file in writer.files],
        "method": method,
        "lines": lines,
        "samples": samples,
        "bands": pair.bands.count,
        "ratio": pair.ratio,
        "registration": fusion.registration and asdict(fusion.registration),
    }
    if as_json:
        print_json(report | (_as_json(assessment) if assessment else {}))
        return
    if found := fusion.registration:
        down, across = found.shift
        say(f"Registered: {down:+.2f} lines and {across:+.2f} samples, with {found.residual:.2f} pixels left over.")
    say(f"Wrote {lines:,} lines x {samples:,} samples x {pair.bands.count} bands: {', '.join(report['files'])}")
    if assessment:
        _print(assessment)


def _as_json(assessment: "Assessment") -> dict[str, Any]:
    per_band = {
        name: [value if math.isfinite(value) else None for value in values.tolist()]
        for name, values in assessment.per_band.items()
    }
    return {"per_band": per_band, "reduced": assessment.reduced and asdict(assessment.reduced)}


def _print(assessment: "Assessment") -> None:
    say(f"\nMeasured on {len(assessment.lines)} x {len(assessment.samples)} of the cube's pixels. Over the bands:")
    rows = []
    for name, values in assessment.per_band.items():
        known = [value for value in values.tolist() if math.isfinite(value)] or [math.nan]
        figures = (sum(known) / len(known), min(known), max(known))
        rows.append([name.replace("_", " "), *(f"{figure:.4g}" for figure in figures)])
    print_table(("measure", "mean", "least", "most"), rows)
    if reduced := assessment.reduced:
        say(f"\nReduced {reduced.factor} times: ERGAS {reduced.ergas:.2f}, mean angle {reduced.angle_deg:.2f} degrees.")

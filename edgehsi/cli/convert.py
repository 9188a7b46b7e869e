"""`edgehsi convert`: writing any readable file as ENVI, GeoTIFF or a picture."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edgehsi.cli.flags import Json
from edgehsi.cli.reading import with_calibration_options, with_read_options
from edgehsi.core.errors import InputError
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.terminal import line_progress, print_json, say

if TYPE_CHECKING:
    from edgehsi.engine.reference_choice import CalibrationSettings


@with_read_options
@with_calibration_options
def convert(
    path: Annotated[Path, typer.Argument(help="A cube, a capture folder, a recording, labels or spectra.")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="OUT.hdr", help="An ENVI file, a .tif or a .png.")],
    read_options: ReadOptions,
    references: "CalibrationSettings",
    png: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Also write a quick look.")] = None,
    as_json: Json = False,
) -> None:
    """Write a file as ENVI, GeoTIFF or a picture: in reflectance if it has references, and else as it is."""
    from edgehsi.scene.conversion import convert_file

    envi, png = _destinations(output, png)
    with line_progress("Converting") as on_progress:
        written = convert_file(path, envi, png, references, read_options, on_progress)

    files = [str(file) for file in written.files]
    if as_json:
        size = {"lines": written.lines, "samples": written.samples, "bands": written.bands}
        print_json({"files": files, **size, "values": written.values})
    elif written.is_library:
        say(f"Wrote {written.lines:,} spectra ({written.values}): {', '.join(files)}")
    else:
        say(f"Wrote {written.lines:,} lines x {written.samples:,} samples ({written.values}): {', '.join(files)}")


def _destinations(output: Path, png: Path | None) -> tuple[Path | None, Path | None]:
    """Return the ENVI header and the picture that -o and --png ask for. None means that one is not wanted."""
    output_is_png = output.suffix.lower() == ".png"
    if png is not None and (png.suffix.lower() != ".png" or output_is_png):
        raise InputError(f"--png {png}: expected a name that ends in .png, beside an ENVI output (-o OUT.hdr).")
    if output_is_png:
        return None, output
    return output, png

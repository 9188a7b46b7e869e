"""`edgehsi convert`"""

import logging
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgehsi.cli.flags import Json
from edgehsi.cli.reading import with_calibration_options, with_read_options
from edgehsi.core.errors import InputError
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.terminal import print_json, progress_bar, say

if TYPE_CHECKING:
    from edgehsi.core.spectra import Spectra
    from edgehsi.engine.calibrated_cube import CalibratedCube
    from edgehsi.engine.reference_choice import CalibrationSettings
    from edgehsi.formats.envi.header import Header

log = logging.getLogger(__name__)


@with_read_options
@with_calibration_options
def convert(
    path: Annotated[Path, typer.Argument(help="A cube, a capture folder, a recording, labels or spectra.")],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="OUT.hdr", help="The ENVI file to write, or a .png alone.")
    ],
    read_options: ReadOptions,
    references: "CalibrationSettings",
    png: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Also write a quick look.")] = None,
    as_json: Json = False,
) -> None:
    """Write a file as ENVI or as a picture: in reflectance if it has references, and else as it is."""
    from edgehsi.core.atomic import refuse_overwriting
    from edgehsi.core.spectra import Spectra
    from edgehsi.engine.calibrated_cube import CalibratedCube
    from edgehsi.formats.envi.writer import CUBE_SUFFIX, LIBRARY_SUFFIX, output_files
    from edgehsi.formats.export import export_labels
    from edgehsi.formats.labels.reader import holds_labels, read_labels
    from edgehsi.formats.opening import files_behind, locate, open_located
    from edgehsi.formats.spectra_cube import SpectraCube

    envi, png = _destinations(output, png)
    found = locate(path, read_options)
    opened = None if holds_labels(found, read_options) else open_located(found, read_options)
    is_spectra = isinstance(opened, Spectra)
    files = [
        *(() if envi is None else output_files(envi, LIBRARY_SUFFIX if is_spectra else CUBE_SUFFIX)),
        *filter(None, [png]),
    ]
    named = (references.file, references.dark, references.white, read_options.wavelengths)
    refuse_overwriting(files, [*found.files, *files_behind(*named)])
    report: dict[str, Any] = {"files": [str(file) for file in files]}
    if opened is None:
        labels = read_labels(path, None, read_options)
        export_labels(labels, found.header, envi, png)
        report |= {"lines": labels.labels.shape[0], "samples": labels.labels.shape[1], "bands": 1, "values": "labels"}
    else:
        with SpectraCube(opened) if isinstance(opened, Spectra) else opened as cube:
            refuse_overwriting(files, cube.files)
            calibrated = CalibratedCube(cube, references, read_options, "float64" if is_spectra else "float32")
            if isinstance(opened, Spectra):
                _write_library(opened, calibrated, envi, png)
            else:
                _write_cube(calibrated, found.header, read_options, envi, png)
        report |= {"lines": len(cube), "samples": cube.shape[2], "bands": cube.bands.count}
        report["values"] = calibrated.meaning or "values as they are"
    if as_json:
        print_json(report)
    else:
        size = (
            f"{report['lines']:,} spectra" if is_spectra else "{lines:,} lines x {samples:,} samples".format(**report)
        )
        say(f"Wrote {size} ({report['values']}): {', '.join(report['files'])}")


def _destinations(output: Path, png: Path | None) -> tuple[Path | None, Path | None]:
    if png is not None and (png.suffix.lower() != ".png" or output.suffix.lower() == ".png"):
        raise InputError(f"--png {png}: expected a name that ends in .png, beside an ENVI output (-o OUT.hdr).")
    return (None, output) if output.suffix.lower() == ".png" else (output, png)


def _write_cube(
    calibrated: "CalibratedCube", header: "Header | None", options: ReadOptions, envi: Path | None, png: Path | None
) -> None:
    from edgehsi.formats.export import carried_fields, export_cube, stored_value_fields
    from edgehsi.formats.recording import Recording

    source = calibrated.source
    fields = carried_fields(source, header, options)
    if calibrated.meaning:
        fields["description"] = calibrated.meaning
    else:
        fields |= stored_value_fields(source, header, options, calibrated.source_saturation)
    if isinstance(source, Recording) and (lost := source.lost_lines().total()):
        log.warning(
            "%s: %d of its %d lines were lost. They keep their places, as %s.",
            *(source.path, lost, len(source), "NaN" if calibrated.meaning else "zeros"),
        )
    with progress_bar() as progress:
        advance = partial(progress.advance, progress.add_task("Converting", total=len(source)))
        export_cube(calibrated if calibrated.meaning else source, envi, png, fields, advance)


def _write_library(spectra: "Spectra", calibrated: "CalibratedCube", envi: Path | None, png: Path | None) -> None:
    from dataclasses import replace

    from edgehsi.formats.envi.writer import LibraryWriter

    if envi is None or png is not None:
        raise InputError(f"{spectra.path}: holds separate spectra, which make no picture. Give only -o OUT.hdr.")
    LibraryWriter(envi, replace(spectra, values=calibrated[:, :, 0]) if calibrated.meaning else spectra).commit()

"""`edgehsi convert`"""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgehsi.cli.common import CalibrationFile, Dark, Json, Saturation, White, print_json, progress_bar, say
from edgehsi.cli.reading import with_read_options
from edgehsi.core.errors import InputError
from edgehsi.formats.options import ReadOptions

if TYPE_CHECKING:
    from edgehsi.core.cube import Cube
    from edgehsi.core.spectra import Spectra
    from edgehsi.engine.references import References
    from edgehsi.formats.envi_header import Header


@with_read_options
def convert(
    path: Annotated[Path, typer.Argument(help="A cube, a capture folder, labels or spectra.")],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="OUT.hdr", help="The ENVI file to write, or a .png alone.")
    ],
    read_options: ReadOptions,
    png: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Also write a quick look.")] = None,
    dark: Dark = None,
    white: White = None,
    calibration: CalibrationFile = None,
    saturation: Saturation = None,
    as_json: Json = False,
) -> None:
    """Write a file as ENVI or as a picture: in reflectance if it has references, and else as it is."""
    from edgehsi.core.atomic import refuse_overwriting
    from edgehsi.core.spectra import Spectra
    from edgehsi.formats.envi_writer import CUBE_SUFFIX, LIBRARY_SUFFIX, output_files
    from edgehsi.formats.export import export_labels
    from edgehsi.formats.labels import holds_labels, read_labels
    from edgehsi.formats.opening import locate, open_located
    from edgehsi.runtime.inputs import choose_references
    from edgehsi.runtime.replay import Replay
    from edgehsi.runtime.sources import SpectraCube
    from edgehsi.runtime.station import CalibrationSettings

    envi, png = _destinations(output, png)
    found = locate(path, read_options)
    opened = None if holds_labels(found, read_options) else open_located(found, read_options)
    is_spectra = isinstance(opened, Spectra)
    files = [
        *(() if envi is None else output_files(envi, LIBRARY_SUFFIX if is_spectra else CUBE_SUFFIX)),
        *filter(None, [png]),
    ]
    refuse_overwriting(
        files, [found.data, None if found.header is None else found.header.path, dark, white, calibration]
    )
    report: dict[str, Any] = {"files": [str(file) for file in files]}
    if opened is None:
        labels = read_labels(path, None, read_options)
        export_labels(labels, found.header, envi, png)
        report |= {"lines": labels.labels.shape[0], "samples": labels.labels.shape[1], "bands": 1, "values": "labels"}
    else:
        with SpectraCube(opened) if isinstance(opened, Spectra) else opened as cube:
            refuse_overwriting(files, cube.files)
            settings = CalibrationSettings(file=calibration, dark=dark, white=white, saturation=saturation)
            references = choose_references(settings, Replay(cube).info, cube, read_options)
            if isinstance(opened, Spectra):
                _write_library(opened, references, envi, png)
            else:
                _write_cube(cube, found.header, references, read_options, envi, png)
        report |= {"lines": len(cube), "samples": cube.shape[2], "bands": cube.bands.count}
        report["values"] = _meaning(references) or "values as they are"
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


def _meaning(references: "References") -> str | None:
    if references.white is not None:
        return "reflectance"
    return None if references.dark is None else "counts above dark"


def _write_cube(
    cube: "Cube",
    header: "Header | None",
    references: "References",
    options: ReadOptions,
    envi: Path | None,
    png: Path | None,
) -> None:
    from edgehsi.formats.export import carried_fields, export_cube, stored_value_fields

    fields, calibrate = carried_fields(cube, header, options), None
    if meaning := _meaning(references):
        fields["description"] = meaning
        calibrate = partial(references.calibration().reflectance, mask_saturated=True)
    else:
        fields |= stored_value_fields(cube, header, options, references.saturation)
    with progress_bar() as progress:
        task = progress.add_task("Converting", total=len(cube))
        export_cube(cube, envi, png, fields, calibrate, partial(progress.advance, task))


def _write_library(spectra: "Spectra", references: "References", envi: Path | None, png: Path | None) -> None:
    from dataclasses import replace

    from edgehsi.formats.envi_writer import LibraryWriter

    if envi is None or png is not None:
        raise InputError(f"{spectra.path}: holds separate spectra, which make no picture. Give only -o OUT.hdr.")
    if _meaning(references):
        values = references.calibration().reflectance(spectra.values[:, :, None], mask_saturated=True)
        spectra = replace(spectra, values=values[:, :, 0])
    LibraryWriter(envi, spectra).commit()

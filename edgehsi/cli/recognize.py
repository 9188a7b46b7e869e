"""`edgehsi recognize`"""

import logging
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgehsi.cli.flags import Json
from edgehsi.cli.reading import open_scene, read_known_spectra, with_calibration_options, with_read_options
from edgehsi.core.errors import InputError
from edgehsi.formats.options import ReadOptions
from edgehsi.reports.terminal import print_json, print_table, progress_bar, say

if TYPE_CHECKING:
    from edgehsi.core.bands import Bands
    from edgehsi.core.cube import Cube
    from edgehsi.engine.reference_choice import CalibrationSettings
    from edgehsi.model.dataset import Dataset
    from edgehsi.scene.recognition.endmembers import Endmembers

log = logging.getLogger(__name__)

_NAMES_SHOWN = 9
_Endmembers = partial(typer.Option, rich_help_panel="Endmembers")


@with_read_options
@with_calibration_options
def recognize(
    path: Annotated[Path, typer.Argument(metavar="CUBE", help="The scene.")],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="MAP.hdr", help="The class map to write.")],
    read_options: ReadOptions,
    references: "CalibrationSettings",
    layers: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|PRESET", help="A TOML file, or liu-2019. By default, suggested from the endmembers."
        ),
    ] = None,
    write_layers: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the layers, to edit them.")] = None,
    labels: Annotated[Path | None, _Endmembers(metavar="MAP", help="Take them from labelled pixels.")] = None,
    library: Annotated[Path | None, _Endmembers(metavar="FILE", help="Take them from named spectra.")] = None,
    purest: Annotated[
        int | None, _Endmembers(min=2, max=64, metavar="N", help="Find N in the scene. Labels or a library name them.")
    ] = None,
    write_endmembers: Annotated[Path | None, _Endmembers(metavar="OUT.hdr", help="Save them as a library.")] = None,
    as_json: Json = False,
) -> None:
    """Map a whole scene in layers, by the spectral angle of its objects within a window for each layer."""
    import numpy as np

    from edgehsi.core.atomic import atomic_write, refuse_overwriting
    from edgehsi.core.classes import class_counts
    from edgehsi.engine.calibrated_cube import CalibratedCube
    from edgehsi.formats.envi.writer import LIBRARY_SUFFIX, ClassMapWriter, output_files
    from edgehsi.formats.opening import files_behind
    from edgehsi.model.provenance import places_of, training_pixels_entry
    from edgehsi.scene.recognition import layering
    from edgehsi.scene.recognition.inputs import prepare_inputs
    from edgehsi.scene.recognition.layers import format_layers
    from edgehsi.scene.recognition.scene_reader import SceneReader

    if (labels and library) or not (labels or library or purest):
        raise InputError(
            "Endmembers come from --labels MAP or --library FILE (not both), or from --purest N. Give one."
        )
    files = [*output_files(output), *filter(None, [write_layers])]
    files += output_files(write_endmembers, LIBRARY_SUFFIX) if write_endmembers else ()
    if len({file.resolve() for file in files}) < len(files):
        raise InputError(f"{output}: two of the outputs would be the same file. Give each its own name.")
    named = (references.file, references.dark, references.white, read_options.wavelengths, layers, labels, library)
    with ExitStack() as stack:
        cube, _ = stack.enter_context(open_scene(path, read_options))
        refuse_overwriting(files, [*cube.files, *files_behind(*named)])
        pixels = SceneReader(CalibratedCube(cube, references, read_options))
        known = _known(pixels.cube, labels, library, read_options)
        setup = prepare_inputs(pixels, known, not library, layers, purest)
        notes = training_pixels_entry(places_of(known), cube) if known else {}
        classes = setup.endmembers.classes
        writer = stack.enter_context(ClassMapWriter(output, cube.shape[2], classes, cube.georeference, notes))
        if write_layers:
            stack.enter_context(atomic_write(write_layers)).write(format_layers(setup.layers).encode())
        with progress_bar() as progress:
            advance = partial(
                progress.advance, progress.add_task("Recognising", total=len(cube) * (len(setup.layers) + 1))
            )
            found, reports = layering.recognize(pixels, setup.usable, setup.endmembers, setup.layers, advance)
        writer.write(found)
        if write_endmembers:
            _write_endmembers(write_endmembers, setup.endmembers, cube.bands.select(setup.usable))
    report: dict[str, Any] = {"files": list(map(str, files)), "lines": len(found), "samples": found.shape[1]}
    report["class_counts"] = class_counts(np.bincount(found.ravel(), minlength=classes[-1].label + 1), classes)
    report["layers"] = [layer.model_dump() | asdict(done) for layer, done in zip(setup.layers, reports, strict=True)]
    for number, done in enumerate(reports, 1):
        if done.rejected > done.pixels:
            log.warning(
                "Layer %d rejects most pixels that are nearest to its targets: their median angle is %.2f rad. "
                "Raise its max_angle (--write-layers gives a file to edit), or destripe the scene.",
                *(number, done.median_angle),
            )
    if as_json:
        print_json(report)
    else:
        _show(report)


def _known(cube: "Cube", labels: Path | None, library: Path | None, options: ReadOptions) -> "Dataset | None":
    from edgehsi.formats.labels.reader import read_labels
    from edgehsi.model.gathering import LabelledCube, gather

    if labels:
        return gather([LabelledCube(cube, read_labels(labels, (len(cube), cube.shape[2]), options))])
    if library:
        return gather([read_known_spectra("--library", library, options, "For a class map, use --labels.")])
    return None


def _write_endmembers(path: Path, endmembers: "Endmembers", bands: "Bands") -> None:
    import numpy as np

    from edgehsi.core.spectra import Spectra
    from edgehsi.formats.envi.writer import LibraryWriter

    if endmembers.are_pixels:
        endmembers = endmembers.valid_in(np.ones(bands.count, dtype=bool))
    spectra, owners = endmembers.summary(endmembers.examples.spectra, 1)
    LibraryWriter(path, Spectra(path, spectra, bands, tuple(endmembers.classes[at].name for at in owners))).commit()


def _show(report: dict[str, Any]) -> None:
    rows = [
        (
            ", ".join(layer["targets"][:_NAMES_SHOWN]) + ", ..." * (len(layer["targets"]) > _NAMES_SHOWN),
            ("{:g}-{:g} nm".format(*layer["window_nm"]) if layer["window_nm"] else "all bands")
            + ", derivative" * layer["derivative"],
            *(f"{layer[key]:,}" for key in ("objects", "pixels", "rejected")),
            "" if layer["median_angle"] is None else f"{layer['median_angle']:.3f}",
        )
        for layer in report["layers"]
    ]
    print_table(("Targets", "Window", "Objects", "Pixels kept", "Rejected", "Median angle"), rows, left=2)
    share = sum(layer["pixels"] for layer in report["layers"]) / (report["lines"] * report["samples"])
    size = "{lines:,} lines x {samples:,} samples".format(**report)
    say(f"Classified {share:.1%} of {size}: {', '.join(report['files'])}")

"""Layered recognition from file to file: the work of `edgehsi recognize`."""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.atomic import atomic_write, refuse_overwriting
from edgehsi.core.bands import Bands
from edgehsi.core.classes import class_counts
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import Spectra
from edgehsi.engine.calibrated_cube import CalibratedCube
from edgehsi.engine.reference_choice import CalibrationSettings
from edgehsi.formats.envi.writer import LIBRARY_SUFFIX, ClassMapWriter, LibraryWriter, output_files
from edgehsi.formats.labels.reader import labels_for
from edgehsi.formats.opening import input_files
from edgehsi.formats.options import ReadOptions
from edgehsi.model.dataset import Dataset
from edgehsi.model.gathering import LabelledCube, gather_dataset
from edgehsi.model.provenance import pixels_by_cube, training_pixels_entry
from edgehsi.scene.opening import open_scene, read_known_spectra
from edgehsi.scene.recognition import layering
from edgehsi.scene.recognition.endmembers import Endmembers
from edgehsi.scene.recognition.inputs import prepare_inputs
from edgehsi.scene.recognition.layers import format_layers
from edgehsi.scene.recognition.scene_reader import SceneReader

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RecognitionRequest:
    """Where the layers and endmembers come from. It needs `labels` or `library` (not both), or `purest`."""

    layers: str | None
    """A TOML file or the name of a preset. With None, layers are suggested from the endmembers."""
    labels: Path | None
    library: Path | None
    purest: int | None
    """How many endmembers to find in the scene. Labels or a library then only name them."""


@dataclass(frozen=True)
class RecognitionOutputs:
    """The files to write. None leaves one out."""

    class_map: Path
    layers: Path | None
    endmembers: Path | None

    def files(self) -> list[Path]:
        """List every file that will be written, ENVI data files included. Raises `InputError` if two coincide."""
        files = list(output_files(self.class_map))
        if self.layers:
            files.append(self.layers)
        if self.endmembers:
            files += output_files(self.endmembers, LIBRARY_SUFFIX)
        if len({file.resolve() for file in files}) < len(files):
            raise InputError(f"{self.class_map}: two of the outputs would be the same file. Give each its own name.")
        return files


def recognize_scene(
    path: Path,
    request: RecognitionRequest,
    outputs: RecognitionOutputs,
    references: CalibrationSettings,
    options: ReadOptions,
    on_progress: Callable[[int, int], None],
) -> dict[str, Any]:
    """Map the scene at `path`, write the outputs, and return a report that is ready for JSON.

    `on_progress` gets the number of lines just done and the total, which counts the scene once for each layer and
    once more.
    """
    files = outputs.files()
    with ExitStack() as stack:
        cube, _ = stack.enter_context(open_scene(path, options))
        reading_files = input_files(*references.paths.values(), options.wavelengths)
        request_files = input_files(request.layers, request.labels, request.library)
        refuse_overwriting(files, [*cube.files, *reading_files, *request_files])

        reader = SceneReader(CalibratedCube(cube, references, options))
        known = _read_known(reader.cube, request, options)
        are_pixels = not request.library
        inputs = prepare_inputs(reader, known, are_pixels, request.layers, request.purest)
        classes = inputs.endmembers.classes

        fields = training_pixels_entry(pixels_by_cube(known), cube) if known else {}
        writer = ClassMapWriter(outputs.class_map, cube.shape[2], classes, cube.georeference, fields)
        stack.enter_context(writer)
        if outputs.layers:
            layers_file = stack.enter_context(atomic_write(outputs.layers))
            layers_file.write(format_layers(inputs.layers).encode())

        total_lines = len(cube) * (len(inputs.layers) + 1)
        labels, layer_reports = layering.recognize(
            reader, inputs.usable, inputs.endmembers, inputs.layers, lambda lines: on_progress(lines, total_lines)
        )
        writer.write(labels)
        if outputs.endmembers:
            _write_endmembers(outputs.endmembers, inputs.endmembers, cube.bands.select(inputs.usable))

    _warn_of_rejections(layer_reports)
    pixels_by_label = np.bincount(labels.ravel(), minlength=classes[-1].label + 1)
    return {
        "files": [str(file) for file in files],
        "lines": len(labels),
        "samples": labels.shape[1],
        "class_counts": class_counts(pixels_by_label, classes),
        "layers": [
            layer.model_dump() | asdict(report) for layer, report in zip(inputs.layers, layer_reports, strict=True)
        ],
    }


def _read_known(cube: Cube, request: RecognitionRequest, options: ReadOptions) -> Dataset | None:
    """Read the labelled pixels or the library that the request names. Returns None if it names neither."""
    if request.labels:
        labels = labels_for(cube, [request.labels], options)
        return gather_dataset([LabelledCube(cube, labels)])
    if request.library:
        return gather_dataset(
            [read_known_spectra("--library", request.library, options, "For a class map, use --labels.")]
        )
    return None


def _write_endmembers(path: Path, endmembers: Endmembers, bands: Bands) -> None:
    """Save the endmembers as an ENVI library. Labelled pixels are reduced to one mean spectrum for each class."""
    if endmembers.are_pixels:
        endmembers = endmembers.valid_in(np.ones(bands.count, dtype=bool))
    spectra, class_positions = endmembers.summary(endmembers.examples.spectra, 1)
    names = tuple(endmembers.classes[position].name for position in class_positions)
    LibraryWriter(path, Spectra(path, spectra, bands, names)).commit()


def _warn_of_rejections(reports: Sequence[layering.LayerReport]) -> None:
    for number, report in enumerate(reports, 1):
        if report.rejected > report.pixels:
            log.warning(
                "Layer %d rejects most pixels that are nearest to its targets: their median angle is %.2f rad. "
                "Raise its max_angle (--write-layers gives a file to edit), or destripe the scene.",
                number,
                report.median_angle,
            )

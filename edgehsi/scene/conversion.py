"""Converting a cube, a label map or a set of spectra to ENVI, GeoTIFF or a picture: the work of `edgehsi convert`."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from edgehsi.core.atomic import refuse_overwriting
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import Spectra
from edgehsi.engine.calibrated_cube import CalibratedCube
from edgehsi.engine.reference_choice import CalibrationSettings
from edgehsi.formats.envi.header import Header
from edgehsi.formats.envi.writer import CUBE_SUFFIX, LIBRARY_SUFFIX, LibraryWriter, bad_band_fields, output_files
from edgehsi.formats.export import carried_fields, export_cube, export_labels, stored_value_fields
from edgehsi.formats.labels.reader import holds_labels, read_labels
from edgehsi.formats.opening import input_files, locate, open_located
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.recording import Recording
from edgehsi.formats.spectra_cube import SpectraCube

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Conversion:
    """What a conversion wrote."""

    files: list[Path]
    lines: int
    samples: int
    bands: int
    values: str
    """What the values are, in words, such as "reflectance" or "labels"."""
    is_library: bool = False
    """Whether the file holds separate spectra. `lines` then counts them."""


def convert_file(
    path: Path,
    envi: Path | None,
    png: Path | None,
    references: CalibrationSettings,
    options: ReadOptions,
    on_progress: Callable[[int, int], None],
) -> Conversion:
    """Write `path` as ENVI or GeoTIFF, as a picture or both, with its references applied if it has any.

    For a cube, `on_progress` gets the number of lines just written and the total. An output that would overwrite
    an input is refused.
    """
    located = locate(path, options)
    opened = None if holds_labels(located, options) else open_located(located, options)
    is_library = isinstance(opened, Spectra)

    files: list[Path] = []
    if envi is not None:
        files += output_files(envi, LIBRARY_SUFFIX if is_library else CUBE_SUFFIX)
    if png is not None:
        files.append(png)
    other_inputs = input_files(*references.paths.values(), options.wavelengths)
    refuse_overwriting(files, [*located.files, *other_inputs])

    if opened is None:
        labels = read_labels(path, None, options)
        export_labels(labels, envi, png)
        lines, samples = labels.labels.shape
        return Conversion(files, lines, samples, bands=1, values="labels")

    source = SpectraCube(opened) if isinstance(opened, Spectra) else opened
    with source as cube:
        refuse_overwriting(files, cube.files)
        calibrated = CalibratedCube(cube, references, options, "float64" if is_library else "float32")
        if isinstance(opened, Spectra):
            _write_library(opened, calibrated, envi, png)
        else:
            _write_cube(calibrated, located.any_header(), options, envi, png, on_progress)
    values = calibrated.meaning or "values as they are"
    return Conversion(files, len(cube), cube.shape[2], cube.bands.count, values, is_library)


def _write_cube(
    calibrated: CalibratedCube,
    header: Header | None,
    options: ReadOptions,
    envi: Path | None,
    png: Path | None,
    on_progress: Callable[[int, int], None],
) -> None:
    """Write the calibrated values, or the source's own values in their own type if it has no references."""
    source = calibrated.source
    fields = carried_fields(source, header, options)
    if calibrated.meaning:
        fields |= {"description": calibrated.meaning, **bad_band_fields(calibrated.good_bands)}
    else:
        fields |= stored_value_fields(source, header, options, calibrated.source_saturation)

    lost = source.lost_lines().total() if isinstance(source, Recording) else 0
    if lost:
        fill = "NaN" if calibrated.meaning else "zeros"
        log.warning(
            "%s: %d of its %d lines were lost. They keep their places, as %s.", source.path, lost, len(source), fill
        )

    cube = calibrated if calibrated.meaning else source
    export_cube(cube, envi, png, fields, lambda lines: on_progress(lines, len(source)))


def _write_library(spectra: Spectra, calibrated: CalibratedCube, envi: Path | None, png: Path | None) -> None:
    if envi is None or png is not None:
        raise InputError(f"{spectra.path}: holds separate spectra, which make no picture. Give only -o OUT.hdr.")
    if calibrated.meaning:
        spectra = replace(spectra, values=calibrated[:, :, 0], good_bands=calibrated.good_bands)
    LibraryWriter(envi, spectra).commit()

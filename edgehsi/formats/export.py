"""Writing whole cubes and label maps: as ENVI, as a picture, or both in one pass."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Mask
from edgehsi.core.atomic import atomic_write
from edgehsi.core.cube import Cube
from edgehsi.core.spectra import LabelMap
from edgehsi.formats.envi.header import Field, Header
from edgehsi.formats.envi.reader import SIMULATED_KEY
from edgehsi.formats.envi.writer import ClassMapWriter, CubeWriter, bad_band_fields
from edgehsi.formats.hyperion.reader import HyperionCube
from edgehsi.formats.labels.values import classes_of
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.quicklook import class_colours, colour_bands, false_colour, picture_step, write_png
from edgehsi.formats.tiff import TiffCube

_SCENE_KEYS = (
    "sensor type",
    "acquisition time",
    "acquisition date",
    "sun elevation",
    "sun azimuth",
    "band names",
    "default bands",
)
_STORED_VALUE_KEYS = (
    "reflectance scale factor",
    "data ignore value",
    "data gain values",
    "data offset values",
    "data reflectance gain values",
    "data reflectance offset values",
    "shutter",
    "framerate",
    "ceiling",
    "history",
)


def carried_fields(cube: Cube, header: Header | None, options: ReadOptions) -> dict[str, Field]:
    """The ENVI header fields that stay true of a cube when it is written again, calibrated or not.

    `header` is the one that the cube was read with, or None if it had none.
    """
    fields = bad_band_fields(cube.good_bands)
    if cube.simulated:
        fields[SIMULATED_KEY] = "yes"
    if isinstance(cube, HyperionCube):
        fields |= cube.about
    if header is not None:
        fields |= {key: header[key] for key in _SCENE_KEYS if key in header}
        widths_nm = _widths_nm(cube, header) if options.wavelengths is None else None
        if widths_nm is not None:
            fields["fwhm"] = widths_nm
    return fields


def fields_for_bands(fields: dict[str, Field], kept: Mask) -> dict[str, Field]:
    """Adjust the result of `carried_fields` for an output that has only the `kept` bands, and so no bad ones."""
    if kept.all():
        return fields
    remaining = {key: value for key, value in fields.items() if key not in ("bbl", "band names", "default bands")}
    if "fwhm" in fields:
        remaining["fwhm"] = np.asarray(fields["fwhm"])[kept].tolist()
    return remaining


def stored_value_fields(
    cube: Cube, header: Header | None, options: ReadOptions, saturation: float | None
) -> dict[str, Field]:
    """The ENVI header fields that stay true only while a cube's values are unchanged: exposure, ceiling and scale."""
    fields: dict[str, Field] = {}
    if cube.exposure_us:
        fields["tint"] = cube.exposure_us / 1000
    if saturation:
        fields["ceiling"] = saturation
    if options.as_stored and isinstance(cube, HyperionCube):
        fields |= {"data gain values": cube.gain.ravel().tolist(), "data ignore value": 0}
    elif options.as_stored and header is not None:
        fields |= {key: header[key] for key in _STORED_VALUE_KEYS if key in header}
    elif options.as_stored and isinstance(cube, TiffCube):
        if (cube.gain != 1).any() or cube.offset.any():
            fields["data gain values"] = np.broadcast_to(cube.gain, cube.bands.count).tolist()
            fields["data offset values"] = np.broadcast_to(cube.offset, cube.bands.count).tolist()
        if cube.no_data is not None:
            fields["data ignore value"] = cube.no_data
    return fields


def export_cube(
    cube: Cube, envi: Path | None, png: Path | None, fields: dict[str, Field], advance: Callable[[int], None]
) -> None:
    """Write a cube as ENVI, as a PNG picture or both, reading it once. An output that is None is not written.

    `fields` are added to the ENVI header. `advance` is called with the number of lines in each chunk that is done. The
    files appear only at the end.
    """
    lines, _, samples = cube.shape
    line_step, sample_step = picture_step(lines, samples)
    shown = colour_bands(cube.bands, cube.good_bands)
    planes = []
    with ExitStack() as stack:
        picture = None if png is None else stack.enter_context(atomic_write(png))
        writer = None
        if envi is not None:
            writer = stack.enter_context(CubeWriter(envi, samples, cube.bands, cube.dtype, cube.georeference, fields))

        for start, values in cube.chunks():
            if writer is not None:
                writer.write(values)
            if picture is not None:
                first = -start % line_step  # keeps the step even from one chunk to the next
                planes.append(values[first::line_step, shown, ::sample_step].astype(np.float32))
            advance(len(values))

        if picture is not None:
            write_png(picture, false_colour(np.concatenate(planes)))


def export_labels(labels: LabelMap, envi: Path | None, png: Path | None) -> None:
    """Write a label map as an ENVI class map, as a PNG picture or both."""
    classes = classes_of(labels)
    with ExitStack() as stack:
        if png is not None:
            picture = stack.enter_context(atomic_write(png))
            write_png(picture, class_colours(labels.labels, classes))
        if envi is not None:
            writer = stack.enter_context(ClassMapWriter(envi, labels.labels.shape[1], classes, labels.georeference))
            writer.write(labels.labels)


def _widths_nm(cube: Cube, header: Header) -> list[float] | None:
    """The header's band widths in nanometres, or None if it lacks one for each band.

    Widths share the unit of the centres, so both scale by the same ratio. That holds for wavenumbers too.
    """
    centres = header.numbers("wavelength")
    widths = header.numbers("fwhm")
    if cube.wavelengths_nm is None or centres is None or widths is None or len(widths) != len(centres):
        return None
    return [round(float(width), 6) for width in cube.wavelengths_nm / centres * widths]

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
from edgehsi.formats.envi.reader import read_georeference
from edgehsi.formats.envi.writer import ClassMapWriter, CubeWriter, bad_band_fields
from edgehsi.formats.hyperion.reader import HyperionCube
from edgehsi.formats.labels.values import classes_of
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.quicklook import class_colours, colour_bands, false_colour, picture_step, write_png
from edgehsi.formats.tiff import TiffCube

_ABOUT_THE_SCENE = (
    *("sensor type", "acquisition time", "acquisition date", "sun elevation", "sun azimuth"),
    *("band names", "default bands"),
)
_ABOUT_STORED_VALUES = (
    *("reflectance scale factor", "data ignore value", "data gain values", "data offset values"),
    *("data reflectance gain values", "data reflectance offset values", "shutter", "framerate", "ceiling", "history"),
)


def carried_fields(cube: Cube, header: Header | None, options: ReadOptions) -> dict[str, Field]:
    """What stays true of a cube when it is written again, calibrated or not."""
    fields = bad_band_fields(cube.good_bands)
    if isinstance(cube, HyperionCube):
        fields |= cube.about
    if header is not None:
        fields |= {key: header[key] for key in _ABOUT_THE_SCENE if key in header}
        if options.wavelengths is None and (widths_nm := _widths_nm(cube, header)) is not None:
            fields["fwhm"] = widths_nm
    return fields


def fields_for_bands(fields: dict[str, Field], kept: Mask) -> dict[str, Field]:
    """Carried fields, once the bad bands are left out."""
    if kept.all():
        return fields
    remaining = {key: value for key, value in fields.items() if key not in ("bbl", "band names", "default bands")}
    if "fwhm" in fields:
        remaining["fwhm"] = np.asarray(fields["fwhm"])[kept].tolist()
    return remaining


def stored_value_fields(
    cube: Cube, header: Header | None, options: ReadOptions, saturation: float | None
) -> dict[str, Field]:
    """What stays true only while its values are unchanged."""
    fields: dict[str, Field] = {}
    if cube.exposure_us:
        fields["tint"] = cube.exposure_us / 1000
    if saturation:
        fields["ceiling"] = saturation
    if options.as_stored and isinstance(cube, HyperionCube):
        fields |= {"data gain values": cube.gain.ravel().tolist(), "data ignore value": 0}
    elif options.as_stored and header is not None:
        fields |= {key: header[key] for key in _ABOUT_STORED_VALUES if key in header}
    elif options.as_stored and isinstance(cube, TiffCube):
        if (cube.gain != 1).any() or cube.offset.any():
            gain, offset = (np.broadcast_to(each, cube.bands.count).tolist() for each in (cube.gain, cube.offset))
            fields |= {"data gain values": gain, "data offset values": offset}
        if cube.no_data is not None:
            fields["data ignore value"] = cube.no_data
    return fields


def export_cube(
    cube: Cube, envi: Path | None, png: Path | None, fields: dict[str, Field], advance: Callable[[int], None]
) -> None:
    """`advance` is told each count of lines done. The files appear only at the end."""
    lines, _, samples = cube.shape
    line_step, sample_step = picture_step(lines, samples)
    shown = colour_bands(cube.bands, cube.good_bands)
    planes = []
    with ExitStack() as stack:
        picture = None if png is None else stack.enter_context(atomic_write(png))
        writer = None if envi is None else CubeWriter(envi, samples, cube.bands, cube.dtype, cube.georeference, fields)
        if writer is not None:
            stack.enter_context(writer)
        for start, values in cube.chunks():
            if writer is not None:
                writer.write(values)
            if picture is not None:
                planes.append(values[-start % line_step :: line_step, shown, ::sample_step].astype(np.float32))
            advance(len(values))
        if picture is not None:
            write_png(picture, false_colour(np.concatenate(planes)))


def export_labels(labels: LabelMap, header: Header | None, envi: Path | None, png: Path | None) -> None:
    classes = classes_of(labels)
    with ExitStack() as stack:
        if png is not None:
            write_png(stack.enter_context(atomic_write(png)), class_colours(labels.labels, classes))
        if envi is not None:
            georeference = {} if header is None else read_georeference(header)
            stack.enter_context(ClassMapWriter(envi, labels.labels.shape[1], classes, georeference)).write(
                labels.labels
            )


def _widths_nm(cube: Cube, header: Header) -> list[float] | None:
    """Widths share the unit of the centres. For wavenumbers too, both scale alike."""
    centres = header.numbers("wavelength")
    widths = header.numbers("fwhm")
    if cube.wavelengths_nm is None or centres is None or widths is None or len(widths) != len(centres):
        return None
    return [round(float(width), 6) for width in cube.wavelengths_nm / centres * widths]

"""Interpreting a bare array as a cube or as spectra, whether MATLAB or NumPy saved it."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.core.arrays import Array, Floats
from edgehsi.core.bands import Bands
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import Spectra
from edgehsi.formats.axes import as_lines, parse_axes
from edgehsi.formats.blocks import BlockCube
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.spectra_checks import complete_spectra
from edgehsi.formats.wavelengths import given_centres, make_bands

log = logging.getLogger(__name__)

# The axis order to assume, indexed by the axis that holds the bands. Lines come before samples.
_ORDER_WITH_BANDS_AT = ("bls", "lbs", "lsb")


class SlicedCube(BlockCube):
    """A cube over any object that slices as an array does. `order` names its axes, such as "lsb"."""

    def __init__(self, path: Path, values: Any, order: str, bands: Bands) -> None:
        lines = values.shape[order.index("l")]
        samples = values.shape[order.index("s")]
        super().__init__(path, lines, bands, samples, values.dtype)
        self._values = values
        self._order = order

    def _read_block(self, start: int, stop: int) -> Array:
        where = tuple(slice(start, stop) if axis == "l" else slice(None) for axis in self._order)
        return as_lines(self._values[where], self._order)


def check_array(subject: object, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Raise `InputError` unless this is a non-empty array of real numbers or booleans, in one to three dimensions."""
    if dtype.kind not in "uifb" or not 1 <= len(shape) <= 3 or 0 in shape:
        raise InputError(
            f"{subject}: expected real numbers in up to three dimensions, but found {dtype.name} of shape {shape}. "
            "Save a plain numeric array."
        )


def cube_axes(
    subject: object,
    shape: tuple[int, ...],
    centres: Floats | None,
    options: ReadOptions,
    is_usual: bool,
    usual_band_axis: int = 2,
) -> str:
    """Choose the axis order of a three-dimensional array whose file does not name its axes.

    The user's order wins. Otherwise the bands are on `usual_band_axis`, unless the wavelengths fit only others, of
    which the last is then taken. A guess is logged: as information if it `is_usual` for the format, else as a warning.
    """
    if options.axes:
        return parse_axes(options.axes)
    fitting = _axes_that_fit(shape, centres, options)
    order = _ORDER_WITH_BANDS_AT[fitting[-1] if fitting and usual_band_axis not in fitting else usual_band_axis]
    if len(fitting) != 1:
        log.log(
            logging.INFO if is_usual else logging.WARNING,
            "%s does not name its axes, and is read as %d lines, %d samples and %d bands. If it is not, give --axes.",
            subject,
            shape[order.index("l")],
            shape[order.index("s")],
            shape[order.index("b")],
        )
    return order


def read_flat_array(
    path: Path, values: Array, centres: Floats | None, units: str, options: ReadOptions
) -> Cube | Spectra:
    """Interpret an array of one or two dimensions.

    A vector is one spectrum. A matrix is several spectra if the wavelengths or the user say so, and otherwise an image
    of one band. `centres` and `units` are the wavelengths that the file gives, if any.
    """
    values = np.atleast_2d(values)
    fitting = _axes_that_fit(values.shape, centres, options)
    if options.spectra_in:
        fitting = [1 if options.spectra_in == "rows" else 0]
    elif 1 in values.shape:
        fitting = [int(np.argmax(values.shape))]

    if not fitting:
        image = values.astype(np.uint8) if values.dtype.kind == "b" else values
        return SlicedCube(path, image[:, None], "lbs", make_bands(path, 1, None, "", options))
    if len(fitting) > 1:
        raise InputError(f"{path}: its spectra could stand in rows or in columns. Say which with --spectra-in.")

    is_in_rows = fitting[0] == 1
    spectra = (values if is_in_rows else values.T).astype(np.float64)
    bands = make_bands(path, spectra.shape[1], centres, units, options)
    names = (path.stem,) if len(spectra) == 1 else tuple(f"{path.stem}, no. {n + 1}" for n in range(len(spectra)))
    return complete_spectra(Spectra(path, spectra, bands, names))


def _axes_that_fit(shape: tuple[int, ...], centres: Floats | None, options: ReadOptions) -> list[int]:
    """The axes that have one element for each wavelength, and so could be the bands."""
    if options.wavelengths is not None:
        given = options.wavelengths
        return [axis for axis, size in enumerate(shape) if np.size(given_centres(given, size)[0]) == size]
    return [axis for axis, size in enumerate(shape) if centres is not None and len(centres) == size]

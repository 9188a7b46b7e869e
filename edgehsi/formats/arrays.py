"""What a bare array means, whether MATLAB or NumPy saved it."""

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

_ORDER_WITH_BANDS_AT = ("bls", "lbs", "lsb")


class SlicedCube(BlockCube):
    """Over anything that slices as an array does, with its axes in `order`."""

    def __init__(self, path: Path, values: Any, order: str, bands: Bands) -> None:
        super().__init__(path, values.shape[order.index("l")], bands, values.shape[order.index("s")], values.dtype)
        self._values = values
        self._order = order

    def _read_block(self, start: int, stop: int) -> Array:
        where = tuple(slice(start, stop) if axis == "l" else slice(None) for axis in self._order)
        return as_lines(self._values[where], self._order)


def check_array(subject: object, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "uifb" or not 1 <= len(shape) <= 3 or 0 in shape:
        raise InputError(
            f"{subject}: expected real numbers in up to three dimensions, but found {dtype.name} of shape {shape}. "
            "Save a plain numeric array."
        )


def cube_axes(
    subject: object, shape: tuple[int, ...], centres: Floats | None, options: ReadOptions, is_usual: bool
) -> str:
    """The user's order, else the one that the wavelengths fit, else bands last, which `is_usual` for some formats."""
    if options.axes:
        return parse_axes(options.axes)
    fitting = _axes_that_fit(shape, centres, options)
    order = _ORDER_WITH_BANDS_AT[fitting[-1] if fitting else 2]
    if len(fitting) != 1:
        log.log(
            logging.INFO if is_usual else logging.WARNING,
            "%s does not name its axes, and is read as %d lines, %d samples and %d bands. If it is not, give --axes.",
            *(subject, *(shape[order.index(axis)] for axis in "lsb")),
        )
    return order


def flat_data(path: Path, values: Array, centres: Floats | None, units: str, options: ReadOptions) -> Cube | Spectra:
    """A vector is a spectrum. A matrix is spectra if wavelengths or the user say so, and else an image of one band."""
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
    spectra = (values if fitting[0] else values.T).astype(np.float64)
    bands = make_bands(path, spectra.shape[1], centres, units, options)
    names = (path.stem,) if len(spectra) == 1 else tuple(f"{path.stem}, no. {n + 1}" for n in range(len(spectra)))
    return complete_spectra(Spectra(path, spectra, bands, names))


def _axes_that_fit(shape: tuple[int, ...], centres: Floats | None, options: ReadOptions) -> list[int]:
    if options.wavelengths is not None:
        given = options.wavelengths
        return [axis for axis, size in enumerate(shape) if np.size(given_centres(given, size)[0]) == size]
    return [axis for axis, size in enumerate(shape) if centres is not None and len(centres) == size]

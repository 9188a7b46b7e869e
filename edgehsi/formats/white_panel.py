"""What the user says of the white panel: its reflectance, and where it lies in a scan."""

import re
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_REFLECTANCE
from edgehsi.core.spectra import Spectra
from edgehsi.formats.opening import open_data

_MIN_REFLECTANCE = 0.01
_MAX_PANEL_REFLECTANCE = 1.2  # a reflectance factor can lie a little above 1
_MAX_BEYOND_CERTIFICATE_NM = 25  # panels are flat enough for the nearest value to hold so far
_REGION = re.compile(r"(\d*):(\d*)(?:,(\d*):(\d*))?")


def panel_reflectance(stated: float | Path, bands: Bands) -> Floats:
    """Return the panel's reflectance in each band, from one number or from the table of its certificate.

    Values from 2 up are taken as percentages. Raises `InputError` if they are implausible or do not cover the bands.
    """
    values = _from_certificate(stated, bands) if isinstance(stated, Path) else np.full(bands.count, stated)
    if values.max() >= MAX_REFLECTANCE:
        values = values / 100
    if not _MIN_REFLECTANCE <= values.min() <= values.max() <= _MAX_PANEL_REFLECTANCE:
        raise InputError(
            f"--white-reflectance {stated}: expected a reflectance from {_MIN_REFLECTANCE} to 1, or a percentage, "
            f"but it comes to {values.min():g} to {values.max():g}."
        )
    return values


def _from_certificate(path: Path, bands: Bands) -> Floats:
    opened = open_data(path)
    if isinstance(opened, Cube):
        opened.close()
    if not isinstance(opened, Spectra) or opened.bands.wavelengths_nm is None:
        raise InputError(f"{path}: expected the panel's certificate, as a table of wavelength and reflectance.")
    if bands.wavelengths_nm is None:
        raise InputError(f"{path}: the scan has no wavelengths to look up in it. Give --wavelengths, or one number.")

    # Certificates often have a further column, for the uncertainty.
    levels = np.nanmedian(opened.values, axis=1)
    if np.count_nonzero(levels > levels.max() / 10) > 1:
        raise InputError(f"{path}: holds {len(levels)} spectra, but a certificate has one. Keep that of your panel.")
    values = opened.values[levels.argmax()]

    is_known = np.isfinite(values) & opened.bands.usable(opened.good_bands)
    order = np.argsort(opened.bands.wavelengths_nm[is_known])
    centres = opened.bands.wavelengths_nm[is_known][order]
    beyond = max(centres[0] - bands.wavelengths_nm.min(), bands.wavelengths_nm.max() - centres[-1])
    if beyond > _MAX_BEYOND_CERTIFICATE_NM:
        raise InputError(
            f"{path}: covers {centres[0]:g}-{centres[-1]:g} nm, but the scan has {bands}. "
            "Extend it, or give one number."
        )
    return np.asarray(np.interp(bands.wavelengths_nm, centres, values[is_known][order]))


def panel_region(text: str, cube: Cube, samples: int) -> tuple[range, slice | None]:
    """Read "FIRST:LAST" for the lines of `cube`, optionally followed by ",FIRST:LAST" for a scan's `samples`.

    Both count from 0 and include their ends, which may be left out. The samples are None if all are meant.
    """
    match = _REGION.fullmatch("".join(text.split()))
    if match is None:
        raise InputError(
            f"--white-region: expected lines such as 0:19, or lines and samples such as 0:19,100:140, "
            f"but found {text!r:.60}."
        )

    def span(first: str | None, last: str | None, count: int, what: str) -> range:
        chosen = range(int(first or 0), int(last) + 1 if last else count)
        if not chosen or chosen.stop > count:
            raise InputError(f"--white-region {text}: the {what} of {cube.path} run from 0 to {count - 1}.")
        return chosen

    columns = span(match[3], match[4], samples, "samples")
    return span(match[1], match[2], len(cube), "lines"), slice(columns.start, columns.stop) if len(
        columns
    ) < samples else None

"""Reading a folder of files of spectra as one set."""

import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_BANDS
from edgehsi.core.resampling import same_bands
from edgehsi.core.spectra import Spectra
from edgehsi.formats.envi.files import files_in

log = logging.getLogger(__name__)

_SUFFIXES = (".asd", ".sig", ".sed", ".txt", ".csv", ".tsv", ".tab", ".dat", ".asc", ".prn", ".xlsx")
_MIN_SHARED_RANGE = 0.9  # as a share of the range that the files cover together
_MIN_STEP_NM = 1e-6


def read_folder(folder: Path, read: Callable[[Path], Cube | Spectra]) -> Spectra:
    """Read each file of spectra in a folder with `read`, and join them, on common bands if theirs differ.

    A file that cannot be read is named in a warning, and does not stop the others.
    """
    parts: list[Spectra] = []
    for path in files_in(folder):
        if path.suffix.lower() in _SUFFIXES or path.suffix[1:].isdigit():
            try:
                part = read(path)
                if isinstance(part, Spectra):
                    parts.append(part)
            except InputError as error:
                log.warning("Left out %s", error)
    if not parts:
        raise InputError(f"{folder}: holds no cube and no readable spectra. Name a file, or the folder that has them.")

    names = tuple(name for part in parts for name in _names(part))
    bands = parts[0].bands
    if not all(same_bands(bands, part.bands) for part in parts):
        bands = _common_bands(folder, parts)
    values = np.concatenate([_on_bands(part, bands) for part in parts])
    good = np.asarray(np.isfinite(values).any(axis=0))
    return Spectra(folder, values, bands, names, None if good.all() else good)


def _names(part: Spectra) -> tuple[str, ...]:
    """Name a file's spectra after the file, followed by their own names if it has several."""
    file = part.path.name if part.path.suffix[1:].isdigit() else part.path.stem
    if len(part.names) == 1:
        return (file,)
    return tuple(name if name.startswith(f"{file}, ") else f"{file}, {name}" for name in part.names)


def _common_bands(folder: Path, parts: list[Spectra]) -> Bands:
    """Choose evenly spaced bands for files whose wavelengths differ, as fine as the finest file's.

    They cover the range that all files share if that is nearly the whole, and otherwise the whole.
    """
    for part in parts:
        if part.bands.wavelengths_nm is None or part.bands.count < 2:
            raise InputError(f"{part.path}: has {part.bands}, unlike the other files in {folder}. Move it away.")

    starts = np.array([part.bands.positions.min() for part in parts])
    ends = np.array([part.bands.positions.max() for part in parts])
    if ends.min() - starts.max() >= _MIN_SHARED_RANGE * (ends.max() - starts.min()):
        start = starts.max()
        end = ends.min()
        remark = ""
    else:
        start = starts.min()
        end = ends.max()
        remark = " Each spectrum has values only within its own range."

    finest_step = min(float(np.median(np.abs(part.bands.spacing))) for part in parts)
    step = max(finest_step, _MIN_STEP_NM)
    count = min(MAX_BANDS, round((end - start) / step) + 1)
    bands = Bands(count, np.linspace(start, end, count))
    log.warning("%s: its files have different wavelengths, and were interpolated to %s.%s", folder, bands, remark)
    return bands


def _on_bands(part: Spectra, bands: Bands) -> Floats:
    """Interpolate a file's spectra linearly to `bands`, with NaN outside the file's own range."""
    if same_bands(part.bands, bands):
        return part.values
    order = np.argsort(part.bands.positions, kind="stable")
    centres = part.bands.positions[order]
    return np.array([np.interp(bands.positions, centres, each[order], np.nan, np.nan) for each in part.values])

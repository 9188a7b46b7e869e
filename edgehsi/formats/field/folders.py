"""A folder of files of spectra, as one set."""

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


def read_folder(folder: Path, read: Callable[[Path], Cube | Spectra]) -> Spectra:
    """One bad file does not stop the others, but is named."""
    parts: list[Spectra] = []
    for path in files_in(folder):
        if path.suffix.lower() in _SUFFIXES or path.suffix[1:].isdigit():
            try:
                if isinstance(part := read(path), Spectra):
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
    file = part.path.name if part.path.suffix[1:].isdigit() else part.path.stem
    if len(part.names) == 1:
        return (file,)
    return tuple(name if name.startswith(f"{file}, ") else f"{file}, {name}" for name in part.names)


def _common_bands(folder: Path, parts: list[Spectra]) -> Bands:
    """Even steps, as fine as the finest file's: over the range that all share if that is nearly all, else over all."""
    for part in parts:
        if part.bands.wavelengths_nm is None or part.bands.count < 2:
            raise InputError(f"{part.path}: has {part.bands}, unlike the other files in {folder}. Move it away.")
    starts, ends = np.array([(part.bands.positions.min(), part.bands.positions.max()) for part in parts]).T
    is_alike = ends.min() - starts.max() >= 0.9 * (ends.max() - starts.min())
    start, end = (starts.max(), ends.min()) if is_alike else (starts.min(), ends.max())
    step = max(min(float(np.median(np.abs(part.bands.spacing))) for part in parts), 1e-6)
    count = min(MAX_BANDS, round((end - start) / step) + 1)
    bands = Bands(count, np.linspace(start, end, count))
    log.warning(
        "%s: its files have different wavelengths, and were interpolated to %s.%s",
        *(folder, bands, "" if is_alike else " Each spectrum has values only within its own range."),
    )
    return bands


def _on_bands(part: Spectra, bands: Bands) -> Floats:
    if same_bands(part.bands, bands):
        return part.values
    order = np.argsort(part.bands.positions, kind="stable")
    centres = part.bands.positions[order]
    return np.array([np.interp(bands.positions, centres, each[order], np.nan, np.nan) for each in part.values])

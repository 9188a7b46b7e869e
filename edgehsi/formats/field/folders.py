"""Reading a folder of files of spectra as one set."""

import logging
import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_BANDS
from edgehsi.core.resampling import same_bands, with_joins_of
from edgehsi.core.spectra import Spectra, scale_mismatch
from edgehsi.formats.envi.captures import scan_in
from edgehsi.formats.envi.files import DATA_SUFFIXES, files_in
from edgehsi.formats.field.naming import name_after_folders, naming_files
from edgehsi.formats.text import listing

log = logging.getLogger(__name__)

# Notes, pictures and settings that lie beside spectra. Any other file is read, or named in a warning.
_COMPANION_SUFFIXES = (
    ".md", ".rst", ".pdf", ".doc", ".docx", ".json", ".xml", ".html", ".toml", ".yaml", ".yml", ".ini", ".db", ".log",
    ".py", ".bak", ".sta", ".png", ".jpg", ".jpeg", ".gif", ".bmp", ".ehsi", ".ehsc",
)  # fmt: skip
_MIN_SHARED_RANGE = 0.9  # as a share of the range that the files cover together
_MIN_STEP_NM = 1e-6


def read_folder(folder: Path, read: Callable[[Path], Cube | Spectra], name_from: str | None) -> Spectra:
    """Read each file of spectra in a folder and its subfolders with `read`, and join them, on common bands if need be.

    A file that cannot be read is named in a warning, and does not stop the others. `name_from` is the user's choice
    for `name_after_folders`.
    """
    parts = [part for path in _candidates(folder) if (part := _read_part(path, read))]
    if not parts:
        raise InputError(f"{folder}: holds no cube and no readable spectra. Name a file, or the folder that has them.")
    parts = name_after_folders(parts, name_from)
    if mismatch := scale_mismatch({str(part.path): part.values for part in parts}):
        log.warning("%s", mismatch)

    bands = parts[0].bands
    if not all(same_bands(bands, part.bands) for part in parts):
        bands = _common_bands(folder, parts)
    bands = with_joins_of(bands, (part.bands for part in parts))
    values = np.concatenate([_on_bands(part, bands) for part in parts])
    good = np.asarray(np.isfinite(values).any(axis=0))
    # Among subfolders the names have just been settled, and whoever joins this set with others need not ask again.
    is_settled = len({part.path.parent for part in parts}) > 1
    units = {part.units for part in parts}
    is_example = np.concatenate(
        [np.ones(len(part.names), bool) if part.is_example is None else part.is_example for part in parts]
    )
    return Spectra(
        path=folder,
        values=values,
        bands=bands,
        names=tuple(name for part in parts for name in part.names),
        good_bands=None if good.all() else good,
        units=units.pop() if len(units) == 1 else "unknown",
        is_example=None if is_example.all() else is_example,
        naming_files=tuple(None if is_settled else path for part in parts for path in naming_files(part)),
        groups=tuple(group for part in parts for group in _groups(folder, part)),
    )


def _groups(folder: Path, part: Spectra) -> tuple[str, ...]:
    """Return the object of each of a file's spectra. Several of one name in a file are taken for repeats."""
    if part.groups is not None:
        return part.groups
    are_repeats = len(part.names) > 1 and len(set(part.names)) == 1
    return (os.path.relpath(part.path, folder) if are_repeats else "",) * len(part.names)


def _candidates(folder: Path) -> list[Path]:
    """List the files that may hold spectra: the folder's own or, if it has none, those of its subfolders."""
    own = own_candidates(folder)
    subfolders = sorted(path for path in folder.iterdir() if path.is_dir() and not path.name.startswith((".", "__")))
    below = {path: own_candidates(path) for path in subfolders if not _holds_scans(path)}
    if own and any(below.values()):
        names = listing(path.name for path, files in below.items() if files)
        log.warning("%s: only its own files are read, and not those in %s. Name those folders too.", folder, names)
    return own or [path for files in below.values() for path in files]


def _holds_scans(folder: Path) -> bool:
    try:
        return scan_in(folder, None) is not None
    except InputError:  # it has several, or cannot be listed
        return True


def own_candidates(folder: Path) -> list[Path]:
    """List a folder's files, without companions, and without the data files of ENVI headers."""
    files = [path for path in files_in(folder) if path.suffix.lower() not in _COMPANION_SUFFIXES]
    described = {path.stem.lower() for path in files if path.suffix.lower() == ".hdr"}
    return [
        path
        for path in files
        if not (path.suffix.lower() in DATA_SUFFIXES and described & {path.stem.lower(), path.name.lower()})
        and not re.match("readme|licen[cs]e", path.name, re.IGNORECASE)
    ]


def _read_part(path: Path, read: Callable[[Path], Cube | Spectra]) -> Spectra | None:
    """Read a file, with NaN in its bad bands so that they stay bad among other files. Warn if it has no spectra."""
    try:
        part = read(path)
    except InputError as error:
        log.warning("Left out %s", error)
        return None
    if isinstance(part, Cube):
        part.close()
        log.warning("Left out %s: it is an image, and not a set of spectra. Name it by itself.", path)
        return None
    return replace(part, values=np.where(part.bands.usable(part.good_bands), part.values, np.nan))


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
    """Interpolate a file's spectra linearly to `bands`, with NaN outside the file's own range and in its gaps.

    Each band comes from one detector. Where two overlap, the first gives way to the second in the middle.
    """
    if same_bands(part.bands, bands):
        return part.values
    values = np.full((len(part.values), bands.count), np.nan)
    best_depth = np.full(bands.count, -np.inf)
    for segment in part.bands.segments:
        order = np.argsort(part.bands.positions[segment], kind="stable")
        centres = part.bands.positions[segment][order]
        # How far inside this segment each band lies. Between two that adjoin, it may lie half a step outside.
        depth = np.minimum(bands.positions - centres[0], centres[-1] - bands.positions)
        is_in_range = (bands.positions >= part.bands.positions.min()) & (bands.positions <= part.bands.positions.max())
        half_step = np.abs(part.bands.spacing[segment]).max() / 2
        taken = is_in_range & (depth > best_depth) & (depth >= -half_step)
        values[:, taken] = [np.interp(bands.positions[taken], centres, each[segment][order]) for each in part.values]
        best_depth[taken] = depth[taken]
    return values

"""How the elements of a reference lie on those of a scan that may have been cropped or binned."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edgehsi.core.arrays import Array, Floats
from edgehsi.core.bands import Bands
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.resampling import places_among
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.scaling import is_rescaled

log = logging.getLogger(__name__)

_MAX_SHIFT_BANDS = 0.25
_MAX_BINNING = 16


@dataclass(frozen=True)
class Fit:
    """How to make a line of the scan's shape from a reference's: first crop it, and then bin it."""

    samples: int
    """The width of the scan."""
    first_column: int = 0
    band_binning: int = 1
    sample_binning: int = 1
    rows: tuple[int, ...] | None = None
    """The reference's bands that the scan has, if it has only some."""

    @property
    def elements(self) -> int:
        """How many elements of the reference make one of the scan."""
        return self.band_binning * self.sample_binning

    def pick_bands(self, values: Floats) -> Floats:
        """Keep those of the reference's bands, along the first axis, that the scan has."""
        return values if self.rows is None else values[list(self.rows)]

    def apply(self, line: Floats, combine: Callable[..., Array]) -> Floats:
        """Crop a (bands, samples) line of the reference, and bin it with a function such as `np.mean`."""
        cropped = self.pick_bands(line)[:, self.first_column : self.first_column + self.samples * self.sample_binning]
        groups = cropped.reshape(-1, self.band_binning, self.samples, self.sample_binning)
        return np.ascontiguousarray(combine(groups, axis=(1, 3)))


def fit_reference(
    kind: str, reference: Cube, bands: Bands, samples: int, options: ReadOptions, scan: Cube | None
) -> Fit:
    """Work out how a "dark" or "white" lies on a scan of these `bands` and `samples`, which is `scan` if it is a file.

    Raises `InputError` if it does not fit, or if it is unclear how.
    """
    subject = f"{reference.path}: the {kind} reference"
    width = reference.shape[2]
    rows = places_among(bands, reference.bands)
    band_binning = _whole_ratio(reference.bands.count, bands.count) if rows is None else 1
    can_check_bands = reference.bands.wavelengths_nm is not None and bands.wavelengths_nm is not None
    if (
        band_binning is None
        or width < samples
        or (band_binning > 1 and not (can_check_bands or options.reference_binning))
    ):
        advice = (
            " If only its bands are binned less, give --reference-binning." if band_binning and width >= samples else ""
        )
        raise InputError(
            f"{subject} has {width} samples and {reference.bands.count} bands, but the scan has {samples} samples "
            f"and {bands.count} bands. Record it with the same window and binning as the scan.{advice}"
        )
    if rows is None:
        _check_wavelengths(subject, reference.bands, bands, band_binning)
    if scan is not None and is_rescaled(reference) != is_rescaled(scan):
        rescaled = "scan" if is_rescaled(scan) else "reference"
        raise InputError(
            f"{subject} and the scan are on different scales: only the {rescaled} "
            "has a scale factor or gains. A scan in reflectance needs no references. "
            "If both are counts, give --as-stored."
        )

    sample_binning = _sample_binning(subject, reference, samples, options, scan)
    first = _first_column(subject, reference, samples * sample_binning, options, scan)
    return Fit(samples, first, band_binning, sample_binning, None if rows is None else tuple(rows.tolist()))


def _whole_ratio(finer: int, coarser: int) -> int | None:
    """How many of the finer make one of the coarser, or None if no binning could do that."""
    ratio, rest = divmod(finer, coarser)
    return ratio if 1 <= ratio <= _MAX_BINNING and not rest else None


def _check_wavelengths(subject: str, reference: Bands, scan: Bands, binning: int) -> None:
    """Refuse a reference whose wavelengths are not the scan's, once they are binned alike.

    Up to a quarter of a band apart, they are the same rows of the detector, rounded or calibrated anew.
    """
    if reference.wavelengths_nm is None or scan.wavelengths_nm is None:
        return
    centres = reference.wavelengths_nm.reshape(-1, binning).mean(axis=1)
    distances = np.abs(centres - scan.wavelengths_nm)
    band = int(distances.argmax())
    tolerance = _MAX_SHIFT_BANDS + (binning - 1) / binning / 2  # a bin may be named after its first row
    if distances[band] > tolerance * np.median(np.abs(scan.spacing)):
        raise InputError(
            f"{subject} has other wavelengths than the scan: band {band + 1} is at {centres[band]:g} "
            f"nm, not {scan.wavelengths_nm[band]:g} nm. Use one from the same camera, window and binning."
        )


def _sample_binning(subject: str, reference: Cube, samples: int, options: ReadOptions, scan: Cube | None) -> int:
    """How many columns of the reference make one sample of the scan, by what both headers or the user say."""
    own = reference.capture.sample_binning
    wanted = None if scan is None else scan.capture.sample_binning
    if own and wanted:
        ratio = _whole_ratio(wanted, own)
        if ratio is None or ratio * samples > reference.shape[2]:
            raise InputError(
                f"{subject} has {reference.shape[2]} samples at a binning of {own}, and the scan {samples} at "
                f"{wanted}. Record it with the same window and binning as the scan."
            )
        return ratio
    if options.reference_binning and options.reference_offset is None:
        return _whole_ratio(reference.shape[2], samples) or 1
    return 1


def _first_column(subject: str, reference: Cube, columns: int, options: ReadOptions, scan: Cube | None) -> int:
    """The first of the reference's `columns` that lie under the scan. It is 0 unless the scan was cropped."""
    width = reference.shape[2]
    spare = width - columns
    if not spare:
        return 0

    offset = options.reference_offset
    if offset is None and scan is not None:
        offset = _known_offset(reference, scan)
        if offset is not None:
            log.info("%s is wider than the scan, which its position puts at column %d.", subject, offset)
    if offset is None or not 0 <= offset <= spare:
        ending = "." if offset is None else f", not {offset}."
        if ratio := _whole_ratio(width, columns):
            ending += f" If it was binned {ratio} to 1 instead, give --reference-binning mean or sum."
        raise InputError(
            f"{subject} has {width} samples and the scan {columns}. If the scan was cropped, give "
            f"--reference-offset: its first column in the reference, from 0 to {spare}{ending}"
        )
    return offset


def _known_offset(reference: Cube, scan: Cube) -> int | None:
    """Work out the scan's first column from the positions that cropping software leaves, or return None.

    Equal positions prove nothing, since cameras write 0 for any window.
    """
    try:
        if "map info" in scan.georeference and "map info" in reference.georeference:
            left, size = _left_edge(scan)
            reference_left, reference_size = _left_edge(reference)
            offset = (left - reference_left) / size if size == reference_size else 0.0
        else:
            offset = float(scan.georeference["x start"]) - float(reference.georeference.get("x start", 1))
        is_whole_columns = offset > 0.5 and abs(offset - round(offset)) < 0.01
        return round(offset) if is_whole_columns else None
    except (KeyError, ValueError, ArithmeticError):
        return None


def _left_edge(cube: Cube) -> tuple[float, float]:
    """The easting of a cube's left edge and the width of a pixel, in map units."""
    column, _, easting, _, size = map(float, cube.georeference["map info"].split(",")[1:6])
    return easting - (column - 1) * size, size

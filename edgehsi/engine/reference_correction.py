"""Bringing references that were taken with other settings to those of the scan, and saying what cannot be brought."""

import logging
from dataclasses import replace

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.capture import FULL_SCALES, Capture
from edgehsi.core.errors import InputError
from edgehsi.core.line_statistics import LineStatistics
from edgehsi.engine.white_light import MIN_PLATEAU, clipping_level, left_aligned_ceiling
from edgehsi.formats.references import Reference

log = logging.getLogger(__name__)

_EXPOSURE_TOLERANCE = 0.01  # relative
_MAX_CEILING_RATIO = 1.5  # ceilings that are closer are two opinions on one detector
_MIN_CEILING = 255


def reference_of(values: Floats, name: str, saturation: float | None = None) -> Reference:
    """Make a reference of counts in memory: one (bands, samples) line, or several."""
    if values.ndim == 2:
        line = np.asarray(values, np.float64)
        return Reference(line, line, saturation=saturation, name=name)
    statistics = LineStatistics(*values.shape[1:])
    for line in values:
        statistics.add(line)
    return replace(Reference.of(statistics), saturation=saturation, name=name)


def mark_clipping(white: Reference, saturation: float | None) -> tuple[Reference, float | None]:
    """Set each element that clipped in any line to the ceiling, because averaging would hide that it did.

    `saturation` is the ceiling that is stated, if any. Also returns the ceiling: that one, or a lower one that the
    white shows. A 12-bit camera writes 16-bit files, and seldom says so.
    """
    if white.capture.white_scale is not None:  # it was marked before it was saved
        return replace(white, mean=np.where(np.isposinf(white.peak), np.inf, white.mean)), saturation
    evident = clipping_level(white.peak)
    is_certain = np.count_nonzero(white.peak == evident) >= MIN_PLATEAU  # a peak can fall on a full scale by chance
    shown = evident if is_certain else left_aligned_ceiling(white.peak)
    known = min(filter(None, (saturation, shown)), default=None)
    ceiling = known or evident or white.ceiling
    if ceiling is None:
        return white, None
    return replace(white, mean=np.where(white.peak >= ceiling, ceiling, white.mean)), known


def check_not_constant(white: Reference, dark: Reference | None) -> None:
    """Refuse, or warn of, a white whose lines all hold one value, as a measured one does only if it clips throughout.

    People also make up such a white, to divide by the detector's range. A measured dark beside it says otherwise.
    """
    level = float(white.peak.flat[0])
    if white.noise is None or (white.mean != level).any():
        return
    is_full_scale = level in FULL_SCALES or FULL_SCALES[-1] + 1 - level in (4, 16, 64)
    has_measured_dark = dark is not None and dark.noise is not None and dark.noise.any()
    message = f"{white.name}: the white is {level:g} throughout, so it seems to be saturated. Shorten the exposure."
    if is_full_scale and has_measured_dark:
        raise InputError(message)
    if is_full_scale or has_measured_dark:
        log.warning("%s", message)


def at_bit_depth(reference: Reference, saturation: float | None) -> Reference:
    """Rescale a reference that states another ceiling than the source's `saturation`, or else warn."""
    own = reference.saturation
    if not own or not saturation or min(own, saturation) < _MIN_CEILING:
        return reference
    if max(own / saturation, saturation / own) < _MAX_CEILING_RATIO:
        return reference

    # A 16-bit format seldom holds 16 bits, and cameras put those that they have at either end of it.
    if own not in FULL_SCALES[:-1] or saturation not in FULL_SCALES[:-1]:
        log.warning(
            "%s was taken with a ceiling of %g, but the source's is %g. If the pixel format has changed, reflectance "
            "is off: take the references again. If it has not, give --saturation %g.",
            reference.name,
            own,
            saturation,
            own,
        )
        return reference

    def rescaled(counts: Floats) -> Floats:
        # A format with fewer bits drops the lowest ones, which takes half a count off the mean.
        return (counts + 0.5) * factor - 0.5

    factor = (saturation + 1) / (own + 1)
    depths = [int(ceiling).bit_length() for ceiling in (own, saturation)]
    log.info("%s was taken at %d bits, and is rescaled to the source's %d.", reference.name, *depths)
    is_clipped = (reference.peak >= own) & (reference.capture.white_scale is None)
    return replace(
        reference,
        mean=rescaled(reference.mean),
        peak=np.where(is_clipped, saturation, rescaled(reference.peak)),
        noise=None if reference.noise is None else reference.noise * factor,
        ceiling=saturation,
        saturation=saturation,
    )


def summed(reference: Reference, elements: int) -> Reference:
    """Turn a reference that was binned by the mean of so many `elements` into one that was binned by their sum."""
    ceiling = clipping_level(reference.peak) or reference.ceiling or np.inf
    mean = np.where(reference.peak >= ceiling, np.nan, reference.mean * elements)
    noise = None if reference.noise is None else reference.noise * elements
    return replace(reference, mean=mean, peak=mean, noise=noise, ceiling=None, saturation=None)


def exposure_ratio(scan: Capture, reference: Reference) -> Floats | None:
    """Return the scan's exposure over the reference's, for each band. None if they agree or cannot be compared."""
    own = reference.capture
    if scan.exposures is None or own.exposures is None:
        return None
    ratio = scan.exposures / own.exposures
    if np.abs(ratio - 1).max() <= _EXPOSURE_TOLERANCE:
        return None
    if scan.exposure_unit == own.exposure_unit:
        return ratio

    # Where a unit is unknown, a factor of 1000 is the difference of units, and any other cannot be corrected.
    if not any(np.abs(ratio / factor - 1).max() <= _EXPOSURE_TOLERANCE for factor in (1e-6, 1e-3, 1e3, 1e6)):
        log.warning(
            "%s was exposed for %s and the scan for %s. Without a unit, no correction can be made.",
            reference.name,
            describe_exposure(own),
            describe_exposure(scan),
        )
    return None


def describe_exposure(capture: Capture) -> str:
    """Word an exposure that is known, such as "2.5 ms"."""
    assert capture.exposures is not None
    has_unit = capture.exposure_us is not None
    values = dict.fromkeys((capture.exposures[[0, -1]] / (1000 if has_unit else 1)).tolist())
    return " and ".join(f"{value:g}" for value in values) + (" ms" if has_unit else "")


def check_gain(scan: Capture, reference: Reference) -> None:
    """Warn if the reference states another gain. Makers give it in decibels, factors or steps, so it is not undone."""
    own = reference.capture.gain
    if own is not None and scan.gain is not None and own != scan.gain:
        log.warning(
            "%s was taken at a gain of %g and the scan at %g, so reflectance is off. Take it again at the scan's gain.",
            reference.name,
            own,
            scan.gain,
        )

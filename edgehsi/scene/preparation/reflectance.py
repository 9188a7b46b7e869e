"""Converting a scene to reflectance from what the scene itself shows. No atmosphere is modelled."""

import logging
import math
from dataclasses import dataclass
from datetime import date

import numpy as np

from edgehsi.core.arrays import Floats, Floats32, Labels, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.cube import Cube
from edgehsi.core.errors import InputError
from edgehsi.core.resampling import resample
from edgehsi.core.spectra import LabelMap, Spectra
from edgehsi.formats.text import listing
from edgehsi.scene.preparation.corrected import CorrectedCube, known_mean, quantile

log = logging.getLogger(__name__)

_DARKEST_SHARE = 0.001  # the quantile of a band that is taken as its dark object
_DARK_REFLECTANCE = 0.01
# Limits for the bright end of a scene, for its median, and for its dark end, which a fit can push a little below 0.
_MIN_BRIGHT_REFLECTANCE = 0.04
_MAX_PLAUSIBLE_REFLECTANCE = 1.5
_MIN_DARK_REFLECTANCE = -0.05
_MAX_PROBED_PIXELS = 20_000
_VALUE_CHUNK = 1 << 20

_SUN_KELVIN = 5772.0
_SUN_RADIUS_AU = 0.00465047
_PLANCK_C1 = 3.741772e8  # W um4 / m2
_PLANCK_C2 = 14387.77  # um K
_ORBIT_ECCENTRICITY = 0.01672
_ORBIT_DEGREES_PER_DAY = 0.9856
_PERIHELION_DAY = 4


@dataclass(frozen=True, eq=False)
class BandScaling:
    """A correction that computes `value * gain + offset` for each band. Bands that are not `known` become NaN."""

    gain: Floats
    offset: Floats

    @property
    def known(self) -> Mask:
        """The bands that can be converted: both numbers are finite, and the gain is positive."""
        return np.asarray(np.isfinite(self.gain + self.offset) & (self.gain > 0))

    def __call__(self, lines: Floats32) -> None:
        lines *= np.where(self.known, self.gain, np.nan).astype(np.float32)[:, None]
        lines += np.where(self.known, self.offset, 0).astype(np.float32)[:, None]


def internal_average(cube: Cube) -> BandScaling:
    """Learn reflectance relative to the scene's mean spectrum."""
    return _divided_by(_mean_spectra(cube, None, [1])[0])


def flat_field(cube: Cube, targets: LabelMap) -> BandScaling:
    """Learn reflectance relative to the mean of all labelled pixels, which should be bright and spectrally flat."""
    as_one_class = (targets.labels > 0).astype(np.uint16)
    return _divided_by(_target_spectra(cube, targets, as_one_class, {1: "the flat field"})[0])


def empirical_line(cube: Cube, targets: LabelMap, spectra: Spectra) -> BandScaling:
    """Fit a straight line for each band through targets of known reflectance, or through one target and the origin.

    Each class of `targets` is one target. Its reflectance is the mean of the `spectra` that have its name.
    """
    names = {label: targets.names.get(label, str(label)) for label in np.unique(targets.labels).tolist() if label}
    unknown = [name for name in names.values() if name not in spectra.names]
    if unknown:
        raise InputError(
            f"{spectra.path}: has no spectrum named {listing(map(repr, unknown))}, only "
            f"{listing(map(repr, dict.fromkeys(spectra.names)))}. Name the spectra as the classes of {targets.path}."
        )

    measured = _target_spectra(cube, targets, targets.labels, names)
    on_bands = _on_bands(spectra, cube.bands)
    true = np.array([known_mean(on_bands[np.array(spectra.names) == name]) for name in names.values()])
    if len(names) == 1:
        return _divided_by(measured[0] / np.where(true[0] > 0, true[0], np.nan))

    # The scene's values are the noisier of the two, so they are regressed on the known ones.
    true_centred = true - true.mean(axis=0)
    measured_centred = measured - measured.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        gain = (true_centred**2).sum(axis=0) / (true_centred * measured_centred).sum(axis=0)
        return BandScaling(gain, true.mean(axis=0) - gain * measured.mean(axis=0))


def dark_object(
    cube: CorrectedCube, sun_elevation_deg: float, day: date | None, irradiance: Spectra | None
) -> BandScaling:
    """Learn reflectance by subtracting the haze over the darkest pixels, which are taken to reflect 1 %.

    The cube must hold radiance in W/(m2 sr um), and have wavelengths. `irradiance` is the sun's in W/(m2 um), or None
    for a black body. Without a `day`, the sun is 1 au away.
    """
    if cube.wavelengths_nm is None:
        raise InputError(f"{cube.path}: dark-object needs wavelengths, to know the sunlight. Give --wavelengths.")
    if irradiance is None:
        log.info("The sun is taken as a black body. For better than about 20 %, give its irradiance with --spectra.")
        sunlight = black_body_sun(cube.wavelengths_nm)
    else:
        if len(irradiance.names) > 1:
            log.warning(
                "%s has several spectra. The first, %r, is taken as the sun's.", irradiance.path, irradiance.names[0]
            )
        sunlight = _on_bands(irradiance, cube.bands)[0]
    white_radiance = sunlight * math.sin(math.radians(sun_elevation_deg)) / (math.pi * _sun_distance_au(day) ** 2)
    gain = _divided_by(white_radiance).gain

    planes = cube.sample().transpose(1, 0, 2)
    haze = np.array([quantile(plane.ravel(), _DARKEST_SHARE) for plane in planes])
    return BandScaling(gain, _DARK_REFLECTANCE - gain * haze)


def warn_if_implausible(cube: CorrectedCube, cure: str) -> None:
    """Warn if a cube that should now be reflectance has values that no scene has. `cure` ends the message."""
    pixels = cube.sample()[:, cube.usable_bands].transpose(1, 0, 2).reshape(cube.usable_bands.sum(), -1)
    levels = quantile(pixels[:, :: 1 + pixels.shape[1] // _MAX_PROBED_PIXELS])
    dark, typical, bright = (float(quantile(levels, share)) for share in (0.1, 0.5, 0.99))
    if bright < _MIN_BRIGHT_REFLECTANCE or typical > _MAX_PLAUSIBLE_REFLECTANCE or dark < _MIN_DARK_REFLECTANCE:
        log.warning(
            "%s: most of its reflectance comes to %.2g to %.2g, which is not plausible. %s",
            cube.path,
            dark,
            bright,
            cure,
        )


def black_body_sun(wavelengths_nm: Floats) -> Floats:
    """Return the sun's irradiance at 1 au in W/(m2 um), by Planck's law."""
    microns = wavelengths_nm / 1000
    exitance = _PLANCK_C1 / microns**5 / np.expm1(_PLANCK_C2 / (microns * _SUN_KELVIN))
    return np.asarray(exitance * _SUN_RADIUS_AU**2)


def _sun_distance_au(day: date | None) -> float:
    if day is None:
        return 1.0
    degrees_past_perihelion = _ORBIT_DEGREES_PER_DAY * (day.timetuple().tm_yday - _PERIHELION_DAY)
    return 1 - _ORBIT_ECCENTRICITY * math.cos(math.radians(degrees_past_perihelion))


def _divided_by(spectrum: Floats) -> BandScaling:
    return BandScaling(1 / np.where(spectrum > 0, spectrum, np.nan), np.zeros(len(spectrum)))


def _on_bands(spectra: Spectra, bands: Bands) -> Floats:
    """Resample spectra to the cube's bands. A value is NaN where they do not reach, or it rests on a bad band."""
    values = spectra.values.astype(np.float64)
    if spectra.good_bands is not None:
        values[:, ~spectra.good_bands] = np.nan
    if spectra.bands.wavelengths_nm is None or bands.wavelengths_nm is None:
        if spectra.bands.count != bands.count:
            raise InputError(f"{spectra.path}: has {spectra.bands}, but the cube has {bands}. Give both wavelengths.")
        return values

    mapping, covered = resample(spectra.bands, bands)
    if not covered.any():
        raise InputError(f"{spectra.path}: has {spectra.bands}, which misses the cube's {bands}. Check their units.")
    has_gap = mapping.apply(np.isnan(values).astype(np.float64)) > 0
    return np.where(covered & ~has_gap, mapping.apply(np.nan_to_num(values)), np.nan)


def _target_spectra(cube: Cube, targets: LabelMap, labels: Labels, names: dict[int, str]) -> Floats:
    """Return the mean spectrum under each label in `names`, and refuse a target that has no data."""
    if not labels.any():
        raise InputError(f"{targets.path}: labels no pixel. Mark the targets in it.")
    means = _mean_spectra(cube, labels, list(names))
    empty = [name for name, mean in zip(names.values(), means, strict=True) if np.isnan(mean).all()]
    if empty:
        raise InputError(f"{targets.path}: {cube.path} has no data under {listing(empty)}. Mark other pixels.")
    return means


def _mean_spectra(cube: Cube, labels: Labels | None, wanted: list[int]) -> Floats:
    """Return the mean spectrum under each wanted label, as (wanted, bands). Without labels, every pixel has label 1."""
    sums = np.zeros((len(wanted), cube.bands.count))
    counts = np.zeros_like(sums)
    step = max(1, _VALUE_CHUNK // (cube.shape[1] * cube.shape[2]))
    for start in range(0, len(cube), step):
        here = np.ones((1, 1)) if labels is None else labels[start : start + step]
        if not here.any():
            continue
        lines = cube.read(start, min(start + step, len(cube)))
        for row, label in enumerate(wanted):
            known = ~np.isnan(lines) & (here == label)[:, None]
            sums[row] += lines.sum(axis=(0, 2), where=known, dtype=np.float64)
            counts[row] += known.sum(axis=(0, 2))
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))

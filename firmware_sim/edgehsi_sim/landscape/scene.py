"""The landscape as the two instruments record it: Hyperion in 30 m pixels, and a pan band in 10 m cells.

Radiance is linear in how much of each material there is and in the light that falls on it. So no spectrum is made for
a cell. A cell has a weight for each material in sunlight and for each in skylight; the weights are averaged into pixels
and blurred, and only then multiplied by the spectra.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from edgehsi.core.arrays import Floats, Floats32
from edgehsi.core.errors import InputError
from edgehsi.formats.hyperion.bands import BAND_COUNT, BANDS, band_set
from edgehsi_sim.landscape.covers import MAKEUPS, Cover, materials
from edgehsi_sim.landscape.ground import Ground, lay_out
from edgehsi_sim.landscape.sky import Sky

MIN_SIZE = 8
MAX_LINES = 3400
MAX_SAMPLES = 256
RATIO = 3
"""How many cells of 10 m lie along the side of a pixel."""

_WAVELENGTHS_NM = BANDS.positions
_IS_CALIBRATED = band_set("calibrated")
_PAN_START_NM = 480
_PAN_END_NM = 690
_IS_IN_PAN = (_WAVELENGTHS_NM >= _PAN_START_NM) & (_WAVELENGTHS_NM <= _PAN_END_NM)
_LINE_CHUNK = 64
_MAX_OTHER_SHARE = 0.7  # of a blend, so that its main material is the usual one

# The instruments. Signal-to-noise ratios (SNR) hold for ground of `_SNR_REFLECTANCE`.
_SNR_REFLECTANCE = 0.3
_SNR_WAVELENGTHS_NM = (430, 550, 700, 900, 1050, 1225, 1575, 2125, 2400)
_SNR = (80, 160, 140, 70, 90, 110, 90, 40, 25)
_PAN_SNR = 200
_BLUR_PIXELS = 0.4
_STRIPE_DEVIATION = 0.005
_STRONG_STRIPE_DEVIATION = 0.05
_STRONG_STRIPE_SHARE = 0.005

# The training labels. Patches are counted for each cover.
_SCENE_PIXELS_PER_PATCH = 4000
_MIN_PATCHES = 2
_MAX_PATCHES = 12
_PATCH_RADIUS = 2
_MIN_PURITY = 0.75
_GUARD_PIXELS = 3


@dataclass(frozen=True, eq=False)
class Landscape:
    """A generated scene: what the two instruments recorded, and the truth about the ground."""

    radiance: Floats32
    """Hyperion's cube, as (lines, 242, samples) in W/(m2 sr um). Bands that it does not calibrate are 0."""
    pan: Floats32
    """The panchromatic band, as (3 x lines, 3 x samples) in the same unit."""
    fine_truth: NDArray[np.uint8]
    """The cover of each cell of `pan`."""
    truth: NDArray[np.uint8]
    """The cover that takes up most of each pixel, as (lines, samples)."""
    purity: Floats32
    """The share of each pixel that its cover in `truth` takes up."""

    def reflectance(self) -> Floats32:
        """Return the cube after a perfect atmospheric correction for level ground.

        Shading, stripes and noise remain. Bands that Hyperion does not calibrate are 0.
        """
        sky = Sky.at(_WAVELENGTHS_NM)
        gain = (_IS_CALIBRATED / sky.total).astype(np.float32)
        values: Floats32 = self.radiance - sky.path.astype(np.float32)[:, None]
        values *= gain[:, None]
        return values

    def split(self, seed: int = 0) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
        """Divide `truth` into a map of training labels and a map of test labels, each with 0 for unlabelled pixels.

        Training labels lie in small patches of nearly pure pixels. All pixels beyond a guard band around them are test
        pixels.
        """
        rng = np.random.default_rng(seed)
        patch_count = int(np.clip(self.truth.size // _SCENE_PIXELS_PER_PATCH, _MIN_PATCHES, _MAX_PATCHES))
        train = np.zeros_like(self.truth)
        for cover in Cover:
            is_pure = (self.truth == cover) & (self.purity > _MIN_PURITY)
            centres = rng.permutation(np.flatnonzero(is_pure))[:patch_count]
            is_centre = np.zeros(self.truth.shape, dtype=bool)
            is_centre.flat[centres] = True
            in_patch = ndimage.maximum_filter(is_centre, 2 * _PATCH_RADIUS + 1)
            train[is_pure & in_patch] = cover

        near_training = ndimage.maximum_filter(train, 2 * _GUARD_PIXELS + 1)
        test = np.where(near_training, np.uint8(0), self.truth)
        return train, test


def generate(
    lines: int = 256, samples: int = 256, seed: int = 0, *, shading: bool = True, stripes: bool = True
) -> Landscape:
    """Generate a landscape of this many 30 m pixels. Raises InputError if the size is out of range.

    `shading` lights slopes by their angle to the sun, and `stripes` gives each detector element its own gain. One seed
    gives the same ground and noise, with or without them.
    """
    if not (MIN_SIZE <= lines <= MAX_LINES and MIN_SIZE <= samples <= MAX_SAMPLES):
        raise InputError(
            f"A landscape has {MIN_SIZE} to {MAX_LINES} lines and {MIN_SIZE} to {MAX_SAMPLES} samples, "
            f"but {lines} x {samples} was asked for."
        )

    ground_rng, stripe_rng, noise_rng = np.random.default_rng(seed).spawn(3)
    ground = lay_out(RATIO * lines, RATIO * samples, ground_rng)
    sky = Sky.at(_WAVELENGTHS_NM)
    radiance, pan = _noiseless_images(ground, sky, shading)

    pan_noise = np.float32(_SNR_REFLECTANCE * sky.total[_IS_IN_PAN].mean() / _PAN_SNR)
    pan += noise_rng.standard_normal(pan.shape, dtype=np.float32) * pan_noise
    gains = _element_gains(samples, stripe_rng) if stripes else np.ones((BAND_COUNT, 1))
    _add_noise_and_stripes(radiance, sky, gains, noise_rng)

    cover_shares = np.stack([_pixel_means((ground.cover == cover).astype(np.float32)) for cover in Cover])
    truth = (cover_shares.argmax(axis=0) + 1).astype(np.uint8)
    return Landscape(radiance, pan, fine_truth=ground.cover, truth=truth, purity=cover_shares.max(axis=0))


def _noiseless_images(ground: Ground, sky: Sky, shading: bool) -> tuple[Floats32, Floats32]:
    """Work out the radiance that reaches Hyperion, as (lines, 242, samples), and the pan band, as (rows, columns)."""
    reflectances = materials(_WAVELENGTHS_NM)
    spectra = np.array(list(reflectances.values()))
    # The radiance of each material in sunlight and then in skylight, as (2 x materials, bands).
    lit_spectra = np.concatenate([spectra * sky.direct, spectra * sky.diffuse]).astype(np.float32)
    lit_pan = lit_spectra[:, _IS_IN_PAN].mean(axis=1)
    path_pan = sky.path[_IS_IN_PAN].mean()

    lines = ground.cover.shape[0] // RATIO
    samples = ground.cover.shape[1] // RATIO
    pan = np.empty(ground.cover.shape, np.float32)
    pixel_weights = np.empty((lines, len(lit_spectra), samples), np.float32)
    for start in range(0, lines, _LINE_CHUNK):
        stop = start + _LINE_CHUNK
        rows = slice(RATIO * start, RATIO * stop)
        cell_weights = _cell_weights(ground, rows, list(reflectances), shading)
        pan[rows] = np.tensordot(lit_pan, cell_weights, 1) + path_pan
        pixel_weights[start:stop] = _pixel_means(cell_weights).transpose(1, 0, 2)

    blurred_weights = ndimage.gaussian_filter(pixel_weights, (_BLUR_PIXELS, 0, _BLUR_PIXELS), mode="nearest")
    radiance = lit_spectra.T @ blurred_weights
    radiance += sky.path.astype(np.float32)[:, None]
    return radiance, pan


def _cell_weights(ground: Ground, rows: slice, names: list[str], shading: bool) -> Floats32:
    """Weigh the materials in the cells of these rows, as (2 x materials, rows, columns) in the order of `names`.

    The first half is each material's share of a cell times the cell's sunlight, and the second half times its skylight.
    """
    covers = ground.cover[rows]
    traits = ground.traits[:, rows].reshape(3, -1)
    shares = np.zeros((len(names), covers.size), np.float32)
    for cover, makeup in MAKEUPS.items():
        cells = np.flatnonzero(covers == cover)
        top_trait, ground_trait, density = traits[:, cells]
        top_share = np.interp(density, (0, 1), makeup.top_share)
        layers = ((makeup.top, top_trait, top_share), (makeup.ground, ground_trait, 1 - top_share))
        for blend, trait, layer_share in layers:
            other_share = _MAX_OTHER_SHARE * trait
            shares[names.index(blend.main), cells] += layer_share * (1 - other_share)
            shares[names.index(blend.other), cells] += layer_share * other_share

    images = shares.reshape(-1, *covers.shape)
    lights = (ground.sunlight[rows], ground.skylight[rows]) if shading else (1, 1)
    return np.concatenate([images * light for light in lights], dtype=np.float32)


def _pixel_means(cells: Floats32) -> Floats32:
    """Average each square of cells into one pixel, over the last two axes."""
    parts = (cells[..., row::RATIO, column::RATIO] for row in range(RATIO) for column in range(RATIO))
    return np.asarray(sum(parts) / RATIO**2, np.float32)


def _element_gains(samples: int, rng: np.random.Generator) -> Floats:
    """Draw the (242, samples) gains that make stripes: every detector element is a little off, and a few far off."""
    is_strong = rng.random((BAND_COUNT, samples)) < _STRONG_STRIPE_SHARE
    deviations = np.where(is_strong, _STRONG_STRIPE_DEVIATION, _STRIPE_DEVIATION)
    return 1 + rng.normal(0, deviations)


def _add_noise_and_stripes(radiance: Floats32, sky: Sky, gains: Floats, rng: np.random.Generator) -> None:
    """Add noise, apply the detector's gains, and set the uncalibrated bands to 0, all in place.

    At `_SNR_REFLECTANCE`, half of the noise's variance is shot noise, which grows with the signal.
    """
    clear_sky = ndimage.maximum_filter1d(sky.total, 15)  # the detector is as noisy where the air absorbs
    reference = (_SNR_REFLECTANCE * clear_sky + sky.path).astype(np.float32)[:, None]
    snr = np.asarray(np.interp(_WAVELENGTHS_NM, _SNR_WAVELENGTHS_NM, _SNR), np.float32)[:, None]
    reference_noise = reference / snr
    for line in radiance:
        deviation = reference_noise * np.sqrt(0.5 + 0.5 * line / reference)
        line += deviation * rng.standard_normal(line.shape, dtype=np.float32)
        line *= gains * _IS_CALIBRATED[:, None]

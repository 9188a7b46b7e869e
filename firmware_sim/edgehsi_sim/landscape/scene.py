"""The landscape as the two instruments record it."""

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
"""Cells of 10 m along a pixel's side."""

_NM = BANDS.positions
_CALIBRATED = band_set("calibrated")
_PAN_NM = (480, 690)
_SIGNAL_TO_NOISE = ((430, 550, 700, 900, 1050, 1225, 1575, 2125, 2400), (80, 160, 140, 70, 90, 110, 90, 40, 25))
_BLUR_PIXELS = 0.4
_STRIPE_GAIN = 0.005
_STRONG_STRIPE_GAIN = 0.05
_STRONG_STRIPE_SHARE = 0.005
_PATCHES = 12
_PATCH_REACH = 2
_GUARD_PIXELS = 3
_LINE_CHUNK = 64


@dataclass(frozen=True, eq=False)
class Landscape:
    radiance: Floats32
    """(lines, 242, samples) in W/(m2 sr um). Bands that Hyperion does not calibrate are 0."""
    pan: Floats32
    """(3 lines, 3 samples), in the same unit."""
    fine_truth: NDArray[np.uint8]
    """The cover of each cell of `pan`."""
    truth: NDArray[np.uint8]
    """(lines, samples): the cover that takes up most of each pixel."""
    purity: Floats32
    """The share that it takes up."""

    def reflectance(self) -> Floats32:
        """What a perfect atmospheric correction for level ground gives: shading, stripes and noise remain."""
        sky = Sky.at(_NM)
        gain = (_CALIBRATED / sky.total).astype(np.float32)
        values: Floats32 = self.radiance - sky.path.astype(np.float32)[:, None]
        values *= gain[:, None]
        return values

    def split(self, seed: int = 0) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
        """Training labels in small patches of nearly pure pixels, and test labels for all that lies apart from them."""
        rng = np.random.default_rng(seed)
        train = np.zeros_like(self.truth)
        patches = int(np.clip(self.truth.size // 4000, 2, _PATCHES))
        for cover in Cover:
            pure = (self.truth == cover) & (self.purity > 0.75)
            centres = np.zeros(self.truth.shape, dtype=bool)
            centres.flat[rng.permutation(np.flatnonzero(pure))[:patches]] = True
            train[pure & ndimage.maximum_filter(centres, 2 * _PATCH_REACH + 1)] = cover
        return train, np.where(ndimage.maximum_filter(train, 2 * _GUARD_PIXELS + 1), np.uint8(0), self.truth)


def generate(
    lines: int = 256, samples: int = 256, seed: int = 0, *, shading: bool = True, stripes: bool = True
) -> Landscape:
    """One seed gives the same ground and noise, with or without shading and stripes."""
    if not (MIN_SIZE <= lines <= MAX_LINES and MIN_SIZE <= samples <= MAX_SAMPLES):
        raise InputError(
            f"A landscape has {MIN_SIZE} to {MAX_LINES} lines and {MIN_SIZE} to {MAX_SAMPLES} samples, "
            f"but {lines} x {samples} was asked for."
        )
    ground_rng, stripe_rng, rng = np.random.default_rng(seed).spawn(3)
    ground = lay_out(RATIO * lines, RATIO * samples, ground_rng)
    sky = Sky.at(_NM)
    named = materials(_NM)
    spectra = np.array(list(named.values()))
    lit = np.concatenate([spectra * sky.direct, spectra * sky.diffuse]).astype(np.float32)
    in_pan = (_PAN_NM[0] <= _NM) & (_PAN_NM[1] >= _NM)
    pan = np.empty(ground.cover.shape, np.float32)
    shares = np.empty((lines, len(lit), samples), np.float32)
    for start in range(0, lines, _LINE_CHUNK):
        rows = slice(RATIO * start, RATIO * (start + _LINE_CHUNK))
        cells = _lit_shares(ground, rows, list(named), shading)
        pan[rows] = np.tensordot(lit[:, in_pan].mean(axis=1), cells, 1) + sky.path[in_pan].mean()
        shares[start : start + _LINE_CHUNK] = _pixel_means(cells).transpose(1, 0, 2)
    pan += rng.standard_normal(pan.shape, dtype=np.float32) * np.float32(0.3 * sky.total[in_pan].mean() / 200)
    radiance = lit.T @ ndimage.gaussian_filter(shares, (_BLUR_PIXELS, 0, _BLUR_PIXELS), mode="nearest")
    radiance += sky.path.astype(np.float32)[:, None]
    _record(radiance, sky, _column_gains(samples, stripe_rng) if stripes else np.ones((BAND_COUNT, 1)), rng)
    areas = np.stack([_pixel_means((ground.cover == cover).astype(np.float32)) for cover in Cover])
    return Landscape(radiance, pan, ground.cover, (areas.argmax(axis=0) + 1).astype(np.uint8), areas.max(axis=0))


def _lit_shares(ground: Ground, rows: slice, names: list[str], shading: bool) -> Floats32:
    """(2 x materials, rows, columns): each material's share of a cell, times the sunlight and then the skylight."""
    covers = ground.cover[rows]
    shares = np.zeros((len(names), covers.size), np.float32)
    for cover, makeup in MAKEUPS.items():
        cells = np.flatnonzero(covers == cover)
        top_blend, ground_blend, density = ground.traits[:, rows].reshape(3, -1)[:, cells]
        hidden = np.interp(density, (0, 1), makeup.share)
        for blend, proportion, share in ((makeup.top, top_blend, hidden), (makeup.ground, ground_blend, 1 - hidden)):
            second = 0.7 * proportion  # the first material is the usual one
            shares[names.index(blend.one), cells] += share * (1 - second)
            shares[names.index(blend.other), cells] += share * second
    images = shares.reshape(-1, *covers.shape)
    lights = (ground.sunlight[rows], ground.skylight[rows]) if shading else (1, 1)
    return np.concatenate([images * light for light in lights], dtype=np.float32)


def _pixel_means(cells: Floats32) -> Floats32:
    parts = (cells[..., row::RATIO, column::RATIO] for row in range(RATIO) for column in range(RATIO))
    return np.asarray(sum(parts) / RATIO**2, np.float32)


def _column_gains(samples: int, rng: np.random.Generator) -> Floats:
    """Every detector element is a little off, and a few are far off."""
    strong = rng.random((BAND_COUNT, samples)) < _STRONG_STRIPE_SHARE
    return 1 + rng.normal(0, np.where(strong, _STRONG_STRIPE_GAIN, _STRIPE_GAIN))


def _record(radiance: Floats32, sky: Sky, gains: Floats, rng: np.random.Generator) -> None:
    """Add stripes and noise in place. At 30 % reflectance, half of the noise's variance is shot noise."""
    clear = ndimage.maximum_filter1d(sky.total, 15)  # the detector is as noisy where the air absorbs
    reference = (0.3 * clear + sky.path).astype(np.float32)[:, None]
    noise = reference / np.asarray(np.interp(_NM, *_SIGNAL_TO_NOISE), np.float32)[:, None]
    for line in radiance:
        line += noise * np.sqrt(0.5 + 0.5 * line / reference) * rng.standard_normal(line.shape, dtype=np.float32)
        line *= gains * _CALIBRATED[:, None]

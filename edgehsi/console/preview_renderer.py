"""Turning the raw counts of the `preview` topic into the page's pictures and spectra."""

import math
from typing import Any

import numpy as np

from edgehsi.console.encoding import numbers, packed
from edgehsi.console.stretch import Stretch
from edgehsi.core.arrays import Array, Floats
from edgehsi.core.bands import Bands
from edgehsi.engine.calibration import Calibration
from edgehsi.sinks.base import Report

_MAX_COLUMNS = 800
_MAX_FRAME_ROWS = 256
_MIN_EDGE_CONTRAST = 0.4
_PEAK_PERCENTILE = 99.9
_MAX_LEVEL = 254
_SATURATED_LEVEL = 255


def band_axis(bands: Bands) -> dict[str, Any]:
    """Return the x values and the unit for a plot of spectra: wavelengths, or else band numbers from 1."""
    if bands.wavelengths_nm is None:
        return {"x": numbers(bands.positions + 1), "unit": "band"}
    return {"x": numbers(bands.positions), "unit": "nm"}


class PreviewRenderer:
    """Renders raw counts with the references of one reply to the `setup` command. A new setup needs a new one.

    A frame is one whole raw line, of `shape`: (bands, samples). Pictures keep every `sample_step`-th sample.
    """

    def __init__(self, setup: Report) -> None:
        def array(name: str, *shape: int) -> Floats | None:
            return None if setup.get(name) is None else np.frombuffer(setup[name], "<f8").reshape(*shape)

        self.shape: tuple[int, int] = (setup["bands"], setup["samples"])
        self.bands = Bands(self.shape[0], array("wavelengths_nm", -1))
        white = array("white", *self.shape)
        dark = array("dark", *self.shape)
        self.calibration = Calibration(
            self.bands, self.shape[1], dark, white, setup["saturation"], array("white_scale", -1)
        )
        self.has_white = white is not None
        self.sample_step = math.ceil(self.shape[1] / _MAX_COLUMNS)
        self.model_path: str | None = setup["model"]
        self._means = array("means", -1)
        self._model_nm = array("model_wavelengths_nm", -1)
        self._stretch = Stretch()

    def means(self, classes: int) -> dict[str, Any] | None:
        """Return the model's mean spectrum of each class, as a plot.

        None means that there is no model, or that its means do not divide among this number of classes.
        """
        if self._means is None or not classes or len(self._means) % classes:
            return None
        means = self._means.reshape(classes, -1)
        return {**band_axis(Bands(means.shape[1], self._model_nm)), "y": [numbers(mean) for mean in means]}

    def picture(self, planes: Array, bands: list[int]) -> Array:
        """Turn (lines, 3, samples) counts of the three `bands` into RGB bytes, (lines, columns, 3).

        A dead element shows its left neighbour, rather than a coloured stripe.
        """
        # With 0 for the dead, the running maximum of the sample numbers is the nearest live sample to the left.
        live_samples = np.where(self.calibration.dead[bands], 0, np.arange(self.shape[1]))
        columns = np.maximum.accumulate(live_samples, axis=1)[:, :: self.sample_step]

        elements = (np.array(bands)[:, None], columns)
        dark = self.calibration.dark[elements].astype(np.float32)
        gain = self.calibration.gain[elements].astype(np.float32)
        counts = planes[:, np.arange(3)[:, None], columns]
        return self._stretch.to_rgb((counts - dark) * gain)

    def spectrum(self, counts: Array, band_step: int, sample: int) -> dict[str, Any]:
        """Calibrate one sample's counts in every `band_step`-th band, as a plot. Dead elements leave gaps."""
        elements = (slice(None, None, band_step), sample)
        calibration = self.calibration
        above_dark = np.where(calibration.dead[elements], np.nan, counts - calibration.dark[elements])
        axis = band_axis(self.bands)
        return {**axis, "x": axis["x"][::band_step], "y": numbers(above_dark * calibration.gain[elements])}

    def ceiling(self, frame: Array) -> float:
        """Return the count from which a frame is saturated.

        If none is stated, and the frame peaks exactly at a usual full-scale count, it is that count.
        """
        peak = float(np.nan_to_num(frame).max())
        is_usual = self.calibration.saturation is None and peak in self.calibration.likely_ceilings
        return peak if is_usual else self.calibration.saturation_for(frame.dtype)

    def saturated_share(self, frame: Array) -> float:
        """Return the share of the frame's samples that are saturated in any band.

        Hot elements that the references have shown up do not count, since they are repaired.
        """
        saturated = (frame >= self.ceiling(frame)) & ~self.calibration.dead
        return float(saturated.any(axis=0).mean())

    def frame_aids(self, frame: Array) -> dict[str, Any]:
        """Return a picture of the frame, and the figures that help to set exposure and focus.

        `levels` are 0-254, with 255 for saturated. `profile` is each sample's median over the bands, and
        `edge_samples` the width of its sharpest edge, which focusing narrows. It is None without a clear edge.
        """
        ceiling = self.ceiling(frame)
        is_ceiling_stated = self.calibration.saturation is not None
        counts = np.nan_to_num(frame.astype(np.float32), posinf=0, neginf=0)
        peak = float(np.percentile(counts, _PEAK_PERCENTILE))
        levels = self._frame_levels(counts, ceiling, full_scale=ceiling if is_ceiling_stated else peak)
        profile = np.median(np.nan_to_num(self.calibration.reflectance(frame)), axis=0)
        return {
            "width": levels.shape[1],
            "levels": packed(levels),
            "peak": peak,
            "peak_share": peak / ceiling if is_ceiling_stated else None,
            "saturated_share": self.saturated_share(frame),
            "profile": numbers(profile),
            "counts": {**band_axis(self.bands), "y": numbers(counts[:, self.shape[1] // 2])},
            "edge_samples": _edge_width(profile),
        }

    def _frame_levels(self, counts: Array, ceiling: float, full_scale: float) -> Array:
        """Reduce a frame to a picture of bytes. Each pixel takes its block's maximum, so that no saturation hides."""
        levels = np.clip(counts / max(full_scale, 1e-12), 0, 1) ** 0.5 * _MAX_LEVEL
        levels = np.where(counts >= ceiling, _SATURATED_LEVEL, levels).astype(np.uint8)
        bands, samples = self.shape
        band_step = math.ceil(bands / _MAX_FRAME_ROWS)
        levels = np.maximum.reduceat(levels, np.arange(0, bands, band_step), axis=0)
        return np.maximum.reduceat(levels, np.arange(0, samples, self.sample_step), axis=1)


def _edge_width(profile: Array) -> float | None:
    """Estimate an edge's width in samples, as the profile's range over its largest step. None if it is too flat."""
    contrast = float(np.ptp(profile))
    if contrast > _MIN_EDGE_CONTRAST * np.abs(profile).max():
        return contrast / float(np.abs(np.diff(profile)).max())
    return None

"""From the raw counts of the `preview` topic to pictures and spectra."""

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


def axis(bands: Bands) -> dict[str, Any]:
    has_nm = bands.wavelengths_nm is not None
    return {"x": numbers(bands.positions + (not has_nm)), "unit": "nm" if has_nm else "band"}


class PreviewRenderer:
    """For one reply to the `setup` command."""

    def __init__(self, setup: Report) -> None:
        def array(name: str, *shape: int) -> Floats | None:
            return None if setup[name] is None else np.frombuffer(setup[name], "<f8").reshape(*shape)

        self.shape: tuple[int, int] = (setup["bands"], setup["samples"])
        self.bands = Bands(self.shape[0], array("wavelengths_nm", -1))
        white = array("white", *self.shape)
        self.calibration = Calibration(
            self.bands, self.shape[1], array("dark", *self.shape), white, setup["saturation"]
        )
        self.has_white = white is not None
        self.sample_step = math.ceil(self.shape[1] / _MAX_COLUMNS)
        self.model_path: str | None = setup["model"]
        self._means = array("means", -1)
        self._model_nm = array("model_wavelengths_nm", -1)
        self._stretch = Stretch()

    def means(self, classes: int) -> dict[str, Any] | None:
        if self._means is None or not classes or len(self._means) % classes:
            return None
        means = self._means.reshape(classes, -1)
        return {**axis(Bands(means.shape[1], self._model_nm)), "y": [numbers(mean) for mean in means]}

    def picture(self, planes: Array, bands: list[int]) -> Array:
        """A dead element shows its left neighbour, rather than a coloured stripe."""
        alive = np.where(self.calibration.dead[bands], 0, np.arange(self.shape[1]))
        columns = np.maximum.accumulate(alive, axis=1)[:, :: self.sample_step]
        elements = (np.array(bands)[:, None], columns)
        dark, gain = (each[elements].astype(np.float32) for each in (self.calibration.dark, self.calibration.gain))
        return self._stretch.to_rgb((planes[:, np.arange(3)[:, None], columns] - dark) * gain)

    def spectrum(self, counts: Array, band_step: int, sample: int) -> dict[str, Any]:
        elements = (slice(None, None, band_step), sample)
        calibration = self.calibration
        values = np.where(calibration.dead[elements], np.nan, (counts - calibration.dark[elements]))
        along = axis(self.bands)
        return {**along, "x": along["x"][::band_step], "y": numbers(values * calibration.gain[elements])}

    def ceiling(self, frame: Array) -> float:
        """Without a stated one: a usual full-scale count, if the frame peaks exactly there."""
        peak = float(np.nan_to_num(frame).max())
        is_usual = self.calibration.saturation is None and peak in self.calibration.likely_ceilings
        return peak if is_usual else self.calibration.saturation_for(frame.dtype)

    def saturated_share(self, frame: Array) -> float:
        """Of the samples. Hot elements that the references have shown up do not count, since they are repaired."""
        return float(((frame >= self.ceiling(frame)) & ~self.calibration.dead).any(axis=0).mean())

    def frame_aids(self, frame: Array) -> dict[str, Any]:
        """The frame in levels of 0-254, with 255 for saturated, and what helps to expose and focus."""
        ceiling = self.ceiling(frame)
        counts = np.nan_to_num(frame.astype(np.float32), posinf=0, neginf=0)
        peak = float(np.percentile(counts, 99.9))
        is_known = self.calibration.saturation is not None
        levels = np.clip(counts / max(ceiling if is_known else peak, 1e-12), 0, 1) ** 0.5 * 254
        levels = np.where(counts >= ceiling, 255, levels).astype(np.uint8)
        for along, step in enumerate((math.ceil(self.shape[0] / _MAX_FRAME_ROWS), self.sample_step)):
            levels = np.maximum.reduceat(levels, np.arange(0, self.shape[along], step), along)
        profile = np.median(np.nan_to_num(self.calibration.reflectance(frame)), axis=0)
        contrast = float(np.ptp(profile))
        has_edge = contrast > _MIN_EDGE_CONTRAST * np.abs(profile).max()
        return {
            "width": levels.shape[1],
            "levels": packed(levels),
            "peak": peak,
            "peak_share": peak / ceiling if is_known else None,
            "saturated_share": self.saturated_share(frame),
            "profile": numbers(profile),
            "counts": {**axis(self.bands), "y": numbers(counts[:, self.shape[1] // 2])},
            "edge_samples": contrast / float(np.abs(np.diff(profile)).max()) if has_edge else None,
        }

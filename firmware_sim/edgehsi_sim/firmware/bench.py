"""What a simulated point spectrometer looks at: a lamp, a few samples, and a noisy detector."""

import csv
import io
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Protocol

import numpy as np

from edgehsi.core.arrays import Array, Floats
from edgehsi.core.atomic import atomic_write
from edgehsi.core.errors import InputError
from edgehsi.core.spectra import Spectra
from edgehsi.formats.tables.csv_text import escape_formula

DEFAULT_EXPOSURE_US = 10_000
"""The exposure that the spectrometers start with, and for which the lamp's brightness is set."""

_WHITE_SHARE = 0.7  # of full scale, at the default exposure
_DARK_OFFSET_SHARE = 0.03  # of full scale
_DARK_CURRENT_SHARE_PER_US = 2e-8
_FULL_WELL_ELECTRONS = 1e5
_MAX_REFLECTANCE = 2  # spectra that go higher are in some other unit
_SECONDS_PER_MATERIAL = 3.0
_MIN_TABLE_ROWS = 20  # for each material


class Light(Protocol):
    """What a spectrometer's firmware looks at: a `Bench`, or a stand-in for one."""

    def counts(self, exposure_us: float) -> Array:
        """Take one reading, without waiting for the exposure. Returns whole numbers, one for each pixel."""

    def controls(self) -> dict[str, Callable[[], None]]:
        """Return the words that can be typed to change what is in view, and the action of each."""


def modelled_materials(wavelengths_nm: Floats) -> dict[str, Floats]:
    """Return the reflectances of a few materials by name, each (1, bands).

    They imitate the familiar shapes between 350 and 1100 nm. None of them is a measurement.
    """

    def edge(centre_nm: float, width_nm: float) -> Floats:
        return np.asarray(0.5 + 0.5 * np.tanh((wavelengths_nm - centre_nm) / width_nm))

    def peak(centre_nm: float, width_nm: float) -> Floats:
        return np.asarray(np.exp(-(((wavelengths_nm - centre_nm) / width_nm) ** 2)))

    shapes = {
        "leaf": 0.04 + 0.08 * peak(550, 35) + 0.46 * edge(718, 20) - 0.06 * peak(975, 35),
        "straw": 0.06 + 0.28 * edge(540, 90) + 0.14 * edge(760, 120) - 0.04 * peak(675, 18),
        "soil": 0.05 + 0.10 * edge(570, 50) + 0.16 * edge(850, 250) - 0.03 * peak(900, 80),
        "red-paint": 0.05 + 0.70 * edge(605, 20) - 0.18 * peak(880, 70),
        "blue-paint": 0.06 + 0.42 * peak(455, 45) + 0.35 * edge(800, 45) - 0.10 * peak(930, 25),
    }
    return {name: shape[None] for name, shape in shapes.items()}


def measured_materials(spectra: Spectra, wavelengths_nm: Floats) -> dict[str, Floats]:
    """Interpolate a user's reflectances to `wavelengths_nm`, and group them by name into (spectra, bands) arrays.

    Beyond its own range a spectrum keeps its last value. Raises InputError if the two ranges do not overlap, or if
    the values are not reflectance.
    """
    known = spectra.bands.wavelengths_nm
    if known is None or known.max() < wavelengths_nm[0] or known.min() > wavelengths_nm[-1]:
        raise InputError(
            f"{spectra.path}: expected spectra between {wavelengths_nm[0]:.0f} and {wavelengths_nm[-1]:.0f} nm, "
            f"but found {spectra.bands}. Use other spectra or another simulator."
        )

    order = np.argsort(known)
    rows: dict[str, list[Floats]] = {}
    for name, values in zip(spectra.names, spectra.values[:, order], strict=True):
        usable = np.isfinite(values)
        if not usable.any() or values[usable].max() > _MAX_REFLECTANCE:
            raise InputError(f"{spectra.path}: expected reflectance from 0 to 1, but {name!r} is not. Scale it.")
        resampled = np.interp(wavelengths_nm, known[order][usable], values[usable])
        rows.setdefault(name, []).append(resampled)
    return {name: np.array(each) for name, each in rows.items()}


class Bench:
    """An optical bench: a lamp, a sample, and a detector that reads from 0 to `full_scale` counts.

    `materials` maps names to (spectra, bands) reflectances, and defaults to the modelled ones. They are shown in
    turn, a few seconds each, until `show` chooses a view.
    """

    def __init__(
        self,
        wavelengths_nm: Floats,
        full_scale: int,
        materials: Mapping[str, Floats] | None = None,
        seed: int = 0,
    ) -> None:
        self.wavelengths_nm = wavelengths_nm
        self.materials = materials or modelled_materials(wavelengths_nm)
        self._full_scale = full_scale
        self._seed = seed
        self._random = np.random.default_rng([seed, 0])
        self._view = "cycle"
        self._began_s = time.monotonic()
        # The counts that white adds to the dark level at the default exposure: a bell curve across the detector.
        along = np.linspace(0, 1, len(wavelengths_nm))
        self._lamp = _WHITE_SHARE * full_scale * np.exp(-(((along - 0.5) / 0.42) ** 2))

    def show(self, view: str) -> None:
        """Choose what is in view: a material's name, "dark", "white", or "cycle" for each material in turn."""
        self._view = view

    def controls(self) -> dict[str, Callable[[], None]]:
        """Return a word for each view, with the action that shows it."""
        return {view: partial(self.show, view) for view in ("dark", "white", "cycle", *self.materials)}

    def counts(self, exposure_us: float) -> Array:
        """Take one noisy reading of what is in view, as uint16 (bands,)."""
        view = self._view  # read once, since another thread may change it
        if view in ("dark", "white"):  # first, since a user's material may have such a name and is no reference
            level = 1.0 if view == "white" else 0.0
            return self._detect(np.full_like(self._lamp, level), exposure_us, self._random)
        if view == "cycle":
            turn = int((time.monotonic() - self._began_s) / _SECONDS_PER_MATERIAL)
            view = list(self.materials)[turn % len(self.materials)]
        reflectance = self._draw_reflectance(view, self._random)
        return self._detect(reflectance, exposure_us, self._random)

    def write_table(self, path: Path, as_counts: bool) -> None:
        """Write a CSV of labelled spectra to train on: reflectance, or raw counts at the default exposure.

        The table has noise of its own, so writing it does not change later readings.
        """
        random = np.random.default_rng([self._seed, 1])
        text = io.StringIO()
        table = csv.writer(text, lineterminator="\n")
        table.writerow(["class", *(f"{centre:.4f}" for centre in self.wavelengths_nm)])
        for name, rows in self.materials.items():
            for _ in range(max(_MIN_TABLE_ROWS, len(rows))):
                reflectance = self._draw_reflectance(name, random)
                values = self._detect(reflectance, DEFAULT_EXPOSURE_US, random)
                if not as_counts:
                    values = (values - self._dark_level(DEFAULT_EXPOSURE_US)) / self._lamp
                table.writerow([escape_formula(name), *(f"{value:.5g}" for value in values)])

        with atomic_write(path) as stream:
            stream.write(text.getvalue().encode())

    def _draw_reflectance(self, name: str, random: np.random.Generator) -> Floats:
        """Pick one of a material's spectra and vary it, since no two readings have the same distance and tilt."""
        rows = self.materials[name]
        tilt = random.normal(0, 0.01) * np.linspace(-1, 1, rows.shape[1])
        spectrum = rows[random.integers(len(rows))]
        brightness = random.normal(1, 0.04)
        return np.asarray(spectrum * (brightness + tilt))

    def _dark_level(self, exposure_us: float) -> float:
        return self._full_scale * (_DARK_OFFSET_SHARE + _DARK_CURRENT_SHARE_PER_US * exposure_us)

    def _detect(self, reflectance: Floats, exposure_us: float, random: np.random.Generator) -> Array:
        """Turn reflectance into counts, with the dark level and shot noise."""
        signal = np.maximum(reflectance, 0) * self._lamp * exposure_us / DEFAULT_EXPOSURE_US
        level = self._dark_level(exposure_us) + signal
        shot_noise = np.sqrt(level * self._full_scale / _FULL_WELL_ELECTRONS)
        noisy = random.normal(level, shot_noise)
        return np.clip(np.rint(noisy), 0, self._full_scale).astype(np.uint16)

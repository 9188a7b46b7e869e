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
from edgehsi.formats.tables.csv_text import as_text

USUAL_EXPOSURE_US = 10_000
_WHITE_SHARE = 0.7  # of full scale, at the usual exposure
_CYCLE_S = 3.0
_TABLE_ROWS = 20  # for each material


class Light(Protocol):
    """All that firmware needs of a bench."""

    def counts(self, exposure_us: float) -> Array:
        """Whole numbers, one a pixel."""

    def controls(self) -> dict[str, Callable[[], None]]: ...


def modelled_materials(wavelengths_nm: Floats) -> dict[str, Floats]:
    """Reflectances, each (1, bands), drawn after the familiar shapes between 350 and 1100 nm. None is a measurement."""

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
    """A user's reflectances by name, on our wavelengths. Beyond their range they keep their last value."""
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
        if not usable.any() or values[usable].max() > 2:
            raise InputError(f"{spectra.path}: expected reflectance from 0 to 1, but {name!r} is not. Scale it.")
        rows.setdefault(name, []).append(np.interp(wavelengths_nm, known[order][usable], values[usable]))
    return {name: np.array(each) for name, each in rows.items()}


class Bench:
    """Shows each material in turn until `show` names one, or dark, or white."""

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
        along = np.linspace(0, 1, len(wavelengths_nm))
        self._lamp = _WHITE_SHARE * full_scale * np.exp(-(((along - 0.5) / 0.42) ** 2))

    def show(self, view: str) -> None:
        self._view = view

    def controls(self) -> dict[str, Callable[[], None]]:
        return {view: partial(self.show, view) for view in ("dark", "white", "cycle", *self.materials)}

    def counts(self, exposure_us: float) -> Array:
        view = self._view
        if view in ("dark", "white"):  # first, since a user's material may have such a name and is no reference
            return self._detect(np.full_like(self._lamp, view == "white"), exposure_us, self._random)
        if view == "cycle":
            view = list(self.materials)[int((time.monotonic() - self._began_s) / _CYCLE_S) % len(self.materials)]
        return self._detect(self._draw(view, self._random), exposure_us, self._random)

    def write_table(self, path: Path, as_counts: bool) -> None:
        """Labelled spectra to train on, with noise of their own: reflectance, or raw counts at the usual exposure."""
        random = np.random.default_rng([self._seed, 1])
        text = io.StringIO()
        table = csv.writer(text, lineterminator="\n")
        table.writerow(["class", *(f"{centre:.4f}" for centre in self.wavelengths_nm)])
        for name, rows in self.materials.items():
            for _ in range(max(_TABLE_ROWS, len(rows))):
                values = self._detect(self._draw(name, random), USUAL_EXPOSURE_US, random)
                if not as_counts:
                    values = (values - self._dark(USUAL_EXPOSURE_US)) / self._lamp
                table.writerow([as_text(name), *(f"{value:.5g}" for value in values)])
        with atomic_write(path) as stream:
            stream.write(text.getvalue().encode())

    def _draw(self, name: str, random: np.random.Generator) -> Floats:
        """No two readings have the same distance and tilt."""
        rows = self.materials[name]
        tilt = random.normal(0, 0.01) * np.linspace(-1, 1, rows.shape[1])
        return np.asarray(rows[random.integers(len(rows))] * (random.normal(1, 0.04) + tilt))

    def _dark(self, exposure_us: float) -> float:
        return self._full_scale * (0.03 + 2e-8 * exposure_us)

    def _detect(self, reflectance: Floats, exposure_us: float, random: np.random.Generator) -> Array:
        level = self._dark(exposure_us) + np.maximum(reflectance, 0) * self._lamp * exposure_us / USUAL_EXPOSURE_US
        # Shot noise, for a well of 100,000 electrons.
        noisy = random.normal(level, np.sqrt(level * self._full_scale / 1e5))
        return np.clip(np.rint(noisy), 0, self._full_scale).astype(np.uint16)

"""What a plant does to a sorter's picture: a failing lamp, a warm detector, dust, and material that has changed."""

from functools import cached_property

import numpy as np
from pydantic import Field

from edgehsi.core.arrays import Floats32
from edgehsi.plugins import Settings
from edgehsi_sim.conveyor import BELT, Conveyor
from edgehsi_sim.polymers import water_absorbance
from edgehsi_sim.sensor import Counts, Sensor

_DUST_FROM = 0.45  # of the width
_GLINT_REFLECTANCE = 5.0


class Conditions(Settings):
    """How the plant differs from the moment of the references. The defaults change nothing."""

    lamp: float = Field(default=1, ge=0, le=100)
    """The factor on all the light."""
    lamp_across: float = Field(default=0, ge=-1, le=1)
    """The light is this share weaker at the first sample, and stronger at the last."""
    lamp_tilt: float = Field(default=0, ge=-1, le=1)
    """The light is this share weaker in the first band, and stronger in the last."""
    dark_counts: float = Field(default=0, ge=-100, le=4095)
    dust: float = Field(default=0, ge=0, le=0.5)
    """The share of the width that dust covers."""
    dust_light: float = Field(default=0.1, ge=0, le=1)
    """The share of the light that gets through it."""
    overexposure: float = Field(default=1, gt=0, le=1000)
    """A factor on the exposure, of which the camera says nothing."""
    wet: float = Field(default=0, ge=0, le=10)
    """The absorbance at 1450 nm of the water on the flakes."""
    flake_level: float = Field(default=1, ge=0, le=10)
    """The factor on the flakes' reflectance. 0.1 makes them nearly black."""
    glints: float = Field(default=0, ge=0, le=1)
    """The share of the flakes' pixels that mirror the lamp."""
    shift_nm: float = Field(default=0, ge=-100, le=100)


CLEAN = Conditions()


class Plant:
    """A belt under a camera, in given conditions."""

    def __init__(self, belt: Conveyor, sensor: Sensor, conditions: Conditions = CLEAN) -> None:
        self._belt = belt
        self._sensor = sensor
        self._conditions = conditions

    def line(self, number: int) -> Counts:
        """Simulate the counts of one line of the belt, (bands, samples)."""
        conditions = self._conditions
        stretch, truth = self._belt.render(number, number + 1, self._flake_tint)
        reflectance = stretch[0]
        if conditions.shift_nm:
            reflectance = self._shift @ reflectance
        if conditions.glints:
            is_glint = np.random.default_rng(number).random(self._belt.samples) < conditions.glints
            reflectance[:, is_glint & (truth[0] != BELT)] = _GLINT_REFLECTANCE
        return self.expose(reflectance, number)

    def expose(self, reflectance: Floats32, number: int) -> Counts:
        """Simulate the counts of anything that lies under this lamp and this camera."""
        conditions = self._conditions
        lit = reflectance if self._light is None else reflectance * self._light
        return self._sensor.expose(lit, number, conditions.overexposure, conditions.dark_counts)

    @cached_property
    def _light(self) -> Floats32 | None:
        conditions = self._conditions
        bands, samples = self._sensor.shape
        across = conditions.lamp * (1 + conditions.lamp_across * np.linspace(-1, 1, samples))
        first = round(_DUST_FROM * samples)
        across[first : first + round(conditions.dust * samples)] *= conditions.dust_light
        light = np.outer(1 + conditions.lamp_tilt * np.linspace(-1, 1, bands), across)
        return None if (light == 1).all() else light.astype(np.float32)

    @cached_property
    def _flake_tint(self) -> Floats32 | None:
        conditions = self._conditions
        if not conditions.wet and conditions.flake_level == 1:
            return None
        absorbance = conditions.wet * water_absorbance(self._belt.bands.positions)
        return np.asarray(conditions.flake_level * 10**-absorbance, np.float32)

    @cached_property
    def _shift(self) -> Floats32:
        """The matrix that gives each band the light of a wavelength `shift_nm` longer."""
        centres = self._belt.bands.positions
        columns = [np.interp(centres + self._conditions.shift_nm, centres, unit) for unit in np.eye(len(centres))]
        return np.array(columns, np.float32).T

"""A belt that stops and starts under a camera which its encoder triggers."""

from typing import Any

import numpy as np
from pydantic import Field

from edgehsi.plugins import Settings


class Drive(Settings):
    """The belt runs for `run_s`, brakes in `ramp_s`, stands for `stand_s`, speeds up in `ramp_s`, and does so again.

    Without `run_s` it never stops.
    """

    run_s: float | None = Field(default=None, gt=0, le=1e6)
    ramp_s: float = Field(default=1, gt=0, le=1e3)
    stand_s: float = Field(default=1, ge=0, le=1e6)
    jitter_ms: float = Field(default=0, ge=0, le=100)
    """The standard deviation of the error in each line's stamp."""

    def seconds_at(self, travel_s: Any) -> Any:
        """Return when the belt has come as far as it would in `travel_s` at full speed. That may be an array."""
        if self.run_s is None:
            return travel_s
        ramp_s = self.ramp_s
        cycles, left_s = np.divmod(travel_s, self.run_s + ramp_s)  # each ramp covers half of its time's travel
        from_stop_s = left_s - self.run_s - ramp_s / 2
        on_ramp_s = np.sqrt(2 * ramp_s * np.abs(from_stop_s))
        stop_s = self.run_s + ramp_s
        near_stop_s = np.where(from_stop_s <= 0, stop_s - on_ramp_s, stop_s + self.stand_s + on_ramp_s)
        within_s = np.where(left_s <= self.run_s, left_s, near_stop_s)
        return cycles * (self.run_s + 2 * ramp_s + self.stand_s) + within_s

    def stops_at(self, travel_s: float) -> list[float]:
        """List how far the belt has come at each stop within this travel, in the same unit."""
        if self.run_s is None:
            return []
        return list(np.arange(self.run_s + self.ramp_s / 2, travel_s, self.run_s + self.ramp_s))

    def stamp_error_s(self, line: int) -> float:
        """Return the error in this line's stamp."""
        return float(np.random.default_rng(line).normal(0, self.jitter_ms / 1e3)) if self.jitter_ms else 0.0


STEADY = Drive()

"""The settings of a camera that decide its counts, which a calibration keeps and a reconnection restores."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

CameraValues = Mapping[str, bool | int | float | str]
"""Values by the names of GenICam nodes, such as {"PixelFormat": "Mono12", "Gain": 0.0}."""

PIXEL_FORMAT = "PixelFormat"
_TOLERANCE = 1e-3  # cameras round what they are given


@dataclass(frozen=True)
class EarlierSettings:
    """How a camera was set before, and is to be set again wherever the user's options say nothing else."""

    values: CameraValues
    exposure_us: float | None = None
    is_reconnection: bool = False
    """Whether they are those of this very run, which cannot go on with any others. Else they are a calibration's."""


def is_same_value(one: object, other: object) -> bool:
    """Tell whether a node has the same value, but for rounding."""
    if isinstance(one, float) and isinstance(other, int | float):
        return math.isclose(one, other, rel_tol=_TOLERANCE, abs_tol=_TOLERANCE)
    return one == other


def describe_changes(before: CameraValues, now: CameraValues) -> str:
    """Say which of the nodes that both have differ, as in "Gain is 6.0 and was 0.0". It is empty if none does."""
    changed = [name for name in before if name in now and not is_same_value(now[name], before[name])]
    return ", ".join(f"{name} is {now[name]} and was {before[name]}" for name in changed)

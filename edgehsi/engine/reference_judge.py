"""Whether a dark and a white reference are fit for use."""

from dataclasses import dataclass, field

import numpy as np

from edgehsi.core.bands import format_ranges
from edgehsi.core.errors import InputError
from edgehsi.engine.references import References

# Shares of the detector's elements.
_MAX_SATURATED = 0.01
_MAX_DEAD = 0.25
# Shares of the detector's range.
_MIN_SIGNAL = 0.05
_GOOD_SIGNAL = 0.3
# A share of the white's brightness.
_MAX_FLICKER = 0.1


@dataclass
class Verdict:
    """What `judge_references` finds. The names of its fields are keys in JSON replies and reports."""

    saturated_share: float
    """The share of the elements that the white saturates and the dark does not. 0 if the saturation is unknown."""
    signal_share: float | None
    """The bright end of white less dark, as a share of the detector's range. None if that is unknown."""
    dead_elements: int = 0
    unusable_samples: int = 0
    """Samples with an element beyond repair. Like the dead elements, they are counted only if all else is well."""
    problems: list[str] = field(default_factory=list)
    """Reasons not to use the references."""
    advice: list[str] = field(default_factory=list)
    """Remarks that do not rule them out."""


def judge_references(references: References, white_flicker: float = 0.0) -> Verdict:
    """Check the exposure, the light and the detector's elements. Both the dark and the white must be there.

    `white_flicker` is how much the white varied between its lines, as a share of its brightness.
    """
    dark = references.dark
    white = references.white
    ceiling = references.saturation
    assert dark is not None
    assert white is not None

    signal = float(np.nanpercentile(white - dark, 99))
    saturated = 0.0
    signal_share = None
    if ceiling:
        saturated = float(np.mean((white >= ceiling) & (dark < ceiling)))
        usable_range = max(ceiling - float(np.nanmedian(dark)), 1)
        signal_share = round(signal / usable_range, 4)

    verdict = Verdict(saturated, signal_share)
    if saturated > _MAX_SATURATED:
        verdict.problems.append(f"The white saturates {saturated:.1%} of the elements. Shorten the exposure.")
    elif signal <= 0 or (signal_share is not None and signal_share < _MIN_SIGNAL):
        verdict.problems.append(
            "The white is hardly brighter than the dark. Check the lamp and the white tile, "
            "and that the dark was taken without light."
        )
    elif signal_share is not None and signal_share < _GOOD_SIGNAL:
        verdict.advice.append(f"The white reaches {signal_share:.0%} of the range. A longer exposure would cut noise.")
    if white_flicker > _MAX_FLICKER:
        verdict.problems.append(
            f"The white varied by {white_flicker:.0%} between lines. Keep the tile in view throughout."
        )
    if not verdict.problems:
        _judge_elements(references, verdict)
    return verdict


def _judge_elements(references: References, verdict: Verdict) -> None:
    """Add to the verdict what the calibration finds of dead elements."""
    try:
        calibration = references.calibration()
    except InputError as error:
        verdict.problems.append(str(error))
        return

    verdict.dead_elements = int(calibration.dead.sum())
    verdict.unusable_samples = int(calibration.lost.any(axis=0).sum())
    if calibration.dead.mean() > _MAX_DEAD:
        verdict.problems.append(
            f"{calibration.dead.mean():.0%} of the elements see no light. Let the tile fill the view."
        )
    elif verdict.unusable_samples:
        bands = format_ranges(np.flatnonzero(calibration.lost.any(axis=1)) + 1)
        verdict.advice.append(
            f"{verdict.unusable_samples} samples cannot be repaired in bands {bands:.80}. "
            "They get label 0, unless the recipe leaves those bands out."
        )

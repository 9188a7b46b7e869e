"""Whether a dark and a white reference are fit for use, wherever they come from. See docs/calibration.md."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np

from edgehsi.core.arrays import Floats, Mask
from edgehsi.core.bands import format_ranges
from edgehsi.core.errors import InputError
from edgehsi.engine.references import References
from edgehsi.engine.white_light import dark_leak, unlit_bands, unlit_columns

# Shares of the detector's elements.
_MAX_SATURATED = 0.01
_MAX_DEAD = 0.25
# Shares of the detector's range.
_MIN_SIGNAL = 0.05
_GOOD_SIGNAL = 0.3
# Shares of the white's brightness.
_MAX_FLICKER = 0.1
_MAX_DARK_LEAK = 0.02
# Shares of the bands and of the samples.
_MAX_UNLIT_BANDS = 0.9
_MAX_UNLIT_EDGES = 0.1
# What a new reference may differ by from the one in use.
_MIN_WHITE_RATIO = 1 / 3
_MAX_WHITE_RIPPLE = 0.04  # across the bands, beyond the smooth change of an ageing lamp
_MAX_WHITE_PATCH = 0.3  # in one part of the slit, beside the change of its surroundings
_MAX_DARK_RISE = 0.05  # a share of the white's response
_MAX_LIGHT_BEHIND_SHUTTER = 0.003  # the same; the blackest belts reflect several times this


class Code(StrEnum):
    """The stable name of each thing that the judge can find."""

    WHITE_WITHOUT_LIGHT = "white-without-light"
    WHITE_DIM = "white-dim"
    WHITE_SATURATED = "white-saturated"
    WHITE_UNSTEADY = "white-unsteady"
    WHITE_UNEVEN = "white-uneven"
    DARK_WITH_LIGHT = "dark-with-light"
    BANDS_WITHOUT_LIGHT = "bands-without-light"
    DEAD_ELEMENTS = "dead-elements"
    WHITE_UNLIKE_LAST = "white-unlike-last"
    DARK_UNLIKE_LAST = "dark-unlike-last"
    SHUTTER_STUCK = "shutter-stuck"


@dataclass(frozen=True)
class Finding:
    """One fault of a pair of references, with its cause and its cure."""

    code: Code
    message: str
    is_problem: bool = True
    """Whether it is a reason to take them again. Otherwise it is only advice."""


@dataclass
class Verdict:
    """What `judge_references` finds."""

    references: References
    """The references to use. Their white is NaN in the bands and columns without light, so that none is amplified."""
    saturated_share: float
    """The share of the elements that the white saturates and the dark does not. 0 if the saturation is unknown."""
    signal_share: float | None
    """The bright end of white less dark, as a share of the detector's range. None if that is unknown."""
    dead_elements: int = 0
    unusable_samples: int = 0
    """Samples with an element beyond repair. Like the dead elements, they are counted only if all else is well."""
    findings: list[Finding] = field(default_factory=list)

    @property
    def problems(self) -> list[str]:
        """The reasons not to use the references."""
        return [each.message for each in self.findings if each.is_problem]

    def note(self, code: Code, message: str, is_problem: bool = True) -> None:
        """Add a finding."""
        self.findings.append(Finding(code, message, is_problem))

    def report(self) -> dict[str, Any]:
        """Return it as the keys of JSON replies and reports."""
        return {
            "saturated_share": self.saturated_share,
            "signal_share": self.signal_share,
            "dead_elements": self.dead_elements,
            "unusable_samples": self.unusable_samples,
            "problems": self.problems,
            "advice": [each.message for each in self.findings if not each.is_problem],
            "codes": [str(each.code) for each in self.findings],
        }


def judge_references(references: References, noise: Floats | None = None, flicker: float = 0.0) -> Verdict:
    """Check the exposure, the light and the detector's elements. There must be a white.

    `noise` and `flicker` are those of the white's `LineStatistics`, where its single lines were seen.
    """
    white = references.measured_white
    assert white is not None
    dark = np.zeros_like(white) if references.dark is None else references.dark
    ceiling = references.saturation
    is_clipped = references.clipped_white()
    with np.errstate(invalid="ignore"):
        response = np.where(np.isfinite(white), white - dark, np.nan)

    verdict = Verdict(references, float(np.mean(is_clipped & (dark < (ceiling or np.inf)))), None)
    if ceiling and np.isfinite(response).any():
        usable_range = max(ceiling - float(np.nanmedian(dark)), 1)
        verdict.signal_share = round(float(np.nanpercentile(response, 99)) / usable_range, 4)

    if verdict.saturated_share > _MAX_SATURATED:
        share = verdict.saturated_share
        verdict.note(Code.WHITE_SATURATED, f"The white saturates {share:.1%} of the elements. Shorten the exposure.")
    if not _judge_light(verdict, response, is_clipped, noise):
        return verdict

    if flicker > _MAX_FLICKER:
        message = f"The white varied by {flicker:.0%} between lines. Keep the tile in view throughout."
        verdict.note(Code.WHITE_UNSTEADY, message)
    leak = dark_leak(dark, np.where(is_clipped, np.nan, response))
    if leak > _MAX_DARK_LEAK:
        verdict.note(
            Code.DARK_WITH_LIGHT,
            f"The dark has the lamp's spectrum in it, at {leak:.0%} of the white, so reflectance comes out too low. "
            "Take it again with the shutter closed or the lens covered.",
        )
    if not verdict.problems:
        _judge_elements(verdict)
    return verdict


def compare_with_last(verdict: Verdict, last: References) -> None:
    """Add what only the references in use can show, such as a white that is of the bare belt.

    Both pairs must be complete. The cure is for the user to insist, because a lamp or a panel may really have changed.
    """
    new = verdict.references
    assert new.white is not None
    assert new.dark is not None
    assert last.white is not None
    assert last.dark is not None
    # Dark current does not scale with the light, so darks at two exposures cannot be compared.
    exposures = (new.exposure_us or 1) / (last.exposure_us or 1) if last.exposure_mismatch(new.exposure_us) else None
    with np.errstate(invalid="ignore"):
        before = (last.white - last.dark) * (exposures or 1)
        after = new.white - new.dark
        is_valid = np.isfinite(before) & np.isfinite(after) & ~last.clipped_white() & ~new.clipped_white()
        is_valid &= before > _MIN_SIGNAL * np.max(before, where=is_valid, initial=0)
    if not is_valid.any():
        return

    insist = "If that is right, take it again with --force."
    rise = float(np.median((new.dark - last.dark)[is_valid] / before[is_valid]))
    if exposures is None and rise > _MAX_DARK_RISE:
        message = f"The dark is brighter than the one in use, by {rise:.0%} of the white. Check that no light gets in."
        verdict.note(Code.DARK_UNLIKE_LAST, f"{message} {insist}")
    elif difference := _white_difference(np.where(is_valid, before, 0), np.where(is_valid, after, 0)):
        message = f"The white {difference}. Check that the tile lies under the camera, with nothing on it."
        verdict.note(Code.WHITE_UNLIKE_LAST, f"{message} {insist}")


def is_as_dark_as_last(dark: Floats, last: References) -> bool:
    """Tell whether a dark holds no more of the lamp's light than the one in a complete pair. It may have drifted."""
    assert last.white is not None
    assert last.dark is not None
    with np.errstate(invalid="ignore"):
        is_valid = np.isfinite(last.white - last.dark + dark)
    bands = np.flatnonzero(is_valid.any(axis=1))
    lamp, rise = (
        np.nanmedian(np.where(is_valid, each - last.dark, np.nan)[bands], axis=1) for each in (last.white, dark)
    )
    if not len(bands):
        return False
    # A drift adds the same to every band, while light has the lamp's shape, if the lamp has any.
    share = np.polyfit(lamp, rise, 1)[0] if np.ptp(lamp) > 0.3 * lamp.max() else rise.mean() / lamp.mean()
    return bool(abs(share) < _MAX_LIGHT_BEHIND_SHUTTER)


def stuck_shutter(references: References) -> Verdict:
    """Return the verdict on a pair whose dark was no darker than the picture before the shutter was told to close."""
    verdict = Verdict(references, 0.0, None)
    verdict.note(
        Code.SHUTTER_STUCK,
        "The picture did not get darker when the shutter was closed, so the dark shows the scene. Check that the "
        "shutter moves and that the lamp is on, or cover the lens and take the dark again with --force.",
    )
    return verdict


def _white_difference(before: Floats, after: Floats) -> str | None:
    """Describe how a white's response differs from the last one's in a way that no lamp explains, or return None."""
    level = after.sum() / before.sum()
    if level < _MIN_WHITE_RATIO:
        return f"is {level:.0%} as bright as the one in use"

    def ratios(axis: int) -> Floats:
        totals = before.sum(axis=axis)
        return np.asarray(after.sum(axis=axis)[totals > 0] / totals[totals > 0] / level)

    if np.sqrt(np.mean(_beyond_smooth(ratios(1)) ** 2)) > _MAX_WHITE_RIPPLE:
        return "has absorption bands that the one in use lacks"
    if np.percentile(_beyond_smooth(ratios(0)), 2) < -_MAX_WHITE_PATCH:
        return "has a dark patch that the one in use lacks"
    return None


def _beyond_smooth(values: Floats) -> Floats:
    """Return what is left of the values once a cubic has been taken off."""
    basis = np.vander(np.linspace(-1, 1, len(values)), 4)
    return np.asarray(values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0])


def _judge_light(verdict: Verdict, response: Floats, is_clipped: Mask, noise: Floats | None) -> bool:
    """Find the bands and columns without light, and take them out of the white. Return whether any light is left."""
    # What an earlier verdict took out is NaN, and is found again.
    is_blank = np.isnan(response) & ~is_clipped
    bands = (unlit_bands(response, noise) | is_blank.all(axis=1)) & ~is_clipped.all(axis=1)
    if bands.mean() > _MAX_UNLIT_BANDS:
        verdict.note(
            Code.WHITE_WITHOUT_LIGHT,
            "The white is hardly brighter than the dark. Check the lamp and the white tile, that the dark was taken "
            "without light, and that the two are not swapped.",
        )
        return False

    share = verdict.signal_share
    if share is not None and share < _GOOD_SIGNAL and verdict.saturated_share <= _MAX_SATURATED:
        cure = "Check the lamp and the white tile." if share < _MIN_SIGNAL else "A longer exposure would cut noise."
        verdict.note(Code.WHITE_DIM, f"The white reaches {share:.0%} of the range. {cure}", share < _MIN_SIGNAL)
    columns = unlit_columns(response[~bands]) | is_blank[~bands].all(axis=0)
    columns &= ~(response[~bands] <= 0).all(axis=0)  # these are dead, and are repaired as far as they can be

    references = verdict.references
    assert references.white is not None
    if bands.any() or columns.any():
        verdict.references = replace(references, white=np.where(bands[:, None] | columns, np.nan, references.white))
    if columns.any():
        verdict.note(
            Code.WHITE_UNEVEN,
            f"The white is far darker in samples {format_ranges(np.flatnonzero(columns)):.80} than in the others, "
            "so these are left out. Let the tile and the light fill the view.",
            columns.mean() > _MAX_UNLIT_EDGES,
        )
    if bands.any():
        numbers = format_ranges(np.flatnonzero(bands) + 1)
        message = f"The white has no light in bands {numbers:.80}, so their values are not used."
        verdict.note(Code.BANDS_WITHOUT_LIGHT, message, is_problem=False)
    return True


def _judge_elements(verdict: Verdict) -> None:
    """Add to the verdict what the calibration finds of dead elements, in the bands that have light."""
    try:
        calibration = verdict.references.calibration()
    except InputError as error:
        verdict.note(Code.WHITE_WITHOUT_LIGHT, str(error))
        return

    in_good_bands = calibration.good_bands[:, None]
    dead = calibration.dead & in_good_bands
    lost = calibration.lost & in_good_bands
    verdict.dead_elements = int(dead.sum())
    verdict.unusable_samples = int(lost.any(axis=0).sum())
    if dead.mean() > _MAX_DEAD:
        message = f"{dead.mean():.0%} of the elements see no light. Let the tile fill the view."
        verdict.note(Code.DEAD_ELEMENTS, message)
    elif verdict.unusable_samples:
        bands = format_ranges(np.flatnonzero(lost.any(axis=1)) + 1)
        verdict.note(
            Code.DEAD_ELEMENTS,
            f"{verdict.unusable_samples} samples cannot be repaired in bands {bands:.80}. "
            "They get label 0, unless the recipe leaves those bands out.",
            is_problem=False,
        )

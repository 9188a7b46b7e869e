"""The bare belt as a reference that is always in view. It shows the lamp's level and colour, the dark, and dust.

The belt's spectrum in each column is learned when it is first seen after a white reference. That is its *baseline*.
A change from it is explained by the simplest cause that fits:

    a lamp that dims          multiplies every band alike
    a dark level that drifts  adds the same counts to every band, which is more reflectance where the lamp is weak
    a change of colour        is whatever those two leave unexplained
"""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.alarms import AlarmKind
from edgehsi.core.arrays import Floats, Indices, Mask
from edgehsi.core.bands import format_ranges
from edgehsi.runtime.station import SupervisionSettings
from edgehsi.runtime.supervision.findings import Findings
from edgehsi.runtime.supervision.scene import Expectations, Scene

MIN_BELT_REFLECTANCE = 0.005
"""A darker background, such as the void behind a chute, shows nothing of the lamp."""

_MIN_PIXELS = 4  # of a column, to measure it
_MIN_COLUMNS = 0.1  # the share that must be measured, to judge the whole
_MIN_BELT_SHARE = 0.01  # of the pixels
_PIXEL_TOLERANCE = 0.25  # from the column's median brightness; any other pixel is not the plain belt
_NOISE = 0.002  # in reflectance
_COLUMN_LOOKS = 3
_ODD_PIXEL_FACTOR = 2.5  # times the usual deviation from the shape of the belt's spectrum
_ODD_PIXEL_SHARE = 0.05  # of the belt's brightness
_CLEAR_GAIN = 3  # a further cause is accepted only if it leaves this many times less unexplained
_NEGLIGIBLE = 0.002  # a share of the belt's spectrum that needs no explaining
# Without labels to go by, a steady background is taken for the belt only within these limits.
_MAX_UNLABELLED_LEVEL = 2.5
_MAX_UNLABELLED_COLOUR = 0.03
_MAX_UNLABELLED_DARK = 0.25

LIGHT_KINDS = (AlarmKind.LIGHT_LEVEL, AlarmKind.LIGHT_COLOUR, AlarmKind.DARK_DRIFT, AlarmKind.COLUMNS_CHANGED)
_NEW_WHITE = "Then take a new white reference."


@dataclass(frozen=True)
class Change:
    """How the belt's spectrum differs from its baseline."""

    level: float
    """The factor on the light."""
    dark: float
    """The rise of the dark level, in reflectance at a typical band."""
    colour: float
    """The share by which the bands that changed most differ from the others."""


class BeltWatch:
    """Judges one scene after another against the baseline. Make a new one with each new white reference."""

    def __init__(self, settings: SupervisionSettings, bands: int, samples: int) -> None:
        self._settings = settings
        self._baseline = np.zeros((bands, samples))
        self._is_known = np.zeros(samples, bool)
        self._odd_looks = np.zeros(samples, np.intp)
        """For each column, how many looks in a row found it changed."""
        self._dark_shift: Floats | None = None
        """What a new dark has done to the belt's reflectance, until the next look."""
        self._has_had_new_dark = False

    @property
    def brightness(self) -> float | None:
        """The belt's usual reflectance, once it is known."""
        return float(np.median(self._baseline[:, self._is_known].mean(axis=0))) if self._is_known.any() else None

    def note_new_dark(self, shift: Floats) -> None:
        """Take note that a new dark adds `shift`, (bands, samples), to every reflectance.

        The first time, the baseline may itself have been learned with a dark that had drifted.
        """
        if not self._has_had_new_dark:
            self._has_had_new_dark = True
            self._dark_shift = shift

    def look(self, scene: Scene, expected: Expectations) -> Findings:
        """Judge a scene in which there is light."""
        spectra, is_seen = _column_spectra(scene, scene.is_bare_belt)
        steady, is_steady = _column_spectra(scene, np.broadcast_to(expected.columns, scene.is_belt.shape), 0.5)
        is_steady &= ~is_seen
        spectra = np.where(is_seen, spectra, steady)

        is_in_view = scene.is_belt.mean() >= _MIN_BELT_SHARE
        is_labelled = is_seen.mean() >= _MIN_COLUMNS
        columns = is_seen if is_labelled else is_steady  # a fault of the light can make the model mistake the belt
        if not self._is_known.any():
            judged = self._first_look(spectra, columns, expected, is_labelled) if is_labelled or not is_in_view else {}
        else:
            judged = self._later_look(spectra, columns, is_steady, expected, is_labelled, is_in_view)

        findings: Findings = {AlarmKind.BELT_NOT_SEEN: None}
        if is_labelled and not any(judged.values()):  # under the wrong light, any label may be wrong
            findings[AlarmKind.OBJECTS_UNSEEN] = self._judge_unseen(scene, spectra, is_seen)
        if not is_in_view and not any(judged.values()):
            findings[AlarmKind.BELT_NOT_SEEN] = (
                "Hardly any pixel is labelled as the belt. Check that nothing covers it, that the light and the "
                "exposure are as they were, and that the model was trained on this belt."
            )
        return findings | judged

    def _first_look(self, spectra: Floats, columns: Mask, expected: Expectations, is_labelled: bool) -> Findings:
        """Learn the baseline, unless the belt is so unlike that of the training that the light is wrong already."""
        if columns.mean() < _MIN_COLUMNS:
            return {}
        level = _level_against_training(spectra[:, columns], expected)
        least = max(1 - 2 * self._settings.light_level, 0)
        if level is not None and (level < least or (level * least > 1 and is_labelled)) and least:
            return {
                AlarmKind.LIGHT_LEVEL: f"The belt is {level:.0%} as bright as in the model's training. Check the lamps "
                "and that the white tile has gone, and take new references. If the belt has changed, train again."
            }
        if not is_labelled:
            return {}
        self._baseline[:, columns] = spectra[:, columns]
        self._is_known = columns.copy()
        self._dark_shift = None
        return dict.fromkeys(LIGHT_KINDS)

    def _later_look(
        self,
        spectra: Floats,
        columns: Mask,
        is_steady: Mask,
        expected: Expectations,
        is_labelled: bool,
        is_in_view: bool,
    ) -> Findings:
        compared = columns & self._is_known
        if compared.sum() < _MIN_COLUMNS * self._is_known.sum():
            return {}
        if self._dark_shift is not None:
            self._allow_for_new_dark(self._dark_shift, spectra, compared, expected)
        change = _explain(spectra, self._baseline, compared, expected)
        if not is_labelled and not self._could_be_belt(change, is_in_view):
            return {}

        findings = self._describe(change)
        findings[AlarmKind.COLUMNS_CHANGED] = self._judge_columns(spectra, compared, is_steady & self._is_known)
        if is_labelled and not any(findings.values()):
            new = columns & ~self._is_known
            self._baseline[:, new] = spectra[:, new] / change.level
            self._is_known |= new
        return findings

    def _could_be_belt(self, change: Change, is_in_view: bool) -> bool:
        """Whether a steady background without the belt's label is the belt under a fault, and not dense material."""
        has_its_shape = change.colour <= _MAX_UNLABELLED_COLOUR
        has_its_level = change.level <= _MAX_UNLABELLED_LEVEL and not is_in_view
        return abs(change.dark) <= _MAX_UNLABELLED_DARK and (has_its_shape or has_its_level)

    def _judge_unseen(self, scene: Scene, spectra: Floats, is_seen: Mask) -> str | None:
        """Look for pixels that are labelled as the belt but have another spectrum, as nearly black flakes do."""
        is_bare = scene.is_bare_belt & is_seen
        shapes = (spectra / np.maximum(np.linalg.norm(spectra, axis=0), _NOISE)).astype(np.float32)
        along = np.einsum("lbs,bs->ls", scene.reflectance, shapes)
        across = np.einsum("lbs,lbs->ls", scene.reflectance, scene.reflectance) - along**2
        deviations = np.sqrt(np.maximum(across[is_bare], 0) / len(spectra))
        limit = max(_ODD_PIXEL_FACTOR * np.median(deviations), _ODD_PIXEL_SHARE * spectra[:, is_seen].mean(), _NOISE)
        share = np.mean(deviations > limit)
        if share <= self._settings.unseen_pixels:
            return None
        return (
            f"{share:.0%} of what is labelled as the belt has another spectrum, so objects may pass unseen. "
            "Check whether they are nearly black or the belt is dirty, and train on them."
        )

    def _allow_for_new_dark(self, shift: Floats, spectra: Floats, compared: Mask, expected: Expectations) -> None:
        """Shift the baseline with the dark if the belt then fits it better."""
        self._dark_shift = None
        kept = _explain(spectra, self._baseline, compared, expected)
        shifted = _explain(spectra, self._baseline + shift, compared, expected)
        if abs(shifted.dark) + shifted.colour < abs(kept.dark) + kept.colour:
            self._baseline += shift

    def _describe(self, change: Change) -> Findings:
        settings = self._settings
        findings: Findings = dict.fromkeys(LIGHT_KINDS)
        if settings.light_level < 1 and abs(change.level - 1) > settings.light_level:
            findings[AlarmKind.LIGHT_LEVEL] = (
                f"The belt is {change.level:.0%} as bright as it was after the white reference. "
                f"Check the lamps, the window and the belt. {_NEW_WHITE}"
            )
        if min(change.colour, 1) > settings.light_colour:
            findings[AlarmKind.LIGHT_COLOUR] = (
                f"The belt's colour has changed by {change.colour:.0%} since the white reference. "
                f"Check the lamps' age and supply, and whether the belt is wet or dirty. {_NEW_WHITE}"
            )
        if min(abs(change.dark), 1) > settings.dark_drift:
            findings[AlarmKind.DARK_DRIFT] = (
                f"The dark level has {'risen' if change.dark > 0 else 'fallen'} by {abs(change.dark):.1%} of the "
                "white. Take a new dark reference, and check the camera's cooling and for stray light."
            )
        return findings

    def _judge_columns(self, spectra: Floats, compared: Mask, is_steady: Mask) -> str | None:
        """Find the columns that have changed more than the others.

        Where no belt was labelled, only a loss of light counts, because material can make a column brighter.
        """
        before = self._baseline.mean(axis=0)
        is_lit = before >= MIN_BELT_REFLECTANCE
        if not (compared & is_lit).any():
            return None
        ratios = spectra.mean(axis=0) / np.where(is_lit, before, 1)
        ratios /= max(np.median(ratios[compared & is_lit]), _NOISE)
        least = 1 - self._settings.column_level
        is_odd = is_lit & (((compared | is_steady) & (ratios < least)) | (compared & (ratios * least > 1)))
        self._odd_looks = np.where(is_odd, self._odd_looks + 1, np.where(compared, 0, self._odd_looks))

        odd: Indices = np.flatnonzero(self._odd_looks >= _COLUMN_LOOKS)
        if not odd.size or not least:
            return None
        return (
            f"The light in samples {format_ranges(odd):.80} has changed more than in the others. "
            f"Clean the window and the belt, and check each lamp. {_NEW_WHITE}"
        )


def _column_spectra(scene: Scene, is_candidate: Mask, min_share: float = 0) -> tuple[Floats, Mask]:
    """Return the typical spectrum of each column's candidates, (bands, samples), and the columns that have one.

    It is the mean of those near the median brightness, of which there must be `min_share` of the lines.
    """
    ordered = np.sort(np.where(is_candidate, scene.brightness, np.inf), axis=0)
    middle = np.maximum(is_candidate.sum(axis=0) - 1, 0) // 2
    median = np.nan_to_num(np.take_along_axis(ordered, middle[None], axis=0), posinf=0)
    is_typical = is_candidate & (np.abs(scene.brightness - median) <= _PIXEL_TOLERANCE * np.abs(median) + _NOISE)
    counts = is_typical.sum(axis=0)
    totals = np.einsum("lbs,ls->bs", scene.reflectance, is_typical.astype(np.float32))
    return totals / np.maximum(counts, 1), counts >= max(_MIN_PIXELS, min_share * len(is_typical))


def _level_against_training(spectra: Floats, expected: Expectations) -> float | None:
    """Return the belt's brightness as a share of that in training, or None if the model does not know it."""
    if expected.belt_class is None or expected.belt_flags:
        return None
    trained = expected.means[expected.belt_class]
    is_shared = np.isfinite(trained)
    if not is_shared.any() or trained[is_shared].mean() < MIN_BELT_REFLECTANCE:
        return None
    return float(np.median(spectra[is_shared].mean(axis=0)) / trained[is_shared].mean())


def _explain(spectra: Floats, baseline: Floats, columns: Mask, expected: Expectations) -> Change:
    """Explain the change in these columns by the light's level, the dark and the colour, as the module describes."""
    # Dust and stains are left to the check of the columns.
    differences = (spectra - baseline)[:, columns].mean(axis=0)
    distances = np.abs(differences - np.median(differences))
    usual = np.flatnonzero(columns)[distances <= np.median(distances)]
    now = spectra[:, usual].mean(axis=1)
    before = baseline[:, usual].mean(axis=1)
    one_count = expected.gain[:, usual].mean(axis=1, dtype=np.float64)
    one_count /= np.median(one_count) or 1
    if before.mean() < MIN_BELT_REFLECTANCE:
        return Change(1, float(np.median(now - before)), 0)

    def fit(*terms: Floats, less: Floats | float = 0) -> tuple[Floats, float]:
        basis = np.column_stack(terms)
        weights = np.linalg.lstsq(basis, now - less, rcond=None)[0]
        return weights, float(np.sqrt(np.mean((now - less - basis @ weights) ** 2)) / before.mean())

    tilt = before * np.linspace(-1, 1, len(before))
    _, by_level = fit(before)
    (dark_alone,), by_dark = fit(one_count, less=before)
    _, by_tilt = fit(before, tilt)
    (_, dark_with_level), by_level_and_dark = fit(before, one_count)
    (_, _, dark_with_tilt), by_all = fit(before, tilt, one_count)

    dark = 0.0
    if by_level > _CLEAR_GAIN * by_dark + _NEGLIGIBLE:
        dark = dark_alone
    elif min(by_level, by_tilt) > _CLEAR_GAIN * by_level_and_dark + _NEGLIGIBLE:
        dark = dark_with_level
    elif by_tilt > _CLEAR_GAIN * by_all + _NEGLIGIBLE:
        dark = dark_with_tilt

    lit = now - dark * one_count
    level = float(lit.sum() / before.sum())
    left = (lit - level * before) / np.maximum(before, before.mean() / 2) / max(level, 0.1)
    return Change(level, float(dark), float(np.percentile(np.abs(left), 95)))

"""Whether the material still looks like that of the training: not wet, not far darker, and not shifted.

Single pieces differ in thickness, tint and mixture, so all that is allowed for. What is left of the mean spectrum is
what they have in common, such as a film of water.
"""

from collections import deque

import numpy as np

from edgehsi.core.alarms import AlarmKind
from edgehsi.core.arrays import Floats
from edgehsi.runtime.station import SupervisionSettings
from edgehsi.runtime.supervision.belt_watch import MIN_BELT_REFLECTANCE
from edgehsi.runtime.supervision.findings import Findings, Pool
from edgehsi.runtime.supervision.scene import Expectations, Scene

_MIN_LEVEL = 0.3
_MAX_SHAPES = 6
_MAX_CLASSES_FOR_SHIFT = 8
_MIN_SHIFTED = 0.2  # of the material; a shift gives much of the rest the wrong class
_MIN_SHIFT_SHARE = 0.5  # of a class's difference that a shift must explain
_MIN_SHIFT_CHANGE = 0.003  # a smaller difference is harmless, whatever explains it
_USUAL_LOOKS = 60
_USUAL_FACTOR = 5  # material that has been this much steadier is held to a limit of down to half


class MaterialWatch:
    """Judges the material of one scene after another. Make a new one with each new model."""

    def __init__(self, settings: SupervisionSettings) -> None:
        self._settings = settings
        self._pool = Pool()
        self._usual_changes: deque[float] = deque(maxlen=_USUAL_LOOKS)

    def look(self, scene: Scene, expected: Expectations) -> Findings:
        """Add a scene, and judge the material once enough of it has passed."""
        is_counted = scene.is_inner_material & (scene.classes >= 0)
        lines, columns = np.nonzero(is_counted)
        is_in_class = (scene.classes[is_counted] == np.arange(len(expected.means))[:, None]).astype(np.float32)
        totals = is_in_class @ scene.reflectance[lines, :, columns]
        counts = is_in_class @ (expected.gain > 0).T[columns].astype(np.float32)  # without the dead elements
        pooled = self._pool.add(is_counted, np.array([totals, counts], np.float64))
        if pooled is None:
            return {}

        # Each class's share of the pixels, and its mean spectrum, in the bands that all classes and the model have.
        totals, counts = pooled
        shares = counts.max(axis=1)
        present = np.flatnonzero(shares)
        bands = np.isfinite(expected.means).all(axis=0) & (counts[present] > 0).all(axis=0)
        seen = totals[present][:, bands] / counts[present][:, bands]
        means = expected.means[:, bands]
        shares = shares[present]
        if not bands.any() or (shares @ means[present]).mean() < MIN_BELT_REFLECTANCE:
            return {}
        slopes = expected.slopes[present][:, bands]
        return {
            AlarmKind.MATERIAL_CHANGED: self._judge_mixture(shares @ seen, shares @ means[present], means),
            AlarmKind.WAVELENGTH_SHIFT: self._judge_shift(shares, seen, means[present], slopes),
        }

    def _judge_mixture(self, seen: Floats, trained: Floats, class_means: Floats) -> str | None:
        """Compare the mean spectrum of all material with what the same classes gave in training."""
        limit = self._settings.material_change
        if limit == 1:
            return None
        cure = "Check whether it is wet, black or of a new kind, and train on it."
        level = seen.mean() / trained.mean()
        if level < _MIN_LEVEL:
            return f"The material is only {level:.0%} as bright as in the model's training. {cure}"

        shapes = np.linalg.svd(class_means, full_matrices=False)[2][:_MAX_SHAPES]
        change = float(np.std(_unexplained(seen, trained, *shapes)) / seen.mean())
        if self._usual_changes:
            limit = min(max(_USUAL_FACTOR * float(np.median(self._usual_changes)), limit / 2), limit)
        if change > limit:
            return f"The material's spectrum differs by {change:.1%} from any mixture of the trained classes. {cure}"
        self._usual_changes.append(change)
        return None

    def _judge_shift(self, shares: Floats, seen: Floats, trained: Floats, slopes: Floats) -> str | None:
        """Find a shift of the wavelengths that a good part of the material shows."""
        commonest = np.argsort(-shares)[:_MAX_CLASSES_FOR_SHIFT]
        shifts_nm = np.array([_shift_nm(seen[at], trained[at], slopes[at]) for at in commonest])
        for sign in (1, -1):
            agrees = sign * shifts_nm > self._settings.shift_nm
            if shares[commonest[agrees]].sum() >= _MIN_SHIFTED * shares.sum():
                return (
                    f"The material's spectra are shifted by about {abs(np.median(shifts_nm[agrees])):.0f} nm from "
                    "those of the training. Check the camera's temperature and wavelengths, or train again."
                )
        return None


def _unexplained(spectrum: Floats, trained: Floats, *shapes: Floats) -> Floats:
    """Return what is left of a spectrum beyond the trained one on a sloping baseline, and any mixture of `shapes`."""
    position = np.linspace(-1, 1, len(spectrum))
    basis = np.column_stack([trained, trained * position, np.ones(len(spectrum)), position, *shapes])
    if len(spectrum) < 2 * basis.shape[1]:  # too few bands to tell
        return np.zeros(len(spectrum))
    return np.asarray(spectrum - basis @ np.linalg.lstsq(basis, spectrum, rcond=1e-4)[0])


def _shift_nm(seen: Floats, trained: Floats, slope: Floats) -> float:
    """Estimate the shift of one class's spectrum. It is 0 unless it explains most of the difference."""
    left = _unexplained(seen, trained)
    if np.std(left) <= _MIN_SHIFT_CHANGE * abs(seen.mean()):
        return 0.0
    # Thicker pieces have deeper absorptions, and so steeper flanks.
    depth = np.std(_detrended(seen)) / (np.std(_detrended(trained)) or 1)
    of_shift = _unexplained(slope * depth, trained)
    if (left @ of_shift) ** 2 <= _MIN_SHIFT_SHARE * (left @ left) * (of_shift @ of_shift):
        return 0.0
    return float(left @ of_shift / (of_shift @ of_shift))


def _detrended(spectrum: Floats) -> Floats:
    return _unexplained(spectrum, np.zeros(len(spectrum)))

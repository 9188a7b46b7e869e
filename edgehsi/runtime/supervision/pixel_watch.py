"""Whether there is light, whether pixels can be classified, and whether the material is that of the training."""

from dataclasses import dataclass

import numpy as np

from edgehsi.core.alarms import AlarmKind
from edgehsi.core.arrays import Floats, Mask
from edgehsi.core.line import Flag
from edgehsi.runtime.station import SupervisionSettings
from edgehsi.runtime.supervision.belt_watch import MIN_BELT_REFLECTANCE
from edgehsi.runtime.supervision.findings import Findings
from edgehsi.runtime.supervision.scene import Expectations, Scene

_BRIGHT_PERCENTILE = 99.5
_NO_LIGHT_SHARE = 0.2  # of the belt's usual brightness
_NO_LIGHT_REFLECTANCE = 0.002  # where that is unknown
_UNREADABLE_SHARE = 0.9
_INVALID = Flag.INVALID | Flag.EMPTY

# Material is judged once this much of it has been seen, so that no single object decides.
_MIN_PIXELS = 16
_MIN_LINES = 6
_MAX_SHAPES = 6
_MIN_MATERIAL_LEVEL = 0.3
_MIN_SHIFT_SHARE = 0.7  # of the difference that a shift must explain
_MIN_SHIFT_CHANGE = 0.003  # a smaller difference is harmless, whatever explains it


def blindness(scene: Scene, expected: Expectations, belt_brightness: float | None) -> Findings:
    """Find out whether the camera sees anything at all. `belt_brightness` is the usual one, if that is known."""
    findings: Findings = dict.fromkeys((AlarmKind.NO_LIGHT, AlarmKind.PIXELS_UNREADABLE))
    flags = scene.flags[:, expected.columns]
    saturated = np.mean(flags == Flag.SATURATED)
    invalid = np.mean(flags & np.uint8(_INVALID | Flag.DEAD) != 0)

    usual = _darkest_class(expected) if belt_brightness is None else belt_brightness
    limit = _NO_LIGHT_REFLECTANCE if usual is None else _NO_LIGHT_SHARE * usual
    is_background_lit = usual is None or usual >= MIN_BELT_REFLECTANCE
    if is_background_lit and np.percentile(scene.brightness, _BRIGHT_PERCENTILE) < limit:
        findings[AlarmKind.NO_LIGHT] = (
            "No light reaches the camera, so nothing can be classified. Check the lamps, the shutter and the lens."
        )
    elif saturated + invalid > _UNREADABLE_SHARE:
        fault = "saturated. Shorten the exposure" if saturated > invalid else "empty or invalid. Check the camera"
        findings[AlarmKind.PIXELS_UNREADABLE] = f"Nearly every pixel is {fault}, and take new references."
    return findings


def _darkest_class(expected: Expectations) -> float | None:
    """Return the brightness of the darkest class in training, or None if the background is not among the classes."""
    is_shared = np.isfinite(expected.means).all(axis=0)
    if expected.belt_flags or not is_shared.any():
        return None
    darkest = float(expected.means[:, is_shared].mean(axis=1).min())
    return darkest if expected.has_belt else min(darkest, _NO_LIGHT_REFLECTANCE / _NO_LIGHT_SHARE)


@dataclass
class _Pool:
    """Sums over the pixels of several scenes."""

    lines: int = 0
    pixels: int = 0
    total: Floats | float = 0.0

    def add(self, is_counted: Mask, total: Floats | float) -> Floats | None:
        """Add some pixels and their sum. Once there are enough, return their mean and start again."""
        self.lines += int(is_counted.any(axis=1).sum())
        self.pixels += int(is_counted.sum())
        self.total = self.total + total
        if self.lines < _MIN_LINES or self.pixels < _MIN_PIXELS:
            return None
        mean = np.asarray(self.total / self.pixels)
        self.lines = 0
        self.pixels = 0
        self.total = 0.0
        return mean


class PixelWatch:
    """Judges the flags and the material of one scene after another. Make a new one with each new model."""

    def __init__(self, settings: SupervisionSettings) -> None:
        self._settings = settings
        self._saturated = _Pool()
        self._rejected = _Pool()
        self._spectra = _Pool()

    def look(self, scene: Scene, expected: Expectations, is_light_right: bool) -> Findings:
        """Judge a scene in which there is light. Under the wrong light, the material is not to blame for its looks."""
        settings = self._settings
        findings: Findings = {AlarmKind.PIXELS_INVALID: None}
        invalid = np.mean(scene.flags[:, expected.columns] & np.uint8(_INVALID) != 0)
        if invalid > settings.invalid_pixels:
            findings[AlarmKind.PIXELS_INVALID] = (
                f"{invalid:.0%} of the pixels are empty or invalid, and get no class. "
                "Check the camera and the light, and take new references."
            )

        material = scene.is_material
        saturated = self._saturated.add(material, np.sum(scene.flags[material] == Flag.SATURATED))
        if saturated is not None:
            text = (
                f"{saturated:.0%} of the material's pixels are saturated, and get no class. "
                "Shorten the exposure or tilt the lamps against glints, and take new references."
            )
            findings[AlarmKind.PIXELS_SATURATED] = text if saturated > settings.saturated_pixels else None
        if expected.has_belt and is_light_right:  # otherwise whatever the samples lie on would count as material
            findings |= self._judge_rejection(scene)
            findings |= self._judge_material(scene, expected)
        return findings

    def _judge_rejection(self, scene: Scene) -> Findings:
        inner = scene.is_inner_material  # an object's edge is a mixture, which is rightly rejected
        rejected = self._rejected.add(inner, np.sum(scene.flags[inner] == Flag.REJECTED))
        if rejected is None:
            return {}
        text = (
            f"{rejected:.0%} of the material is unlike every class, and is rejected. "
            "Check what is being fed and the references, or train on this material."
        )
        return {AlarmKind.PIXELS_REJECTED: text if rejected > self._settings.rejected_pixels else None}

    def _judge_material(self, scene: Scene, expected: Expectations) -> Findings:
        """Compare the material's mean spectrum with what the same mixture of classes gave in training."""
        is_counted = scene.is_inner_material & (scene.classes >= 0)
        is_shared = np.isfinite(expected.means).all(axis=0)
        lines, columns = np.nonzero(is_counted)
        is_alive = (expected.gain[:, columns] > 0).T
        classes = scene.classes[is_counted]
        spectra = (scene.reflectance[lines, :, columns], expected.means[classes], expected.slopes[classes])
        totals = np.array([np.sum(each, axis=0, where=is_alive, dtype=np.float64) for each in spectra])
        pooled = self._spectra.add(is_counted, totals[:, is_shared])
        if pooled is None or pooled[1].mean() < MIN_BELT_REFLECTANCE:
            return {}

        seen, trained, slope = pooled
        level = seen.mean() / trained.mean()
        change, shift_nm = _compare(seen, trained, slope, expected.means[:, is_shared])
        findings: Findings = dict.fromkeys((AlarmKind.MATERIAL_CHANGED, AlarmKind.WAVELENGTH_SHIFT))
        cure = "Check whether it is wet, black or of a new kind, and train on it."
        if level < _MIN_MATERIAL_LEVEL and self._settings.material_change < 1:
            text = f"The material is only {level:.0%} as bright as in the model's training. {cure}"
            findings[AlarmKind.MATERIAL_CHANGED] = text
        elif min(change, 1) > self._settings.material_change:
            text = f"The material's spectrum differs by {change:.0%} from any mixture of the trained classes. {cure}"
            findings[AlarmKind.MATERIAL_CHANGED] = text
        if abs(shift_nm) > self._settings.shift_nm:
            findings[AlarmKind.WAVELENGTH_SHIFT] = (
                f"The material's spectra are shifted by about {abs(shift_nm):.0f} nm from those of the training. "
                "Check the camera's temperature and its wavelength calibration, or train again."
            )
        return findings


def _compare(seen: Floats, trained: Floats, slope: Floats, class_means: Floats) -> tuple[float, float]:
    """Compare a spectrum with that of the training, whose `slope` is its change for each nanometre.

    Return the share of it that neither a mixture of the classes, a sloping baseline nor a shift explains, and that
    shift in nanometres. The shift is 0 unless it explains most of the difference.
    """
    shapes = np.linalg.svd(class_means, full_matrices=False)[2][:_MAX_SHAPES]
    position = np.linspace(-1, 1, len(seen))
    basis = np.column_stack([trained, trained * position, np.ones(len(seen)), *shapes])
    if len(seen) < 2 * basis.shape[1]:  # too few bands to tell
        return 0.0, 0.0
    both = np.column_stack([seen * trained.mean() / max(seen.mean(), MIN_BELT_REFLECTANCE), slope])
    left, of_shift = (both - basis @ np.linalg.lstsq(basis, both, rcond=1e-4)[0]).T

    shift_nm = left @ of_shift / (of_shift @ of_shift) if of_shift.any() else 0.0
    after_shift = left - shift_nm * of_shift
    change = float(np.std(left) / trained.mean())
    if change < _MIN_SHIFT_CHANGE or np.var(after_shift) > (1 - _MIN_SHIFT_SHARE) * np.var(left):
        return change, 0.0
    return float(np.std(after_shift) / trained.mean()), float(shift_nm)

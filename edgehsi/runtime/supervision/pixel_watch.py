"""Whether there is light, and whether the pixels can be classified."""

import numpy as np

from edgehsi.core.alarms import AlarmKind
from edgehsi.core.line import Flag
from edgehsi.runtime.station import SupervisionSettings
from edgehsi.runtime.supervision.belt_watch import MIN_BELT_REFLECTANCE
from edgehsi.runtime.supervision.findings import Findings, Pool
from edgehsi.runtime.supervision.material_watch import MaterialWatch
from edgehsi.runtime.supervision.scene import Expectations, Scene

_BRIGHT_PERCENTILE = 99.5
_NO_LIGHT_SHARE = 0.2  # of the belt's usual brightness
_NO_LIGHT_REFLECTANCE = 0.002  # where that is unknown
_UNREADABLE_SHARE = 0.9
_INVALID = Flag.INVALID | Flag.EMPTY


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


class PixelWatch:
    """Judges the flags and the material of one scene after another. Make a new one with each new model."""

    def __init__(self, settings: SupervisionSettings) -> None:
        self._settings = settings
        self._saturated = Pool()
        self._rejected = Pool()
        self._material = MaterialWatch(settings)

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
        # Without a belt, whatever the samples lie on would count as material. That of `anomaly` is all foreign.
        if expected.has_belt and is_light_right and not expected.model.classifier.fixed_classes:
            findings |= self._judge_rejection(scene)
            findings |= self._material.look(scene, expected)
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

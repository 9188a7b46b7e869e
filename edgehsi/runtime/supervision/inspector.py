"""The part of supervision that looks at the samples and corrects the references, off the engine's thread."""

import logging
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from edgehsi.core.alarms import Alarm, AlarmKind
from edgehsi.core.arrays import Floats
from edgehsi.core.errors import EdgehsiError
from edgehsi.engine.references import References
from edgehsi.runtime.station import SupervisionSettings
from edgehsi.runtime.supervision.belt_watch import LIGHT_KINDS, BeltWatch
from edgehsi.runtime.supervision.findings import Debouncer, Findings
from edgehsi.runtime.supervision.pixel_watch import PixelWatch, blindness
from edgehsi.runtime.supervision.sampling import Sample
from edgehsi.runtime.supervision.scene import Expectations, Scene
from edgehsi.runtime.supervision.white_strip import WhiteStrip

log = logging.getLogger(__name__)

_LOOK_NS = 950_000_000  # four deliveries of samples
_MIN_LOOK_SAMPLES = 6
_MAX_LOOK_SAMPLES = 64
_EMPTY_SHARE = 0.002  # of the pixels may be material on an empty belt
_MIN_RENEWAL_S = 60  # between two renewals for a drift, in case they do not cure it


class Corrector(Protocol):
    """Changes the references of the run. `Commands` is one, and explains the methods."""

    def follow_light(self, measured_with: References, light: Floats) -> None:
        """Scale the white by `light`."""

    def renew_dark(self) -> list[str] | None:
        """Take a dark behind the shutter, and return the reasons why it is not used."""


class Inspector:
    """Takes samples a few times a second, and keeps `alarms` up to date. For one thread at a time.

    Times are those of the lines, so that a replay and a simulation find the same as a live run.
    """

    def __init__(self, settings: SupervisionSettings, strip: slice | None) -> None:
        self.alarms: Sequence[Alarm] = ()
        self.corrector: Corrector | None = None
        self._settings = settings
        self._strip = None if strip is None else WhiteStrip(strip)
        self._debouncer = Debouncer()
        self._expected: Expectations | None = None
        self._belt: BeltWatch | None = None
        self._pixels = PixelWatch(settings)
        self._samples: list[Sample] = []
        self._looked_ns: int | None = None
        self._dark_ns: int | None = None
        """When the dark was last renewed or tried, or else when the run began."""
        self._dark_alarm: Alarm | None = None

    def take(self, samples: list[Sample], expected: Expectations, now_ns: int) -> None:
        """Take the latest samples, which all belong to the set-up of `expected`."""
        belt = self._follow_setup(expected, now_ns)
        if self._strip and self.corrector:
            strips = [each.strip for each in samples if each.strip is not None]
            if (light := self._strip.new_light(strips, expected.references, now_ns)) is not None:
                self.corrector.follow_light(expected.references, light)

        self._samples = [*self._samples, *samples][-_MAX_LOOK_SAMPLES:]
        self._looked_ns = now_ns if self._looked_ns is None else self._looked_ns
        if now_ns - self._looked_ns >= _LOOK_NS and len(self._samples) >= _MIN_LOOK_SAMPLES:
            scene = Scene.of(self._samples, expected)
            self._samples = []
            self._looked_ns = now_ns
            self._debouncer.add(self._look(scene, expected, belt))
            self.alarms = self._gather_alarms()
            self._renew_dark_if_due(scene, expected, now_ns)

    def _follow_setup(self, expected: Expectations, now_ns: int) -> BeltWatch:
        """Forget what a new model, white or dark makes void."""
        last = self._expected
        self._expected = expected
        if last is expected and self._belt:
            return self._belt
        if last is None or last.model is not expected.model or not np.array_equal(last.bands, expected.bands):
            self._pixels = PixelWatch(self._settings)

        if last is None or self._belt is None or _has_new_white(last, expected):
            self._belt = BeltWatch(self._settings, len(expected.bands), len(expected.columns))
            self._samples = []
            self._dark_ns = now_ns if self._dark_ns is None else self._dark_ns
        elif last.references.dark is not expected.references.dark:
            self._belt.note_new_dark(np.asarray((last.dark - expected.dark) * expected.gain, np.float64))
            self._samples = []
            self._dark_ns = now_ns
            self._dark_alarm = None
        elif last.model is not expected.model:
            self._samples = []
        return self._belt

    def _look(self, scene: Scene, expected: Expectations, belt: BeltWatch) -> Findings:
        findings: Findings = {}
        if self._strip and self.corrector:
            cure = "Clean it, and check supervision.white_strip. It must be in view when the white is taken."
            fault = self._strip.fault
            findings[AlarmKind.WHITE_STRIP] = fault and f"The white strip cannot be followed. {fault}. {cure}"
        if not self._settings.watch_image:
            return findings

        blind = blindness(scene, expected, belt.brightness)
        if any(blind.values()):  # whatever else seems wrong follows from that
            return blind
        of_light = belt.look(scene, expected) if expected.has_belt else {}
        is_light_right = not any(of_light.get(kind) for kind in LIGHT_KINDS)
        return findings | blind | of_light | self._pixels.look(scene, expected, is_light_right)

    def _gather_alarms(self) -> list[Alarm]:
        return [*self._debouncer.alarms, *filter(None, [self._dark_alarm])]

    def _renew_dark_if_due(self, scene: Scene, expected: Expectations, now_ns: int) -> None:
        """Renew the dark when it is old or has drifted: on an empty belt, or after waiting too long for one."""
        every_s = self._settings.dark_every_s
        if every_s is None or self.corrector is None or self._dark_ns is None:
            return
        age_s = (now_ns - self._dark_ns) / 1e9
        has_drifted = any(alarm.kind is AlarmKind.DARK_DRIFT for alarm in self.alarms)
        is_empty = expected.has_belt and scene.is_material.mean() <= _EMPTY_SHARE
        is_due = age_s >= every_s + (0 if is_empty else self._settings.dark_wait_s)
        if not (is_due or (has_drifted and age_s >= min(every_s, _MIN_RENEWAL_S))):
            return

        try:
            problems = self.corrector.renew_dark()
        except EdgehsiError as error:
            problems = [str(error)]
        if problems is None:
            return
        self._dark_ns = now_ns
        text = f"The dark could not be renewed, so the last one stays in use. {' '.join(problems)}"
        self._dark_alarm = Alarm(AlarmKind.DARK_NOT_RENEWED, text) if problems else None
        self.alarms = self._gather_alarms()
        if not problems:
            log.info("The dark reference has been renewed.")


def _has_new_white(last: Expectations, new: Expectations) -> bool:
    """Whether someone has taken a white, or changed what a reflectance means in some other way."""
    before = last.references
    after = new.references
    is_alike = (before.taken_ns, before.exposure_us) == (after.taken_ns, after.exposure_us)
    has_same_unit = after.white is not None or (before.white is None and last.model is new.model)
    return not (is_alike and has_same_unit and np.array_equal(last.bands, new.bands))

"""A sorter fed with drawn labels, on a clock that the test moves. Lines take 1 ms; the nozzles are 100 ms away."""

from types import SimpleNamespace

import numpy as np

from edgehsi.core.bands import Bands
from edgehsi.core.classes import ClassInfo
from edgehsi.core.line import Gap, Labelled, LineResult, Loss, Stamp
from edgehsi.core.source import SourceInfo
from edgehsi.sinks.base import Setup
from edgehsi.sorting.belt import EjectSettings
from edgehsi.sorting.ejection import Ejection
from edgehsi.sorting.objects import ObjectSettings
from edgehsi.sorting.sorter import Sorter

BELT = 1
PET = 2
PVC = 7
CLASSES = tuple(ClassInfo(label, name, (0, 0, 0)) for label, name in ((BELT, "Belt"), (PET, "PET"), (PVC, "PVC")))
SAMPLES = 16


def result_of(labels):
    return LineResult(np.array(labels, np.uint16), np.zeros(len(labels), np.float32), np.zeros(len(labels), np.uint8))


def belt_with(*boxes, lines=200):
    """Each box is (first line, last line, first sample, last sample) of PVC."""
    image = np.full((lines, SAMPLES), BELT)
    for top, bottom, left, right in boxes:
        image[top : bottom + 1, left : right + 1] = PVC
    return image


class Valves:
    """An ejector that keeps its pulses, and insists that each comes ahead of its time."""

    def __init__(self, clock):
        self._clock = clock
        self.sent = []
        self.is_shut = False

    def fire(self, pulses):
        assert all(self._clock() < pulse.on_ns < pulse.off_ns for pulse in pulses)
        self.sent += pulses

    def shut(self):
        self.is_shut = True

    def trouble(self):
        return None

    def facts(self):
        return {"url": "test"}

    @property
    def openings(self):
        """(lane, on, off) in ms, with pulses that touch joined."""
        joined = []
        for lane, on_ns, off_ns in sorted(self.sent):
            if joined and joined[-1][0] == lane and on_ns <= joined[-1][2]:
                assert on_ns == joined[-1][2], "pulses overlap"
                joined[-1][2] = off_ns
            else:
                joined.append([lane, on_ns, off_ns])
        return [(lane, round(on_ns / 1e6, 3), round(off_ns / 1e6, 3)) for lane, on_ns, off_ns in joined]


class Rig(Valves):
    """Any further ejector can be added to `ejectors`."""

    def __init__(self, objects=None, **settings):
        super().__init__(self.clock)
        self.now_ms = 0
        self.ejectors = [self]
        self.source = SourceInfo("drawn", SAMPLES, Bands(1), np.dtype("u2"), rate_hz=1000)
        speed = {} if "encoder_mm_per_line" in settings else {"speed_m_s": 3}
        eject = EjectSettings(**{"classes": ["PVC"], "distance_mm": 300, "lanes": 4, **speed, **settings})
        ejection = Ejection(eject, self.source, self.ejectors, clock=self.clock)
        self.sorter = Sorter(objects or ObjectSettings(), self.setup(), ejection=ejection)
        self.vitals = ejection.vitals
        self.sorter.begin(self.setup())

    def clock(self):
        return round(self.now_ms * 1e6)

    def setup(self, classes=CLASSES, delay_lines=0):
        model = SimpleNamespace(classes=classes, delay_lines=delay_lines, can_mask=False, can_reject=False)
        return Setup(self.source, None, classes and model)

    def feed(self, image, first=0, lost=(), latency_ms=1, seen_ms=lambda number: number, wall_ns=lambda number: 0):
        for number, row in enumerate(image, first):
            if number in lost:
                self.sorter.gap(number, Gap(1, Loss.MISSING))
            else:
                self.now_ms = seen_ms(number) + latency_ms
                self.sorter.labelled(
                    Labelled(Stamp(number, wall_ns(number), round(seen_ms(number) * 1e6)), result_of(row))
                )
        return self

    def wait(self, until_ms):
        while self.now_ms < until_ms:
            self.now_ms += 10
            self.sorter.idle()
        return self

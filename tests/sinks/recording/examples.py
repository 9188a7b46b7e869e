import numpy as np

from edgehsi.core.bands import Bands
from edgehsi.core.line import Gap, Line, Loss, Stamp
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.sinks.base import Setup
from edgehsi.sinks.recording.recorder import Recorder
from edgehsi.sinks.recording.writer import DiskLimits


def record_with_a_new_white(folder, lost=0):
    """30 lines of 4 bands x 5 samples, each filled with its number. The dark is 100. The white rises at line 10."""
    source = SourceInfo("camera", 5, Bands(4), np.dtype(np.uint16), live=False)
    flat = np.ones((4, 5))
    recorder = Recorder(folder, source, DiskLimits())
    for start, level in ((0, 2000), (10, 3000), (20, 3000)):
        recorder.begin(Setup(source, References(source.bands, 5, 100 * flat, level * flat), None))
        for number in range(start, start + 10):
            recorder.raw(Line(np.full((4, 5), number, np.uint16), Stamp(number, 0, 0)))
    if lost:
        recorder.gap(30, Gap(lost, Loss.MISSING))
    recorder.end({}, keep=True)

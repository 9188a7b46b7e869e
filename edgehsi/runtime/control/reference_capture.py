"""Taking references from a running source."""

import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.line import Line
from edgehsi.core.line_statistics import LineStatistics
from edgehsi.core.source import SourceInfo
from edgehsi.engine.reference_correction import mark_clipping
from edgehsi.engine.reference_judge import Verdict, judge_references
from edgehsi.engine.references import References
from edgehsi.formats.references import Reference
from edgehsi.sinks.base import Report, Sink


class LineAverage(Sink):
    """A sink that averages the next `lines` raw lines that were acquired from `since_ns` on.

    `done` is set when `statistics` has them all, or when the run ends.
    """

    def __init__(self, source: SourceInfo, lines: int, since_ns: int) -> None:
        self.done = threading.Event()
        self.statistics = LineStatistics(source.bands.count, source.samples)
        self._wanted = lines
        self._since_ns = since_ns

    @property
    def taken(self) -> int:
        """How many lines have come."""
        return self.statistics.lines

    def raw(self, line: Line) -> None:
        if self.taken < self._wanted and line.stamp.clock_ns >= self._since_ns:
            self.statistics.add(line.data)
            if self.taken == self._wanted:
                self.done.set()

    def end(self, report: Report, keep: bool) -> None:
        self.done.set()


@dataclass(frozen=True, eq=False)
class Taken:
    """A reference that was taken from the source, with the conditions of that moment."""

    reference: Reference
    exposure_us: float | None
    panel: Floats | None = None
    """For a white: the reflectance of its panel in each band, if that is not 1."""


def judge_new_pair(in_use: References, taken: Mapping[str, Taken], exposure_us: float | None) -> Verdict | str:
    """Judge the newest dark and white at this exposure, whether just `taken` or `in_use`.

    If one of the two is still missing, its kind is returned instead.
    """
    new = {kind: each for kind, each in taken.items() if each.exposure_us == exposure_us}
    pair = replace(in_use, dark=None, white=None) if in_use.exposure_mismatch(exposure_us) else in_use
    for kind, kept in (("dark", pair.dark), ("white", pair.white)):
        if kind not in new and kept is None:
            return kind

    # A correction is undone against the dark that it was made with, and made again with the new one.
    scale = pair.white_scale
    white = pair.measured_white
    if white is not None and scale is not None and pair.saturation:
        white = np.minimum(white, pair.saturation)
    dark = new["dark"].reference.mean if "dark" in new else pair.dark
    pair = replace(pair, dark=dark, white=white, white_scale=None, exposure_us=exposure_us)
    if "white" not in new:
        return judge_references(pair if scale is None else pair.with_white_scale(scale))

    reference, saturation = mark_clipping(new["white"].reference, pair.saturation)
    pair = replace(pair, white=reference.mean, saturation=saturation, taken_ns=time.time_ns())
    if (panel := new["white"].panel) is not None:
        pair = pair.with_white_scale(1 / panel)
    return judge_references(pair, reference.noise, reference.flicker)

"""Taking references from a running source, and judging them."""

import threading
from dataclasses import dataclass, field

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.bands import format_ranges
from edgehsi.core.errors import InputError
from edgehsi.core.line import Line
from edgehsi.core.source import SourceInfo
from edgehsi.engine.references import References
from edgehsi.sinks.base import Report, Sink

_MOST_SATURATED, _MOST_DEAD = 0.01, 0.25
_LEAST_SIGNAL, _GOOD_SIGNAL = 0.05, 0.3
_MOST_FLICKER = 0.1


class Average(Sink):
    """The mean of the next `lines` lines that were acquired after `since_ns`."""

    def __init__(self, source: SourceInfo, lines: int, since_ns: int) -> None:
        self.done = threading.Event()
        self.wanted, self.taken = lines, 0
        self._since_ns = since_ns
        self._sum = np.zeros((source.bands.count, source.samples))
        self._peak = np.zeros(self._sum.shape, source.dtype)
        self._squared_levels = np.zeros(source.samples)

    def raw(self, line: Line) -> None:
        if self.taken < self.wanted and line.stamp.clock_ns >= self._since_ns:
            self._sum += line.data
            np.maximum(self._peak, line.data, out=self._peak)
            self._squared_levels += np.square(line.data[::8].mean(axis=0, dtype=np.float64))
            self.taken += 1
            if self.taken == self.wanted:
                self.done.set()

    def end(self, report: Report, keep: bool) -> None:
        self.done.set()

    def mean(self, saturation: float | None) -> Floats:
        """An element that clipped in any line stays at the ceiling, where averaging would hide it."""
        mean = self._sum / self.taken
        return mean if saturation is None else np.where(self._peak >= saturation, saturation, mean)

    def flicker(self) -> float:
        """How much the brightness of the less steady samples varied from line to line, as a share of it."""
        level = self._sum[::8].mean(axis=0) / self.taken
        deviation = np.sqrt(np.maximum(self._squared_levels / self.taken - level**2, 0))
        return float(np.percentile(deviation / np.maximum(np.abs(level), 1e-30), 90))


@dataclass
class Verdict:
    saturated_share: float
    signal_share: float | None
    """The bright end of white less dark, as a share of the detector's range."""
    dead_elements: int = 0
    unusable_samples: int = 0
    problems: list[str] = field(default_factory=list)
    """Reasons not to use the references."""
    advice: list[str] = field(default_factory=list)


def judge(references: References, white_flicker: float = 0.0) -> Verdict:
    dark, white, ceiling = references.dark, references.white, references.saturation
    assert dark is not None
    assert white is not None
    saturated = float(np.mean((white >= ceiling) & (dark < ceiling))) if ceiling else 0.0
    signal = float(np.nanpercentile(white - dark, 99))
    verdict = Verdict(saturated, round(signal / max(ceiling - float(np.nanmedian(dark)), 1), 4) if ceiling else None)
    if saturated > _MOST_SATURATED:
        verdict.problems.append(f"The white saturates {saturated:.1%} of the elements. Shorten the exposure.")
    elif signal <= 0 or (verdict.signal_share is not None and verdict.signal_share < _LEAST_SIGNAL):
        verdict.problems.append(
            "The white is hardly brighter than the dark. Check the lamp and the white tile, "
            "and that the dark was taken without light."
        )
    elif verdict.signal_share is not None and verdict.signal_share < _GOOD_SIGNAL:
        verdict.advice.append(
            f"The white reaches {verdict.signal_share:.0%} of the range. A longer exposure would cut noise."
        )
    if white_flicker > _MOST_FLICKER:
        verdict.problems.append(
            f"The white varied by {white_flicker:.0%} between lines. Keep the tile in view throughout."
        )
    if not verdict.problems:
        _judge_elements(references, verdict)
    return verdict


def _judge_elements(references: References, verdict: Verdict) -> None:
    try:
        calibration = references.calibration()
    except InputError as error:
        verdict.problems.append(str(error))
        return
    verdict.dead_elements, verdict.unusable_samples = (
        int(calibration.dead.sum()),
        int(calibration.lost.any(axis=0).sum()),
    )
    if calibration.dead.mean() > _MOST_DEAD:
        verdict.problems.append(
            f"{calibration.dead.mean():.0%} of the elements see no light. Let the tile fill the view."
        )
    elif verdict.unusable_samples:
        bands = format_ranges(np.flatnonzero(calibration.lost.any(axis=1)) + 1)
        verdict.advice.append(
            f"{verdict.unusable_samples} samples cannot be repaired in bands {bands:.80}. "
            "They get label 0, unless the recipe leaves those bands out."
        )

"""Working out how many frames were lost, from frame ids and from the producer's count of underruns."""

import logging
from collections import deque
from dataclasses import dataclass

log = logging.getLogger(__name__)

_ID_LIMITS = (0xFFFF, 0xFFFF_FFFF)  # where frame ids may wrap
# A jump in the ids is a loss if the camera could have taken that many frames, with these allowances. Else it restarted.
_RATE_MARGIN = 4
_SLACK_FRAMES = 32
_UNKNOWN_RATE_HZ = 10_000.0  # a trigger's bursts may be far faster than its average


@dataclass(slots=True)
class _HeldUnderruns:
    """Underruns that no gap in the ids has accounted for yet."""

    report_at_fetch: int
    count: int


class FrameLossCounter:
    """Counts each lost frame once, whether it shows as a skipped id, as an underrun or as both.

    An underrun is a frame that found no free buffer. Some producers count those, some skip ids, most do both.
    The count rises at once, while the gap lies behind all the buffers that are then full. So an underrun is held
    back for that many frames, and is reported only if no gap in the ids has accounted for it by then.
    """

    def __init__(self, subject: object, buffers: int, rate_hz: float | None) -> None:
        self.frames = 0
        """Every frame so far: valid, damaged or missing."""
        self._subject = subject
        self._buffers = buffers
        self._rate_hz = rate_hz or _UNKNOWN_RATE_HZ
        self._fetched = 0
        self._last_id: int | None = None
        self._damaged_since_id = 0
        self.underruns = 0
        """The producer's count, as it was last noted."""
        self._held: deque[_HeldUnderruns] = deque()
        # Underruns that were reported without a gap, and the last fetch at which a gap may still be theirs.
        self._reported = 0
        self._reported_until = 0

    @property
    def next_plain_id(self) -> int | None:
        """The id of a frame that would show no loss, unless underruns rise. None while a loss is still being placed."""
        if self._last_id is None or self._damaged_since_id or self._held:
            return None
        return self._last_id + 1

    def plain(self, count: int) -> None:
        """Count valid frames whose ids went on from `next_plain_id`, while the count of underruns stood still."""
        assert self._last_id is not None
        self._last_id += count
        self._fetched += count
        self.frames += count

    def note_underruns(self, total: int) -> None:
        """Take the producer's running count of underruns. Call for each buffer fetched, before `valid` or `damaged`."""
        if total > self.underruns:
            self._held.append(_HeldUnderruns(self._fetched + self._buffers, total - self.underruns))
        self.underruns = total

    def damaged(self) -> None:
        """Count a frame that came damaged, so that its id is not taken as missing too."""
        self._fetched += 1
        self.frames += 1
        self._damaged_since_id += 1

    def valid(self, frame_id: int | None, since_last_s: float, running_s: float) -> int:
        """Count a valid frame, and return how many are missing before it.

        At most `since_last_s` lie between it and the last valid one. `running_s` is the age of the stream.
        """
        skipped = 0
        if frame_id is not None and self._last_id is not None and frame_id != self._last_id + 1:
            average_hz = (self.frames + 1) / max(running_s, 1e-3)
            rate_hz = max(self._rate_hz, average_hz)
            possible = _RATE_MARGIN * rate_hz * since_last_s + _SLACK_FRAMES + self._damaged_since_id
            skipped = max(0, self._skipped_ids(self._last_id, frame_id, possible) - self._damaged_since_id)
        missing = self._reconcile(skipped) if skipped or self._held else 0

        self._last_id = frame_id
        self._damaged_since_id = 0
        self._fetched += 1
        self.frames += missing + 1
        return missing

    def _skipped_ids(self, last: int, new: int, possible: float) -> int:
        """Return how many ids lie between two frames. More than are `possible` is a restart, and counts as none."""
        if new == last:  # the producer does not number its frames
            return 0
        if new > last:
            skipped = new - last - 1
        else:
            before_wrap = next((limit - last for limit in _ID_LIMITS if last <= limit), last)
            after_wrap = max(new - 1, 0)  # GigE Vision leaves out 0 when it wraps, and others start there
            skipped = before_wrap + after_wrap
        if skipped <= possible:
            return skipped
        log.warning("%s: frame ids went from %d to %d, which is taken as a restart.", self._subject, last, new)
        return 0

    def _reconcile(self, skipped: int) -> int:
        """Return how many frames to report as missing, given the ids just skipped and the underruns so far."""
        # Skipped ids may be underruns that have been reported already.
        if self._fetched > self._reported_until:
            self._reported = 0
        known = min(skipped, self._reported)
        self._reported -= known
        missing = skipped - known

        # The rest are reported as a gap, so they cancel as many held underruns.
        unmatched = missing
        for held in self._held:
            matched = min(unmatched, held.count)
            held.count -= matched
            unmatched -= matched

        # Underruns that are due, and that no gap has shown, are reported by themselves.
        while self._held and self._held[0].report_at_fetch <= self._fetched:
            count = self._held.popleft().count
            if count:
                missing += count
                self._reported += count
                self._reported_until = self._fetched + self._buffers
        return missing

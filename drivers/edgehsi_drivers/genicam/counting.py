"""Working out how many frames were lost, from frame ids and from the producer's count of underruns."""

import logging
from collections import deque

log = logging.getLogger(__name__)

_ID_LIMITS = (0xFFFF, 0xFFFF_FFFF)
_RATE_MARGIN = 4
_SLACK_FRAMES = 32
_UNKNOWN_RATE_HZ = 10_000.0  # a trigger's bursts may be far faster than its average


class FrameLossCounter:
    """An underrun is a frame that found no free buffer. Some producers count those, some skip ids, most do both.

    The count rises at once, while the gap lies behind all the buffers that are then full. So an underrun is held
    back for that many frames, and is reported only if no gap in the ids has accounted for it by then.
    """

    def __init__(self, subject: object, buffers: int, rate_hz: float | None) -> None:
        self.frames = 0
        """Every frame so far: sound, damaged or missing."""
        self._subject = subject
        self._buffers = buffers
        self._rate_hz = rate_hz or _UNKNOWN_RATE_HZ
        self._fetched = 0
        self._last_id: int | None = None
        self._damaged_since_id = 0
        self._underruns = 0
        self._held: deque[list[int]] = deque()  # [the fetch at which to report, count]
        self._reported = 0
        self._reported_until = 0

    def note_underruns(self, total: int) -> None:
        """Call for each buffer fetched, before `sound` or `damaged`."""
        if total > self._underruns:
            self._held.append([self._fetched + self._buffers, total - self._underruns])
        self._underruns = total

    def damaged(self) -> None:
        self._fetched += 1
        self.frames += 1
        self._damaged_since_id += 1

    def valid(self, frame_id: int | None, since_last_s: float, running_s: float) -> int:
        """How many are missing before this frame. At most `since_last_s` lie between it and the last sound one."""
        skipped = 0
        if frame_id is not None and self._last_id is not None and frame_id != self._last_id + 1:
            rate_hz = max(self._rate_hz, (self.frames + 1) / max(running_s, 1e-3))
            possible = _RATE_MARGIN * rate_hz * since_last_s + _SLACK_FRAMES + self._damaged_since_id
            skipped = max(0, self._skipped_ids(self._last_id, frame_id, possible) - self._damaged_since_id)
        missing = self._reconcile(skipped) if skipped or self._held else 0
        self._last_id = frame_id
        self._damaged_since_id = 0
        self._fetched += 1
        self.frames += missing + 1
        return missing

    def _skipped_ids(self, last: int, new: int, possible: float) -> int:
        if new == last:  # the producer does not number its frames
            return 0
        if new > last:
            skipped = new - last - 1
        else:  # GigE Vision leaves out 0 when it wraps, and others start there
            skipped = next((limit - last for limit in _ID_LIMITS if last <= limit), last) + max(new - 1, 0)
        if skipped <= possible:
            return skipped
        log.warning("%s: frame ids went from %d to %d, which is taken as a restart.", self._subject, last, new)
        return 0

    def _reconcile(self, skipped: int) -> int:
        if self._fetched > self._reported_until:
            self._reported = 0
        known = min(skipped, self._reported)
        self._reported -= known
        missing = unexplained = skipped - known
        for entry in self._held:
            shown = min(unexplained, entry[1])
            entry[1] -= shown
            unexplained -= shown
        while self._held and self._held[0][0] <= self._fetched:
            if count := self._held.popleft()[1]:
                missing += count
                self._reported, self._reported_until = self._reported + count, self._fetched + self._buffers
        return missing

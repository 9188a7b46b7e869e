"""Pausing and resuming ejection, and keeping a pause over a restart."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from edgehsi.core.errors import EdgehsiError, InputError
from edgehsi.sorting.ejection import Ejection

log = logging.getLogger(__name__)

_SUFFIX = ".paused"
_MAX_MARKER_BYTES = 1 << 16
FOR_WHITE = "since a white reference was taken"


class PauseMarker:
    """A file beside the station's, which says that its valves are paused. It lists their URLs, if the disk has room.

    A marker counts for a station of its name, and for any other in the folder that has one of those valves.
    """

    def __init__(self, station_file: Path, outputs: Sequence[str]) -> None:
        self.path = station_file.with_suffix(_SUFFIX)
        self._outputs = {url.partition("?")[0] for url in outputs}

    @property
    def is_set(self) -> bool:
        """Whether an earlier run left these valves paused."""
        return bool(self._find())

    def set(self) -> None:
        """Make the file. Raises OSError if even an empty one cannot be made."""
        self.path.touch()
        with suppress(OSError):
            self.path.write_text("".join(f"{url}\n" for url in sorted(self._outputs)), encoding="utf-8")

    def clear(self) -> None:
        """Remove whichever files pause these valves. Raises OSError if that fails."""
        for path in self._find():
            path.unlink(missing_ok=True)

    def _find(self) -> list[Path]:
        return [path for path in self.path.parent.glob(f"*{_SUFFIX}") if path == self.path or self._is_named_in(path)]

    def _is_named_in(self, path: Path) -> bool:
        try:
            with path.open(encoding="utf-8", errors="replace") as marker:
                return not self._outputs.isdisjoint(marker.read(_MAX_MARKER_BYTES).splitlines())
        except OSError:
            return False


class AirSwitch:
    """Pauses and resumes a station's ejection, from any thread. It starts paused if `marker` is set."""

    def __init__(self, ejection: Ejection, marker: PauseMarker | None = None) -> None:
        self.ejection = ejection
        self._marker = marker
        self._hold: str | None = None
        """Why it cannot be resumed at present."""
        self._switching = threading.Lock()
        self._marking = threading.Lock()  # apart, because a slow disk must not hold up a pause
        if marker and marker.is_set:
            ejection.pause(f"since before the last restart, by a {_SUFFIX} file beside the station's")

    def stop_air(self, reason: str = "") -> float:
        """Stop the jets without waiting for anything. Return the seconds until the last valve has closed."""
        with self._switching:
            return self.ejection.pause(reason)

    def stop_air_for_good(self) -> None:
        """Stop the jets because the run is ending. The next run is not paused by that."""
        with self._switching:
            self._hold = "The run is ending."
            self.ejection.halt()

    def pause(self, reason: str = "") -> tuple[float, list[str]]:
        """Like `stop_air`, but the pause also outlasts a restart. Also return a warning if it will not."""
        blowing_s = self.stop_air(reason)
        return blowing_s, self._update_marker()

    def resume(self) -> list[str]:
        """Eject again, and return any warning. Raises EdgehsiError while a white is being taken."""
        with self._switching:
            if self._hold:
                raise EdgehsiError(self._hold)
            self.ejection.resume()
        return self._update_marker()

    @contextmanager
    def held_for_white(self) -> Iterator[None]:
        """Pause, and refuse to resume for the length of the block. The pause stays, as the tile may still be there."""
        hold = "A white reference is being taken. Resume once the tile has been removed."
        with self._switching:
            self._hold = self._hold or hold
        try:
            self.pause(FOR_WHITE)
            yield
        finally:
            with self._switching:
                self._hold = None if self._hold == hold else self._hold

    def _update_marker(self) -> list[str]:
        if self._marker is None:
            return []
        with self._marking:
            is_paused = self.ejection.vitals.paused
            try:
                if is_paused:
                    self._marker.set()
                else:
                    self._marker.clear()
            except OSError as error:
                outcome = "A restart would eject again" if is_paused else "The next start will be paused"
                warning = f"{self._marker.path}: cannot be changed ({error.strerror}). {outcome}."
                log.warning("%s", warning)
                return [warning]
        return []


def require_switch(switch: AirSwitch | None) -> AirSwitch:
    """Return the switch, or raise InputError if the station has none."""
    if switch is None:
        raise InputError("This station ejects nothing, so there is nothing to pause or time. It has no [eject] table.")
    return switch

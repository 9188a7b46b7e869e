"""What a running camera says of itself: its alarms, and the counts of its link."""

from edgehsi.core.alarms import Alarm, AlarmKind, CounterAlarm
from edgehsi.plugins import clock_ns
from edgehsi_drivers.camera.link import ADVISED_SOCKET_BYTES, ETHERNET_MTU

_MAX_INCOMPLETE_IN_A_ROW = 20
_MIN_INCOMPLETE_IN_A_ROW = 3  # these are enough once they have taken the time below
_INCOMPLETE_NS = 1_000_000_000
_TRIGGER_PATIENCE_NS = 3_000_000_000


class CameraHealth:
    """The thread that reads the camera keeps this up to date, and any other may ask it. It never uses the camera."""

    def __init__(self, subject: str, packet_size: int | None, leftover_trigger: str | None) -> None:
        self.packet_size = packet_size
        self.incomplete_in_a_row = 0
        self.has_had_line = False
        self.missed_triggers: int | None = None
        """None if the camera does not count them."""
        self.link_counts: dict[str, int] = {}
        self._subject = subject
        self._leftover_trigger = leftover_trigger
        """The input on which the camera waits though nobody asked for that, if it does."""
        self._started_ns: int | None = None
        self._incomplete_since_ns = 0
        self._missing_triggers = CounterAlarm()

    def note_start(self) -> None:
        """Note that an acquisition has begun."""
        self._started_ns = clock_ns()
        self.incomplete_in_a_row = 0

    def note_incomplete(self) -> None:
        """Count a frame that came with parts missing."""
        if not self.incomplete_in_a_row:
            self._incomplete_since_ns = clock_ns()
        self.incomplete_in_a_row += 1

    @property
    def is_all_incomplete(self) -> bool:
        """Whether so many frames in a row were incomplete that chance does not explain it."""
        count = self.incomplete_in_a_row
        is_lasting = count >= _MIN_INCOMPLETE_IN_A_ROW and clock_ns() - self._incomplete_since_ns > _INCOMPLETE_NS
        return is_lasting or count >= _MAX_INCOMPLETE_IN_A_ROW

    def alarms(self) -> list[str]:
        """List the alarms that hold at present."""
        alarms: list[str] = []
        if self.is_all_incomplete:
            text = f"Every frame of {self._subject} comes incomplete. {self._cure_for_incomplete_frames()}"
            alarms.append(Alarm(AlarmKind.FRAMES_INCOMPLETE, text))
        elif self._waits_in_vain():
            text = (
                f"{self._subject} sends nothing: it was left waiting for a trigger on {self._leftover_trigger}. "
                f"Give a rate or trigger=off, or trigger={self._leftover_trigger} if that is meant."
            )
            alarms.append(Alarm(AlarmKind.TRIGGER_LEFT_ON, text))
        if self._missing_triggers(self.missed_triggers or 0):
            text = (
                f"{self._subject} has missed {self.missed_triggers:,} triggers that came too fast, and their lines are "
                "lost. Slow the belt, divide the encoder's pulses, shorten the exposure, or send fewer rows."
            )
            alarms.append(Alarm(AlarmKind.TRIGGERS_MISSED, text))
        return alarms

    def statistics(self) -> dict[str, int]:
        """Return the packet size and the counts that this camera and library have."""
        own = {"packet_size": self.packet_size, "missed_triggers": self.missed_triggers}
        return {name: value for name, value in own.items() if value is not None} | self.link_counts

    def _waits_in_vain(self) -> bool:
        if self._leftover_trigger is None or self._started_ns is None or self.has_had_line or self.incomplete_in_a_row:
            return False
        return clock_ns() - self._started_ns > _TRIGGER_PATIENCE_NS

    def _cure_for_incomplete_frames(self) -> str:
        if self.packet_size is None:
            return "Check its cable and port, and for GigE the packet size."
        if self.packet_size > ETHERNET_MTU:
            return (
                f"Its packet size is {self.packet_size} bytes, which the network may not carry. "
                f"Give packet_size={ETHERNET_MTU}, or raise the MTU of the network card and of every switch."
            )
        return (
            f"Its packet size is {self.packet_size} bytes. Try a smaller packet_size, check the cable, and on Linux "
            f"raise the socket buffers: sysctl -w net.core.rmem_max={ADVISED_SOCKET_BYTES}"
        )

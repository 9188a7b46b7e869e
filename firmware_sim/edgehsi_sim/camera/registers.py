"""The camera's registers: a file of 8-byte slots that both the producer and its controllers map into memory.

`NAMES` is the one definition of the layout. The producer's C header and the GenICam register nodes are made from it.
"""

import mmap
import struct
from pathlib import Path

from edgehsi.core.errors import InputError

FORMAT_VERSION = 2
REGIONS = 32

PIXEL_FORMATS = {
    "Mono8": 0x01080001,
    "Mono10": 0x01100003,
    "Mono10p": 0x010A0046,
    "Mono12": 0x01100005,
    "Mono12p": 0x010C0047,
    "Mono12Packed": 0x010C0006,
    "Mono16": 0x01100007,
}

# A scheduled fault has five neighbouring slots, which the producer reads in this order: its first frame, how many in
# a row, how often that recurs, how many single faults have been asked for besides, and how many of those have happened.
_SCHEDULED_FAULTS = ("lose", "incomplete", "stall", "restart", "stick", "fail_write")
_SCHEDULE_PARTS = ("first", "count", "every", "asked", "granted")

NAMES = (
    # Fixed when the camera is made
    "format_version",
    "sensor_width",
    "sensor_height",
    "scene_lines",
    "reference_lines",
    "black_level",
    "stored_exposure_us",
    # Behind GenICam nodes
    "width",
    "height",
    "offset_x",
    "offset_y",
    "binning",
    "pixel_format",
    "payload_size",
    "locked",
    "acquisition_mode",
    "acquiring",
    "exposure_us",
    "rate_hz",
    "rate_enabled",
    "trigger_mode",
    "trigger_source",
    "software_trigger",
    "close_shutter",
    "open_shutter",
    "gain",
    "packet_size",
    "counter_source",
    "counter_reset",
    "correction",
    "regions_enabled",
    "region_index",
    "region_y",
    "region_h",
    "tile_node",
    # Behind nodes that can only be read, or behind those of the chosen region
    "counter",
    "link_limit",
    *(f"region_{part}_{index}" for part in ("y", "h") for index in range(REGIONS)),
    # The world around the camera
    "shutter_closed",
    "white_tile",
    "pulses",
    "encoder_hz",
    "mtu",
    "usb",
    "lost_packets_ppm",
    "plugged",
    "unplugs",
    # Faults and quirks
    *(f"{fault}_{part}" for fault in _SCHEDULED_FAULTS for part in _SCHEDULE_PARTS),
    "stall_ms",
    "frame_limit",
    "padding_bytes",
    "first_id",
    "restart_id",
    "short_ids",
    "ids_hide_underruns",
    "no_underrun_count",
    "no_waiting_count",
    "no_timestamps",
    # Counts, kept by the producer
    "sent",
    "sent_lost",
    "sent_incomplete",
    "sent_underrun",
    "missed_triggers",
    "shutter_pulses",
    "writes",
)
_SLOT_BYTES = 8
_SIZE_BYTES = _SLOT_BYTES * len(NAMES)
ADDRESSES = {name: _SLOT_BYTES * slot for slot, name in enumerate(NAMES)}


def is_float_register(name: str) -> bool:
    """Say whether this register holds a float64, as exposures and rates do. All others hold an int64."""
    return name.endswith(("_us", "_hz"))


def c_header() -> str:
    """Return the producer's registers.h, which numbers the slots and gives the pixel formats and format version."""
    slots = ", ".join(name.upper() for name in NAMES)
    formats = ", ".join(f"{name.upper()} = {code:#x}" for name, code in PIXEL_FORMATS.items())
    constants = f"OWN_VERSION = {FORMAT_VERSION}, REGIONS = {REGIONS}"
    return f"enum {{ {slots}, REGISTER_COUNT }};\nenum {{ {formats} }};\nenum {{ {constants} }};\n"


def blank_registers() -> bytes:
    """Return the contents of a new register file: the format version, then zeros."""
    return struct.pack("q", FORMAT_VERSION).ljust(_SIZE_BYTES, b"\0")


class Registers:
    """A register file, mapped into memory. `registers[name]` reads an integer register.

    Raises InputError if the file is missing, too short, or of another format version.
    """

    def __init__(self, path: Path) -> None:
        try:
            with path.open("r+b") as file:
                memory = memoryview(mmap.mmap(file.fileno(), _SIZE_BYTES))
        except (OSError, ValueError) as error:
            raise InputError(f"{path.parent}: expected a simulated camera, but found none. Make it anew.") from error
        # Typed views store a slot in one instruction, so the producer never sees half of a value.
        self._integers = memory.cast("q")
        self._floats = memory.cast("d")
        if self["format_version"] != FORMAT_VERSION:
            raise InputError(f"{path.parent}: this simulated camera is of another version of edgehsi. Make it anew.")

    def __getitem__(self, name: str) -> int:
        return self._integers[ADDRESSES[name] // _SLOT_BYTES]

    def strikes(self, fault: str, number: int) -> bool:
        """Say whether a scheduled fault strikes the event with this number, as the producer's own function does."""
        first, count, every, asked, granted = (self[f"{fault}_{part}"] for part in _SCHEDULE_PARTS)
        since = number - first
        if since >= 0 and (since % every if every else since) < count:
            return True
        if granted < asked:
            self.write(**{f"{fault}_granted": granted + 1})
        return granted < asked

    def read_float(self, name: str) -> float:
        """Read a register for which `is_float_register` holds."""
        return self._floats[ADDRESSES[name] // _SLOT_BYTES]

    def write(self, **values: float) -> None:
        """Write registers by name, one after another. The producer sees each at once."""
        for name, value in values.items():
            slot = ADDRESSES[name] // _SLOT_BYTES
            if is_float_register(name):
                self._floats[slot] = float(value)
            else:
                self._integers[slot] = int(value)

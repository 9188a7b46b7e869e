"""The camera's registers: a file of 8-byte slots that the producer and whoever steers it both map."""

import mmap
import struct
from pathlib import Path

from edgehsi.core.errors import InputError

FORMAT_VERSION = 1

PIXEL_FORMATS = {
    "Mono8": 0x01080001,
    "Mono10": 0x01100003,
    "Mono10p": 0x010A0046,
    "Mono12": 0x01100005,
    "Mono12p": 0x010C0047,
    "Mono12Packed": 0x010C0006,
    "Mono16": 0x01100007,
}

# A fault has five neighbouring slots: its first frame, how many in a row, how often that recurs, and how many more
# have been asked for at once, and granted.
SCHEDULES = ("lose", "incomplete", "stall", "restart")

NAMES = (
    *("format_version", "sensor_width", "sensor_height", "scene_lines", "reference_lines"),
    *("black_level", "stored_exposure_us"),
    # Behind GenICam nodes
    *("width", "height", "offset_x", "offset_y", "binning", "pixel_format", "payload_size", "locked"),
    *("acquisition_mode", "acquiring", "exposure_us", "rate_hz", "rate_enabled"),
    *("trigger_mode", "trigger_source", "software_trigger", "close_shutter", "open_shutter", "tile_node"),
    # The world around the camera
    *("shutter_closed", "white_tile", "pulses", "plugged", "unplugs"),
    # Faults and quirks
    *(f"{fault}_{part}" for fault in SCHEDULES for part in ("first", "count", "every", "asked", "granted")),
    *("stall_ms", "frame_limit", "padding_bytes", "first_id", "restart_id", "short_ids"),
    *("ids_hide_underruns", "no_underrun_count", "no_waiting_count", "no_timestamps"),
    # The books
    *("sent", "sent_lost", "sent_incomplete", "sent_underrun"),
)
ADDRESSES = {name: 8 * slot for slot, name in enumerate(NAMES)}
_SIZE_BYTES = 8 * len(NAMES)


def is_real(name: str) -> bool:
    return name.endswith(("_us", "_hz"))


def c_header() -> str:
    slots = ", ".join(name.upper() for name in NAMES)
    formats = ", ".join(f"{name.upper()} = {code:#x}" for name, code in PIXEL_FORMATS.items())
    return f"enum {{ {slots}, REGISTER_COUNT }};\nenum {{ {formats} }};\nenum {{ OWN_VERSION = {FORMAT_VERSION} }};\n"


def blank_registers() -> bytes:
    return struct.pack("q", FORMAT_VERSION).ljust(_SIZE_BYTES, b"\0")


class Registers:
    def __init__(self, path: Path) -> None:
        try:
            with path.open("r+b") as file:
                memory = memoryview(mmap.mmap(file.fileno(), _SIZE_BYTES))
        except (OSError, ValueError) as error:
            raise InputError(f"{path.parent}: expected a simulated camera, but found none. Make it anew.") from error
        # Typed views store a slot in one instruction, so the producer never sees half of a value.
        self._whole = memory.cast("q")
        self._real = memory.cast("d")
        if self["format_version"] != FORMAT_VERSION:
            raise InputError(f"{path.parent}: this simulated camera is of another version of edgehsi. Make it anew.")

    def __getitem__(self, name: str) -> int:
        return self._whole[ADDRESSES[name] // 8]

    def real(self, name: str) -> float:
        return self._real[ADDRESSES[name] // 8]

    def write(self, **values: float) -> None:
        for name, value in values.items():
            if is_real(name):
                self._real[ADDRESSES[name] // 8] = float(value)
            else:
                self._whole[ADDRESSES[name] // 8] = int(value)

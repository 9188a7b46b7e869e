"""One spectrum as a line of text: `[COUNTER:]VALUE,VALUE,...[*CRC]`."""

import re
from binascii import crc_hqx
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.limits import MAX_BANDS

LONGEST_LINE = 32 * MAX_BANDS

_PARTS = re.compile(rb"(?P<checked>(?:(?P<counter>\d{1,10}):)?(?P<values>[-+.,\deE \t]+))(?:\*(?P<crc>[\dA-Fa-f]{4}))?")
_LARGEST = float(np.finfo(np.float32).max)


class RowFormat(NamedTuple):
    """What must be alike in all the rows of one sensor."""

    bands: int
    has_counter: bool
    checksummed: bool


@dataclass(frozen=True, slots=True)
class Row:
    values: Floats
    counter: int | None
    checksummed: bool

    @property
    def layout(self) -> RowFormat:
        return RowFormat(len(self.values), self.counter is not None, self.checksummed)


def take_line(received: bytearray) -> bytes | None:
    """Remove and return the next line that is neither blank nor a comment. One without end is cut off."""
    while (end := received.find(b"\n")) >= 0:
        line = bytes(received[:end]).strip()
        del received[: end + 1]
        if line and not line.startswith(b"#"):
            return line
    if len(received) <= LONGEST_LINE:
        return None
    # The mark left behind spoils the rest of this line, which could otherwise pass for a spectrum.
    received[:] = b"?"
    return b"(a line without end)"


def parse_row(line: bytes) -> Row | None:
    """None unless the whole line is sound."""
    parts = _PARTS.fullmatch(line)
    if not parts or (parts["crc"] and int(parts["crc"], 16) != crc_hqx(parts["checked"], 0xFFFF)):
        return None
    try:
        values = np.array([float(field) for field in parts["values"].removesuffix(b",").split(b",")])
    except ValueError:
        return None
    if len(values) > MAX_BANDS or np.abs(values).max() > _LARGEST:
        return None
    return Row(values, int(parts["counter"]) if parts["counter"] else None, bool(parts["crc"]))

"""Parsing a spectrum that is sent as a line of text: `[COUNTER:]VALUE,VALUE,...[*CRC]`.

The CRC is four hexadecimal digits of CRC-16/CCITT-FALSE, over everything before the asterisk.
"""

import re
from binascii import crc_hqx
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.limits import MAX_BANDS

MAX_LINE_BYTES = 32 * MAX_BANDS
"""The most bytes that are kept while waiting for the end of a line."""

_ROW_PATTERN = re.compile(
    rb"(?P<checked>(?:(?P<counter>\d{1,10}):)?(?P<values>[-+.,\deE \t]+))"  # what the CRC covers
    rb"(?:\*(?P<crc>[\dA-Fa-f]{4}))?"
)
_MAX_VALUE = float(np.finfo(np.float32).max)


class RowFormat(NamedTuple):
    """What must be alike in all the rows of one sensor."""

    bands: int
    has_counter: bool
    checksummed: bool


@dataclass(frozen=True, slots=True)
class Row:
    """A line of text that has been parsed into a spectrum."""

    values: Floats
    counter: int | None
    """The sensor's number for this line, or None if it sent none."""
    checksummed: bool

    @property
    def layout(self) -> RowFormat:
        """The format of this row, to compare with that of the sensor's other rows."""
        return RowFormat(len(self.values), self.counter is not None, self.checksummed)


def take_line(received: bytearray) -> bytes | None:
    """Remove and return the next line that is neither blank nor a comment, or None if no whole one has come.

    A line that grows too long without ending is discarded, and text that does not parse is returned in its place.
    """
    while (end := received.find(b"\n")) >= 0:
        line = bytes(received[:end]).strip()
        del received[: end + 1]
        if line and not line.startswith(b"#"):
            return line
    if len(received) <= MAX_LINE_BYTES:
        return None

    # The mark left behind makes the rest of this line invalid. It could otherwise pass for a spectrum.
    received[:] = b"?"
    return b"(a line without end)"


def parse_row(line: bytes) -> Row | None:
    """Parse a line of text, or return None unless all of it is valid: its form, its CRC and its values."""
    parts = _ROW_PATTERN.fullmatch(line)
    if not parts:
        return None
    if parts["crc"] and int(parts["crc"], 16) != crc_hqx(parts["checked"], 0xFFFF):
        return None

    fields = parts["values"].removesuffix(b",").split(b",")
    try:
        values = np.array([float(field) for field in fields])
    except ValueError:
        return None
    if len(values) > MAX_BANDS or np.abs(values).max() > _MAX_VALUE:
        return None

    counter = int(parts["counter"]) if parts["counter"] else None
    return Row(values, counter, checksummed=bool(parts["crc"]))

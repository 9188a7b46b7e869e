"""Parsing and formatting the text of an ENVI header.

A header is the word ENVI, followed by entries of `key = value`. A value in braces may span lines, and is usually a list
with commas between its items. A line that begins with a semicolon is a comment.
"""

import re
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import quote, unquote

from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_HEADER_BYTES
from edgehsi.formats.text import read_text

_MAP_KEYS = ("map info", "coordinate system string", "projection info", "geo points", "pixel size", "rpc info")
FUSED_FROM_KEY = "edgehsi fused from"
"""The lines and samples of the cube that a scene was fused from, then its first line and sample, and those past it."""
GEOREFERENCE_KEYS = (*_MAP_KEYS, "x start", "y start", FUSED_FROM_KEY)
# ENVI's codes for the types of real numbers.
DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}

_BRACED_KEYS = {
    *_MAP_KEYS,
    "description",
    "wavelength",
    "fwhm",
    "bbl",
    "band names",
    "default bands",
    "class names",
    "class lookup",
    "data gain values",
    "data offset values",
    "data reflectance gain values",
    "data reflectance offset values",
}
# Given twice with different values, these leave the pixels in doubt.
_LAYOUT_KEYS = ("samples", "lines", "bands", "data type", "interleave", "byte order", "header offset")
_EXACT_PREFIX = "percent encoded "  # begins the key of an entry that keeps a list of names exactly
_BRACES_TO_BRACKETS = str.maketrans("{}", "()")
_WRAP_CHARS = 1000
_MAX_ITEM_CHARS = 2000  # a longer item is itself broken over lines

Field = str | float | Sequence[str | float]
"""The value of a header entry that is to be written."""


class Header(dict[str, str]):
    """The entries of an ENVI header, with keys in lower case and values without their braces.

    Blank entries are absent. The methods that convert a value raise `InputError` if it is malformed.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.remarks: dict[str, str] = {}
        """Entries that stand in comments, as Headwall's settings do, or within the description, as HySpex's do."""

    def word(self, key: str) -> str:
        """An entry's value in lower case, without quotes or a comment after it. Blank if the entry is absent."""
        return self.get(key, "").partition(";")[0].strip(" \t\"'").lower()

    def number(self, key: str) -> float | None:
        """An entry's value as a number, or None if the entry is absent."""
        text = self.word(key)
        if re.fullmatch(r"-?\d+,(\d{1,2}|\d{4,})", text):  # a decimal comma; three digits might be thousands
            text = text.replace(",", ".")
        try:
            return float(text) if text else None
        except ValueError:
            raise self.invalid(key, "a number") from None

    def integer(self, key: str, minimum: int = 0, default: int | None = None) -> int:
        """An entry's value as a whole number from `minimum`. Without a `default`, the entry must be present."""
        value = self.number(key)
        if value is None:
            if default is None:
                raise InputError(f"{self.path}: an ENVI header must give '{key}', but this one does not. Add it.")
            return default
        if not value.is_integer() or value < minimum:
            raise self.invalid(key, f"a whole number from {minimum}")
        return int(value)

    def numbers(self, key: str) -> list[float] | None:
        """An entry's value as a list of numbers, or None if the entry is absent or its list is empty."""
        return parse_numbers(f"{self.path}, '{key}'", self.get(key, "")) or None

    def names(self, key: str, count: int | None = None) -> list[str]:
        """An entry's value as a list of names, which is empty if the entry is absent.

        Stray commas at its ends are dropped until `count` names are left. Names that `name_fields` wrote come back
        exactly.
        """
        names = [" ".join(name.split()) for name in self[key].split(",")] if key in self else []
        for end in (-1, 0):
            while names and not names[end] and len(names) != count:
                names.pop(end)
        if exact := self.get(_EXACT_PREFIX + key):
            decoded = [unquote("".join(name.split())) for name in exact.split(",")]
            if [list_item(name) for name in decoded] == names:  # unless someone has renamed them since
                return decoded
        return names

    def invalid(self, key: str, expected: str) -> InputError:
        """Make the error for an entry whose value is not as `expected`. The caller raises it."""
        return InputError(f"{self.path}: '{key}' should be {expected}, but is {self[key]!r:.60}. Correct the header.")


def read_header(path: Path, encoding: str | None = None) -> Header:
    """Read and parse the ENVI header in a file."""
    return parse_header(read_text(path, encoding, MAX_HEADER_BYTES), path)


def parse_header(text: str, path: Path) -> Header:
    """Parse the text of an ENVI header, allowing for the slips of other programs. `path` is named in messages."""
    lines = text.split("\n")
    stripped = (line.strip() for line in lines)
    first = next((line for line in stripped if line and not line.startswith((";", "#"))), "")
    if not first.upper().startswith("ENVI"):
        raise InputError(
            f"{path}: expected an ENVI header, which begins with 'ENVI', but found {first[:40]!r}. "
            "Export the data as ENVI or TIFF."
        )

    header = Header(path)
    position = 0
    braces_balance = True  # once they have failed to, each value ends on the first line that closes a brace
    while position < len(lines):
        name, equals, value = lines[position].partition("=")
        position += 1
        key = _key(name)
        value = value.strip()
        if not equals:
            continue
        if key.startswith((";", "#")):
            header.remarks[key.lstrip(";# ")] = value
            continue

        # The opening brace may stand on the line after its key.
        if not value and position < len(lines) and lines[position].lstrip().startswith("{"):
            value = lines[position].strip()
            position += 1
        if value.startswith("{"):
            opening = position - 1
            lines[opening] = value
            closing = _closing_line(lines, opening) if braces_balance else None
            if closing is None:
                braces_balance = False
                closing = _first_closing_line(lines, opening, key, path)
            value = "\n".join(line for line in lines[opening : closing + 1] if not line.startswith(";"))
            value = value[1 : value.rindex("}")].strip()
            position = closing + 1

        if key in _LAYOUT_KEYS and value and header.get(key, value).lower() != value.lower():
            raise InputError(f"{path}: gives '{key}' twice, as {header[key]!r} and {value!r}. Remove the wrong one.")
        if value:
            header[key] = value

    for name, equals, value in (line.partition("=") for line in header.get("description", "").split("\n")):
        if equals:
            header.remarks[_key(name)] = value.strip()
    return header


def _key(name: str) -> str:
    return " ".join(name.lower().replace("_", " ").split())


def _closing_line(lines: list[str], first: int) -> int | None:
    """The index of the line on which the braces opened from line `first` balance, or None if they never do."""
    depth = 0
    for position in range(first, len(lines)):
        if not lines[position].startswith(";"):
            depth += lines[position].count("{") - lines[position].count("}")
            if depth <= 0:
                return position
    return None


def _first_closing_line(lines: list[str], first: int, key: str, path: Path) -> int:
    """The index of the first line with a closing brace, for a value that has a stray brace in it.

    A brace that belongs to a later entry does not count.
    """
    for position in range(first, len(lines)):
        if position > first and re.search(r"=\s*\{", lines[position]):
            break
        if "}" in lines[position] and not lines[position].startswith(";"):
            return position
    raise InputError(f"{path}: the '{{' of '{key}' on line {first + 1} is never closed. Is the header cut short?")


def parse_numbers(subject: object, text: str) -> list[float]:
    """Parse numbers that are separated by commas, semicolons or spaces. Anything else raises `InputError`."""
    if "." not in text and re.fullmatch(r"(\s*\d+,\d+\s*[,;]\s)+\s*\d+,\d+[\s,;]*", text):
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)  # "400,5, 402,5": a writer that followed its locale
    try:
        return [float(word) for word in re.split(r"[\s,;]+", text) if word]
    except ValueError as error:
        found = str(error).partition(": ")[2]
        raise InputError(f"{subject}: expected a list of numbers, but found {found:.40} in it. Correct it.") from None


def list_item(text: str) -> str:
    """Make text safe as an item of a list. ENVI has no escapes, so commas and braces give way to lookalikes."""
    return _one_line(text).replace(",", ";")


def name_fields(key: str, names: Sequence[str]) -> dict[str, Field]:
    """Make the entry for a list of names, and a second one that keeps them exactly if ENVI's own list cannot."""
    if all(list_item(name) == name for name in names):
        return {key: names}
    return {key: names, _EXACT_PREFIX + key: [quote(name, errors="replace") for name in names]}


def format_header(fields: Mapping[str, Field]) -> str:
    """Write fields as the text of a header. A sequence becomes a list in braces. No text can break out of its entry."""
    entries = ["ENVI"]
    for key, value in fields.items():
        safe_key = _one_line(key).replace("=", " ")
        entries.append(f"{safe_key} = {_format_value(key, value)}")
    return "\n".join(entries) + "\n"


def _format_value(key: str, value: Field) -> str:
    if isinstance(value, str):
        if key not in _BRACED_KEYS:
            return _one_line(value)
        if value.startswith("{") and value.endswith("}"):
            value = value[1:-1]
        return "{" + _wrap(_one_line(value)) + "}"
    if isinstance(value, Sequence):
        items = [list_item(str(item)) for item in value]
        return "{" + _wrap(", ".join(items)) + "}"
    return str(value)


def _one_line(text: str) -> str:
    """Reduce text to one line of printable characters, with round brackets for its braces."""
    printable = text if text.isprintable() else "".join(each if each.isprintable() else " " for each in text)
    return " ".join(printable.translate(_BRACES_TO_BRACKETS).split())


def _wrap(text: str) -> str:
    """Break a long value over lines, since GDAL gives up on lines of 10,000 bytes.

    Items stay whole where they can, as some readers join the lines without a space.
    """
    rows = [""]
    for item in re.split(r"(?<=,) ", text):
        pieces = textwrap.wrap(item, _MAX_ITEM_CHARS) if len(item) > _MAX_ITEM_CHARS else [item]
        for piece in pieces:
            if rows[-1] and len(rows[-1]) + len(piece) > _WRAP_CHARS:
                rows.append("")
            rows[-1] += " " + piece
    return "\n".join(rows)[1:]

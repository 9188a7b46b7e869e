"""The text of an ENVI header."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import quote, unquote

from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_HEADER_BYTES
from edgehsi.formats.text import read_text

GEOREFERENCE_KEYS = (
    *("map info", "coordinate system string", "projection info", "geo points", "pixel size", "rpc info"),
    *("x start", "y start"),
)
DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}

_BRACED_KEYS = {
    *GEOREFERENCE_KEYS[:6],
    *("description", "wavelength", "fwhm", "bbl", "band names", "default bands", "class names", "class lookup"),
    *("data gain values", "data offset values", "data reflectance gain values", "data reflectance offset values"),
}
# Given twice with different values, these leave the pixels in doubt.
_LAYOUT_KEYS = ("samples", "lines", "bands", "data type", "interleave", "byte order", "header offset")
_EXACT = "percent encoded "
_PLAIN_BRACES = str.maketrans("{}", "()")

Field = str | float | Sequence[str | float]


class Header(dict[str, str]):
    """Keys in lower case, and values without their braces. Blank entries are absent."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path

    def word(self, key: str) -> str:
        """The value in lower case, without quotes or a comment after it."""
        return self.get(key, "").partition(";")[0].strip(" \t\"'").lower()

    def number(self, key: str) -> float | None:
        text = self.word(key)
        if re.fullmatch(r"-?\d+,(\d{1,2}|\d{4,})", text):  # a decimal comma; three digits might be thousands
            text = text.replace(",", ".")
        try:
            return float(text) if text else None
        except ValueError:
            raise self.wrong(key, "a number") from None

    def integer(self, key: str, least: int = 0, default: int | None = None) -> int:
        value = self.number(key)
        if value is None:
            if default is None:
                raise InputError(f"{self.path}: an ENVI header must give '{key}', but this one does not. Add it.")
            return default
        if not value.is_integer() or value < least:
            raise self.wrong(key, f"a whole number from {least}")
        return int(value)

    def numbers(self, key: str) -> list[float] | None:
        return parse_numbers(f"{self.path}, '{key}'", self.get(key, "")) or None

    def names(self, key: str, count: int | None = None) -> list[str]:
        """A list of names. Stray commas at its ends are dropped until `count` are left."""
        names = [" ".join(name.split()) for name in self[key].split(",")] if key in self else []
        for end in (-1, 0):
            while names and not names[end] and len(names) != count:
                names.pop(end)
        if exact := self.get(_EXACT + key):
            decoded = [unquote("".join(name.split())) for name in exact.split(",")]
            if [list_item(name) for name in decoded] == names:  # unless someone has renamed them since
                return decoded
        return names

    def wrong(self, key: str, expected: str) -> InputError:
        return InputError(f"{self.path}: '{key}' should be {expected}, but is {self[key]!r:.60}. Correct the header.")


def read_header(path: Path, encoding: str | None = None) -> Header:
    return parse_header(read_text(path, encoding, MAX_HEADER_BYTES), path)


def parse_header(text: str, path: Path) -> Header:
    lines = text.split("\n")
    first = next((line.strip() for line in lines if line.strip() and not line.lstrip().startswith((";", "#"))), "")
    if not first.upper().startswith("ENVI"):
        raise InputError(
            f"{path}: expected an ENVI header, which begins with 'ENVI', but found {first[:40]!r}. "
            "Export the data as ENVI or TIFF."
        )
    header = Header(path)
    position = 0
    nesting = True
    while position < len(lines):
        name, equals, value = lines[position].partition("=")
        position += 1
        key = " ".join(name.lower().replace("_", " ").split())
        value = value.strip()
        if not equals or key.startswith((";", "#")):
            continue
        if not value and position < len(lines) and lines[position].lstrip().startswith("{"):
            value = lines[position].strip()
            position += 1
        if value.startswith("{"):
            lines[position - 1] = value
            last = _closing_line(lines, position - 1) if nesting else None
            if last is None:
                nesting = False
                last = _first_closing_line(lines, position - 1, key, path)
            value = "\n".join(line for line in lines[position - 1 : last + 1] if not line.startswith(";"))
            value = value[1 : value.rindex("}")].strip()
            position = last + 1
        if key in _LAYOUT_KEYS and value and header.get(key, value).lower() != value.lower():
            raise InputError(f"{path}: gives '{key}' twice, as {header[key]!r} and {value!r}. Remove the wrong one.")
        if value:
            header[key] = value
    return header


def _closing_line(lines: list[str], first: int) -> int | None:
    depth = 0
    for position in range(first, len(lines)):
        if not lines[position].startswith(";"):
            depth += lines[position].count("{") - lines[position].count("}")
            if depth <= 0:
                return position
    return None


def _first_closing_line(lines: list[str], first: int, key: str, path: Path) -> int:
    """For a value with a stray brace in it. A brace that belongs to a later entry does not count."""
    for position in range(first, len(lines)):
        if position > first and re.search(r"=\s*\{", lines[position]):
            break
        if "}" in lines[position] and not lines[position].startswith(";"):
            return position
    raise InputError(f"{path}: the '{{' of '{key}' on line {first + 1} is never closed. Is the header cut short?")


def parse_numbers(subject: object, text: str) -> list[float]:
    """Numbers parted by commas, semicolons or spaces."""
    if "." not in text and re.fullmatch(r"(\s*\d+,\d+\s*[,;]\s)+\s*\d+,\d+[\s,;]*", text):
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)  # "400,5, 402,5": a writer that followed its locale
    try:
        return [float(word) for word in re.split(r"[\s,;]+", text) if word]
    except ValueError as error:
        found = str(error).partition(": ")[2]
        raise InputError(f"{subject}: expected a list of numbers, but found {found:.40} in it. Correct it.") from None


def list_item(text: str) -> str:
    """ENVI has no escapes, so the characters that would end an item or a list give way to lookalikes."""
    return _one_line(text).replace(",", ";")


def name_fields(key: str, names: Sequence[str]) -> dict[str, Field]:
    """Names for every reader, and a second entry that keeps them exactly if ENVI's own list cannot."""
    if all(list_item(name) == name for name in names):
        return {key: names}
    return {key: names, _EXACT + key: [quote(name, errors="replace") for name in names]}


def format_header(fields: Mapping[str, Field]) -> str:
    """A sequence becomes a list in braces. No text can break out of its entry."""
    entries = ["ENVI"]
    for key, value in fields.items():
        if isinstance(value, str):
            braced = key in _BRACED_KEYS
            text = _one_line(value[1:-1] if braced and value.startswith("{") and value.endswith("}") else value)
            text = "{" + _wrap(text) + "}" if braced else text
        elif isinstance(value, Sequence):
            text = "{" + _wrap(", ".join(list_item(str(item)) for item in value)) + "}"
        else:
            text = str(value)
        entries.append(f"{_one_line(key).replace('=', ' ')} = {text}")
    return "\n".join(entries) + "\n"


def _one_line(text: str) -> str:
    printable = text if text.isprintable() else "".join(each if each.isprintable() else " " for each in text)
    return " ".join(printable.translate(_PLAIN_BRACES).split())


def _wrap(text: str) -> str:
    """GDAL gives up on lines of 10,000 bytes. Items stay whole where they can, as some readers join lines closely."""
    rows = [""]
    for item in re.split(r"(?<=,) ", text):
        for piece in textwrap.wrap(item, 2000) if len(item) > 2000 else [item]:
            if rows[-1] and len(rows[-1]) + len(piece) > 1000:
                rows.append("")
            rows[-1] += " " + piece
    return "\n".join(rows)[1:]

"""The one place where bytes become text."""

import codecs
import logging
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from edgehsi.core.errors import InputError
from edgehsi.core.limits import check_limit

log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 1 << 30

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_END_PADDING = "\x00\x1a"  # NUL, and the end-of-file mark of DOS
_LINE_PADDING = re.compile("(?<=[ -~])\x00+(?=[\r\n])")  # a C string of fixed length, as Avantes writes a name
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]|\x1b(?!\[)")  # a terminal's colour codes pass as text
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")


def open_binary(path: Path, buffering: int = -1) -> BinaryIO:
    """Open a file to read its bytes, and raise `InputError` if that fails."""
    try:
        return path.open("rb", buffering=buffering)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the name and its permissions.") from error


def read_text(path: Path, encoding: str | None = None, limit_bytes: int = MAX_TEXT_BYTES) -> str:
    """Read a text file, with every kind of line end as a newline and without invisible characters.

    `encoding` is the user's choice, and counts only if the bytes do not show theirs. Raises `InputError` if the
    file is binary or longer than `limit_bytes`.
    """
    with open_binary(path) as stream:
        check_limit(path, "bytes", path.stat().st_size, limit_bytes)
        content = stream.read()
    text = _without_padding(_decode(path, content, encoding))
    if _CONTROLS.search(text):
        raise InputError(f"{path}: expected text, but found binary data. Check that this is the right file.")

    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.isascii():
        return text
    text = _INVISIBLE.sub("", text).replace("\u00a0", " ")
    return unicodedata.normalize("NFC", text)


def preview(start: bytes) -> str | None:
    """Decode the first bytes of a file, well enough to tell its format. None if they are not text."""
    text = _without_padding(start.decode(_evident_encoding(start) or "latin-1", errors="ignore"))
    return None if _CONTROLS.search(text) else text.lstrip("\ufeff")


def listing(names: Iterable[object], most: int = 8) -> str:
    """Join names with commas for a message. Those after the first `most` are only counted."""
    words = [str(name) for name in names]
    text = ", ".join(words[:most])
    if len(words) > most:
        text += f" and {len(words) - most} more"
    return text


def _without_padding(text: str) -> str:
    text = text.rstrip(_END_PADDING)
    return _LINE_PADDING.sub("", text) if "\x00" in text else text


def _evident_encoding(content: bytes) -> str | None:
    """The encoding that the bytes themselves show, by a byte order mark or by looking like UTF-16. Otherwise None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding

    # In UTF-16 text that is mostly ASCII, most high bytes are zero, and hardly any low ones.
    even = content[:512:2]
    odd = content[1:512:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 20:
            return encoding
    return None


def _decode(path: Path, content: bytes, chosen: str | None) -> str:
    """Decode in the evident encoding, else the `chosen` one, else UTF-8. Only if the last fails is one guessed."""
    encoding = _evident_encoding(content) or chosen
    try:
        return content.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"--encoding: {encoding!r} is not an encoding. Try utf-8, cp1252, cp1251 or gbk.") from error
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{path}: is not {encoding} text ({error}). Check the file, and --encoding.") from error

    text = content.decode("utf-8", errors="replace")
    damaged = text.count("\ufffd")
    non_ascii = len(re.findall(r"[^\x00-\x7f]", text))
    if damaged * 3 <= non_ascii:
        log.warning("%s is UTF-8 but for %d stray bytes. If names look wrong, give --encoding.", path, damaged)
        return text

    # Numbers are the same in every legacy code page, so a wrong guess can only garble names.
    text = content.decode("cp1252", errors="replace")
    if _CONTROLS.search(_without_padding(text)):
        return text  # the caller refuses it as binary, so a warning would mislead
    word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    if word:
        log.warning(
            "%s is not UTF-8, and was read as Western European (cp1252). If %r looks wrong, give --encoding.",
            path,
            word[0],
        )
    return text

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
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = re.compile("[\x00-\x08\x0e-\x19]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")


def open_binary(path: Path, buffering: int = -1) -> BinaryIO:
    try:
        return path.open("rb", buffering=buffering)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the name and its permissions.") from error


def read_text(path: Path, encoding: str | None = None, limit_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file's text, with every kind of line end as a newline."""
    with open_binary(path) as stream:
        check_limit(path, "bytes", path.stat().st_size, limit_bytes)
        content = stream.read()
    text = _decode(path, content, encoding).rstrip("\x00\x1a")
    if _CONTROLS.search(text):
        raise InputError(f"{path}: expected text, but found binary data. Check that this is the right file.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() else unicodedata.normalize("NFC", _INVISIBLE.sub("", text).replace("\u00a0", " "))


def preview(start: bytes) -> str | None:
    """The first bytes of a file as text, good enough to tell its format. None if they are not text."""
    text = start.decode(_evident_encoding(start) or "latin-1", errors="ignore").rstrip("\x00\x1a")
    return None if _CONTROLS.search(text) else text.lstrip("\ufeff")


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names for a message, cut short if there are many."""
    words = [str(name) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even = content[:512:2]
    odd = content[1:512:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 20:
            return encoding
    return None


def _decode(path: Path, content: bytes, chosen: str | None) -> str:
    encoding = _evident_encoding(content) or chosen
    try:
        return content.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"--encoding: {encoding!r} is not an encoding. Try utf-8, cp1252, cp1251 or gbk.") from error
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{path}: is not {encoding} text ({error}). Check the file, and --encoding.") from error
    text = content.decode("utf-8", errors="replace")
    if (damaged := text.count("\ufffd")) * 3 <= len(re.findall(r"[^\x00-\x7f]", text)):
        log.warning("%s is UTF-8 but for %d stray bytes. If names look wrong, give --encoding.", path, damaged)
        return text
    # Numbers are the same in every legacy code page, so a wrong guess can only garble names.
    text = content.decode("cp1252", errors="replace")
    if word := re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text) if not _CONTROLS.search(text) else None:
        log.warning(
            "%s is not UTF-8, and was read as Western European (cp1252). If %r looks wrong, give --encoding.",
            path,
            word[0],
        )
    return text

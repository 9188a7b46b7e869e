"""Numbers as people and spreadsheets spell them, in any locale."""

import math
import re
from collections.abc import Iterable

from edgehsi.core.errors import InputError

_TIDY = str.maketrans("\u2212\u2013\uff0d\uff0e\u00a0\u202f\u2009\u2019", "---.   '")
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_ACCOUNTING = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?")
_SIMPLE = re.compile(rf"[+-]?(?:\d+[.,]?\d*|[.,]\d+){_EXPONENT}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
# "1,234" and "1.234" are each a thousand in one country and about one in another.
_TWO_FACED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")


def is_number(cell: str) -> bool:
    text = _bare(cell)
    return bool(_SIMPLE.fullmatch(text) or _GROUPED.fullmatch(text))


class Numerals:
    """Reads the numbers of one file, whose plain cases settle its two-faced ones."""

    def __init__(self, subject: object, cells: Iterable[str], decimal: str | None, expect_points: bool) -> None:
        self._subject = subject
        self._decimal_marks: set[str] = set()
        self._group_marks: set[str] = set()
        if decimal:
            mark, other = ".," if decimal == "point" else ",."
            self._decimal_marks = {mark}
            self._group_marks = {other}
            return
        for cell in cells:
            if "," in cell or ("." in cell and "." not in self._decimal_marks) or cell.count(".") > 1:
                self._learn(_bare(cell))
        if expect_points and "," not in self._decimal_marks:
            self._decimal_marks.add(".")

    def _learn(self, text: str) -> None:
        if _TWO_FACED.fullmatch(text):
            return
        if grouped := _GROUPED.fullmatch(text):
            self._group_marks.add(grouped[1])
            self._decimal_marks.add("," if grouped[1] == "." else ".")
        elif _SIMPLE.fullmatch(text):
            self._decimal_marks.update(mark for mark in ".," if mark in text)

    def read(self, cell: str, row: int) -> float:
        """NaN for what is not a number."""
        text = _bare(cell)
        if two_faced := _TWO_FACED.fullmatch(text):
            mark = two_faced[1]
            if (mark in self._decimal_marks) == (mark in self._group_marks):
                raise InputError(
                    f"{self._subject}: {cell!r} in row {row} could mean {text.replace(mark, '')} or "
                    f"{text.replace(mark, '.')}. Say which is the decimal mark: --decimal point or --decimal comma."
                )
            text = text.replace(mark, "." if mark in self._decimal_marks else "")
        elif not _SIMPLE.fullmatch(text):
            if not (grouped := _GROUPED.fullmatch(text)):
                return math.nan
            text = text.replace(grouped[1], "")
        value = float(text.replace(",", "."))
        return value / 100 if cell.endswith("%") else value


def _bare(cell: str) -> str:
    text = (
        (cell if cell.isascii() else cell.translate(_TIDY))
        .removesuffix("%")
        .removesuffix("nm")
        .strip()
        .removeprefix("'")
    )
    if text.endswith((")", "-")) and (negative := _ACCOUNTING.fullmatch(text)):
        text = "-" + (negative[1] or negative[2])
    return re.sub("[ ']", "", text) if (" " in text or "'" in text) and _SPACED.fullmatch(text) else text

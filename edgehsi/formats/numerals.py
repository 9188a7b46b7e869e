"""Parsing numbers as people and spreadsheets spell them, in any locale."""

import math
import re
from collections.abc import Iterable

from edgehsi.core.errors import InputError

# Typographic minus signs, points, spaces and apostrophes.
_TO_ASCII = str.maketrans("\u2212\u2013\uff0d\uff0e\u00a0\u202f\u2009\u2019", "---.   '")
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_ACCOUNTING = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")  # (12.5) or 12.5-, both negative
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?")  # 1 234.5 or 1'234.5
_SIMPLE = re.compile(rf"[+-]?(?:\d+[.,]?\d*|[.,]\d+){_EXPONENT}")  # 12.5, 12,5 or 1e-3
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")  # 1,234.5 or 1.234,5
# "1,234" and "1.234" are each a thousand in one country and about one in another.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")


def is_number(cell: str) -> bool:
    """Whether a cell is a number in some locale."""
    text = _bare(cell)
    return bool(_SIMPLE.fullmatch(text) or _GROUPED.fullmatch(text))


class NumberParser:
    """Reads the numbers of one file. Those of its `cells` that are clear settle the ambiguous ones, such as "1,234".

    `decimal` is the user's choice of "point" or "comma", and settles them alone. With `expect_points`, a point is a
    decimal mark unless the file shows that a comma is one.
    """

    def __init__(self, subject: object, cells: Iterable[str], decimal: str | None, expect_points: bool) -> None:
        self._subject = subject
        self._decimal_marks: set[str] = set()
        self._group_marks: set[str] = set()
        if decimal:
            self._decimal_marks = {"." if decimal == "point" else ","}
            self._group_marks = {".", ","} - self._decimal_marks
            return

        for cell in cells:
            # For speed, skip the cells that can show nothing new.
            if "," in cell or ("." in cell and "." not in self._decimal_marks) or cell.count(".") > 1:
                self._learn(_bare(cell))
        if expect_points and "," not in self._decimal_marks:
            self._decimal_marks.add(".")

    def _learn(self, text: str) -> None:
        """Note what a number shows about the file's decimal mark and its thousands separator."""
        if _AMBIGUOUS.fullmatch(text):
            return
        if grouped := _GROUPED.fullmatch(text):
            self._group_marks.add(grouped[1])
            self._decimal_marks.add("," if grouped[1] == "." else ".")
        elif _SIMPLE.fullmatch(text):
            self._decimal_marks.update(mark for mark in ".," if mark in text)

    def read(self, cell: str, row: int) -> float:
        """Parse a cell, with NaN for what is not a number. A percentage is divided by 100.

        Raises `InputError`, which names the `row`, for an ambiguous number that the file does not settle.
        """
        text = _bare(cell)
        if ambiguous := _AMBIGUOUS.fullmatch(text):
            mark = ambiguous[1]
            if (mark in self._decimal_marks) == (mark in self._group_marks):
                raise InputError(
                    f"{self._subject}: {cell!r} in row {row} could mean {text.replace(mark, '')} or "
                    f"{text.replace(mark, '.')}. Say which is the decimal mark: --decimal point or --decimal comma."
                )
            text = text.replace(mark, "." if mark in self._decimal_marks else "")
        elif not _SIMPLE.fullmatch(text):
            grouped = _GROUPED.fullmatch(text)
            if not grouped:
                return math.nan
            text = text.replace(grouped[1], "")
        value = float(text.replace(",", "."))
        return value / 100 if cell.endswith("%") else value


def _bare(cell: str) -> str:
    """Reduce a cell to sign, digits and marks: without "%" or "nm", an accountant's minus, or spaces in thousands."""
    text = cell if cell.isascii() else cell.translate(_TO_ASCII)
    text = text.removesuffix("%").removesuffix("nm").strip().removeprefix("'")
    if text.endswith((")", "-")):
        negative = _ACCOUNTING.fullmatch(text)
        if negative:
            text = "-" + (negative[1] or negative[2])
    if (" " in text or "'" in text) and _SPACED.fullmatch(text):
        return re.sub("[ ']", "", text)
    return text

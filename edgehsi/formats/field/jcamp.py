"""JCAMP-DX, the text format in which laboratory spectrometers exchange spectra.

A file is a list of entries, `##KEY= value`, in blocks that each begin with `##TITLE`. A block's spectrum is a list of
points, `(XY..XY)`, or evenly spaced values in lines that each begin with their position, `(X++(Y..Y))`.

Those values may be compressed, by letters that stand for a sign and a first digit:

    squeezed     @ A-I a-i     a value
    difference   % J-R j-r     the step from the value before
    duplicate    S-Z s         how often the last value or step comes in all

A line that ends in a difference is checked by the next, which begins with the same value again.
"""

import logging
import re
from pathlib import Path

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_BANDS, check_limit
from edgehsi.core.spectra import Spectra
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.sniffing import library_errors
from edgehsi.formats.spectra_checks import complete_spectra
from edgehsi.formats.text import listing
from edgehsi.formats.wavelengths import find_unit, make_bands

log = logging.getLogger(__name__)

_Block = dict[str, str]


def _digits(zero: str, positive: str, negative: str = "") -> dict[str, str]:
    """Map letters to the digits that they stand for. `positive` and `negative` count from 1."""
    digits = dict.fromkeys(zero, "0")
    digits.update({letter: str(digit) for digit, letter in enumerate(positive, 1)})
    digits.update({letter: str(-digit) for digit, letter in enumerate(negative, 1)})
    return digits


_SQUEEZED = _digits("@", "ABCDEFGHI", "abcdefghi")
_DIFFERENCE = _digits("%", "JKLMNOPQR", "jklmnopqr")
_DUPLICATE = _digits("", "STUVWXYZs")
# An exponent must have its sign, since E and e are also squeezed digits.
_TOKEN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]\d+)?|[@%A-Za-s]\d*\.?\d*|[^\s,;]")
# A line of numbers with separators between them. There an exponent may lack its sign, if it follows a decimal point.
_PLAIN_LINE = re.compile(r"(?:[+-]?(?:(?:\d+\.\d*|\.\d+)(?:[eE][+-]?\d+)?|\d+(?:[eE][+-]\d+)?)(?:[\s,;]+|$))+")
_AUXILIARY_TITLE = re.compile(r"\b(dark|reference|white|background)\b", re.IGNORECASE)
_PROCESSED_TITLE = re.compile(r"\bprocessed\b", re.IGNORECASE)


def is_jcamp(text: str) -> bool:
    """Whether text begins as JCAMP-DX does."""
    return bool(re.match(r"\s*(\$\$.*\s*)?##\s*(TITLE|JCAMP-?DX)\s*=", text[:1000], re.IGNORECASE))


def read_jcamp(path: Path, text: str, options: ReadOptions) -> Spectra:
    """Read a spectrum from each block that has one, except the dark and reference that come with a processed one.

    A single spectrum is named after the file, and several by their titles.
    """
    blocks = [block for block in _blocks(text) if "XYDATA" in block or "XYPOINTS" in block]
    if not blocks:
        raise InputError(f"{path}: is JCAMP-DX, but has no XYDATA or XYPOINTS. Export the spectrum as one of those.")
    if any(_PROCESSED_TITLE.search(block["TITLE"]) for block in blocks):
        left_out = [block["TITLE"] for block in blocks if _AUXILIARY_TITLE.search(block["TITLE"])]
        blocks = [block for block in blocks if block["TITLE"] not in left_out] or blocks
        if left_out:
            log.info("%s: the processed spectrum is read, and not %s.", path, listing(left_out))

    with library_errors(path, "JCAMP-DX"):
        points = [_points(path, block) for block in blocks]
    centres, _ = points[0]
    units = blocks[0].get("XUNITS", "")
    if units and not find_unit(units):
        raise InputError(f"{path}: expected an optical spectrum, but its axis is in {units!r:.40}.")
    if any(not np.array_equal(each, centres) for each, _ in points):
        raise InputError(f"{path}: its blocks have different wavelengths. Save each as a file, and name their folder.")

    names = tuple(block["TITLE"] or path.stem for block in blocks) if len(blocks) > 1 else (path.stem,)
    bands = make_bands(path, len(centres), centres, units, options)
    return complete_spectra(Spectra(path, np.array([values for _, values in points]), bands, names))


def _blocks(text: str) -> list[_Block]:
    """Split the text into blocks of entries, whose keys are in capitals and without spaces or punctuation."""
    blocks = [{"TITLE": ""}]
    for entry in re.split(r"^[ \t]*##", re.sub(r"\$\$.*", "", text), flags=re.MULTILINE)[1:]:
        label, _, value = entry.partition("=")
        key = re.sub(r"[\s/_-]", "", label).upper()
        if key == "TITLE":
            blocks.append({})
        blocks[-1][key] = value.strip()
    return blocks


def _points(path: Path, block: _Block) -> tuple[Floats, Floats]:
    """Return a block's positions and values. A malformed block raises whatever its numbers lead to."""
    form, _, body = (block.get("XYDATA") or block["XYPOINTS"]).partition("\n")
    if "++" in form:
        values = np.array(_evenly_spaced_values(path, body))
        centres = np.linspace(float(block["FIRSTX"]), float(block["LASTX"]), len(values))
    else:
        numbers = [_number(word) for word in re.split(r"[\s,;]+", body) if word]
        centres, values = np.reshape(numbers, (-1, 2)).T
        centres = centres * float(block.get("XFACTOR") or 1)

    stated = block.get("NPOINTS")
    if not len(values) or (stated and float(stated) != len(values)):
        raise InputError(f"{path}: announces {stated or 'some'} values but has {len(values)}. Is it cut short?")
    return centres, values * float(block.get("YFACTOR") or 1)


def _evenly_spaced_values(path: Path, body: str) -> list[float]:
    """Decode the lines of `(X++(Y..Y))`, without their positions and the values that only check the line before."""
    values: list[float] = []
    ends_in_difference = False
    for line in filter(None, map(str.strip, body.splitlines())):
        tokens = re.split(r"[\s,;]+", line.strip(",; ")) if _PLAIN_LINE.fullmatch(line) else _TOKEN.findall(line)
        decoded, is_checked_by_next = _decode(path, tokens[1:])
        if ends_in_difference and not np.isclose(decoded.pop(0), values[-1]):
            raise InputError(f"{path}: fails its own check at the line {line!r:.30}. It is damaged: export it again.")
        values += decoded
        ends_in_difference = is_checked_by_next
        check_limit(path, "bands", len(values), MAX_BANDS)
    return values


def _decode(path: Path, tokens: list[str]) -> tuple[list[float], bool]:
    """Return the values of one line, and whether the last came as a difference."""
    values: list[float] = []
    step: float | None = None
    for token in tokens:
        letter = token[0]
        rest = token[1:]
        if letter in _DIFFERENCE:
            step = float(_DIFFERENCE[letter] + rest)
            values.append(values[-1] + step)
        elif letter in _DUPLICATE:
            more = int(_DUPLICATE[letter] + rest) - 1
            check_limit(path, "bands", len(values) + more, MAX_BANDS)
            values += [values[-1] + (step or 0) * count for count in range(1, more + 1)]
        else:
            step = None
            values.append(_number(_SQUEEZED.get(letter, letter) + rest))
    return values, step is not None


def _number(word: str) -> float:
    return np.nan if word == "?" else float(word)

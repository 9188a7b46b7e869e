"""Band centres in any unit, from the file or from the user, as nanometres."""

import logging
import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.arrays import Floats
from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_BANDS, MAX_HEADER_BYTES, check_limit
from edgehsi.formats.envi.header import parse_header, parse_numbers
from edgehsi.formats.options import ReadOptions
from edgehsi.formats.sniffing import Format, library_errors, sniff
from edgehsi.formats.text import read_text

log = logging.getLogger(__name__)

_SPELLINGS = {
    "cm-1": r"wave ?numbers?|cm ?\^? ?\(?[-\u2212\u207b] ?[1\u00b9]|1 ?/ ?cm",
    "nm": r"nm|nanomet(?:er|re)s?",
    "um": r"\u00e2?[u\u00b5\u03bc]m|mi[ck]romet(?:er|re)s?|microns?",
    "angstrom": r"[a\u00e5]ngstr[o\u00f6]ms?",
    "mm": r"mm|millimet(?:er|re)s?",
    "index": r"index",
}
_NANOMETRES_IN = {"nm": 1.0, "um": 1e3, "mm": 1e6, "m": 1e9, "angstrom": 0.1}
# No optical spectrum ends below 26 nm or starts above 150 um, so these values betray their unit.
_LONGEST_UM = 26
_SHORTEST_NM = 150
_LONGEST_USUAL_NM = 3000
_ORDERED_SHARE = 0.8
_INNER_COMMA = re.compile(r"(?<=\d),(?=\d)")
_NAMED_CENTRE = re.compile(r"(?<![\d.])(\d+(?:\.\d+)?) ?(nm|nanomet\w+|[u\u00b5\u03bc]m|micro\w+)\b", re.IGNORECASE)


def find_unit(text: str) -> str | None:
    """The unit that a heading such as "Wavelength (µm)" names."""
    lowered = text.strip().lower()
    if re.fullmatch(r"m|met(er|re)s?", lowered):
        return "m"
    found = (unit for unit, spelling in _SPELLINGS.items() if re.search(rf"(?<![a-z])({spelling})(?![a-z])", lowered))
    return next(found, None)


def centres_in_names(names: Sequence[str]) -> tuple[list[float] | None, str]:
    """The centres and their unit, if every band has a name such as "376.44 Nanometers" or "560.84"."""
    matches = [_NAMED_CENTRE.search(name) for name in names]
    if names and all(matches):
        return [float(match[1]) for match in matches if match], matches[0][2] if matches[0] else ""
    if names and all(re.fullmatch(r"\d+(\.\d+)?", name.strip()) for name in names):
        centres = [float(name) for name in names]
        if min(centres) >= _SHORTEST_NM or not all(centre.is_integer() for centre in centres):
            return centres, ""
    return None, ""


def make_bands(subject: object, count: int, centres: ArrayLike | None, units: str, options: ReadOptions) -> Bands:
    """The bands of a file that gives `centres` in `units`. What the user says wins."""
    check_limit(subject, "bands", count, MAX_BANDS)
    if options.wavelengths is not None:
        centres, units = given_centres(options.wavelengths, count)
    if centres is None:
        return Bands(count)
    values = np.asarray(centres, np.float64).ravel()
    if len(values) != count:
        raise InputError(
            f"{subject}: has {count} bands, but {len(values)} wavelengths are given. "
            "Give one for each band, in the file or with --wavelengths."
        )
    unit = _chosen_unit(options.wavelength_units) if options.wavelength_units else _unit_of(subject, values, units)
    if unit == "index" or not values.any():
        return Bands(count)
    if not (np.isfinite(values) & (values > 0)).all():
        raise InputError(
            f"{subject}: expected wavelengths above zero, but found {values.min():g} to {values.max():g}. "
            "Correct them, give --wavelengths, or do without them with --wavelength-units index."
        )
    return Bands(count, _as_nanometres(values, unit))


def _as_nanometres(values: Floats, unit: str) -> Floats:
    # Rounding removes the binary dust that makes 0.46 um differ from 460 nm.
    return np.round(1e7 / values if unit == "cm-1" else values * _NANOMETRES_IN[unit], 9)


def _chosen_unit(text: str) -> str:
    if unit := find_unit(text):
        return unit
    raise InputError(f"--wavelength-units: expected nm, um, cm-1 or index, but found {text!r}.")


def _unit_of(subject: object, values: Floats, stated: str) -> str:
    unit = find_unit(stated)
    whole = bool((values == np.round(values)).all())
    if unit is None:
        if re.search(r"\b[kmgt]hz\b|\bev\b", stated.lower()):
            raise InputError(f"{subject}: cannot use wavelengths in {stated!r}. Give --wavelengths in nm.")
        if values[0] in (0, 1) and (np.diff(values) == 1).all():
            return "index"
        if values.max() > _LONGEST_USUAL_NM:
            log.warning(
                "%s gives no unit for its wavelengths (%g to %g), which were taken as nanometres. "
                "If they are wavenumbers, give --wavelength-units cm-1.",
                *(subject, values[0], values[-1]),
            )
        return "um" if values.max() < _LONGEST_UM else "nm"
    evident = unit
    if unit == "um" and values.min() > _SHORTEST_NM:
        evident = "nm"
    elif unit == "nm" and values.max() < _LONGEST_UM and not whole:
        evident = "um"
    if evident != unit:
        log.warning(
            "%s calls its wavelengths (%g to %g) %s, but they can only be %s. --wavelength-units overrules this.",
            *(subject, values[0], values[-1], unit, evident),
        )
    return evident


def given_centres(given: str | PathLike[str] | Sequence[float], count: int) -> tuple[ArrayLike, str]:
    """What --wavelengths stands for, and its unit if that is stated. `count` is how many are expected."""
    if not isinstance(given, str | PathLike):
        return given, ""
    text = str(given)
    if ends := re.fullmatch(r"(\d+(?:\.\d+)?) *[:-] *(\d+(?:\.\d+)?)", text):
        return np.linspace(float(ends[1]), float(ends[2]), count), ""
    if re.fullmatch(r"[\d\s.,;]+", text):
        return parse_numbers("--wavelengths", text), ""
    path = Path(text)
    if not path.is_file():
        raise InputError(f"--wavelengths: expected FIRST:LAST, a list of numbers or a file, but found {text!r:.80}.")
    return _read_file(path, count)


def read_wavelengths(path: Path, count: int) -> Floats:
    """Nanometres for each of an instrument's `count` bands, from any file that --wavelengths takes."""
    values, stated = _read_file(path, count)
    if values.size != count:
        raise InputError(
            f"{path}: expected {count} wavelengths, one for each band that the instrument sends, "
            f"but found {values.size}. Use the file for this unit and its present binning."
        )
    values = values.ravel()
    if (unit := _unit_of(path, values, stated)) == "index":
        raise InputError(f"{path}: expected wavelengths, but found only band numbers. Give nanometres.")
    with np.errstate(divide="ignore", over="ignore"):
        return values if unit == "nm" else _as_nanometres(values, unit)


def _read_file(path: Path, count: int) -> tuple[Floats, str]:
    """The values, however many, and the text that may name their unit. `count` only settles a doubtful layout."""
    if sniff(path) is Format.NUMPY:
        with library_errors(path, "a NumPy array of numbers"):
            return np.load(path, allow_pickle=False).astype(np.float64), ""
    content = read_text(path, limit_bytes=MAX_HEADER_BYTES).strip()
    if content[:4].upper() == "ENVI" and "=" in content:
        header = parse_header(content, path)
        return np.array(header.numbers("wavelength") or []), header.get("wavelength units", "")
    heading, lines = _split_heading(path, content)
    rows = [row for line in _with_decimal_points(path, lines, count) if (row := parse_numbers(path, line))]
    if not rows:
        raise InputError(f"{path}: expected a list of wavelengths, but found no numbers. Write one a line.")
    values = np.concatenate(rows)
    # A long list may be wrapped into equal lines. Read in a row it keeps its direction, which a table does not.
    if (table := _as_table(rows)) is not None and (len(table) == count or not is_ordered(values, _ORDERED_SHARE)):
        headings = _column_headings(heading, table.shape[1])
        column = int(_is_numbered(table) and find_unit(headings[0]) in (None, "index"))
        values = table[:, column]
        heading = headings[column]
    if find_unit(heading) in ("index", "mm", "m") and values.min() > _SHORTEST_NM:
        heading = ""  # a title that speaks of something else, such as the lens
    return values, heading


def _split_heading(path: Path, content: str) -> tuple[str, list[str]]:
    """The title, or else an opening comment, and the lines of numbers without their comments."""
    lines = [text for line in content.splitlines() if (text := line.partition("#")[0].strip())]
    try:
        parse_numbers(path, lines[0] if lines else "")
    except InputError:
        return lines[0], lines[1:]
    return content.partition("\n")[0].lstrip("# ") if content.startswith("#") else "", lines


def _with_decimal_points(path: Path, lines: list[str], count: int) -> list[str]:
    """A comma between digits is a decimal mark, unless the file makes sense as a list or as numbered pixels."""
    text = "\n".join(lines)
    if "." in text or not _INNER_COMMA.search(text) or re.search(r"\d,\d+,\d", text):
        return lines
    rows = [row for line in lines if (row := parse_numbers(path, line))]
    table = _as_table(rows)
    if table is not None and table.shape[1] == 2 and _is_numbered(table) and _could_be_nanometres(table[:, 1]):
        return lines
    if len(text.split()) != count and is_ordered(np.concatenate(rows), _ORDERED_SHARE):
        return lines
    return _INNER_COMMA.sub(".", text).splitlines()


def _as_table(rows: list[list[float]]) -> Floats | None:
    is_table = len(rows) > 1 and len(rows[0]) > 1 and all(len(row) == len(rows[0]) for row in rows)
    return np.array(rows) if is_table else None


def is_ordered(values: Floats, min_share: float) -> bool:
    """Whether at least `min_share` of the steps go the same way. The others are steps back where detectors overlap."""
    rising = (values[1:] > values[:-1]).sum()
    falling = (values[1:] < values[:-1]).sum()
    return bool(max(rising, falling) >= min_share * (len(values) - 1))


def _is_numbered(table: Floats) -> bool:
    """Whether the first column counts pixels. Wavelengths can rise by exactly 1 too, but with widths beside them."""
    first = table[:, 0]
    return bool((first[1:] == first[:-1] + 1).all()) and (first[0] in (0, 1) or _could_be_nanometres(table[:, 1]))


def _could_be_nanometres(column: Floats) -> bool:
    return bool(column.max() >= _SHORTEST_NM and column.min() < column.max())


def _column_headings(heading: str, columns: int) -> list[str]:
    """Blank if the heading cannot be shared out: the unit of one column must not be taken for another's."""
    for separator in (r"[,;\t]", r"\s+(?![\s(\[])"):
        if len(cells := re.split(separator, heading)) == columns:
            return cells
    return [""] * columns

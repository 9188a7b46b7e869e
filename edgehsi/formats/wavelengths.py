"""Finding band centres, in the file or from the user, and converting them from any unit to nanometres."""

import csv
import logging
import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from edgehsi.core.arrays import Floats, Mask
from edgehsi.core.bands import Bands
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_BANDS, MAX_HEADER_BYTES, check_limit
from edgehsi.formats.calibration_pack import is_calibration_pack, wavelength_table
from edgehsi.formats.envi.header import parse_header, parse_numbers
from edgehsi.formats.numerals import NumberParser, is_number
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
    "cm": r"centimet(?:er|re)s?",
    "index": r"index",
}
_NANOMETRES_IN = {"nm": 1.0, "um": 1e3, "mm": 1e6, "cm": 1e7, "m": 1e9, "angstrom": 0.1}
# No optical spectrum ends below 26 nm or starts above 150 um, so these values betray their unit.
MAX_UM = 26
MIN_NM = 150
_MAX_USUAL_NM = 3000
_MIN_ORDERED_SHARE = 0.8
_INNER_COMMA = re.compile(r"(?<=\d),(?=\d)")
_SPREADSHEET_SIGNS = re.compile(r'"|^[^#\n]*[^\W\d_]{2}|(?<![\d.,])\d{1,2}\.\d{3},\d+(?![\d.])', re.MULTILINE)
_NAMED_CENTRE = re.compile(r"(?<![\d.])(\d+(?:\.\d+)?) ?(nm|nanomet\w+|[u\u00b5\u03bc]m|micro\w+)\b", re.IGNORECASE)


def find_unit(text: str) -> str | None:
    """The unit that a heading such as "Wavelength (µm)" names: nm, um, mm, cm, m, angstrom, cm-1, index or None."""
    lowered = text.strip().lower()
    if re.fullmatch(r"m|met(er|re)s?", lowered):
        return "m"
    for unit, spelling in _SPELLINGS.items():
        if re.search(rf"(?<![a-z])({spelling})(?![a-z])", lowered):
            return unit
    return None


def centres_in_names(names: Sequence[str]) -> tuple[list[float] | None, str]:
    """Read the centres and their unit from band names such as "376.44 Nanometers" or "560.84".

    Returns (None, "") unless every band has such a name. Small whole numbers are band numbers, not centres.
    """
    if not names:
        return None, ""
    matches = [match for name in names if (match := _NAMED_CENTRE.search(name))]
    if len(matches) == len(names):
        return [float(match[1]) for match in matches], matches[0][2]
    if all(re.fullmatch(r"\d+(\.\d+)?", name.strip()) for name in names):
        centres = [float(name) for name in names]
        if min(centres) >= MIN_NM or not all(centre.is_integer() for centre in centres):
            return centres, ""
    return None, ""


def make_bands(
    subject: object,
    count: int,
    centres: ArrayLike | None,
    units: str,
    options: ReadOptions,
    good_bands: Mask | None = None,
) -> Bands:
    """Make the `Bands` of a file that has `count` bands, and gives their `centres` or None.

    `units` is any text that may name their unit, and can be blank. What the user says in `options` wins over both.
    Centres that are band numbers or all zero give bands without wavelengths. A band that is not among `good_bands` may
    lack a centre.
    """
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
    if good_bands is not None:
        values = _with_centres_for_bad_bands(values, good_bands)
    unit = _chosen_unit(options.wavelength_units) if options.wavelength_units else _unit_of(subject, values, units)
    if unit == "index" or not values.any():
        return Bands(count)
    if not (np.isfinite(values) & (values > 0)).all():
        raise InputError(
            f"{subject}: expected wavelengths above zero, but found {values.min():g} to {values.max():g}. "
            "Correct them, give --wavelengths, or do without them with --wavelength-units index."
        )
    return Bands(count, _as_nanometres(values, unit))


def _with_centres_for_bad_bands(centres: Floats, good_bands: Mask) -> Floats:
    """Place each bad band whose centre is 0, negative or NaN between its neighbours, or in line with them at an end."""
    is_stated = np.isfinite(centres) & (centres > 0)
    stated = np.flatnonzero(is_stated)
    if len(stated) < 2:
        return centres
    numbers = np.arange(len(centres))
    ratio = np.median((centres[stated[1:]] / centres[stated[:-1]]) ** (1 / np.diff(stated)))
    beyond_ends = numbers - np.clip(numbers, stated[0], stated[-1])
    estimates = np.interp(numbers, stated, centres[stated]) * ratio**beyond_ends
    return np.where(is_stated | good_bands, centres, estimates)


def _as_nanometres(values: Floats, unit: str) -> Floats:
    # Rounding removes the floating-point error that makes 0.46 um differ from 460 nm.
    return np.round(1e7 / values if unit == "cm-1" else values * _NANOMETRES_IN[unit], 9)


def _chosen_unit(text: str) -> str:
    if unit := find_unit(text):
        return unit
    raise InputError(f"--wavelength-units: expected nm, um, cm-1 or index, but found {text!r}.")


def _unit_of(subject: object, values: Floats, stated: str) -> str:
    """Decide the unit of `values`: the `stated` one, unless there is none or their size rules it out."""
    unit = find_unit(stated)
    are_whole = bool((values == np.round(values)).all())
    if unit is None:
        if re.search(r"\b[kmgt]hz\b|\bev\b", stated.lower()):
            raise InputError(f"{subject}: cannot use wavelengths in {stated!r}. Give --wavelengths in nm.")
        if values[0] in (0, 1) and (np.diff(values) == 1).all():
            return "index"
        if values.max() > _MAX_USUAL_NM:
            log.warning(
                "%s gives no unit for its wavelengths (%g to %g), which were taken as nanometres. "
                "If they are wavenumbers, give --wavelength-units cm-1.",
                subject,
                values[0],
                values[-1],
            )
        return "um" if values.max() < MAX_UM else "nm"

    evident = unit
    if unit == "um" and values.min() > MIN_NM:
        evident = "nm"
    elif unit == "nm" and values.max() < MAX_UM and not are_whole:
        evident = "um"
    if evident != unit:
        log.warning(
            "%s calls its wavelengths (%g to %g) %s, but they can only be %s. --wavelength-units overrules this.",
            subject,
            values[0],
            values[-1],
            unit,
            evident,
        )
    return evident


def given_centres(given: str | PathLike[str] | Sequence[float], count: int) -> tuple[ArrayLike, str]:
    """Resolve the value of --wavelengths to centres, and to the text that may name their unit.

    `count` is how many are expected. FIRST:LAST gives that many, but a list or a file is not checked against it.
    """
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
    """Read the centres of an instrument's `count` bands in nanometres, from any file that --wavelengths takes."""
    values, stated = _read_file(path, count)
    if values.size != count:
        raise InputError(
            f"{path}: expected {count} wavelengths, one for each band that the instrument sends, "
            f"but found {values.size}. Use the file for this unit and its present binning."
        )
    values = values.ravel()
    unit = _unit_of(path, values, stated)
    if unit == "index":
        raise InputError(f"{path}: expected wavelengths, but found only band numbers. Give nanometres.")
    with np.errstate(divide="ignore", over="ignore"):
        return values if unit == "nm" else _as_nanometres(values, unit)


def _read_file(path: Path, count: int) -> tuple[Floats, str]:
    """Read wavelengths from a .npy file, an ENVI header, a Specim calibration pack, or a list or table in text.

    Returns the values, however many, and the text that may name their unit. `count` only settles an ambiguous layout.
    """
    if sniff(path) is Format.NUMPY:
        with library_errors(path, "a NumPy array of numbers"):
            return np.load(path, allow_pickle=False).astype(np.float64), ""
    is_pack = is_calibration_pack(path)
    content = (wavelength_table(path, count) if is_pack else read_text(path, limit_bytes=MAX_HEADER_BYTES)).strip()
    if content[:4].upper() == "ENVI" and "=" in content:
        header = parse_header(content, path)
        return np.array(header.numbers("wavelength") or []), header.get("wavelength units", "")

    heading, lines = _split_heading(path, _as_plain_numbers(path, content))
    rows = _parse_rows(path, _with_decimal_points(path, lines, count))
    if not rows:
        raise InputError(f"{path}: expected a list of wavelengths, but found no numbers. Write one a line.")
    values = np.concatenate(rows)
    # A long list may be wrapped into equal lines. Read in a row it keeps its direction, which a table does not.
    table = _as_table(rows)
    if table is not None and (len(table) == count or not is_ordered(values, _MIN_ORDERED_SHARE)):
        headings = _column_headings(heading, table.shape[1])
        has_pixel_numbers = _is_numbered(table) and find_unit(headings[0]) in (None, "index")
        column = 1 if has_pixel_numbers else 0
        values = table[:, column]
        heading = headings[column]
    if find_unit(heading) in ("index", "mm", "cm", "m") and values.min() > MIN_NM:
        heading = ""  # a title that speaks of something else, such as the lens
    return with_thousands_restored(path, values), heading


def with_thousands_restored(subject: object, centres: Floats) -> Floats:
    """Mend wavelengths such as 950, 1.055, 1.160, whose thousands points were read as decimal points."""
    is_small = (centres >= 1) & (centres < MAX_UM)
    if not is_small.any() or is_small.all() or centres[~is_small].min() < MIN_NM:
        return centres
    restored = np.where(is_small, np.round(centres * 1000, 6), centres)
    if not is_ordered(restored, 1):
        return centres
    log.warning("%s: among its wavelengths, %g is read as %g.", subject, centres[is_small][0], restored[is_small][0])
    return restored


def _as_plain_numbers(path: Path, content: str) -> str:
    """Rewrite a table that has quotation marks, remarks or grouped digits as one of bare numbers.

    Any other text is returned as it is.
    """
    lines = [line for line in content.splitlines() if line.strip() and not line.startswith("#")]
    if len(lines) < 2 or not _SPREADSHEET_SIGNS.search("\n".join(lines[1:])):
        return content
    is_one_column = all(is_number(line.strip(' "')) for line in lines[1:])
    delimiter = ";" if is_one_column else next((each for each in ";\t," if each in lines[-1]), " ")
    with library_errors(path, "a table"):
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]
    heading = [] if any(map(is_number, rows[0])) else rows.pop(0)
    columns = [at for at in range(min(map(len, rows))) if all(is_number(row[at]) for row in rows)]
    if not columns or any(is_number(row[0]) for row in rows) != (columns[0] == 0):
        return content  # and so its first fault is named

    parser = NumberParser(path, (row[at] for row in rows for at in columns), None, expect_points=True)
    plain = [";".join(heading[at] if at < len(heading) else "" for at in columns)] if heading else []
    plain += [" ".join(repr(parser.read(row[at], number)) for at in columns) for number, row in enumerate(rows, 1)]
    return "\n".join(plain)


def _split_heading(path: Path, content: str) -> tuple[str, list[str]]:
    """Split the text into its title, or else an opening comment, and the lines of numbers without their comments."""
    uncommented = [line.partition("#")[0].strip() for line in content.splitlines()]
    lines = [line for line in uncommented if line]
    try:
        parse_numbers(path, lines[0] if lines else "")
    except InputError:
        return lines[0], lines[1:]
    comment = content.partition("\n")[0].lstrip("# ") if content.startswith("#") else ""
    return comment, lines


def _parse_rows(path: Path, lines: list[str]) -> list[list[float]]:
    """The numbers in each line that has any."""
    rows = [parse_numbers(path, line) for line in lines]
    return [row for row in rows if row]


def _with_decimal_points(path: Path, lines: list[str], count: int) -> list[str]:
    """Turn commas between digits into decimal points, unless the file makes sense as a list or as numbered pixels."""
    text = "\n".join(lines)
    if "." in text or not _INNER_COMMA.search(text) or re.search(r"\d,\d+,\d", text):
        return lines
    rows = _parse_rows(path, lines)
    table = _as_table(rows)
    if table is not None and table.shape[1] == 2 and _is_numbered(table) and _could_be_nanometres(table[:, 1]):
        return lines
    if len(text.split()) != count and is_ordered(np.concatenate(rows), _MIN_ORDERED_SHARE):
        return lines
    return _INNER_COMMA.sub(".", text).splitlines()


def _as_table(rows: list[list[float]]) -> Floats | None:
    """The rows as a matrix, or None unless they form a rectangle of at least 2 x 2."""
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
    rises_by_one = bool((first[1:] == first[:-1] + 1).all())
    return rises_by_one and (first[0] in (0, 1) or _could_be_nanometres(table[:, 1]))


def _could_be_nanometres(column: Floats) -> bool:
    return bool(column.max() >= MIN_NM and column.min() < column.max())


def _column_headings(heading: str, columns: int) -> list[str]:
    """Split a heading into one for each column.

    All are blank if it does not divide so, because the unit of one column must not be taken for another's.
    """
    for separator in (r"[,;\t]", r"\s+(?![\s(\[])"):
        cells = re.split(separator, heading)
        if len(cells) == columns:
            return cells
    return [""] * columns

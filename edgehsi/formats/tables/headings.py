"""What the headings of a table mean."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.formats.text import listing
from edgehsi.formats.wavelengths import MAX_UM, MIN_NM, find_unit, is_ordered

log = logging.getLogger(__name__)

# Stricter than for a file that the user calls wavelengths, because here the order is what tells an axis from data.
MIN_ORDERED_SHARE = 0.85
_MIN_UM = 0.15

_WAVELENGTH = re.compile(
    r"(?<![a-z])wave( ?len| ?num|s?\b)|"
    r"wellenl|longueur|longitud de|lunghezza|golflengte|波长|波長|\b(wl|wvl|lambda|λ)(\b|_)"
)
_CLASS = re.compile(
    r"(class|label|category|material|polymer|species|type|klasse|classe|clase|类别)(e?s)?( ?(name|id))?"
)
_NAME = re.compile(r"((sample|file|spectrum) ?)?(name|id|no)?|probe|spectra")
_OBJECT = re.compile(r"(object|piece|item|specimen|individual|flake|particle|kernel)( ?(name|id|no|number))?")
_GROUP = re.compile(r"(group|batch|lot)( ?(name|id|no|number))?")
_QUANTITY = re.compile(
    r"(intensit|reflect|absorb|transmi|radian|irradian|spectral irr|counts?\b|values?\b|signal)|(y|abs|r|t)$"
)
_METADATA = re.compile(
    r"(lat|latitude|lon|long|longitude|easting|northing|alt|altitude|elevation|depth|date|time|timestamp|year|day|temp"
    r"|temperature|humidity|moisture|protein|fat|ph|weight|mass|age|batch|plot|replicate|rep|exposure)( [a-z]+)?"
)
_WIDTH = re.compile(r"fwhm|full width|bandwidth")
_SPREAD = re.compile(r"(.* )?(std|stdev|stddev|std dev|standard (deviation|error)|sd|sem|error|uncertainty)")
_PROCESSED = re.compile(r"reflect|absorb|transmi|radian|irradian|processed")
_RAW_READING = re.compile(r"(raw |white |dark )?(sample|scope|target|raw|dark|ref|reference|white|background)( \w+)?")
# One number with text around it, as (before, number, after).
_DECORATED = re.compile(r"(\D*?)(\d+(?:[.,]\d+)?)(\D*|\s*\(?cm\^?-1\)?)")


def plain(heading: str) -> str:
    """Normalise a heading for comparison: in lower case, with one space for any punctuation."""
    return " ".join(re.findall(r"[^\W_]+", heading.lower()))


def means_wavelength(heading: str) -> bool:
    """Whether a heading is that of wavelengths or wavenumbers: by a word for them, or by a unit alone, such as "nm"."""
    words = plain(heading)
    if _WIDTH.search(heading.lower()) or _QUANTITY.match(words):
        return False
    if _WAVELENGTH.search(heading.lower()) or words == "cm 1":
        return True
    is_unit = len(words.split()) == 1 and find_unit(heading) in ("nm", "um")
    # With a number, as in "400nm", it heads one band.
    return is_unit and heading[-1:] not in "0123456789" and not heading[0].isdigit()


def means_class(heading: str) -> bool:
    """Whether a heading is that of classes, such as "Class" or "Material"."""
    return bool(_CLASS.fullmatch(plain(heading)))


def means_name(heading: str) -> bool:
    """Whether a heading is that of the names of single spectra, such as "Sample ID"."""
    return bool(heading) and bool(_NAME.fullmatch(plain(heading)))


def means_object(heading: str) -> bool:
    """Whether a heading is that of the objects that spectra were taken of, such as "Piece"."""
    return bool(_OBJECT.fullmatch(plain(heading)))


def means_group(heading: str) -> bool:
    """Whether a heading is that of objects or of sets of them, such as "Batch"."""
    return means_object(heading) or bool(_GROUP.fullmatch(plain(heading)))


def means_class_or_name(heading: str) -> bool:
    """Whether a heading is that of cells that can name spectra."""
    return means_class(heading) or means_name(heading)


def means_quantity(heading: str) -> bool:
    """Whether a heading only says what was measured, such as "Reflectance" or "Counts"."""
    return bool(_QUANTITY.match(plain(heading)))


def means_metadata(heading: str) -> bool:
    """Whether a heading is that of a fact about a sample, such as "Latitude" or "Moisture (%)", and not of a band."""
    return bool(_METADATA.fullmatch(plain(heading)))


def means_width(heading: str) -> bool:
    """Whether a heading is that of band widths, such as "FWHM"."""
    return bool(_WIDTH.search(heading.lower()))


def means_spread(heading: str) -> bool:
    """Whether a heading is that of an uncertainty, such as "Std" or "PET error". "PET SD" may as well be a name."""
    words = plain(heading)
    return bool(_SPREAD.fullmatch(words)) and not heading.endswith(" SD")


def means_processed(heading: str) -> bool:
    """Whether a heading is that of a quantity that is worked out from raw readings, such as "Reflectance"."""
    return bool(_PROCESSED.match(plain(heading)))


def means_raw_reading(heading: str) -> bool:
    """Whether a heading may be that of a reading that goes into such a quantity, such as "Dark" or "Sample"."""
    words = plain(heading)
    return bool(_RAW_READING.fullmatch(words)) and not words[-1].isdigit()


def means_summary(name: str) -> bool:
    """Whether a row's name is that of a summary of the other rows, such as "Total" or "Mean"."""
    return plain(name) in ("total", "totals", "grand total", "sum", "summe", "mean", "average", "mittelwert")


def numbered_headings(headings: Sequence[str]) -> tuple[list[int], Floats, str]:
    """Find the largest family of headings that differ only in a number, such as "400 nm", "410 nm" or "X400", "X410".

    Returns their columns, their numbers, and the text that they share, which may name a unit.
    """
    families: defaultdict[str, list[tuple[int, float]]] = defaultdict(list)
    for column, heading in enumerate(headings):
        if match := _DECORATED.fullmatch(heading):
            families[f"{match[1]} {match[3]}".lower()].append((column, float(match[2].replace(",", "."))))
    text, members = max(families.items(), key=lambda item: len(item[1]), default=("", []))
    return [column for column, _ in members], np.array([number for _, number in members]), text


def is_counter(values: Floats) -> bool:
    """Whether the values count up in ones from 0 or 1, as band or row numbers do."""
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def is_axis(values: Floats) -> bool:
    """Whether the values could be a spectral axis: wavelengths in nanometres or micrometres, or wavenumbers."""
    if len(values) < 2 or not np.isfinite(values).all() or not is_ordered(values, MIN_ORDERED_SHARE):
        return False
    is_micrometres = values.min() >= _MIN_UM and values.max() < MAX_UM and bool((values != np.round(values)).any())
    return is_micrometres or bool(values.min() >= MIN_NM)


def warn_of_lookalikes(subject: object, names: Sequence[str]) -> None:
    """Warn of names that differ only in case, spaces or closing punctuation, since each becomes a class of its own."""
    spellings: defaultdict[str, set[str]] = defaultdict(set)
    for name in names:
        spellings[name.casefold().rstrip(".,;").replace(" ", "")].add(name)
    alike = [" and ".join(sorted(each)) for each in spellings.values() if len(each) > 1]
    if alike:
        log.warning(
            "%s: names that differ only in case or punctuation are separate classes: %s.", subject, listing(alike)
        )

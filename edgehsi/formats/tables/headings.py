"""What the headings of a table mean."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.formats.text import listing
from edgehsi.formats.wavelengths import find_unit, is_ordered

# Stricter than for a file that the user calls wavelengths, because here the order is what tells an axis from data.
ORDERED_SHARE = 0.85
log = logging.getLogger(__name__)

_WAVELENGTH = re.compile(
    r"(?<![a-z])wave( ?len| ?num|s?\b)|"
    r"wellenl|longueur|longitud de|lunghezza|golflengte|波长|波長|\b(wl|wvl|lambda|λ)(\b|_)"
)
_CLASS = re.compile(
    r"(class|label|category|material|polymer|species|type|klasse|classe|clase|类别)(e?s)?( ?(name|id))?"
)
_NAME = re.compile(r"((sample|file|spectrum) ?)?(name|id|no)?|probe|spectra")
_QUANTITY = re.compile(
    r"(intensit|reflect|absorb|transmi|radian|irradian|spectral irr|counts?\b|values?\b|signal)|(y|abs|r|t)$"
)
_WIDTH = re.compile(r"fwhm|full width|bandwidth")
_DECORATED = re.compile(r"(\D*?)(\d+(?:[.,]\d+)?)(\D*|\s*\(?cm\^?-1\)?)")


def plain(heading: str) -> str:
    """Lower case, with one space for any punctuation."""
    return " ".join(re.findall(r"[^\W_]+", heading.lower()))


def means_wavelength(heading: str) -> bool:
    if _WIDTH.search(heading.lower()) or _QUANTITY.match(plain(heading)):
        return False
    is_unit = (
        len(plain(heading).split()) == 1 and find_unit(heading) in ("nm", "um") and heading[-1:] not in "0123456789"
    )
    return (
        bool(_WAVELENGTH.search(heading.lower())) or plain(heading) == "cm 1" or (is_unit and not heading[0].isdigit())
    )


def means_class(heading: str) -> bool:
    return bool(_CLASS.fullmatch(plain(heading)))


def means_name(heading: str) -> bool:
    return bool(heading) and bool(_NAME.fullmatch(plain(heading)))


def means_quantity(heading: str) -> bool:
    return bool(_QUANTITY.match(plain(heading)))


def means_width(heading: str) -> bool:
    return bool(_WIDTH.search(heading.lower()))


def means_summary(name: str) -> bool:
    return plain(name) in ("total", "totals", "grand total", "sum", "summe", "mean", "average", "mittelwert")


def numbered_headings(headings: Sequence[str]) -> tuple[list[int], Floats, str]:
    """The largest family such as "400 nm", "410 nm" or "X400", "X410": its columns, numbers and common text."""
    families: defaultdict[str, list[tuple[int, float]]] = defaultdict(list)
    for column, heading in enumerate(headings):
        if match := _DECORATED.fullmatch(heading):
            families[f"{match[1]} {match[3]}".lower()].append((column, float(match[2].replace(",", "."))))
    text, members = max(families.items(), key=lambda item: len(item[1]), default=("", []))
    return [column for column, _ in members], np.array([number for _, number in members]), text


def is_counter(values: Floats) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def is_axis(values: Floats) -> bool:
    """Could these be wavelengths in nanometres or micrometres, or wavenumbers?"""
    if len(values) < 2 or not np.isfinite(values).all() or not is_ordered(values, ORDERED_SHARE):
        return False
    is_micrometres = values.min() >= 0.15 and values.max() < 26 and bool((values != np.round(values)).any())
    return is_micrometres or bool(values.min() >= 150)


def note_lookalikes(subject: object, names: Sequence[str]) -> None:
    spellings: defaultdict[str, set[str]] = defaultdict(set)
    for name in names:
        spellings[name.casefold().rstrip(".,;").replace(" ", "")].add(name)
    if alike := [" and ".join(sorted(each)) for each in spellings.values() if len(each) > 1]:
        log.warning(
            "%s: names that differ only in case or punctuation are separate classes: %s.", subject, listing(alike)
        )

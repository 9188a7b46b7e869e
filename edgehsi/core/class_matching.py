"""Which class a label is. Training asks that of each further file, and evaluating asks it of the truth.

A class is known by its name or, failing that, by its colour. Its number counts only where neither says otherwise.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from edgehsi.core.classes import Colour
from edgehsi.core.spectra import LabelMap


@dataclass(frozen=True)
class ClassKey:
    """What one file says about one of its classes. What it does not say is None."""

    label: int
    """Its value in the file's labels."""
    name: str | None = None
    """A name that somebody gave it, and not just its number or the code of its colour."""
    colour: Colour | None = None
    number: int | None = None
    """A number that the file itself gives it."""

    @classmethod
    def of(cls, label: int, name: str | None, colour: Colour | None = None, has_own_number: bool = True) -> "ClassKey":
        """Sort out what a file's name for a class really is."""
        if name is not None and re.fullmatch(r"[1-9][0-9]{0,4}", name):
            return cls(label, None, colour, int(name))
        if name is not None and re.fullmatch(r"#[0-9a-f]{6}", name):
            red, green, blue = bytes.fromhex(name[1:])
            return cls(label, None, (red, green, blue), None)
        return cls(label, name, colour, label if has_own_number else None)


def keys_of(labels: LabelMap, with_absent: bool = False, with_default_colours: bool = False) -> list[ClassKey]:
    """Describe the classes that have pixels and, `with_absent`, those that only have a name."""
    present = {*np.flatnonzero(np.bincount(labels.labels.ravel())).tolist(), *(labels.names if with_absent else ())}
    colours = labels.colours if labels.has_own_colours or with_default_colours else {}
    return [
        ClassKey.of(label, labels.names.get(label), colours.get(label), labels.has_own_numbers)
        for label in sorted(present - {0})
    ]


@dataclass
class Matches:
    """The known label for each new one that has one, and what decided."""

    labels: dict[int, int] = field(default_factory=dict)
    by_name: list[int] = field(default_factory=list)
    by_colour: list[int] = field(default_factory=list)
    """Like `by_name`, the new labels that were matched in this way. The rest of `labels` were matched by number."""
    disputed: list[int] = field(default_factory=list)
    """New labels that were left unmatched although a known class has their number, since it has another colour."""


def match_classes(known: Sequence[ClassKey], new: Sequence[ClassKey]) -> Matches:
    """Find the known class that each new one is. Those without a match are classes of their own."""
    matches = Matches()
    by_name = {each.name: each for each in reversed(known) if each.name is not None}
    by_colour = _by_unique_colour(known)
    by_number = {each.number: each for each in reversed(known) if each.number is not None}
    by_label = {each.label: each for each in known}

    for each in new:
        if each.name in by_name:
            same_place = by_label.get(each.label)
            is_twin = same_place is not None and same_place.name == each.name  # a file may use a name twice
            matches.labels[each.label] = each.label if is_twin else by_name[each.name].label
            matches.by_name.append(each.label)
    taken = set(matches.labels.values())

    def is_free(each: ClassKey, other: ClassKey) -> bool:
        both_are_named = each.name is not None and other.name is not None
        return each.label not in matches.labels and other.label not in taken and not both_are_named

    for colour, each in _by_unique_colour(new).items():
        if colour in by_colour and is_free(each, by_colour[colour]):
            matches.labels[each.label] = by_colour[colour].label
            matches.by_colour.append(each.label)
    taken = set(matches.labels.values())

    for each in new:
        other = None if each.number is None else by_number.get(each.number)
        if other is None or not is_free(each, other):
            continue
        if None in (each.colour, other.colour) or each.colour == other.colour:
            matches.labels[each.label] = other.label
        else:
            matches.disputed.append(each.label)
    return matches


def _by_unique_colour(keys: Sequence[ClassKey]) -> dict[Colour, ClassKey]:
    uses = Counter(each.colour for each in keys)
    return {each.colour: each for each in keys if each.colour is not None and uses[each.colour] == 1}

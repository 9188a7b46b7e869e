"""Joining the classes of several training files into one set."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

from edgehsi.core.class_matching import ClassKey, match_classes
from edgehsi.core.classes import ClassInfo, Colour, default_colour

log = logging.getLogger(__name__)


class JoinedClasses:
    """The classes of the files so far. A class keeps its label, unless an earlier file gave that to another class."""

    def __init__(self) -> None:
        self._keys: dict[int, ClassKey] = {}
        self._classes: dict[int, ClassInfo] = {}

    def add(
        self, file: object, keys: Sequence[ClassKey], names: Mapping[int, str], colours: Mapping[int, Colour]
    ) -> dict[int, int]:
        """Add the classes of a file, and return the label that each of its own labels has here."""
        known = list(self._keys.values())
        matches = match_classes(known, keys)
        if any(matches.labels[label] != label for label in matches.by_colour):
            log.info("%s numbers its colours unlike the files before it, so classes are joined by colour.", file)
        if matches.disputed:
            log.warning(
                "%s: its labels %s have other colours than in the files before it, so they are taken as other classes. "
                "If they are the same, give each class one colour.",
                file,
                ", ".join(map(str, matches.disputed)),
            )
        elif known and not matches.labels and _kind(known) != _kind(keys):
            log.warning(
                "%s knows its classes by %s, and the files before it by %s, so none could be joined. "
                "Label all files in the same way.",
                file,
                _kind(keys),
                _kind(known),
            )

        next_free = max([*self._keys, *(each.label for each in keys)]) + 1
        renumbering = {}
        for each in keys:
            label = matches.labels.get(each.label)
            if label is None:
                label = each.label if each.label not in self._keys else next_free
                next_free += label == next_free
                self._keys[label] = replace(each, label=label)
                name = names.get(each.label) or self._unused_name(each)
                colour = colours.get(each.label) or default_colour(len(self._classes))
                self._classes[label] = ClassInfo(label, name, colour)
            else:
                self._merge(label, each)
            renumbering[each.label] = label
        return renumbering

    def classes(self) -> tuple[ClassInfo, ...]:
        """Return the classes by ascending label."""
        return tuple(self._classes[label] for label in sorted(self._classes))

    def _merge(self, label: int, new: ClassKey) -> None:
        """Add what a later file knows of a class to what was known."""
        known = self._keys[label]
        if known.name is None and new.name is not None:
            self._classes[label] = replace(self._classes[label], name=new.name)
        self._keys[label] = replace(known, name=known.name or new.name, colour=known.colour or new.colour)

    def _unused_name(self, key: ClassKey) -> str:
        """Name a class by its number or, if another has that name, by its colour."""
        name = str(key.label)
        if key.colour is not None and any(each.name == name for each in self._classes.values()):
            return "#" + bytes(key.colour).hex()
        return name


def _kind(keys: Sequence[ClassKey]) -> str:
    if any(each.name is not None for each in keys):
        return "name"
    return "number" if all(each.colour is None for each in keys) else "colour"

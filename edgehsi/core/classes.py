"""Classes as users see them: a label, a name and a colour."""

import colorsys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from edgehsi.core.arrays import Array

Colour = tuple[int, int, int]
"""Red, green and blue, each from 0 to 255."""

UNCLASSIFIED = "Unclassified"
"""The name under which pixels with label 0 are shown and counted."""

# Okabe and Ito's set, then Paul Tol's muted one: both stay apart for colour-blind eyes.
_PALETTE = bytes.fromhex(
    "e69f00 56b4e9 009e73 f0e442 0072b2 d55e00 cc79a7 bbbbbb 332288 44aa99 117733 999933 ddcc77 cc6677 882255 aa4499"
)
_RECOGNISED_DEFAULTS = 64
_BACKGROUND_NAMES = ("background", "belt", "conveyor", "conveyor belt", "unclassified")


@dataclass(frozen=True)
class ClassInfo:
    """One class of a model."""

    label: int
    """The value that its pixels have in results and class maps, from 1. A model's labels need not be consecutive."""
    name: str
    colour: Colour
    background: bool | None = field(default=None, compare=False)
    """Whether it was declared to be the background, or None if nothing was said. Read `is_background`."""

    @property
    def is_background(self) -> bool:
        """Whether it is what objects lie on. Where that was not declared, a name such as "belt" decides."""
        if self.background is None:
            return self.name.casefold().replace("_", " ") in _BACKGROUND_NAMES
        return self.background

    def describe(self) -> dict[str, object]:
        """Return its label, name and colour as plain data, as files, messages and reports hold them."""
        return {"label": self.label, "name": self.name, "colour": self.colour}


def default_colour(position: int) -> Colour:
    """Return the colour for the class at this position, from 0, where the user has chosen none."""
    if 3 * position < len(_PALETTE):
        red, green, blue = _PALETTE[3 * position : 3 * position + 3]
    else:
        hue = position * 0.618034 % 1  # the golden ratio keeps successive hues apart
        red, green, blue = (round(255 * part) for part in colorsys.hsv_to_rgb(hue, 0.65, 0.95 - position % 3 * 0.2))
    return red, green, blue


def class_counts(pixels_by_label: Array, classes: Sequence[ClassInfo]) -> dict[str, int]:
    """Turn pixel counts indexed by label into counts by class name. Classes that share a name are added up."""
    counts = Counter({UNCLASSIFIED: int(pixels_by_label[0])})
    for each in classes:
        counts[each.name] += int(pixels_by_label[each.label])
    return dict(counts)


def is_default_colour(colour: Colour) -> bool:
    """Tell whether it is one of the first that `default_colour` gives, and so may say nothing about its class."""
    return colour in map(default_colour, range(_RECOGNISED_DEFAULTS))

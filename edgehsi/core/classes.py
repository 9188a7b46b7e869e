"""Classes as users see them."""

import colorsys
from dataclasses import dataclass

Colour = tuple[int, int, int]

UNCLASSIFIED = "Unclassified"

# Okabe and Ito's set, then Paul Tol's muted one: both stay apart for colour-blind eyes.
_PALETTE = bytes.fromhex(
    "e69f00 56b4e9 009e73 f0e442 0072b2 d55e00 cc79a7 bbbbbb 332288 44aa99 117733 999933 ddcc77 cc6677 882255 aa4499"
)


@dataclass(frozen=True)
class ClassInfo:
    label: int
    name: str
    colour: Colour


def default_colour(position: int) -> Colour:
    """The colour of the class at this position, from 0."""
    if 3 * position < len(_PALETTE):
        red, green, blue = _PALETTE[3 * position : 3 * position + 3]
    else:
        hue = position * 0.618034 % 1  # the golden ratio keeps successive hues apart
        red, green, blue = (round(255 * part) for part in colorsys.hsv_to_rgb(hue, 0.65, 0.95 - position % 3 * 0.2))
    return red, green, blue

"""Axis orders, written as the initials of lines, bands and samples from slowest to fastest: BIL is "lbs"."""

import re

from edgehsi.core.arrays import Array
from edgehsi.core.errors import InputError
from edgehsi.core.limits import MAX_BANDS, MAX_LINE_BYTES, MAX_SAMPLES, check_limit

INTERLEAVES = {"bil": "lbs", "bip": "lsb", "bsq": "bls"}
_INITIALS = {"line": "l", "row": "l", "y": "l", "sample": "s", "column": "s", "x": "s", "band": "b"}


def parse_axes(text: str) -> str:
    """Turn the text of --axes, such as "lines,samples,bands" or "bip", into an order such as "lsb"."""
    words = re.findall(r"[a-z]+", text.lower())
    order = INTERLEAVES.get("".join(words))
    if order is None:
        order = "".join(_INITIALS.get(word.removesuffix("s"), "?") for word in words)
    if sorted(order) != ["b", "l", "s"]:
        raise InputError(
            f"--axes: expected lines, samples and bands in the file's order, such as lines,samples,bands, "
            f"or one of bip, bil and bsq, but found {text!r}."
        )
    return order


def as_lines(values: Array, order: str) -> Array:
    """View an array whose axes are in `order` as (lines, bands, samples), without copying it."""
    return values.transpose([order.index(axis) for axis in "lbs"])


def check_shape(subject: object, shape: tuple[int, int, int], item_bytes: int) -> None:
    """Raise `InputError` if a cube of (lines, bands, samples) is empty, or if its lines are past the size limits."""
    lines, bands, samples = shape
    if 0 in shape:
        raise InputError(f"{subject}: holds no pixels ({lines} lines, {samples} samples, {bands} bands). Check it.")
    check_limit(subject, "bands", bands, MAX_BANDS)
    check_limit(subject, "samples", samples, MAX_SAMPLES)
    check_limit(subject, "bytes in a line", bands * samples * item_bytes, MAX_LINE_BYTES)

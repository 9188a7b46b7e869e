"""Pairing the references that were just taken from a running source with those in use, and judging the pair."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from edgehsi.core.arrays import Floats
from edgehsi.engine.reference_correction import mark_clipping
from edgehsi.engine.reference_judge import Verdict, compare_with_last, judge_references, stuck_shutter
from edgehsi.engine.references import References
from edgehsi.formats.references import Reference

_PAIR_NS = 600_000_000_000  # a dark that is taken this soon after a white may be meant for it


@dataclass(frozen=True, eq=False)
class Taken:
    """A reference that was taken from the source, with the conditions of that moment."""

    reference: Reference
    exposure_us: float | None
    panel: Floats | None = None
    """For a white: the reflectance of its panel in each band, if that is not 1."""
    taken_ns: int = field(default_factory=time.time_ns)
    is_in_doubt: bool = False
    """For a dark: whether nothing has shown that the shutter closed."""


def judge_new_pair(in_use: References, taken: Mapping[str, Taken], exposure_us: float | None) -> Verdict | str:
    """Judge the newest dark and white at this exposure, whether just `taken` or `in_use`.

    If one of the two is still missing, its kind is returned instead.
    """
    new = {kind: each for kind, each in taken.items() if each.exposure_us == exposure_us}
    pair = in_use.as_taken
    if pair.exposure_mismatch(exposure_us):
        pair = replace(pair, dark=None, white=None)
    for kind, kept in (("dark", pair.dark), ("white", pair.white)):
        if kind not in new and kept is None:
            return kind

    pair = replace(pair, exposure_us=exposure_us)
    if "white" in new:
        if "dark" in new:
            pair = replace(pair, dark=new["dark"].reference.mean, dark_taken_ns=new["dark"].taken_ns)
        verdict = _judge_new_white(pair, new["white"])
    else:
        verdict = judge_references(_with_new_dark(pair, new["dark"]))

    if "dark" in new and new["dark"].is_in_doubt:
        return stuck_shutter(verdict.references)
    if in_use.white is not None and in_use.dark is not None and not verdict.problems:
        compare_with_last(verdict, in_use if "white" in new else in_use.as_taken)
    return verdict


def _judge_new_white(pair: References, white: Taken) -> Verdict:
    reference, saturation = mark_clipping(white.reference, pair.saturation)
    pair = replace(pair, white=reference.mean, white_scale=None, saturation=saturation, taken_ns=white.taken_ns)
    if white.panel is not None:
        pair = pair.with_white_scale(1 / white.panel)
    return judge_references(pair, reference.noise, reference.flicker)


def _with_new_dark(pair: References, dark: Taken) -> References:
    """Put in a new dark. The white's response stays as it is, unless this dark is nearer to it in time than its own."""
    white_ns = pair.taken_ns or 0
    is_nearer = dark.taken_ns - white_ns < min(abs(white_ns - (pair.dark_taken_ns or 0)), _PAIR_NS)
    pair = replace(pair, dark_taken_ns=dark.taken_ns)
    if pair.dark is not None and not is_nearer:
        return pair.with_dark(dark.reference.mean)

    # A correction is undone against the dark that it was made with, and made again with the new one.
    scale = pair.white_scale
    white = pair.measured_white
    if white is not None and scale is not None and pair.saturation:
        white = np.minimum(white, pair.saturation)
    pair = replace(pair, dark=dark.reference.mean, white=white, white_scale=None)
    return pair if scale is None else pair.with_white_scale(scale)

"""Multi-ROI: making one of Specim's FX cameras send only some rows of its frame, and so more frames a second."""

import numpy as np

from edgehsi.core.arrays import Indices
from edgehsi.plugins import InputError
from edgehsi_drivers.camera.nodes import Nodes

ENABLE = "MROI_Enable"
CORRECTION = "AberCorrection_Enable"

_MARGIN_ROWS = 3  # the correction of smile and keystone takes a row's pixels from up to so many rows away
_ROW_STEP = 2  # an FX17 takes only even starts and heights


def set_regions(nodes: Nodes, rows: Indices, height: int) -> Indices:
    """Make the camera send these ascending `rows` of its frame of `height`, with whatever others must come along.

    Return, for each row that it will send, which row of the whole frame that is, or -1 if it is of no use. Regions must
    be off. Raises InputError if the camera cannot do it.
    """
    if nodes.find(ENABLE) is None:
        raise InputError(f"{nodes.subject}: it has no multi-ROI ({ENABLE}). Leave out multi_roi and regions.")
    if (nodes.read("BinningVertical") or 1) * (nodes.read("BinningHorizontal") or 1) != 1:
        raise InputError(
            f"{nodes.subject}: multi-ROI works only without binning. "
            "Add nodes=BinningVertical=1,BinningHorizontal?=1, and calibrate and train that way."
        )

    offset = nodes.read("OffsetY") or 0  # regions count from the sensor's first row, and not from the window's
    margin = _MARGIN_ROWS if nodes.read(CORRECTION) else 0
    _, last_index, _ = nodes.limits("MROI_Index") or (0, 0, 1)
    regions = plan_regions(rows + offset, range(offset, offset + height), margin, int(last_index) + 1)
    sent = np.concatenate(regions) - offset
    if len(sent) >= height:
        return np.arange(height)

    for index, region in enumerate(regions):
        nodes.write("MROI_Index", index)
        nodes.write("MROI_H", _ROW_STEP, optional=True)  # an earlier height may leave no room for the new start
        nodes.write("MROI_Y", region.start)
        nodes.write("MROI_H", len(region))
    if len(regions) <= last_index:  # the list ends at the first region without height
        nodes.write("MROI_Index", len(regions))
        nodes.write("MROI_H", 0, optional=True)
    nodes.write(ENABLE, True)
    if (found := nodes.read("Height")) != len(sent):
        raise InputError(
            f"{nodes.subject}: its regions should make a frame of {len(sent)} rows, but it has {found}. "
            "Leave out multi_roi and regions, and report it with `edgehsi doctor --camera URL --save FILE`."
        )

    is_whole = np.concatenate([_has_margins(region, range(offset, offset + height), margin) for region in regions])
    return np.where(is_whole, sent, -1)


def plan_regions(rows: Indices, window: range, margin: int, most: int) -> list[range]:
    """Return at most so many regions that hold the sensor's ascending `rows`, each with a margin inside `window`."""
    starts = np.maximum(rows - margin, window.start) // _ROW_STEP * _ROW_STEP
    stops = -(-np.minimum(rows + margin + 1, window.stop) // _ROW_STEP) * _ROW_STEP
    gaps = starts[1:] - stops[:-1]
    widest = np.argsort(-gaps, kind="stable")[: most - 1]
    cuts = np.sort(widest[gaps[widest] > 0])
    return [range(starts[first], stops[last]) for first, last in zip([0, *(cuts + 1)], [*cuts, -1], strict=True)]


def _has_margins(region: range, window: range, margin: int) -> list[bool]:
    """Mark a region's rows that come as they do in the whole frame."""
    first = window.start if region.start <= window.start else region.start + margin
    stop = window.stop if region.stop >= window.stop else region.stop - margin
    return [first <= row < stop for row in region]

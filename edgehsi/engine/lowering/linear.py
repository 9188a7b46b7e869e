"""Turning an affine map into kernel calls. Each row of the map goes to the cheapest of three kernels:

- `ramp_filter`, for a stretch of rows that slide taps which rise in a straight line;
- `symmetric_filter`, for a stretch that slides any other mirrored taps;
- `product`, for the rest, in blocks of up to BLOCK rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from edgehsi.core.affine import Affine
from edgehsi.core.arrays import Array, Floats, Indices
from edgehsi.engine.kernels.derivative import ramp_filter
from edgehsi.engine.kernels.linear import add_product, product, symmetric_filter
from edgehsi.engine.kernels.tile import BLOCK, GROUP
from edgehsi.engine.program import Program, Ramp, Region

_TAP_TOLERANCE = 1e-9  # relative, and far below what float32 can tell apart
_MIN_RAMP_REACH = 3  # shorter ones are quicker to sum
_MIN_RAMP_OUTPUTS = 3  # the first two only start the recurrence
_MIN_ODD_TAP = 1e-3  # an odd filter is divided by its first tap, which must be above this share of the largest


@dataclass
class _Stretch:
    """Consecutive rows that slide the same mirrored taps, each with its own gain."""

    first: int
    """Its first row in the map."""
    centre: int
    """The input on which that row is centred."""
    taps: Floats
    """From the centre outwards."""
    odd: bool
    """Whether the taps change their sign across the centre."""
    gains: list[float]

    @property
    def is_ramp(self) -> bool:
        """Whether the taps are 0, 1, 2 and so on, and the recurrence is worth its start."""
        is_straight = np.abs(self.taps - np.arange(len(self.taps))).max() <= _TAP_TOLERANCE * len(self.taps)
        is_large_enough = self.reach >= _MIN_RAMP_REACH and len(self.gains) >= _MIN_RAMP_OUTPUTS
        return bool(self.odd and is_straight and is_large_enough)

    @property
    def reach(self) -> int:
        """How many taps lie on either side of the centre."""
        return len(self.taps) - 1

    @property
    def rows(self) -> slice:
        """Its rows in the map."""
        return slice(self.first, self.first + len(self.gains))

    @property
    def inputs(self) -> range:
        """The inputs that any of its rows reads."""
        return range(self.centre - self.reach, self.centre + len(self.gains) + self.reach)

    def as_ramp(self, affine: Affine) -> Ramp:
        """Describe it for the ramp filter, with the offsets of the map that it is part of."""
        return Ramp(self.inputs, self.reach, np.column_stack([self.gains, affine.offset[self.rows]]))

    def is_continued_by(self, row: int, centre: int, taps: Floats, odd: bool) -> bool:
        """Tell whether this row comes next, and has the same taps one input further on."""
        count = len(self.gains)
        if row != self.first + count or centre != self.centre + count:
            return False
        if odd != self.odd or len(taps) != len(self.taps):
            return False
        return bool(np.abs(taps - self.taps).max() <= _TAP_TOLERANCE * np.abs(taps).max())


def add_affine(program: Program, affine: Affine, source: Region) -> Region:
    """Add the calls that apply a map to the rows of `source`, and return the fresh rows of its outputs."""
    target = program.reserve(affine.outputs)
    stretches, others = _split(affine)
    # Blocks come first, because the spare rows of a block run over whatever follows it.
    _add_blocks(program, affine.take(others), source, target.first + others)
    filters = [each for each in stretches if not each.is_ramp]
    _add_filters(program, affine, filters, source, target.first, length_row=0)
    for each in stretches:
        if each.is_ramp:
            _add_ramp(program, each.as_ramp(affine), source, target.first + each.first, only_length=False)
    return target


def add_length(program: Program, affine: Affine, source: Region) -> Region:
    """Add the calls for rows that have the same Euclidean length as the map's output, and return those rows.

    The outputs of filters are never stored. Each ramp gives one row with its length, or all give one together if the
    reading kernel measures them. The other filters share one more.
    """
    stretches, others = _split(affine)
    if not stretches:
        return add_affine(program, affine, source)
    ramps = [each.as_ramp(affine) for each in stretches if each.is_ramp]
    filters = [each for each in stretches if not each.is_ramp]
    is_early = _fits_reading_kernel(program, ramps, source)
    rest = _with_fewest_rows(affine.take(others))

    ramp_rows = 1 if is_early else len(ramps)
    filter_rows = 1 if filters else 0
    target = program.reserve(ramp_rows + rest.outputs + filter_rows)

    # The spare rows of a block run over whatever follows it, so what is there before the blocks lies ahead of them.
    first_other = target.first + 1 if is_early else target.first
    _add_blocks(program, rest, source, first_other + np.arange(rest.outputs))
    if is_early:
        program.early_length = (target.first, ramps)
    else:
        for row, ramp in enumerate(ramps, first_other + rest.outputs):
            _add_ramp(program, ramp, source, row, only_length=True)
    _add_filters(program, affine, filters, source, first_output=0, length_row=target.first + target.count - 1)
    return target


def add_residual(
    program: Program, source: Region, coordinates: Region, basis: Floats, offset: Floats | float = 0.0
) -> Region:
    """Add the call that computes `source + offset - basis.T @ coordinates`, and return its rows."""
    target = program.reserve(source.count)
    weights = block_weights(-basis.T, np.zeros(source.count) + offset)
    program.keep(source)
    layout = [source.first, coordinates.first, coordinates.count, target.first, len(weights)]
    program.add(add_product, layout, [weights])
    return target


def block_weights(matrix: Floats, offset: Floats) -> Array:
    """Arrange an (outputs, inputs) matrix and its offsets for the kernels, as (blocks, 1 + inputs, BLOCK).

    Each block has its offsets, and then its factors input by input. The last is padded with zeros.
    """
    missing_rows = -len(matrix) % BLOCK
    rows = np.pad(np.column_stack([offset, matrix]), ((0, missing_rows), (0, 0)))
    return rows.reshape(-1, BLOCK, rows.shape[1]).transpose(0, 2, 1)


def _mirrored(taps: Floats) -> tuple[Floats, bool, float] | None:
    """Split taps that mirror themselves into (taps from the centre outwards, whether they are odd, gain).

    The gain is divided out, so that rows which differ only in it have the same taps. Returns None for any other taps.
    """
    if len(taps) % 2 == 0:
        return None
    reach = len(taps) // 2
    size = np.abs(taps).max()
    if np.abs(taps - taps[::-1]).max() <= _TAP_TOLERANCE * size:
        gain = taps[reach + np.argmax(np.abs(taps[reach:]))]
        return taps[reach:] / gain, False, gain
    if np.abs(taps + taps[::-1]).max() <= _TAP_TOLERANCE * size and abs(taps[reach + 1]) > _MIN_ODD_TAP * size:
        return taps[reach:] / taps[reach + 1], True, taps[reach + 1]
    return None


def _split(affine: Affine) -> tuple[list[_Stretch], Indices]:
    """Find the stretches of a map, and the rows that belong to none. All but ramps are cut to whole groups."""
    stretches: list[_Stretch] = []
    for row, (start, taps) in enumerate(zip(affine.starts, affine.taps, strict=True)):
        mirrored = _mirrored(taps)
        if mirrored is None:
            continue
        half, odd, gain = mirrored
        centre = int(start) + len(half) - 1
        if stretches and stretches[-1].is_continued_by(row, centre, half, odd):
            stretches[-1].gains.append(gain)
        else:
            stretches.append(_Stretch(row, centre, half, odd, [gain]))

    is_left_over = np.ones(affine.outputs, dtype=bool)
    for stretch in stretches:
        if not stretch.is_ramp:
            whole_groups = len(stretch.gains) // GROUP
            del stretch.gains[whole_groups * GROUP :]
        is_left_over[stretch.rows] = False
    return [stretch for stretch in stretches if stretch.gains], np.flatnonzero(is_left_over)


def _add_filters(
    program: Program, affine: Affine, stretches: list[_Stretch], source: Region, first_output: int, length_row: int
) -> None:
    """Add one call for all these stretches. If `length_row` is not 0, it stores only their length, in that row."""
    layout = [length_row, len(stretches)]
    weights = []
    for each in stretches:
        groups = len(each.gains) // GROUP
        program.keep(source, each.inputs)
        layout += [first_output + each.first, source.first + each.centre, groups, each.reach, each.odd]
        gains = np.reshape(each.gains, (groups, GROUP))
        offsets = affine.offset[each.rows].reshape(groups, GROUP)
        weights += [each.taps, np.hstack([gains, offsets])]
    if stretches:
        program.add(symmetric_filter, layout, weights)


def _with_fewest_rows(affine: Affine) -> Affine:
    """Return a map whose output has the same Euclidean length, with each block cut down to its rank.

    That pays because a filter's rows at the end of a segment all come from one polynomial's few terms.
    """
    rows = []
    offsets = []
    for first, stop in _blocks(affine, np.arange(affine.outputs)):
        start, matrix = affine.block(first, stop)
        whole = np.column_stack([affine.offset[first:stop], matrix])
        if not np.isfinite(whole).all():  # its pixels will be flagged
            return affine
        left_vectors, singular_values, _ = np.linalg.svd(whole, full_matrices=False)
        is_significant = singular_values > _TAP_TOLERANCE * singular_values[0]
        for row in left_vectors.T[is_significant] @ whole:
            rows.append((start, row[1:]))
            offsets.append(row[0])
    return Affine.from_rows(affine.inputs, rows, np.array(offsets))


def _fits_reading_kernel(program: Program, ramps: list[Ramp], source: Region) -> bool:
    """Tell whether the reading kernel can measure these ramps as it goes. They must follow each other, not overlap."""
    is_free = source == program.reflectance and program.early_product is not None and program.early_length is None
    if not is_free or not ramps:
        return False
    return all(earlier.inputs.stop <= later.inputs.start for earlier, later in pairwise(ramps))


def _add_ramp(program: Program, ramp: Ramp, source: Region, row: int, only_length: bool) -> None:
    """Add the call that stores a ramp's outputs from `row` on or, with `only_length`, their length in `row`."""
    program.keep(source, ramp.inputs)
    rows = (source.first + each for each in ramp.inputs)
    program.add(ramp_filter, [only_length, row, len(ramp.scaling), ramp.reach, *rows], [ramp.scaling])


def _blocks(affine: Affine, destinations: Indices) -> Iterator[tuple[int, int]]:
    """Group the map's rows into blocks, as (first, stop). Those of a block have consecutive `destinations` in the tile.

    A block costs the same for one row as for BLOCK, so it grows as long as its range of inputs barely does.
    """
    first = 0
    while first < affine.outputs:
        stop = first + 1
        low = affine.starts[first]
        high = affine.stops[first]
        while stop < min(first + BLOCK, affine.outputs) and destinations[stop] == destinations[stop - 1] + 1:
            width = len(affine.taps[stop])
            if width and high > low:
                wider_low = min(low, affine.starts[stop])
                wider_high = max(high, affine.stops[stop])
                growth = (wider_high - wider_low) - (high - low)
                if growth > max(width // 2, 2):
                    break
                low = wider_low
                high = wider_high
            elif width:  # the block's first row with any taps
                low = affine.starts[stop]
                high = affine.stops[stop]
            stop += 1
        yield first, stop
        first = stop


def _add_blocks(program: Program, affine: Affine, source: Region, destinations: Indices) -> None:
    """Add a matrix product that stores each output in its row of `destinations`.

    A first block that reads all of the reflectance is left to the reading kernel, unless that has one already.
    """
    layout = []
    weights = []
    for first, stop in _blocks(affine, destinations):
        start, matrix = affine.block(first, stop)
        packed = block_weights(matrix, affine.offset[first:stop])
        covers_reflectance = source == program.reflectance and matrix.shape[1] == source.count
        if first == 0 and covers_reflectance and program.early_product is None:
            program.early_product = (int(destinations[first]), packed)
        else:
            layout += [destinations[first], source.first + start, matrix.shape[1], len(matrix)]
            weights.append(packed)
            program.keep(source, range(start, start + matrix.shape[1]))
    if weights:
        program.add(product, [len(weights), *layout], weights)

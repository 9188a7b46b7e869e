"""Turning an affine map into stages: symmetric filters where its rows repeat, and blocks of a product elsewhere."""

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

_SAME_TAPS = 1e-9  # far below what float32 can tell apart
_SHORTEST_RAMP = 3  # in reach; shorter ones are quicker to sum


@dataclass
class _Stretch:
    """Consecutive rows that slide the same mirrored taps, each with its own gain."""

    first: int
    centre: int
    taps: Floats
    odd: bool
    gains: list[float]

    @property
    def is_ramp(self) -> bool:
        is_straight = np.abs(self.taps - np.arange(len(self.taps))).max() <= _SAME_TAPS * len(self.taps)
        return bool(self.odd and is_straight and len(self.taps) > _SHORTEST_RAMP and len(self.gains) > 2)

    @property
    def inputs(self) -> range:
        return range(self.centre - len(self.taps) + 1, self.centre + len(self.gains) + len(self.taps) - 1)

    def as_ramp(self, affine: Affine) -> Ramp:
        offsets = affine.offset[self.first : self.first + len(self.gains)]
        return Ramp(self.inputs, len(self.taps) - 1, np.column_stack([self.gains, offsets]))


def add_affine(program: Program, affine: Affine, source: Region) -> Region:
    target = program.reserve(affine.outputs)
    stretches, others = _split(affine)
    # Blocks come first, because the spare rows of a block run over whatever follows it.
    _add_blocks(program, affine.take(others), source, target.first + others)
    _add_filters(program, affine, [each for each in stretches if not each.is_ramp], source, target.first, length_row=0)
    for each in stretches:
        if each.is_ramp:
            _add_ramp(program, each.as_ramp(affine), source, target.first + each.first, only_length=False)
    return target


def add_length(program: Program, affine: Affine, source: Region) -> Region:
    """Rows that form a vector as long as the map's output, which itself is never stored."""
    stretches, others = _split(affine)
    if not stretches:
        return add_affine(program, affine, source)
    ramps = [each.as_ramp(affine) for each in stretches if each.is_ramp]
    filters = [each for each in stretches if not each.is_ramp]
    is_early = _can_be_read_along(program, ramps, source)
    rest = _with_fewest_rows(affine.take(others))
    target = program.reserve((1 if is_early else len(ramps)) + rest.outputs + bool(filters))
    # The spare rows of a block run over whatever follows it, so what is there before the blocks lies ahead of them.
    first_other = target.first + is_early
    _add_blocks(program, rest, source, first_other + np.arange(rest.outputs))
    if is_early:
        program.early_length = target.first, ramps
    else:
        for row, ramp in enumerate(ramps, first_other + rest.outputs):
            _add_ramp(program, ramp, source, row, only_length=True)
    _add_filters(program, affine, filters, source, 0, length_row=target.first + target.count - 1)
    return target


def add_residual(
    program: Program, source: Region, coordinates: Region, basis: Floats, offset: Floats | float = 0.0
) -> Region:
    """source + offset - basis.T @ coordinates"""
    target = program.reserve(source.count)
    weights = block_weights(-basis.T, np.zeros(source.count) + offset)
    program.keep(source)
    program.add(
        add_product, [source.first, coordinates.first, coordinates.count, target.first, len(weights)], [weights]
    )
    return target


def block_weights(matrix: Floats, offset: Floats) -> Array:
    """Rows in blocks of BLOCK, padded with zeros: for each block its offsets, then its factors input by input."""
    rows = np.pad(np.column_stack([offset, matrix]), ((0, -len(matrix) % BLOCK), (0, 0)))
    return rows.reshape(-1, BLOCK, rows.shape[1]).transpose(0, 2, 1)


def _mirrored(taps: Floats) -> tuple[Floats, bool, float] | None:
    """(taps from the centre outwards, whether they are odd, gain) if the taps mirror themselves."""
    if len(taps) % 2 == 0:
        return None
    reach = len(taps) // 2
    size = np.abs(taps).max()
    if np.abs(taps - taps[::-1]).max() <= _SAME_TAPS * size:
        gain = taps[reach + np.argmax(np.abs(taps[reach:]))]
        return taps[reach:] / gain, False, gain
    if np.abs(taps + taps[::-1]).max() <= _SAME_TAPS * size and abs(taps[reach + 1]) > 1e-3 * size:
        return taps[reach:] / taps[reach + 1], True, taps[reach + 1]
    return None


def _split(affine: Affine) -> tuple[list[_Stretch], Indices]:
    """Ramps and other stretches, the latter of whole groups, and the rows that are left."""
    stretches: list[_Stretch] = []
    for row, (start, taps) in enumerate(zip(affine.starts, affine.taps, strict=True)):
        if (mirrored := _mirrored(taps)) is None:
            continue
        shape, odd, gain = mirrored
        centre = int(start) + len(shape) - 1
        last = stretches[-1] if stretches else None
        if (
            last
            and (row - last.first, centre - last.centre) == (len(last.gains),) * 2
            and (odd, len(shape)) == (last.odd, len(last.taps))
            and np.abs(shape - last.taps).max() <= _SAME_TAPS * np.abs(shape).max()
        ):
            last.gains.append(gain)
        else:
            stretches.append(_Stretch(row, centre, shape, odd, [gain]))
    left = np.ones(affine.outputs, dtype=bool)
    for stretch in stretches:
        if not stretch.is_ramp:
            del stretch.gains[len(stretch.gains) // GROUP * GROUP :]
        left[stretch.first : stretch.first + len(stretch.gains)] = False
    return [stretch for stretch in stretches if stretch.gains], np.flatnonzero(left)


def _add_filters(
    program: Program, affine: Affine, stretches: list[_Stretch], source: Region, first_output: int, length_row: int
) -> None:
    layout = [length_row, len(stretches)]
    weights = []
    for each in stretches:
        groups = len(each.gains) // GROUP
        program.keep(source, each.inputs)
        layout += [first_output + each.first, source.first + each.centre, groups, len(each.taps) - 1, each.odd]
        offsets = affine.offset[each.first : each.first + len(each.gains)]
        weights += [each.taps, np.hstack([np.reshape(each.gains, (groups, GROUP)), offsets.reshape(groups, GROUP)])]
    if stretches:
        program.add(symmetric_filter, layout, weights)


def _with_fewest_rows(affine: Affine) -> Affine:
    """A map whose output is as long. A filter's rows at the end of a run all come from one polynomial's few terms."""
    rows = []
    offsets = []
    for first, stop in _blocks(affine, np.arange(affine.outputs)):
        start, matrix = affine.block(first, stop)
        whole = np.column_stack([affine.offset[first:stop], matrix])
        if not np.isfinite(whole).all():  # its pixels will be flagged
            return affine
        mixing, sizes, _ = np.linalg.svd(whole, full_matrices=False)
        for row in mixing.T[sizes > _SAME_TAPS * sizes[0]] @ whole:
            rows.append((start, row[1:]))
            offsets.append(row[0])
    return Affine.from_rows(affine.inputs, rows, np.array(offsets))


def _can_be_read_along(program: Program, ramps: list[Ramp], source: Region) -> bool:
    is_free = source == program.reflectance and program.early_product is not None and program.early_length is None
    return is_free and bool(ramps) and all(one.inputs.stop <= other.inputs.start for one, other in pairwise(ramps))


def _add_ramp(program: Program, ramp: Ramp, source: Region, row: int, only_length: bool) -> None:
    program.keep(source, ramp.inputs)
    rows = (source.first + each for each in ramp.inputs)
    program.add(ramp_filter, [only_length, row, len(ramp.scaling), ramp.reach, *rows], [ramp.scaling])


def _blocks(affine: Affine, destinations: Indices) -> Iterator[tuple[int, int]]:
    """Ranges of rows. A block costs the same for one row as for BLOCK, so it grows while its reach barely does."""
    first = 0
    while first < affine.outputs:
        stop = first + 1
        low = affine.starts[first]
        high = affine.stops[first]
        while stop < min(first + BLOCK, affine.outputs) and destinations[stop] == destinations[stop - 1] + 1:
            if width := len(affine.taps[stop]):
                wider = min(low, affine.starts[stop]), max(high, affine.stops[stop])
                if high > low and (wider[1] - wider[0]) - (high - low) > max(width // 2, 2):
                    break
                low, high = wider if high > low else (affine.starts[stop], affine.stops[stop])
            stop += 1
        yield first, stop
        first = stop


def _add_blocks(program: Program, affine: Affine, source: Region, destinations: Indices) -> None:
    layout = []
    weights = []
    for first, stop in _blocks(affine, destinations):
        start, matrix = affine.block(first, stop)
        packed = block_weights(matrix, affine.offset[first:stop])
        covers_reflectance = source == program.reflectance and matrix.shape[1] == source.count
        if first == 0 and covers_reflectance and program.early_product is None:
            program.early_product = int(destinations[first]), packed
        else:
            layout += [destinations[first], source.first + start, matrix.shape[1], len(matrix)]
            weights.append(packed)
            program.keep(source, range(start, start + matrix.shape[1]))
    if weights:
        program.add(product, [len(weights), *layout], weights)

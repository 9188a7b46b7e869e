"""Ramp filters, whose taps rise in a straight line, as do those of every first derivative by a line or a parabola.

With y[i] the sum of k (x[i + k] - x[i - k]) for k up to the reach w, the second difference of y needs only the two ends
of the window: y[i + 1] - 2 y[i] + y[i - 1] = w (x[i + w + 1] - x[i - w - 1]) - (w + 1) (x[i + w] - x[i - w]).
So an output takes five operations, however wide the window. In the helpers, x[i] is in row `rows[i]` of the tile.
"""

import numpy as np

from edgehsi.engine.kernels.memory import advance, load, store
from edgehsi.engine.kernels.simd import fma, full, sqrt
from edgehsi.engine.kernels.tile import Pointer, Rows, inline, kernel

# The modes, which say what is kept of the outputs.
STORED = 0  # each is stored in a row
LENGTH = 1  # only their squares are summed
UNSCALED_LENGTH = 2  # likewise, for outputs without offsets that share one gain, which the caller applies at the end

RESTART_INTERVAL = 32
"""Rounding errors add up along a recurrence, so it starts afresh this often, while they are as small as the input's."""


@inline
def _last_two(tile: Pointer, rows: Pointer, stop: int, reach: int) -> tuple[Rows, Rows]:
    """Sum, tap by tap, the last two outputs that the inputs before `stop` give. They start the recurrence."""
    centre = stop - reach - 2
    below = load(tile, rows[centre])
    above = load(tile, rows[centre + 1])
    first = full(0, 1)
    second = full(0, 1)
    for tap in range(1, reach + 1):
        lower = load(tile, rows[centre - tap])
        higher = load(tile, rows[centre + 1 + tap])
        first = fma(above - lower, np.float32(tap), first)
        second = fma(higher - below, np.float32(tap), second)
        below = lower
        above = higher
    return first, second


@inline
def _emit_output(sums: Rows, squares: Rows, tile: Pointer, newest: int, gains: Pointer, mode: int, shift: int) -> Rows:
    """Scale the output whose window ends at input `newest`, keep it as `mode` says, and return the new `squares`."""
    value = sums if mode == UNSCALED_LENGTH else fma(sums, gains[2 * newest], gains[2 * newest + 1])
    if mode == STORED:
        store(tile, newest + shift, value)
        return squares
    return fma(value, value, squares)


@inline
def run_recurrence(
    squares: Rows,
    tile: Pointer,
    rows: Pointer,
    first: int,
    stop: int,
    reach: int,
    begins: bool,
    gains: Pointer,
    mode: int,
    shift: int,
) -> Rows:
    """Compute the outputs whose windows end at the inputs from `first` to `stop`, and return the new `squares`.

    If the filter `begins` here, the two outputs before them are included. Depending on `mode`, an output's square is
    added to `squares`, or it is stored `shift` rows after its last input's number. `gains` has a gain and an offset for
    each input that ends a window.
    """
    before, sums = _last_two(tile, rows, first, reach)
    if begins:
        squares = _emit_output(before, squares, tile, first - 2, gains, mode, shift)
        squares = _emit_output(sums, squares, tile, first - 1, gains, mode, shift)

    # In the module's formula, `ahead` and `behind` are x[i +- (w + 1)], and `front` and `back` are x[i +- w].
    slope = sums - before
    outer = np.float32(reach)
    inner = np.float32(-reach - 1)
    front = load(tile, rows[first - 1])
    behind = load(tile, rows[first - 2 * reach - 2])
    for newest in range(first, stop):
        ahead = load(tile, rows[newest])
        back = load(tile, rows[newest - 2 * reach - 1])
        slope += fma(ahead - behind, outer, (front - back) * inner)
        sums += slope
        squares = _emit_output(sums, squares, tile, newest, gains, mode, shift)
        front = ahead
        behind = back
    return squares


@kernel
def ramp_filter(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Apply one ramp filter, and store either its outputs or the length of the vector that they form.

    Layout: whether to store only the length, its row or the first output's, outputs, reach, and each input's row.
    Weights: each output's gain and offset.
    """
    reach = layout[3]
    rows = advance(layout, 4)
    squares = full(0, 1)
    begin = 2 * reach + 2
    inputs = 2 * reach + layout[2]
    gains = advance(weights, -4 * reach)  # indexed by the window's last input, which is 2 * reach for output 0
    mode = LENGTH if layout[0] else STORED
    shift = layout[1] - 2 * reach
    for first in range(begin, inputs, RESTART_INTERVAL):
        stop = min(first + RESTART_INTERVAL, inputs)
        squares = run_recurrence(squares, tile, rows, first, stop, reach, first == begin, gains, mode, shift)
    if layout[0]:
        store(tile, layout[1], sqrt(squares))

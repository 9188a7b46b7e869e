"""The numbers that programs write where they have no measurement, often without saying so."""

import numpy as np

from edgehsi.core.arrays import Array, Mask

FILL_VALUES = (-999, -9999, -99_999, -999_999, -32_767, -32_768)
MIN_HUGE_MARKER = 1e30
"""Past this, a value can only mark missing data, as the USGS's -1.23e34 does. Such a marker is not matched exactly."""


def is_fill(values: Array) -> Mask:
    """Mark the usual fill values, and the finite values that are too large to be measurements."""
    marked = np.zeros(values.shape, dtype=bool)
    if values.dtype.kind == "u" or not values.size:
        return marked
    # Most arrays hold no fill, which their extremes tell far sooner than a search would.
    if np.fmin.reduce(values, axis=None) <= max(FILL_VALUES):
        marked |= np.isin(values, FILL_VALUES)
    if values.dtype.kind == "f" and values.dtype.itemsize > 2:
        sizes = np.abs(values)
        if np.fmax.reduce(sizes, axis=None) > MIN_HUGE_MARKER:
            marked |= (sizes > MIN_HUGE_MARKER) & np.isfinite(values)
    return marked

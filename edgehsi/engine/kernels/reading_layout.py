"""What the layout and weights of the reading kernel hold. `engine.reader` fills them in.

A "band" here is one of the bands that the model uses, numbered from 0 without gaps. Each name that ends in _AT is the
address of a table:

    REFERENCES_AT      float32 (tiles, bands, 2, TILE): an offset and a gain, with reflectance = counts * gain + offset.
                       A dead element has gain 0.
    COLUMN_FLAGS_AT    float32 (tiles, TILE): the flags that each pixel starts with.
    REPAIR_RANGES_AT   int64 (tiles + 1,): tile n has the repairs from entry n up to entry n + 1.
    REPAIR_INDICES_AT  int64 (repairs, 3): the index of the dead element's offset within its tile's references, and
                       those of its two donors within the raw line.
    REPAIR_WEIGHTS_AT  float32 (repairs, 2, 2): each donor's dark level and factor.
    REPAIRED_BANDS_AT  int64: for each tile, the index at which its list starts; then the lists. Each holds the bands
                       with a repair in rising order, and ends with the number of bands.
    ROWS_AT            int64 (bands,): the row of the tile that each band is stored in.
    SPANS_AT           int64: the number of spans, and then SPAN_SIZE entries for each: its first band, its stop band,
                       the reach of its ramp filter or 0, and whether that filter begins there.
    GAINS_AT           float32 (bands, 2): the gain and offset of the ramp filter's output that each band completes.
"""

import numpy as np

RAW_DTYPES = tuple(np.dtype(name) for name in ("uint16", "float32", "int16", "uint8"))
"""The types of line that are read in place. Anything else is converted to float32 first."""
UINT16, FLOAT32, INT16, UINT8 = range(4)

# The layout.
DTYPE = 0  # a position in RAW_DTYPES
ITEM_BYTES = 1  # the size of one count
BANDS = 2
PRODUCT_ROW = 3  # the first output row of a block of a matrix product, or 0 for none
LENGTH_ROW = 4  # the row for the length of the ramp filters' outputs, or 0 for none
LENGTH_MODE = 5  # `derivative.LENGTH` or `derivative.UNSCALED_LENGTH`
REFERENCES_AT = 6
TILE_STRIDE = 7  # in bytes, within the references; 0 if one entry serves all
BAND_STRIDE = 8  # likewise
COLUMN_FLAGS_AT = 9
REPAIR_RANGES_AT = 10
REPAIR_INDICES_AT = 11
REPAIR_WEIGHTS_AT = 12
REPAIRED_BANDS_AT = 13
ROWS_AT = 14
SPANS_AT = 15
GAINS_AT = 16
BAND_OFFSETS = 17  # from here on, where each band starts in the raw line, in bytes

SPAN_SIZE = 4

# The weights. A limit that does not apply is NaN, which equals nothing.
SATURATION = 0  # counts from here up are clipped
LIKELY_CEILINGS = 1  # three counts that are taken as clipped when they are met exactly
FLOOR = 4  # a pixel whose highest count is this is empty
FLATNESS = 5  # `PixelValidator.flatness`
LENGTH_GAIN = 6  # multiplies the length
PRODUCT = 8  # from here on, BLOCK offsets, and then BLOCK factors for each band

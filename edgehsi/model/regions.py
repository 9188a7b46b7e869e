"""Finding the regions in which labels were painted, so that validation can hold each out whole."""

import numpy as np

from edgehsi.core.arrays import Array, Indices

_CELL_SIDE = 2  # pixels in touching cells are of one region, which bridges the gaps in a hasty stroke


def painted_regions(pixels: Indices, labels: Array, samples: int) -> Indices:
    """Number the connected regions of equal labels from 0, and return the region of each labelled pixel.

    `pixels` are their flat positions in an image of this width.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    if not len(pixels):
        return pixels
    lines, columns = np.divmod(pixels, samples)
    # The cells of each label are numbered line by line. A spare line and a spare column keep the ends apart.
    width = samples // _CELL_SIDE + 2
    height = int(lines.max()) // _CELL_SIDE + 2
    numbers = (labels.astype(np.int64) * height + lines // _CELL_SIDE) * width + columns // _CELL_SIDE
    cells, cell_of_pixel = np.unique(numbers, return_inverse=True)

    links = []
    for step in (1, width - 1, width, width + 1):
        neighbours = np.minimum(np.searchsorted(cells, cells + step), len(cells) - 1)
        touching = np.flatnonzero(cells[neighbours] == cells + step)
        links.append(np.stack([touching, neighbours[touching]]))
    ones, others = np.hstack(links)
    graph = coo_array((np.ones(len(ones), bool), (ones, others)), shape=(len(cells), len(cells)))
    return np.asarray(connected_components(graph, directed=False)[1][cell_of_pixel], np.intp)

"""Decision trees."""

import numpy as np

from edgehsi.engine.kernels.common import MASKED
from edgehsi.engine.kernels.memory import pointer_at, store
from edgehsi.engine.kernels.simd import full
from edgehsi.engine.kernels.tile import FLAGS, TILE, TILE_ADDRESS, Pointer, kernel

# A node is four words, and is named by its first word's index. A leaf has child 0, and FEATURE starts its shares.
CHILD, FEATURE, THRESHOLD, SHARES_END, NODE_SIZE = range(5)


@kernel
def walk_trees(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """All pixels go down a level before any goes down the next, without a branch, so that their loads overlap.

    Layout: first input, inputs, first output, classes, trees; the addresses of the nodes and of each share's class;
    then the roots. Weights: the shares. Two rows after the output serve as scratch.
    """
    inputs = layout[0] * TILE
    outputs = layout[2] * TILE
    nodes = pointer_at(layout[5], np.uint32)
    thresholds = pointer_at(layout[5], np.float32)
    owners = pointer_at(layout[6], np.uint32)
    spare_at = context[TILE_ADDRESS] + 4 * TILE * (layout[2] + layout[3])
    walking = pointer_at(spare_at, np.uint32)
    node_of = pointer_at(spare_at + 4 * TILE, np.uint32)
    for each in range(layout[3]):
        store(tile, layout[2] + each, full(0, 1))
    for tree in range(layout[4]):
        root = layout[7 + tree]
        count = 0
        for lane in range(TILE):
            walking[count], node_of[lane] = lane, root
            count += tile[FLAGS * TILE + lane] != MASKED and nodes[root + CHILD] != 0
        while count:
            still = 0
            for place in range(count):
                pixel = np.int64(walking[place])
                node = np.int64(node_of[pixel])
                beyond = tile[inputs + nodes[node + FEATURE] + pixel] > thresholds[node + THRESHOLD]
                node = nodes[node + CHILD] + NODE_SIZE * beyond
                node_of[pixel], walking[still] = node, pixel
                still += nodes[node + CHILD] != 0
            count = still
        for lane in range(TILE):
            leaf = np.int64(node_of[lane])
            if nodes[leaf + CHILD] == 0:
                for share in range(np.int64(nodes[leaf + FEATURE]), np.int64(nodes[leaf + SHARES_END])):
                    tile[outputs + owners[share] + lane] += weights[share]

"""The kernel of decision trees and random forests."""

import numpy as np

from edgehsi.engine.kernels.common import MASKED
from edgehsi.engine.kernels.memory import pointer_at, store
from edgehsi.engine.kernels.simd import full
from edgehsi.engine.kernels.tile import FLAGS, ROW_BYTES, TILE, TILE_ADDRESS, Pointer, kernel

# A node is four 32-bit words, and is named by its first word's index.
CHILD = 0  # the child for values up to the threshold, which the other child follows; 0 in a leaf
FEATURE = 1  # the input to test, times TILE; in a leaf, the index of its first share
THRESHOLD = 2  # a float32
SHARES_END = 3  # in a leaf, the index after its last share
NODE_SIZE = 4


@kernel
def walk_trees(layout: Pointer, weights: Pointer, tile: Pointer, context: Pointer) -> None:
    """Take each pixel down every tree, and sum the class shares of the leaves that it reaches.

    All pixels go down a level before any goes down the next, without a branch, so that their loads overlap.

    Layout: first input, inputs, first output, classes, trees; the addresses of the nodes and of each share's class
    (uint32, times TILE); then the roots.
    Weights: the shares, already divided by the number of trees.
    Scratch, after the output: a row that lists the lanes still on their way down, and a row for each lane's node.
    """
    inputs = layout[0] * TILE
    outputs = layout[2] * TILE
    nodes = pointer_at(layout[5], np.uint32)
    thresholds = pointer_at(layout[5], np.float32)
    owners = pointer_at(layout[6], np.uint32)
    spare_at = context[TILE_ADDRESS] + ROW_BYTES * (layout[2] + layout[3])
    walking = pointer_at(spare_at, np.uint32)
    node_of = pointer_at(spare_at + ROW_BYTES, np.uint32)
    for each in range(layout[3]):
        store(tile, layout[2] + each, full(0, 1))

    # `walking` is filled without a branch: every lane is written, but the count only passes those that go on.
    for tree in range(layout[4]):
        root = layout[7 + tree]
        count = 0
        for lane in range(TILE):
            walking[count] = lane
            node_of[lane] = root
            count += tile[FLAGS * TILE + lane] != MASKED and nodes[root + CHILD] != 0

        while count:
            remaining = 0
            for place in range(count):
                pixel = np.int64(walking[place])
                node = np.int64(node_of[pixel])
                beyond = tile[inputs + nodes[node + FEATURE] + pixel] > thresholds[node + THRESHOLD]
                node = nodes[node + CHILD] + NODE_SIZE * beyond
                node_of[pixel] = node
                walking[remaining] = pixel
                remaining += nodes[node + CHILD] != 0
            count = remaining

        for lane in range(TILE):
            leaf = np.int64(node_of[lane])
            if nodes[leaf + CHILD] == 0:
                for share in range(np.int64(nodes[leaf + FEATURE]), np.int64(nodes[leaf + SHARES_END])):
                    tile[outputs + owners[share] + lane] += weights[share]

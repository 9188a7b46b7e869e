"""Sharpening a cube with a pan or multispectral image of the same ground, called the sharp image.

The cube's pixels form the coarse grid, and those of the result form the fine grid. Arrays here are
(bands, lines, samples) unless they say otherwise, and a plane is one (lines, samples) layer of such an array.
`methods.Fusion` is the place to start.
"""

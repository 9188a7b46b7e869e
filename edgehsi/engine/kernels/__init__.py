"""The numba kernels. Each works on one tile: a few neighbouring pixels, one row a feature."""

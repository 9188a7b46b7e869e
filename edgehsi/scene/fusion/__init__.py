"""Sharpening a cube with a pan or multispectral image. Arrays here are (bands, lines, samples)."""

"""ENVI cubes, class maps and spectral libraries, and the capture folders that camera makers build from them."""

"""Calibration, the plan compiler and the kernels that run a plan over a line."""

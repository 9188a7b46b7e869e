"""Calibration, the plan compiler and the kernels that run a plan over a line.

From the outside in: `engine.Engine` checks a caller's lines and hands them to a `stream.Stream`. That joins a model's
spatial steps with one `plan.Plan` for each chain of per-pixel steps. `lowering` turns such a chain into a
`program.Program` of kernel calls, and `reader` puts the calibration in front. `kernels.tile` explains how they run.
"""

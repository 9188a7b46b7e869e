"""Watching a run: its counters and alarms, and the outputs that report on its health.

    lines and labels -> supervisor -> samples -> scene -> belt_watch, pixel_watch -> findings -> alarms
                                              -> white_strip, dark_renewal -> corrections

docs/supervision.md describes the behaviour.
"""

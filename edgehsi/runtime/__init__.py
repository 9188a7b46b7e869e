"""Running a station: the run loop, and the wiring around it.

`station` reads the settings, `session` opens everything that they name, and `loop` runs it:

    source -> feed -> Runner -> Processor -> sinks

The *engine's thread* is the one that runs the loop. Other threads reach it through a `CallQueue`.
"""

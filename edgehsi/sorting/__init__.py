"""Sorting: joining classified pixels into objects, and timing the valve pulses that eject them.

    labels -> tracker -> objects -> ejection -> schedule -> pulses -> valves and bus
                                 -> object table and bus

`sorter.Sorter` is the sink that drives all this. docs/sorting.md describes the behaviour.
"""

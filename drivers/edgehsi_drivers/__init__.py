"""Instrument drivers. edgehsi finds them through entry points, as it would a third party's.

Each driver has a function that takes an `Address` and returns an open object, as `edgehsi.plugins` describes:

    open_source     genicam (cameras); sts, chromation and csv_serial (serial spectrometers); tcp (raw lines)
    open_stage      zaber
    open_ejector    valves, modbus

The other modules hold their wire formats and the parts that they share.
"""

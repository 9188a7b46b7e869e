"""Instrument drivers. edgehsi finds them through entry points, as it would a third party's."""

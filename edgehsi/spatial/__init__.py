"""Streaming work across lines: neighbourhood filters, blocks and objects."""

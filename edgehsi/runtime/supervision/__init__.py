"""Watching a run: its counters, and the outputs that report on its health."""

"""Simulated scenes and instruments."""

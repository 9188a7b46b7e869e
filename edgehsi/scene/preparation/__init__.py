"""Repairing a scene and converting it to reflectance. Corrections are learned from it, then applied to its lines."""

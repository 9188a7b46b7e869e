"""Comparing recipes by cross-validation and by speed, from training labels alone."""

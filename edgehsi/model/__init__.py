"""Recipes, training, the model file and evaluation."""

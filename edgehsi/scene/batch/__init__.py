"""Classifying many scenes, or one huge scene in pieces, on Dask."""

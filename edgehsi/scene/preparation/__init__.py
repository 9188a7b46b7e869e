"""Mending a scene and turning it into reflectance. Each correction is learned from the scene, then applied to lines."""

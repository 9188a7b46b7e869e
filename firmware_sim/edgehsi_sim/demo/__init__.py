"""The work of `edgehsi demo`: its scenes, its run, its subscriber and its picture."""

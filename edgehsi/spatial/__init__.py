"""The streaming forms of the spatial steps, which look at neighbouring pixels and so work across lines."""

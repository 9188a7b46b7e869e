"""A long run against the simulated camera, with faults, idle subscribers and model swaps, checked line by line."""

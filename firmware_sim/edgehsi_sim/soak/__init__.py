"""A long run against the simulated camera, with faults, visitors and model swaps, checked line by line."""

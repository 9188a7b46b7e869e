"""Ground truth: class maps, painted pictures, and tables of rectangles or points."""

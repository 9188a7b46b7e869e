"""A generated loess landscape, as Hyperion and a 10 m panchromatic band would see it."""

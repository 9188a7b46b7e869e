"""Layered recognition: each layer segments what is left, and keeps the objects nearest in angle to its targets."""

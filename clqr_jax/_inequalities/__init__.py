"""Bounds: an interior-point method finds the active set, which is then solved as equalities."""

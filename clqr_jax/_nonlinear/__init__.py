"""Nonlinear problems: an interior-point method, and then Newton on the active set."""

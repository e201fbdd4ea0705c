"""The problem, its solution, and the KKT system that joins them."""

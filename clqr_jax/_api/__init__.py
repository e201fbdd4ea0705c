"""The public functions: they read their arguments and present the results."""

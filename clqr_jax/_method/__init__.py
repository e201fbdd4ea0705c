"""The method of the paper, one section to a file."""

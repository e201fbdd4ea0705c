"""What makes an answer trustworthy: scaling, the check, refinement and the rescue."""

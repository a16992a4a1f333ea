"""What a run found: scores, curves, warnings, and the files that keep them."""

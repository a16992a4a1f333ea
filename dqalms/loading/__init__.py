"""From what a user typed to a run that can start: defaults, checks, and a look at the recordings."""

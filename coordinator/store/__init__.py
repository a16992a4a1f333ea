"""This package saves a run to disk while it is running, and restores it after a restart."""

"""What the coordinator puts on disk while a run goes on, and what a restart goes on from."""

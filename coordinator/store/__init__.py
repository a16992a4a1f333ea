"""What the coordinator keeps on disk: the results folder, and the state that a restart needs."""

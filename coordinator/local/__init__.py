"""Agent processes on this machine."""

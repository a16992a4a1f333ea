"""One node's round, and the chores around it."""

"""This package defines a run's settings: their schema, their parsing, the paper's preset and the seeds."""

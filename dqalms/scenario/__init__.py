"""The settings of a run: their schema, how users type them, the paper's preset, and the seeds."""

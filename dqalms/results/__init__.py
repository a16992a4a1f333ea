"""What a run found.

A run ends in a `RunState` (state.py), and `make_result` (result.py) turns that into a `Result`. The files
(files.py) and the figures are functions of a `Result`, and reading.py gets it back from the files.
"""

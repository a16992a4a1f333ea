"""This package holds a run's result, and its files and figures.

A run ends in a `RunState` (state.py), and `make_result` (result.py) turns that into a `Result`. The files
(files.py) and the figures are functions of a `Result`, and reading.py reads one back from the files.
"""

"""This package holds what theory says before a run: the paper's formulas, step bounds and the
steady state.
"""

"""This package holds the theory: the paper's formulas, step bounds, the steady state and the power."""

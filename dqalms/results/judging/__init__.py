"""Whether a measured response is right. docs/verdict.md has the method.

Each agent gathers `evidence` from its unquantized samples, which no update rule sees. From that the
coordinator works out `least_squares`, an `assessment` of the delivered response, the `verdict`, and
its `causes`.
"""

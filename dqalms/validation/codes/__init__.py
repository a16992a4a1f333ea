"""This package checks a response that was learned from the codes of real converters.

There are no unquantized samples to compare it with. So each agent sends its `kept_samples`, from which the
coordinator makes `estimates` of its own: by `correlations` if x is coded, and by `likelihood` if it is exact.
The `verdict` compares the network's response with those. See docs/explanations/codes.md.
"""

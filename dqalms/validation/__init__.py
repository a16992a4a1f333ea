"""Check whether a measured response is right, and which agents share it. See docs/verdict.md.

Each agent's `accumulator` gathers `statistics` of its unquantized samples, which no update rule sees. From
them the coordinator finds the `groups`, and `validate` works out `least_squares`, an `assessment` of the
true system, the `verdict` on the network's response, and its `causes`.
"""

"""This package checks whether a measured response is right, and which agents share it.

See docs/explanations/verdict.md.

Each agent's `accumulator` collects sufficient `statistics` of its unquantized samples, which no update rule
sees. From them the coordinator finds the `groups`. Then `validate` computes the least-squares solution, an
`assessment` of the true system, the `verdict` on the network's response, and its `causes`, with `advice`.
Where the data are scarce, least squares gets a `smooth_prior`; see docs/explanations/measured-inputs.md.
An input that holds the codes of real converters has no unquantized samples, and `codes` validates it.

A "stretch" here is one contiguous segment of an input, with its own correlation sums.
"""

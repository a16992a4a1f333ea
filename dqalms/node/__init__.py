"""One node's round, in `node.py`, and the chores around it."""

from .node import Node

__all__ = ["Node"]

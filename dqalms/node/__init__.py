"""This package runs one node's round. Read `node.py` first."""

from .node import Node

__all__ = ["Node"]

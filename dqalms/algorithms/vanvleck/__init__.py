"""This package implements the `vanvleck` update rule. Read `rule.py` first."""

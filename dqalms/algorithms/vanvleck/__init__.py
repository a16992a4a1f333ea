"""The `vanvleck` update rule. Start with `rule.py`."""

"""This package loads users' own rules from files, registers them by name, and reports their errors."""
